"""An explicit system matrix, dense or sparse, on any torch device."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sirf_hmc.arrays import to_numpy
from sirf_hmc.errors import InputError, shape_text
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.operators.base import Operator, Stored

LARGEST_MATRIX = 10_000_000  # entries; a larger one is not copied into every run


class MatrixOperator(Operator):
    """An explicit system matrix.

    Args:
        matrix: (bins, voxels), as NumPy, SciPy sparse or torch. Float64 stays float64.
        image_shape: The shape of an image; flat by default.
        data_shape: The shape of the counts; flat by default.
        device: The torch device on which chains run; by default the matrix's.
        grid: Where the voxels lie, for regions and margins in mm.
    """

    kind = "matrix"
    title = "system matrix"
    thread_safe = True

    def __init__(
        self,
        matrix: ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix,
        image_shape: Sequence[int] | None = None,
        data_shape: Sequence[int] | None = None,
        *,
        device: str | torch.device | None = None,
        grid: ImageGrid | None = None,
    ) -> None:
        self.device = torch.device(device or (matrix.device if isinstance(matrix, Tensor) else "cpu"))
        entries = _on_host(matrix)
        if entries.ndim != 2 or 0 in entries.shape:
            raise InputError(f"the matrix must be (bins, voxels), not {shape_text(entries.shape)}")
        self.data_shape = _shape(data_shape, entries.shape[0], "rows")
        self.image_shape = _shape(image_shape, entries.shape[1], "columns")
        self.grid = grid
        self.dtype = torch.float32 if entries.dtype == np.float32 else torch.float64
        self.matrix = entries.astype(np.float32 if self.dtype == torch.float32 else np.float64)
        sparse = scipy.sparse.issparse(entries)
        if not np.isfinite(entries.data if sparse else entries).all():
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

    def stored(self) -> Stored | None:
        matrix = self.matrix
        if matrix.size > LARGEST_MATRIX:
            return None
        arrays = {"dense": matrix}
        if scipy.sparse.issparse(matrix):
            arrays = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
        return Stored({"image_shape": self.image_shape, "data_shape": self.data_shape}, arrays)

    @classmethod
    def restored(cls, values: Mapping[str, Any], arrays: Mapping[str, Array], grid: ImageGrid | None) -> MatrixOperator:
        matrix: Any = arrays.get("dense")
        if matrix is None:
            shape = len(arrays["indptr"]) - 1, math.prod(values["image_shape"])
            matrix = scipy.sparse.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape)
        return cls(matrix, values["image_shape"], values["data_shape"], grid=grid)


def _on_host(matrix: Any) -> Any:
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        matrix = scipy.sparse.coo_array((entries.values().numpy(), tuple(entries.indices().numpy())), entries.shape)
    if not scipy.sparse.issparse(matrix):
        return to_numpy(matrix)
    # SciPy's compiled loops trust the indices, and its own check passes row pointers that end at zero.
    if matrix.format in ("csr", "csc") and matrix.ndim == 2:
        pointers, indices, size = matrix.indptr, matrix.indices, matrix.shape[matrix.format == "csr"]
        ordered = pointers[0] == 0 and (pointers[1:] >= pointers[:-1]).all() and pointers[-1] <= indices.size
        if not ordered or (indices.size and not 0 <= indices.min() <= indices.max() < size):
            raise InputError("the sparse matrix has an index out of range")
    return scipy.sparse.csr_array(matrix)


def _shape(given: Sequence[int] | None, size: int, name: str) -> tuple[int, ...]:
    shape = (size,) if given is None else tuple(int(n) for n in np.ravel(given))
    if math.prod(shape) != size:
        raise InputError(f"the matrix has {size} {name}, which does not match the shape {shape_text(shape)}")
    return shape
