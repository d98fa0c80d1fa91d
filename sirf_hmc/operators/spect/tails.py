"""The tails of a camera's response. They are broad, so they are projected from coarse cells and cost little.

Each cell is attenuated and shared between two columns of the detector and two planes of depth. The planes are mixed
into one image for each width of Gaussian, blurred, summed, and interpolated to the pixels. All of it is linear, and the
adjoint takes the same steps backward.
"""

from __future__ import annotations

import copy
import math
import threading
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ive
from torch import Tensor

from sirf_hmc.arrays import flat_float32
from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array, ImageGrid, ScanGeometry
from sirf_hmc.operators.restriction import Restriction, gather
from sirf_hmc.operators.simd import WIDTH, load, mul, mul_add, splat, store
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
def _read_off(paths: Array, places: Array, out: Array) -> None:
    for column in range(len(places)):
        add_bilinear(paths, places[column, 0], places[column, 1], 1.0, out[column])


@kernel
def _spread(cells: Array, factors: Array, places: Array, views: Array, planes: Array, backward: bool) -> None:
    """Between `cells` (column, z) and `planes` (distance, across, view, z). `places` are indices with fractions."""
    columns, slabs = cells.shape
    _, width, count, _ = planes.shape
    cells, factors, planes, zero = cells.ravel(), factors.ravel(), planes.ravel(), splat(0.0)
    for n, view in enumerate(views):
        for column in range(columns):
            d, u = int(places[view, column, 0]), int(places[view, column, 1])
            far, right = places[view, column, 0] - d, places[view, column, 1] - u
            first, beside, behind = ((d * width + u) * count + n) * slabs, count * slabs, width * count * slabs
            corners = first, first + beside, first + behind, first + behind + beside
            shares = (1 - far) * (1 - right), (1 - far) * right, far * (1 - right), far * right
            for z in range(0, slabs, WIDTH):
                at, factor = column * slabs + z, load(factors, (view * columns + column) * slabs + z, zero)
                value = zero if backward else mul(factor, load(cells, at, zero))
                for i in range(4):
                    there = load(planes, corners[i] + z, zero)
                    if backward:
                        value = mul_add(splat(shares[i]), there, value)
                    else:
                        store(planes, corners[i] + z, mul_add(splat(shares[i]), value, there))
                if backward:
                    store(cells, at, mul_add(factor, value, load(cells, at, zero)))


@kernel
def _add_scaled(values: Array, factor: float, out: Array) -> None:
    for i in range(values.size):
        out[i] += factor * values[i]


@kernel
def _to_bins(coarse: Array, shares: Array, bins: Array, backward: bool) -> None:
    """`bins` = `shares`ᵀ `coarse`, or its adjoint, added to what is there. Two shares in a column are not zero."""
    for node in range(shares.shape[0]):
        for column in range(shares.shape[1]):
            share = shares[node, column]
            if share and backward:
                _add_scaled(bins[column], share, coarse[node])
            elif share:
                _add_scaled(coarse[node], share, bins[column])


def _blurs(sources: Array, targets: Array, own: float, size: float) -> Array:
    """(width, source, target), between indices on one lattice whose steps already add a variance of `own`."""
    variances = np.maximum(np.square(WIDTHS) / size**2 - own, 0)
    blurs = ive(np.abs(sources[:, None] - targets), variances[:, None, None])
    return np.where(blurs > 1e-7, blurs, 0)  # subnormal numbers are slow


def _interpolation(pixels: Array, scale: float) -> tuple[Array, Array]:
    """The lattice's indices around `pixels`, which are in its steps; and (index, pixel), each one's share."""
    nodes = np.arange(math.floor(pixels[0]), math.ceil(pixels[-1]) + 1)
    return nodes, np.maximum(1 - np.abs(nodes[:, None] - pixels), 0) / scale


class _Stages(NamedTuple):
    """The tails on their way from the cells to the pixels."""

    planes: Tensor  # at each distance
    widths: Tensor  # mixed for each Gaussian
    blurred: Tensor  # along z
    coarse: Tensor  # blurred across too, and summed
    rows: Tensor  # interpolated along z


