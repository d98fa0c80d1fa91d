"""An explicit system matrix, dense or sparse, on any torch device."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from sirf_hmc.arrays import to_numpy
from sirf_hmc.errors import InputError, shape_text
from sirf_hmc.geometry import ImageGrid
from sirf_hmc.operators.base import Operator


class MatrixOperator(Operator):
    """`matrix` is (bins, voxels): NumPy, SciPy sparse or torch. Float64 stays float64."""

    thread_safe = True

    def __init__(
        self,
        matrix: Any,
        image_shape: Sequence[int] | None = None,
        data_shape: Sequence[int] | None = None,
        *,
        device: str | torch.device | None = None,
        grid: ImageGrid | None = None,
    ) -> None:
        self.device = torch.device(device or (matrix.device if isinstance(matrix, Tensor) else "cpu"))
        matrix = _on_host(matrix)
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise InputError(f"the matrix must be (bins, voxels), not {shape_text(matrix.shape)}")
        self.data_shape = _shape(data_shape, matrix.shape[0], "rows")
        self.image_shape = _shape(image_shape, matrix.shape[1], "columns")
        self.grid = grid
        self.dtype = torch.float32 if matrix.dtype == np.float32 else torch.float64
        self.matrix = matrix.astype(np.float32 if self.dtype == torch.float32 else np.float64)
        sparse = scipy.sparse.issparse(matrix)
        if not np.isfinite(matrix.data if sparse else matrix).all():
            raise InputError("the matrix has values that are not finite")
        # On the CPU, SciPy's sparse product is many times faster than torch's stable (COO) one.
        self._by_scipy = sparse and self.device.type == "cpu"
        self._factor = self._placed(self.matrix)
        self._transpose = self._placed(self.matrix.T) if sparse else self._factor.T

    def _placed(self, matrix: Any) -> Any:
        if self._by_scipy:
            return matrix.tocsr()
        if not scipy.sparse.issparse(matrix):
            return torch.as_tensor(matrix, device=self.device)
        entries = matrix.tocoo()
        index = torch.as_tensor(np.stack([entries.row, entries.col]).astype(np.int64))
        tensor = torch.sparse_coo_tensor(index, torch.as_tensor(entries.data), entries.shape, check_invariants=True)
        return tensor.coalesce().to(self.device)

    def _times(self, factor: Any, values: Tensor) -> Tensor:
        flat = values.reshape(-1)
        return torch.from_numpy(factor @ flat.numpy()) if self._by_scipy else torch.mv(factor, flat)

    def project(self, x: Tensor) -> Tensor:
        return self._times(self._factor, x).view(self.data_shape)

    def back_project(self, y: Tensor) -> Tensor:
        return self._times(self._transpose, y).view(self.image_shape)


def _on_host(matrix: Any) -> Any:
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        matrix = scipy.sparse.coo_array((entries.values().numpy(), tuple(entries.indices().numpy())), entries.shape)
    return scipy.sparse.csr_array(matrix) if scipy.sparse.issparse(matrix) else to_numpy(matrix)


def _shape(given: Sequence[int] | None, size: int, name: str) -> tuple[int, ...]:
    shape = (size,) if given is None else tuple(int(n) for n in np.ravel(given))
    if math.prod(shape) != size:
        raise InputError(f"the matrix has {size} {name}, which does not match the shape {shape_text(shape)}")
    return shape
