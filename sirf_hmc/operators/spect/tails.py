"""The tails of a camera's response. They are broad, so they are projected from coarse cells and cost little.

Each cell is attenuated and shared between two columns of the detector and two planes of depth. The planes are mixed
into one image for each width of Gaussian, blurred, summed, and interpolated to the pixels. All of it is linear, and the
adjoint takes the same steps backward.
"""

from __future__ import annotations

import copy
import math

import numpy as np
import torch
from scipy.special import ive
from torch import Tensor

from sirf_hmc.arrays import flat_float32
from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array, ImageGrid, ScanGeometry
from sirf_hmc.operators.restriction import Restriction
from sirf_hmc.physics.rays import add_bilinear, ray_sums
from sirf_hmc.physics.response import DISTANCES, WIDTHS, Response

# A cell and two linear interpolations have a variance of 5/12 of its size squared, which the narrowest tail must hold.
CELL = WIDTHS[0] * math.sqrt(12 / 5)
kernel = compiled(error_model="numpy", fastmath=True)


@kernel
def _add_at(values: Array, places: Array, out: Array) -> None:
    for i in range(places.size):
        out[places[i]] += values[i]


@kernel
def _take(values: Array, places: Array) -> Array:
    out = np.empty(places.size, np.float32)
    for i in range(places.size):
        out[i] = values[places[i]]
    return out


@kernel
def _read_off(paths: Array, places: Array, out: Array) -> None:
    for column in range(len(places)):
        add_bilinear(paths, places[column, 0], places[column, 1], 1.0, out[column])


@kernel
def _spread(cells: Array, factors: Array, places: Array, views: Array, planes: Array, backward: bool) -> None:
    """Between `cells` (column, z) and `planes` (distance, across, view, z). `places` are indices with fractions."""
    for n, view in enumerate(views):
        for column in range(len(cells)):
            d, u = int(places[view, column, 0]), int(places[view, column, 1])
            far, right = places[view, column, 0] - np.float32(d), places[view, column, 1] - np.float32(u)
            for i in range(2):
                for j in range(2):
                    share = (far if i else np.float32(1) - far) * (right if j else np.float32(1) - right)
                    if backward:
                        for z in range(cells.shape[1]):
                            cells[column, z] += share * factors[view, column, z] * planes[d + i, u + j, n, z]
                    else:
                        for z in range(cells.shape[1]):
                            planes[d + i, u + j, n, z] += share * factors[view, column, z] * cells[column, z]


def _blurs(sources: Array, targets: Array, own: float, size: float) -> Array:
    """(width, source, target), between indices on one lattice whose steps already add a variance of `own`."""
    variances = np.maximum(np.square(WIDTHS) / size**2 - own, 0)
    blurs = ive(np.abs(sources[:, None] - targets), variances[:, None, None])
    return np.where(blurs > 1e-7, blurs, 0)  # subnormal numbers are slow


def _interpolation(pixels: Array, scale: float) -> tuple[Array, Array]:
    """The lattice's indices around `pixels`, which are in its steps; and (index, pixel), each one's share."""
    nodes = np.arange(math.floor(pixels[0]), math.ceil(pixels[-1]) + 1)
    return nodes, np.maximum(1 - np.abs(nodes[:, None] - pixels), 0) / scale