class Tails:
    """A response's tails, laid out for a support.

    Attributes:
        cells: Each voxel's, as a flat index into (column, z).
        places: (view, column, 2): its plane and its place across that, as indices with fractions.
        factors: (view, column, z): its attenuation.
        width: Of a plane.
        mix: From the planes to the Gaussians. `along`, `across`, `to_rows` and `to_bins` follow in turn.
        share: The core's.
    """

    def __init__(
        self, response: Response, geometry: ScanGeometry, grid: ImageGrid, mu: Array | None, support: Array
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
        slabs = z.min() + np.arange((np.ptp(z) // WIDTH + 1) * WIDTH)  # whole vectors
        self.cells = (column * slabs.size + z - slabs[0]).astype(np.uint32)
        y, x = (np.divmod(columns, shape[2]) - (shape[1:, None] - 1) / 2) * size[1:, None]
        angles, radii = np.radians(geometry.angles)[:, None], np.array(geometry.radii)[:, None]
        across, depth = y * np.sin(angles) - x * np.cos(angles), x * np.sin(angles) + y * np.cos(angles)
        step = float(size[1:].max())
        half = math.ceil(np.abs(across).max() / step) + 1
        plane = np.interp(radii - depth, DISTANCES, np.arange(len(DISTANCES))).clip(max=len(DISTANCES) - 1.001)
        self.places = np.stack([plane, across / step + half], axis=2).astype(np.float32)
        self.factors = np.zeros((*across.shape, slabs.size), np.float32)
        if mu is not None and mu.any():
            cell = np.ravel_multi_index(np.ix_(*index), tuple(shape)).ravel()
            per_mm = (
                (np.bincount(cell, mu.ravel()) / np.bincount(cell) / 10).reshape(shape).take(slabs, axis=0, mode="clip")
            )
            per_mm, reach = np.moveaxis(per_mm, 0, -1).astype(np.float32, "C"), float(np.hypot(*shape[1:] * step)) / 2
            for view, (angle, radius) in enumerate(zip(angles.ravel(), geometry.radii, strict=True)):
                paths = ray_sums(per_mm, size[1], size[2], step, reach, angle, radius)
                places = np.column_stack([across[view], depth[view]]) / step + (len(paths) - 1) / 2
                _read_off(paths, places, self.factors[view])
        self.factors = np.exp(-self.factors) * (depth < radii)[..., None]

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
        self.mix, self.share = matrix(np.where(tails > 1e-6, tails, 0).T), response.core
        self.along = matrix(_blurs(slabs, along, fine / 4, size[0]))
        self.across = matrix(_blurs(np.arange(-half, half + 1), beside, fine * 5 / 12, step).reshape(-1, beside.size))
        self.to_rows, self.to_bins, self.width = matrix(to_rows), to_bins.astype(np.float32), 2 * half + 1


class WithTails(Restriction):
    """The projection of a response's `core`, and its `tails`, which reach every bin."""

    def __init__(self, core: Restriction, tails: Tails, geometry: ScanGeometry) -> None:
        self._tails, self._shape, self._by_angle = tails, geometry.shape, np.argsort(geometry.angles, kind="stable")
        self.view_cost, self._local = core.view_cost, threading.local()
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

    def _stages(self) -> _Stages:
        """Work space that each thread keeps, as fresh pages cost as much as the arithmetic."""
        t, views = self._tails, self._views.size
        slabs, (along, rows), across = t.factors.shape[2], t.to_rows.shape, len(t.to_bins)
        if views not in vars(self._local).setdefault("stages", {}):
            lines = t.width * views
            shapes = (
                (len(DISTANCES), t.width, views, slabs),
                (len(WIDTHS), lines, slabs),
                (len(WIDTHS), lines, along),
            )
            every = *shapes, (across * views, along), (across * views, rows)
            self._local.stages[views] = _Stages._make(torch.zeros(n, dtype=torch.float32, device="cpu") for n in every)
        return self._local.stages[views]

    def forward(self, x: Tensor) -> Tensor:
        t = self._tails
        s, cells, across = self._stages(), np.zeros(t.factors.shape[1:], np.float32), len(t.to_bins)
        _add_at(flat_float32(x, t.cells.size), t.cells, cells.ravel())
        _spread(cells, t.factors, t.places, self._views, s.planes.zero_().numpy(), False)
        torch.mm(t.mix, s.planes.flatten(1), out=s.widths.flatten(1))
        torch.bmm(s.widths, t.along, out=s.blurred)
        torch.mm(t.across.T, s.blurred.view(len(t.across), -1), out=s.coarse.view(across, -1))
        torch.mm(s.coarse, t.to_rows, out=s.rows)
        out = np.zeros(self.bins.size, np.float32)
        _to_bins(s.rows.view(across, -1).numpy(), t.to_bins, out.reshape(self._shape[2], -1), False)
        _add_at(self._core.forward(x).mul_(t.share).numpy(), self._core_places, out)
        return torch.from_numpy(out)

    def adjoint(self, y: Tensor) -> Tensor:
        t = self._tails
        s, values, across = self._stages(), flat_float32(y, self.bins.size), len(t.to_bins)
        _to_bins(s.rows.zero_().view(across, -1).numpy(), t.to_bins, values.reshape(self._shape[2], -1), True)
        torch.mm(s.rows, t.to_rows.T, out=s.coarse)
        torch.mm(t.across, s.coarse.view(across, -1), out=s.blurred.view(len(t.across), -1))
        torch.bmm(s.blurred, t.along.mT, out=s.widths)
        torch.mm(t.mix.T, s.widths.flatten(1), out=s.planes.flatten(1))
        cells = np.zeros(t.factors.shape[1:], np.float32)
        _spread(cells, t.factors, t.places, self._views, s.planes.numpy(), True)
        core = self._core.adjoint(torch.from_numpy(gather(values, self._core_places)))
        return torch.from_numpy(gather(cells.ravel(), t.cells)).add_(core, alpha=t.share)
