"""The operator protocol, and the autograd function that every operator shares."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.arrays import to_numpy
from sirf_hmc.errors import InputError, shape_text
from sirf_hmc.geometry import Array, ImageGrid


class Restriction(ABC):
    """P between a vector of support voxels (in C order) and a vector of bins.

    `bins` gives the flat index of each output; the support sends nothing to any other bin.
    """

    bins: Array

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor: ...

    def poisson_gradient(self, x: Tensor, counts: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
        """m = Px + r and Pᵀ(1 - y / m). Sampling spends its time here, so a projector may do both in one pass."""
        expected = self.forward(x).add_(background)
        return expected, self.adjoint(torch.addcdiv(counts.new_ones(()), counts, expected, value=-1))


class Operator(ABC):
    """A linear projector P with its adjoint. Expected counts are ``forward(x) + background``.

    A subclass sets the two shapes and writes `project` and `back_project` for one array.
    """

    image_shape: tuple[int, ...]
    data_shape: tuple[int, ...]
    device: torch.device = torch.device("cpu")
    dtype: torch.dtype = torch.float32
    grid: ImageGrid | None = None
    background: Array | None = None
    view_axis: int = 0
    thread_safe: bool = False

    @abstractmethod
    def project(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def back_project(self, y: Tensor) -> Tensor: ...

    def forward(self, x: Any) -> Tensor:
        """P x, for an image or a batch of them. Differentiable."""
        return _Linear.apply(self._checked(x, self.image_shape, "image"), self, False)

    def adjoint(self, y: Any) -> Tensor:
        """Pᵀ y, for data or a batch of them. Differentiable."""
        return _Linear.apply(self._checked(y, self.data_shape, "data"), self, True)

    def __call__(self, x: Any) -> Tensor:
        return self.forward(x)

    def restrict(self, support: Array, threads: int | None = None) -> Restriction:
        """P on the support alone. `threads` is advice to operators that run their own."""
        return _Embedded(self, support)

    def tensor(self, values: Any) -> Tensor:
        """A copy of `values` on this operator's device, in its precision."""
        return torch.tensor(np.ascontiguousarray(to_numpy(values), np.float64), dtype=self.dtype, device=self.device)

    def _checked(self, values: Any, shape: tuple[int, ...], name: str) -> Tensor:
        tensor = values if isinstance(values, Tensor) else self.tensor(values)
        if tuple(tensor.shape[-len(shape) :]) != shape:
            found = shape_text(tuple(tensor.shape))
            raise InputError(f"the {name} has shape {found} but the operator needs {shape_text(shape)}")
        return tensor if tensor.is_floating_point() else tensor.to(self.dtype)


class _Linear(torch.autograd.Function):
    """The backward pass is this same function transposed, so it differentiates any number of times."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, operator: Operator, transposed: bool) -> Tensor:
        ctx.operator, ctx.transposed = operator, transposed
        source, target = operator.image_shape, operator.data_shape
        if transposed:
            source, target = target, source
        apply = operator.back_project if transposed else operator.project
        batch = values.detach().to(operator.device, operator.dtype).reshape(-1, *source)
        result = values.new_empty((*values.shape[: values.ndim - len(source)], *target))
        for item, out in zip(batch, result.view(-1, *target), strict=True):
            out.copy_(apply(item))
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradient, ctx.operator, not ctx.transposed), None, None


class _Embedded(Restriction):
    """Restriction by padding with zeros, for operators that know no shortcut."""

    def __init__(self, operator: Operator, support: Array) -> None:
        self._operator = operator
        self._size = support.size
        self._voxels = torch.as_tensor(np.flatnonzero(support), device=operator.device)
        self.bins = np.arange(int(np.prod(operator.data_shape)))

    def forward(self, x: Tensor) -> Tensor:
        image = x.new_zeros(self._size).index_copy_(0, self._voxels, x)
        return self._operator.project(image.view(self._operator.image_shape)).reshape(-1)

    def adjoint(self, y: Tensor) -> Tensor:
        image = self._operator.back_project(y.view(self._operator.data_shape))
        return image.reshape(-1).index_select(0, self._voxels)


def adjoint_error(operator: Operator, seed: int = 0) -> float:
    """The mismatch of ⟨Px, y⟩ and ⟨x, Pᵀy⟩ for random x and y, relative to their size.

    Sparse inputs keep the test sharp: with dense positive ones the means hide a wrong adjoint.
    """
    rng = np.random.default_rng(seed)
    x = operator.tensor(rng.random(operator.image_shape) ** 8)
    projected = operator.forward(x).double()
    y = operator.tensor(rng.random(operator.data_shape) ** 8)
    left = float((projected * y).sum())
    right = float((operator.adjoint(y).double() * x).sum())
    return abs(left - right) / max(abs(left), abs(right), 1e-300)
