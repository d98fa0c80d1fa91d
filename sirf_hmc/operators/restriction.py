"""P on a support's voxels alone, which is what a chain calls."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.compiling import compiled
from sirf_hmc.elementary import suits
from sirf_hmc.geometry import Array


@compiled()
def gather(values: Array, slots: Array) -> Array:
    out = np.empty(slots.size, np.float32)
    for n in range(slots.size):
        out[n] = values[slots[n]]
    return out


@compiled()
def _placed(values: Array, slots: Array, size: int) -> Array:
    out = np.zeros(size, np.float32)
    for n in range(slots.size):
        out[np.uint64(slots[n])] = values[n]
    return out


class Restriction(ABC):
    """P between a vector of support voxels (in C order) and a vector of bins.

    `bins` gives the flat index of each output; the support sends nothing to any other bin.
    """

    bins: Array
    views: int = 1  # how many it can project apart from each other
    # The cost of P and Pᵀ for one view, over that of a chain's other work for a gradient. It is a count and not a
    # timing, so that a seed fixes the choice of subsets.
    view_cost: float = 1.0

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor: ...

    def poisson_gradient(self, x: Tensor, counts: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
        """m = Px + r and Pᵀ(1 - y / m). Sampling spends its time here, so a projector may do both in one pass."""
        expected = self.forward(x).add_(background)
        return expected, self.adjoint(torch.addcdiv(counts.new_ones(()), counts, expected, value=-1))

    def subsets(self, count: int) -> list[Restriction]:
        """Its views dealt out to `count` restrictions, at most `views`, each spread evenly over the angles."""
        return [self]


class Selection(Restriction):
    """The `wanted` bins of a restriction, followed by `beyond`: bins that it does not reach, but a background does."""

    def __init__(self, inner: Restriction, wanted: Array, beyond: Array, device: torch.device) -> None:
        self._inner, self._wanted, self._beyond = inner, wanted, beyond
        kept = np.flatnonzero(wanted[inner.bins])
        self._kept = torch.as_tensor(kept, device=device)
        self.bins = np.concatenate([inner.bins[kept], beyond])
        self.views, self.view_cost = inner.views, inner.view_cost

    def forward(self, x: Tensor) -> Tensor:
        out = x.new_zeros(self.bins.size)
        torch.index_select(self._inner.forward(x), 0, self._kept, out=out[: len(self._kept)])
        return out

    def adjoint(self, y: Tensor) -> Tensor:
        if not suits(y):
            return self._inner.adjoint(
                y.new_zeros(self._inner.bins.size).index_copy_(0, self._kept, y[: len(self._kept)])
            )
        return self._inner.adjoint(torch.from_numpy(_placed(y.numpy(), self._kept.numpy(), self._inner.bins.size)))

    def subsets(self, count: int) -> list[Restriction]:
        parts = enumerate(self._inner.subsets(count))
        return [Selection(part, self._wanted, self._beyond[i::count], self._kept.device) for i, part in parts]
