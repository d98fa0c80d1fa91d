"""The neighbourhoods of a support's voxels."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array, ImageGrid

Slices = tuple[slice, ...]


def shifted(offset: Sequence[int] | Array) -> tuple[Slices, Slices]:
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

    def pieces(self) -> Array:
        """For each voxel, the number of its connected piece of the support."""
        return scipy.ndimage.label(self.inside)[0][self.inside]

    def laplacian(self, weights: Sequence[float], scales: Array | None = None) -> Callable[[Tensor], Tensor]:
        """v ↦ Σ w s s' (v - v') over voxels that share a face: a weight for each axis, and a scale for each voxel."""
        if scales is not None:
            plain, own_scales = self.laplacian(weights), self.tensor(scales)
            uneven = plain(own_scales.double())
            return lambda v: own_scales * (plain(own_scales * v) - v * uneven.to(v.dtype))
        index = np.full(self.inside.shape, -1, np.int32)
        own = index[self.inside] = np.arange(self._voxels.numel(), dtype=np.int32)
        rows = []
        for offset in np.eye(index.ndim, dtype=int):
            for here, there in (shifted(offset), shifted(-offset)):
                neighbours = np.full_like(index, -1)
                neighbours[here] = index[there]
                # A voxel stands in for a missing neighbour, and so adds nothing.
                rows.append(np.where(neighbours[self.inside] < 0, own, neighbours[self.inside]))
        table, factors = np.array(rows), self.tensor(np.repeat(weights, 2))
        if self.like.device.type != "cpu":
            on_device = torch.as_tensor(table, device=self.like.device)
            return lambda v: factors.to(v.dtype) @ (v - v[on_device])
        unsigned = table.view(np.uint32)
        return lambda v: torch.from_numpy(_differences(v.contiguous().numpy(), unsigned, factors.numpy()))


@compiled()
def _differences(values: Array, table: Array, weights: Array) -> Array:
    out = np.zeros_like(values)
    for k in range(0, weights.size, 2):
        before, after, weight = table[k], table[k + 1], weights[k]
        for i in range(values.size):
            out[i] += weight * ((values[i] - values[before[i]]) + (values[i] - values[after[i]]))
    return out
