"""Lay out one PET projection problem for the kernels, so that no work falls outside the support."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.arrays import flat_float32
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.operators.pet import axial, kernels
from sirf_hmc.operators.pet.geometry import PETGeometry
from sirf_hmc.operators.pet.packing import BIN_COST, NOTHING, Packing, group_count
from sirf_hmc.operators.pet.tracing import trace_view
from sirf_hmc.operators.restriction import Restriction

NEAR_VIEWS = 8  # their lines at one offset, and then at the next, meet mostly the same voxels


class Tomograph(Protocol):
    """What a plan needs of a `PETProjector`."""

    scanner: PETGeometry
    grid: ImageGrid
    factors: Array | None
    filters: list[Array]
    rays: int
    square: bool
    axial_offset: float
    tracing: str
    field_radius: float | None


class PETPlan(Restriction):
    """The `Restriction` of Siddon's tracing with no time of flight, or of some `views` of it. It is thread-safe.

    Its tables are those of one transaxial plane.
    """

    def __init__(
        self, model: Tomograph, support: Array, threads: int | None, views: Sequence[int] | None = None
    ) -> None:
        geometry, grid = model.scanner, model.grid
        self.threads, self._packing = threads, (packing := Packing(support, grid, model.filters))
        (_, dy, dx), height, chunk = grid.spacing, packing.height, packing.chunk
        along = axial.laid_out(geometry, grid, model.axial_offset, packing.slices, packing.reach, height, chunk)
        rays, columns = geometry.ray_offsets(model.rays), packing.columns
        chosen = np.arange(geometry.views) if views is None else np.asarray(views)

        def traced(angle: float) -> tuple[Array, ...]:
            return trace_view(angle, rays, columns, dy, dx, model.square, along.nodes, along.node_ends)

        with ThreadPoolExecutor(threads or torch.get_num_threads()) as pool:
            parts = list(pool.map(traced, geometry.angles[chosen]))
        line_views = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        found, sizes, places, lengths = (np.concatenate(own) for own in zip(*parts, strict=True))
        if not len(found):
            raise InputError("no line of response meets the support")
        size = along.sinograms.size
        starts = np.cumsum(found[:, 2:], axis=0) - found[:, 2:]
        lines = np.column_stack([found[:, :3], starts, np.zeros(len(found), int)])
        order, self._line_views = _in_cache_order(line_views, found[:, 0])
        lines, found, self._views = lines[order], found[order], len(chosen)
        lines[:, 5] = np.arange(len(found)) * size
        kind = np.int32 if math.prod(geometry.shape) < 2**31 else np.int64
        cells = chosen[self._line_views] * geometry.bins + found[:, 0]
        self.bins = (
            cells.astype(kind)[:, None] + (along.sinograms * geometry.views * geometry.bins).astype(kind)
        ).ravel()
        factors = (along.obliquity / np.float32(dx))[found[:, 0]].ravel()
        if model.factors is not None:
            factors *= model.factors.ravel()[self.bins]
        like = (0,) * packing.vectors
        self._tables = kernels.Tables(like, height, lines, sizes, places, lengths, factors, **along.tables)
        self._room, self._sums = along.room, (int(found[:, 2].max()) + 1) * (height + chunk) + chunk
        self.views = len(chosen)
        self._work = float((places.size + sizes.size * (along.nodes.size > 0)) * height + BIN_COST * self.bins.size)
        self.view_cost = self._work / self.views / packing.other_work

    def subsets(self, count: int) -> list[Restriction]:
        """They share this plan's tables, and differ only in their list of lines."""
        parts: list[Restriction] = []
        for number in range(count):
            part, lines = copy.copy(self), np.flatnonzero(self._line_views % count == number)
            order, part._line_views = _in_cache_order(self._line_views[lines] // count, self._tables.lines[lines, 0])
            lines = lines[order]
            part.bins = self.bins.reshape(len(self._tables.lines), -1)[lines].ravel()
            part._tables = self._tables._replace(lines=self._tables.lines[lines])
            part._views, part._work, part.views = len(range(number, self._views, count)), self._work / count, 1
            parts.append(part)
        return parts

    def _run(self, mode: int, image: Array, data: Array, counts: Array = NOTHING, background: Array = NOTHING) -> Array:
        """Returns the packed back-projection, if the mode has one."""
        count, lines = group_count(self._views, self._work), len(self._tables.lines)

        def work(group: int, back: Array) -> None:
            ends, sums = (
                (group * lines // count, (group + 1) * lines // count),
                self._packing.buffer("sums", self._sums),
            )
            kernels.run(self._tables, mode, *ends, image, data, counts, background, back, sums, self._room)

        return self._packing.summed(work, count, self.threads, mode != kernels.FORWARD)

    def forward(self, x: Tensor) -> Tensor:
        out = np.empty(self.bins.size, np.float32)
        self._run(kernels.FORWARD, self._packing.packed(x), out)
        return torch.from_numpy(out)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._packing.unpacked(self._run(kernels.BACKWARD, NOTHING, flat_float32(y, self.bins.size)))

    def poisson_gradient(self, x: Tensor, counts: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
        expected = np.empty(self.bins.size, np.float32)
        data = (flat_float32(values, expected.size) for values in (counts, background))
        back = self._run(kernels.POISSON, self._packing.packed(x), expected, *data)
        return torch.from_numpy(expected), self._packing.unpacked(back)


def _in_cache_order(views: Array, bins: Array) -> tuple[Array, Array]:
    """An order of lines in which the image stays in the cache, and their views in that order."""
    order = np.lexsort((views, bins, views // NEAR_VIEWS))
    return order, views[order]