class WithTails(Restriction):
    """The projection of a response's `core`, and its tails, which reach every bin."""

    def __init__(
        self,
        core: Restriction,
        response: Response,
        geometry: ScanGeometry,
        grid: ImageGrid,
        mu: Array | None,
        support: Array,
    ) -> None:
        spacing = np.array(grid.spacing)
        scale = np.maximum(CELL // spacing, 1)
        size, shape = scale * spacing, np.ceil(grid.shape / scale).astype(int)
        index = [
            np.floor(at.ravel() / h + n / 2 + 1e-6).astype(int)
            for at, h, n in zip(grid.offsets(), size, shape, strict=True)
        ]
        z, y, x = (cell[voxel] for cell, voxel in zip(index, np.nonzero(support), strict=True))
        columns, column = np.unique(y * shape[2] + x, return_inverse=True)
        slabs = np.arange(z.min(), z.max() + 1)
        self._cells = (column * slabs.size + z - slabs[0]).astype(np.uint32)
        y, x = (np.divmod(columns, shape[2]) - (shape[1:, None] - 1) / 2) * size[1:, None]
        angles, radii = np.radians(geometry.angles)[:, None], np.array(geometry.radii)[:, None]
        across, depth = y * np.sin(angles) - x * np.cos(angles), x * np.sin(angles) + y * np.cos(angles)
        step = float(size[1:].max())
        half = math.ceil(np.abs(across).max() / step) + 1
        plane = np.interp(radii - depth, DISTANCES, np.arange(len(DISTANCES))).clip(max=len(DISTANCES) - 1.001)
        self._places = np.stack([plane, across / step + half], axis=2).astype(np.float32)
        self._factors = np.zeros((*across.shape, slabs.size), np.float32)
        if mu is not None and mu.any():
            cell = np.ravel_multi_index(np.ix_(*index), tuple(shape)).ravel()
            per_mm = (np.bincount(cell, mu.ravel()) / np.bincount(cell) / 10).reshape(shape)[slabs]
            per_mm, reach = np.moveaxis(per_mm, 0, -1).astype(np.float32, "C"), float(np.hypot(*shape[1:] * step)) / 2
            for view, (angle, radius) in enumerate(zip(angles.ravel(), geometry.radii, strict=True)):
                paths = ray_sums(per_mm, size[1], size[2], step, reach, angle, radius)
                places = np.column_stack([across[view], depth[view]]) / step + (len(paths) - 1) / 2
                _read_off(paths, places, self._factors[view])
        self._factors = np.exp(-self._factors) * (depth < radii)[..., None]

        def matrix(values: Array) -> Tensor:
            return torch.tensor(values, dtype=torch.float32, device="cpu")

        rows = (np.arange(geometry.rows) - (geometry.rows - 1) / 2) / scale[0] + (shape[0] - 1) / 2
        bins = (np.arange(geometry.bins) - (geometry.bins - 1) / 2) * geometry.bin_size / step
        (along, to_rows), (beside, to_bins) = (
            _interpolation(rows, scale[0]),
            _interpolation(bins, step / geometry.bin_size),
        )
        fine = 1 - scale.max() ** -2.0  # a cell of one voxel adds nothing
        tails = np.array(response.tails)
        self._mix, self._share = matrix(np.where(tails > 1e-6, tails, 0).T), response.core
        self._along = matrix(_blurs(slabs, along, fine / 4, size[0]))
        self._across = matrix(_blurs(np.arange(-half, half + 1), beside, fine * 5 / 12, step).reshape(-1, beside.size))
        self._to_rows, self._to_bins, self._shape = matrix(to_rows), matrix(to_bins), geometry.shape
        self._by_angle, self._width = np.argsort(geometry.angles, kind="stable"), 2 * half + 1
        self.view_cost = core.view_cost
        self._see(core, np.arange(len(geometry.angles)))

    def _see(self, core: Restriction, views: Array) -> None:
        """The output is (bin, view, row)."""
        self._core, self._views, self.views = core, views, core.views
        _, rows, bins = self._shape
        self.bins = ((views[:, None] * rows + np.arange(rows)) * bins + np.arange(bins)[:, None, None]).ravel()
        view, row, column = np.unravel_index(core.bins, self._shape)
        self._core_places = ((column * views.size + np.searchsorted(views, view)) * rows + row).astype(np.uint32)

    def subsets(self, count: int) -> list[Restriction]:
        parts = [copy.copy(self) for _ in range(count)]
        for number, (part, core) in enumerate(zip(parts, self._core.subsets(count), strict=True)):
            part._see(core, np.sort(self._by_angle[number::count]))
        return list(parts)

    def forward(self, x: Tensor) -> Tensor:
        cells = np.zeros(self._factors.shape[1:], np.float32)
        _add_at(flat_float32(x, self._cells.size), self._cells, cells.ravel())
        planes = np.zeros((len(DISTANCES), self._width, self._views.size, cells.shape[1]), np.float32)
        _spread(cells, self._factors, self._places, self._views, planes, False)
        widths = (self._mix @ torch.from_numpy(planes).flatten(1)).view(len(WIDTHS), -1, cells.shape[1])
        coarse = self._across.T @ (widths @ self._along).view(len(self._across), -1)
        rows = coarse.view(-1, len(self._to_rows)) @ self._to_rows
        out = (self._to_bins.T @ rows.view(len(self._to_bins), -1)).view(-1)
        _add_at(self._core.forward(x * self._share).numpy(), self._core_places, out.numpy())
        return out

    def adjoint(self, y: Tensor) -> Tensor:
        values = flat_float32(y, self.bins.size)
        rows = self._to_bins @ torch.from_numpy(values).view(self._shape[2], -1)
        coarse = (rows.view(-1, self._shape[1]) @ self._to_rows.T).view(len(self._to_bins), -1)
        widths = (self._across @ coarse).view(len(WIDTHS), -1, len(self._to_rows)) @ self._along.mT
        planes = (self._mix.T @ widths.flatten(1)).view(len(DISTANCES), self._width, self._views.size, -1)
        cells = np.zeros(self._factors.shape[1:], np.float32)
        _spread(cells, self._factors, self._places, self._views, planes.numpy(), True)
        core = self._core.adjoint(torch.from_numpy(_take(values, self._core_places)))
        return torch.from_numpy(_take(cells.ravel(), self._cells)).add_(core, alpha=self._share)
