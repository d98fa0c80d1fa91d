"""Likelihoods as functions of the expected counts m = Px + r, on a flat vector of bins."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor


class Likelihood(Protocol):
    def energy(self, expected: Tensor) -> float:
        """Minus the log likelihood, up to a constant, summed in float64."""

    def gradient(self, expected: Tensor) -> Tensor:
        """The derivative of the energy by m. It may overwrite `expected`."""


class Poisson:
    """U = Σ m - y log m, less its minimum."""

    def __init__(self, counts: Tensor) -> None:
        self._counts, self._one = counts, counts.new_ones(())
        self._hit = counts.nonzero().ravel()
        self._hits = counts[self._hit].double()
        self._minimum = float((self._hits * (1 - self._hits.log())).sum())

    def energy(self, expected: Tensor) -> float:
        logs = expected.index_select(0, self._hit).double().log_()
        return float(expected.sum(dtype=torch.float64) - logs.mul_(self._hits).sum()) - self._minimum

    def gradient(self, expected: Tensor) -> Tensor:
        return torch.addcdiv(self._one, self._counts, expected, value=-1, out=expected)


class ChiSquare:
    """U = ½ (m - y)ᵀ W (m - y), where `weigh` applies W."""

    def __init__(self, counts: Tensor, weigh: Callable[[Tensor], Tensor]) -> None:
        self._counts, self._weigh = counts, weigh

    def energy(self, expected: Tensor) -> float:
        residual = expected - self._counts
        return float((residual.double() * self._weigh(residual)).sum()) / 2

    def gradient(self, expected: Tensor) -> Tensor:
        return self._weigh(expected.sub_(self._counts))
