"""The neighbourhoods of a support's voxels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import scipy.sparse
import torch
from torch import Tensor

from sirf_hmc.geometry import Array, ImageGrid

Slices = tuple[slice, ...]


def shifted(offset: Sequence[int]) -> tuple[Slices, Slices]:
    """Two slices that pair each voxel with its neighbour at `offset` (-1, 0 or 1 on each axis)."""
    parts = {-1: slice(1, None), 0: slice(None), 1: slice(None, -1)}
    return tuple(parts[d] for d in offset), tuple(parts[-d] for d in offset)


class Lattice:
    """Moves packed vectors to and from the support's bounding box, which has a one-voxel margin."""

    def __init__(self, support: Array, grid: ImageGrid | None, like: Tensor) -> None:
        self.support, self.like = support, like
        self.spacing = grid.spacing if grid and support.ndim == 3 else (1.0,) * support.ndim
        self.box = tuple(slice(max(index.min() - 1, 0), index.max() + 2) for index in np.nonzero(support))
        self.inside = support[self.box]
        self._voxels = torch.as_tensor(np.flatnonzero(self.inside), device=like.device)

    def tensor(self, values: Array) -> Tensor:
        return torch.tensor(values, dtype=self.like.dtype, device=self.like.device)

    def unpack(self, x: Tensor) -> Tensor:
        return x.new_zeros(self.inside.size).index_copy(0, self._voxels, x).view(self.inside.shape)

    def pack(self, box: Tensor) -> Tensor:
        return box.reshape(-1).index_select(0, self._voxels)

    def smooth(self, x: Tensor, sigma: float = 1.0) -> Tensor:
        """A Gaussian average over the support's own voxels; `sigma` is in voxels."""
        values = scipy.ndimage.gaussian_filter(self.unpack(x.double()).cpu().numpy(), sigma, mode="constant")
        weights = scipy.ndimage.gaussian_filter(self.inside.astype(float), sigma, mode="constant")
        return self.tensor(values[self.inside] / weights[self.inside])

    def adjacency(self, weights: Sequence[float]) -> scipy.sparse.csr_array:
        """The symmetric matrix that links voxels sharing a face, with a weight for each axis."""
        size = self._voxels.numel()
        index = np.full(self.inside.shape, -1, np.int32)
        index[self.inside] = np.arange(size)
        links = scipy.sparse.csr_array((size, size))
        for offset, weight in zip(np.eye(index.ndim, dtype=int), weights, strict=True):
            here, there = (index[part] for part in shifted(offset))
            both = (here >= 0) & (there >= 0)
            links += scipy.sparse.csr_array((np.full(both.sum(), weight), (here[both], there[both])), links.shape)
        return links + links.T
