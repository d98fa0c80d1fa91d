"""Likelihoods as functions of the expected counts m = Px + r, on a flat vector of bins."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from sirf_hmc.arrays import blocks_of
from sirf_hmc.operators.restriction import Restriction


class Likelihood(Protocol):
    def energy(self, expected: Tensor) -> float:
        """Minus the log likelihood, up to a constant, summed in float64."""

    def slope(self, expected: Tensor) -> Tensor:
        """The derivative of the energy by m."""

    def gradient(self, projector: Restriction, x: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
        """m, and the derivative of the energy by x."""


class Poisson:
    """U = Σ m - y log m, less its minimum."""

    def __init__(self, counts: Tensor) -> None:
        self._counts = counts

    @cached_property
    def _hits(self) -> list[tuple[slice, Tensor, Tensor]]:
        """Block by block, so that no float64 copy is whole: where there are counts, and how many."""
        blocks = ((at, self._counts[at].nonzero().ravel().int()) for at in blocks_of(len(self._counts)))
        return [(at, hit, self._counts[at].index_select(0, hit)) for at, hit in blocks]

    @cached_property
    def _minimum(self) -> float:
        return self._sum(self._counts)

    def _sum(self, expected: Tensor) -> float:
        total = 0.0
        for at, hit, counts in self._hits:
            logs = expected[at].index_select(0, hit).double().log_()
            total += float(expected[at].sum(dtype=torch.float64) - logs.mul_(counts).sum())
        return total

    def energy(self, expected: Tensor) -> float:
        return self._sum(expected) - self._minimum

    def slope(self, expected: Tensor) -> Tensor:
        return torch.addcdiv(expected.new_ones(()), self._counts, expected, value=-1)

    def gradient(self, projector: Restriction, x: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
        return projector.poisson_gradient(x, self._counts, background)


class ChiSquare:
    """U = ½ (m - y)ᵀ W (m - y), where `weigh` applies W."""

    def __init__(self, counts: Tensor, weigh: Callable[[Tensor], Tensor]) -> None:
        self.counts, self._weigh = counts, weigh

    def slope(self, expected: Tensor) -> Tensor:
        return self._weigh(expected - self.counts)

    def energy(self, expected: Tensor) -> float:
        return float(((expected - self.counts).double() * self.slope(expected)).sum()) / 2

    def gradient(self, projector: Restriction, x: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
        expected = projector.forward(x).add_(background)
        return expected, projector.adjoint(self.slope(expected))


class Correlated(ChiSquare):
    """χ² with a full precision, which couples the `bins` in reach to all the others. Those expect `background`."""

    def __init__(self, counts: Tensor, weigh: Callable[[Tensor], Tensor], background: Tensor, bins: Tensor) -> None:
        self._whole, self._background, self._bins = ChiSquare(counts, weigh), background, bins

    def slope(self, expected: Tensor) -> Tensor:
        return self._whole.slope(self._background.index_copy(0, self._bins, expected))[self._bins]

    def energy(self, expected: Tensor) -> float:
        return self._whole.energy(self._background.index_copy(0, self._bins, expected))
