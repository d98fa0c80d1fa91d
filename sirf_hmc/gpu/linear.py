"""Linear maps on a device. Each takes a batch, with a chain in each row, and torch can differentiate it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sirf_hmc.geometry import Array
from sirf_hmc.gpu import kernels

Map = Callable[[Tensor], Tensor]
MOST_LANES = 128


def floats(values: ArrayLike, device: torch.device, kind: type = np.float32) -> Tensor:
    return torch.from_numpy(np.array(values, kind, order="C")).to(device)


def indices(values: ArrayLike, device: torch.device) -> Tensor:
    return floats(values, device, np.int32 if np.max(values, initial=0) < 2**31 else np.int64)


def summed(values: Tensor, places: Tensor, size: int) -> Tensor:
    """Each column of `values` added to its place."""
    return values.new_zeros(len(values), size).index_add(1, places, values)


def product(matrix: scipy.sparse.sparray, device: torch.device) -> Map:
    entries = scipy.sparse.coo_array(matrix)
    rows, columns, size = indices(entries.row, device), indices(entries.col, device), entries.shape[0]
    weights = floats(entries.data, device)
    return lambda x: summed(x.index_select(1, columns) * weights, rows, size)


class WithAdjoint(torch.autograd.Function):
    """A kernel, whose derivative is another."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, forward: Map, adjoint: Map) -> Tensor:
        ctx.adjoint = adjoint
        return forward(values.contiguous())

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None, None]:
        return ctx.adjoint(slope.contiguous()), None, None


class Entries(NamedTuple):
    """Of a sparse matrix. Each has a row of factors, which is its `owners` one."""

    rows: Array
    columns: Array
    weights: Array
    owners: Array


class Columns:
    """A sparse matrix between lists of columns along z, as (chain, column, z), with a factor for each z of an entry.

    Args:
        parts: Its entries.
        shape: Its rows and columns.
        factors: (owner, z), as numbers or as the attenuation's codes; None for ones.
    """

    def __init__(self, parts: list[Entries], shape: tuple[int, int], factors: Array | None, device: torch.device):
        self.shape, self._factors = shape, None
        if factors is not None:
            self._factors = torch.from_numpy(factors.view(np.int16) if factors.itemsize == 2 else factors).to(device)
        kinds = np.int32, np.int32, np.float32, np.int32
        rows, columns, weights, owners = (
            torch.cat([floats(part[field][part.weights != 0], device, kind) for part in parts])
            for field, kind in enumerate(kinds)
        )
        self._tables = []
        for own, other, size in ((rows, columns, shape[0]), (columns, rows, shape[1])):
            ordered, order = own.sort(stable=True)
            starts = torch.searchsorted(ordered, indices(np.arange(size + 1), device))
            self._tables.append((starts, *(values.index_select(0, order) for values in (other, weights, owners))))

    def __call__(self, x: Tensor) -> Tensor:
        return WithAdjoint.apply(x, lambda x: self._times(x, 0), lambda y: self._times(y, 1))

    def _times(self, source: Tensor, transposed: int) -> Tensor:
        (batch, sources, height), rows = source.shape, self.shape[transposed]
        out, lanes = source.new_empty(batch, rows, height), math.gcd(height, MOST_LANES)
        tile, factors = kernels.tile_of(source) // lanes, source if self._factors is None else self._factors
        kernels.launch(
            kernels.sparse_columns,
            (batch * math.ceil(rows / tile), height // lanes),
            source,
            *(out, *self._tables[transposed], factors, sources, rows, batch),
            HEIGHT=height,
            ATTENUATED=self._factors is not None,
            CODED=factors.dtype == torch.int16,
            ROWS=tile,
            LANES=lanes,
        )
        return out
