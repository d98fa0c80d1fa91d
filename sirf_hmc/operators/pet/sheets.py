"""Lay out a PET problem for `sheet_kernels`: on whole sinograms, or on a list of their bins."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.arrays import flat_float32
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.operators.pet import axial, sheet_kernels
from sirf_hmc.operators.pet.geometry import PETGeometry
from sirf_hmc.operators.pet.kernels import BACKWARD, FORWARD, POISSON
from sirf_hmc.operators.pet.packing import BIN_COST, NOTHING, Packing, group_count
from sirf_hmc.operators.pet.plan import Tomograph
from sirf_hmc.operators.pet.points import Lines
from sirf_hmc.operators.pet.sheet_kernels import CHUNK, EVENT_COST, VECTORS, Tables
from sirf_hmc.operators.pet.timing import mixture_of
from sirf_hmc.operators.restriction import Restriction
from sirf_hmc.operators.simd import WIDTH

RAY_COST = 2  # of one ray at one point, in the units of `packing`
KEYS = 2**22  # that are placed at a time


def keys_of(bins: Array, scanner: PETGeometry) -> Array:
    """Flat indices as those into (view, bin, timing bin, sinogram), the order in which the kernels take the counts."""
    lines = scanner.views * scanner.bins
    within, line = np.divmod(bins.astype(np.int64), lines)
    return line * (math.prod(scanner.shape) // lines) + within


def bins_of(keys: Array, scanner: PETGeometry) -> Array:
    """The inverse of `keys_of`."""
    lines = scanner.views * scanner.bins
    line, within = np.divmod(keys.astype(np.int64), math.prod(scanner.shape) // lines)
    return within * lines + line


def _rounded(size: float, unit: int) -> int:
    return math.ceil(size / unit) * unit


class Sheets:
    """A projector's tables for one support. If `summed`, all its timing bins are taken as one."""

    def __init__(self, model: Tomograph, support: Array, threads: int | None, summed: bool = False) -> None:
        scanner, grid, joseph = model.scanner, model.grid, model.tracing == "joseph"
        if summed:
            scanner = replace(scanner, timing_bins=1, timing_width=min(scanner.timing_width * scanner.timing_bins, 1e5))
        self.scanner, self.threads, (dz, dy, dx) = scanner, threads, grid.spacing
        self.factors = NOTHING if model.factors is None else model.factors.ravel()
        self.packing = packing = Packing(support, grid, model.filters, VECTORS)
        stacks = axial.stacks_of(scanner, grid, model.axial_offset, packing.slices, packing.reach, joseph)
        tilts = scanner.slopes()[:, [stack.segment for stack in stacks]]
        tilts *= axial.near_bins(scanner, packing.reach)[:, None]
        self.obliquity = (np.sqrt(1 + tilts**2) / dx).astype(np.float32)
        mixture = mixture_of(scanner, np.sqrt(1 + tilts**2), packing.reach)
        columns, (ny, nx) = packing.columns, grid.shape[1:]
        if joseph and not model.square:
            y, x = np.ogrid[-(ny // 2) : ny - ny // 2, -(nx // 2) : nx - nx // 2]
            radius = model.field_radius or (nx - 1) // 2 * dx
            columns = np.where(np.hypot(y * dy, x * dx) < radius * (1 - 1e-7), columns, -1)
        longest = dz / max(float(np.abs(tilts).max()), 1e-6)
        most = 2 * model.rays * (ny + nx + 2) * math.ceil(math.hypot(dy, dx) / longest)
        traced = scanner.angles, scanner.ray_offsets(model.rays), columns, dy, dx, packing.reach, longest
        self.lines = Lines(joseph, model.square, *traced, mixture.per_mm, mixture.middle, most)

        # Zeros lie before and after a row's rays, and after each segment's, for the kernels' shifted loads.
        widest = max(stack.weights.size for stack in stacks)
        sizes, gap = [_rounded(stack.rays + widest, CHUNK) for stack in stacks], _rounded(widest, WIDTH)
        starts = gap + np.cumsum([0, *sizes])
        margin = _rounded(max(0, *(stack.stray - stack.centre for stack in stacks)) + 2, WIDTH)
        top = max(packing.height, *(one.centre + one.stray + size for one, size in zip(stacks, sizes, strict=True)))
        self.tables = Tables(
            joseph,
            mixture.per_mm > 0,
            packing.height,
            margin,
            margin + _rounded(top + 3, WIDTH),
            int(starts[-1]) + gap,
            np.column_stack([starts[:-1], sizes, [stack.weights.size for stack in stacks]]),
            np.repeat([0, *range(len(stacks))], [gap, *sizes]),
            np.array([np.pad(stack.weights, (0, widest + 1 - stack.weights.size)) for stack in stacks], np.float32),
            np.array([stack.centre for stack in stacks], np.float32),
            np.ascontiguousarray(tilts / dz, np.float32),
            *mixture[2:],
        )
        self.slots = np.full(scanner.shape[1], -1)  # each sinogram's place in a row, if it can meet the support
        for stack, start in zip(stacks, starts, strict=False):
            self.slots[stack.sinograms] = start + stack.step * np.arange(stack.sinograms.size)
        # About how many points a view has, over all its lines.
        spacing = float(scanner.offsets(1)[scanner.bins // 2])
        self.points = np.count_nonzero(columns >= 0) * model.rays * dx / spacing * (1 if joseph else 4 / math.pi)

    def whole(self, mode: int, image: Array, data: Array, planes: Array | None = None, mashing: int = 1) -> Array:
        """Add P `image` to `data`, or return the packed Pᵀ `data`.

        `data` is (timing bin, plane, view, bin), where each sinogram adds to one of the `planes`, and `mashing` views
        to one.
        """
        (_, count, views, bins), kept = self.scanner.shape, np.flatnonzero(self.slots >= 0)
        planes = np.arange(count) if planes is None else planes
        assert data.shape == (self.scanner.timing_bins, planes.max() + 1, -(-views // mashing), bins)
        slots, flat = self.slots[kept], data.reshape(-1)
        sinograms = np.column_stack(
            [slots, self.tables.owners[slots], kept * views * bins, planes[kept] * data[0, 0].size]
        )
        groups = group_count(data.shape[2], RAY_COST * self.points * views * self.tables.row)

        def work(group: int, back: Array) -> None:
            low, high = (min(n * data.shape[2] // groups * mashing, views) for n in (group, group + 1))
            own = np.arange(low * bins, high * bins)
            tables = own, own // bins // mashing * bins + own % bins, sinograms, self.obliquity, self.factors
            sheet_kernels.whole(
                self.lines, self.tables, mode, *tables, data[0].size, image if mode == FORWARD else back, flat
            )

        return self.packing.summed(work, groups, self.threads, mode == BACKWARD)


class ListPlan(Restriction):
    """The `Restriction` to some bins, given as rising `keys`. It is thread-safe.

    Its `bins` are the numbers of those that the support reaches, or else their `names`. If there are `sensitivities`,
    the list holds every bin with a count, and they are Pᵀ1 over all the bins, listed or not.
    """

    def __init__(
        self, sheets: Sheets, keys: Array, names: Array | None = None, sensitivities: Tensor | None = None
    ) -> None:
        self._sheets, self._packing, self.sensitivities = sheets, sheets.packing, sensitivities
        scanner, tables = sheets.scanner, sheets.tables
        timings, sinograms, views, bins = scanner.shape
        lines, self._slots = np.empty(keys.size, np.int32), np.empty(keys.size, np.uint32)
        self._factors = np.empty(keys.size, np.float32)
        for first in range(0, keys.size, KEYS):
            at = slice(first, first + KEYS)
            lines[at], within = np.divmod(keys[at].astype(np.int64), timings * sinograms)
            timing, sinogram = np.divmod(within, sinograms)
            slots = sheets.slots[sinogram]
            self._factors[at] = sheets.obliquity[lines[at] % bins, tables.owners[slots]] * (slots >= 0)
            self._slots[at] = timing * tables.row + slots
            if sheets.factors.size:
                self._factors[at] *= sheets.factors[sinogram * (views * bins) + lines[at]]
        self.bins = np.arange(keys.size, dtype=np.int32 if keys.size < 2**31 else np.int64) if names is None else names
        self._keep(lines, self._factors > 0)
        self._keep(self._line_of_each(), self.forward(torch.ones(self._packing.voxels)).numpy() > 0)
        if not self.bins.size:
            raise InputError("no line of response meets the support")
        self.views = np.unique(self._lines // bins).size
        self.view_cost = self._work / self.views / self._packing.other_work

    def _line_of_each(self) -> Array:
        return np.repeat(self._lines, np.diff(self._ends))

    def _keep(self, lines: Array, kept: Array) -> None:
        self.bins, self._slots, self._factors = self.bins[kept], self._slots[kept], self._factors[kept]
        scanner, lines = self._sheets.scanner, lines[kept]
        starts = np.searchsorted(lines, np.arange(scanner.views * scanner.bins + 1, dtype=lines.dtype))
        self._lines = np.flatnonzero(np.diff(starts)).astype(np.int32)
        self._ends, self._views = np.append(starts[self._lines], lines.size), np.unique(self._lines // scanner.bins)
        rays = np.minimum(np.diff(self._ends) * EVENT_COST, self._sheets.tables.row).sum()
        points = self._sheets.points / axial.near_bins(scanner, self._packing.reach).sum()
        self._work = float(RAY_COST * rays * points + BIN_COST * lines.size)

    def subsets(self, count: int) -> list[Restriction]:
        parts: list[Restriction] = []
        lines = self._line_of_each()
        turns = np.searchsorted(self._views, self._lines // self._sheets.scanner.bins) % count
        for number in range(count):
            parts.append(part := copy.copy(self))
            part._keep(lines, np.repeat(turns == number, np.diff(self._ends)))
            part.views, part.sensitivities = 1, None if self.sensitivities is None else self.sensitivities / count
        return parts

    def refiltered(self, filters: Sequence[Array]) -> ListPlan:
        """Its projections, behind other filters that are no longer than its own."""
        twin = copy.copy(self)
        twin._packing = self._packing.refiltered(filters)
        return twin

    def _run(self, mode: int, image: Array, data: Array, counts: Array = NOTHING, background: Array = NOTHING) -> Array:
        sheets, count = self._sheets, group_count(self._views.size, self._work)
        arrays = self._slots, self._factors, image, data, counts, background, float(self.sensitivities is None)

        def work(group: int, back: Array) -> None:
            low, high = (n * self._lines.size // count for n in (group, group + 1))
            own = self._lines[low:high], self._ends[low : high + 1]
            sheet_kernels.listed(sheets.lines, sheets.tables, mode, *own, *arrays, back)

        return self._packing.summed(work, count, sheets.threads, mode != FORWARD)

    def forward(self, x: Tensor) -> Tensor:
        out = np.empty(self.bins.size, np.float32)
        self._run(FORWARD, self._packing.packed(x), out)
        return torch.from_numpy(out)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._packing.unpacked(self._run(BACKWARD, NOTHING, flat_float32(y, self.bins.size)))

    def poisson_gradient(self, x: Tensor, counts: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
        expected = np.empty(self.bins.size, np.float32)
        data = (flat_float32(values, expected.size) for values in (counts, background))
        gradient = self._packing.unpacked(self._run(POISSON, self._packing.packed(x), expected, *data))
        return torch.from_numpy(expected), gradient if self.sensitivities is None else gradient.add_(self.sensitivities)


def plan_of_views(model: Tomograph, support: Array, threads: int | None, views: Sequence[int] | None) -> ListPlan:
    """For all the bins of these `views`, by default every one."""
    scanner, sheets = model.scanner, Sheets(model, support, threads)
    near = np.flatnonzero(axial.near_bins(scanner, sheets.packing.reach))
    lines = (np.arange(scanner.views) if views is None else np.sort(views))[:, None] * scanner.bins + near
    within = np.flatnonzero(np.tile(sheets.slots >= 0, scanner.timing_bins))
    keys = (lines.reshape(-1, 1) * (scanner.timing_bins * scanner.shape[1]) + within).ravel()
    kind = np.int32 if math.prod(scanner.shape) < 2**31 else np.int64
    return ListPlan(sheets, keys, bins_of(keys, scanner).astype(kind))
