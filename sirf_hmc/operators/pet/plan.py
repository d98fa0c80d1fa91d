"""Lay out one PET projection problem for the kernels, so that no work falls outside the support."""

from __future__ import annotations

import copy
import itertools
import math
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from sirf_hmc.arrays import flat_float32
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.operators.pet import axial, kernels
from sirf_hmc.operators.pet.geometry import PETGeometry
from sirf_hmc.operators.pet.tracing import trace_view
from sirf_hmc.operators.restriction import Restriction, gather
from sirf_hmc.operators.simd import WIDTH

# Views are back-projected in groups, which are summed in order, so the result does not depend on the threads.
GROUP, MOST_GROUPS = 16, 8
NEAR_VIEWS = 8  # their lines at one offset, and then at the next, meet mostly the same voxels
THREADED = 3e7  # the least work that pays for starting threads
# In units of one slice of one crossing: a bin, a filter's tap, a chain's other work on a voxel, and Python's on a call.
BIN_COST, TAP_COST, OTHER_COST, CALL_COST = 10, 1.5, 25, 1_200_000
_NOTHING = np.empty(0, np.float32)


class Tomograph(Protocol):
    """What a plan needs of a `PETProjector`."""

    scanner: PETGeometry
    grid: ImageGrid
    factors: Array | None
    filters: list[Array]
    rays: int
    square: bool
    axial_offset: float


class PETPlan(Restriction):
    """The `Restriction` of a PET projector, or of some `views` of it. Several threads may call it at once.

    Its tables are those of one transaxial plane.
    """

    def __init__(
        self, model: Tomograph, support: Array, threads: int | None, views: Sequence[int] | None = None
    ) -> None:
        geometry, grid = model.scanner, model.grid
        self.threads, self._local = threads, threading.local()
        self._filters = [(taps, axis) for taps, axis in zip(model.filters, (2, 0, 1), strict=True) if taps.size > 1]
        halves = [taps.size // 2 for taps in model.filters]
        used = ndimage.find_objects(support.view(np.uint8))[0]
        zs, ys, xs = (
            range(max(a.start - h, 0), min(a.stop + h, n)) for a, h, n in zip(used, halves, grid.shape, strict=True)
        )
        vectors = 1 if len(zs) <= WIDTH else 2
        chunk = vectors * WIDTH
        self._slices, self._shape = len(zs), (len(ys), len(xs), -(-len(zs) // chunk) * chunk)
        z, y, x = np.nonzero(support)
        self._slots = np.ravel_multi_index((y - ys.start, x - xs.start, z - zs.start), self._shape).astype(np.uint32)
        y, x = np.nonzero(ndimage.maximum_filter(support.any(axis=0), [2 * h + 1 for h in halves[1:]], mode="constant"))
        columns = np.full(grid.shape[1:], -1)
        columns[y, x] = np.ravel_multi_index((y - ys.start, x - xs.start, 0), self._shape)
        _, dy, dx = grid.spacing
        reach = float(np.hypot((y - grid.shape[1] // 2) * dy, (x - grid.shape[2] // 2) * dx).max()) + math.hypot(dy, dx)
        along = axial.laid_out(geometry, grid, model.axial_offset, zs, reach, self._shape[2], chunk)
        widths = (geometry.offsets(1) - geometry.offsets(-1))[:, None] / 2
        rays = geometry.offsets()[:, None] + widths * ((np.arange(model.rays) + 0.5) / model.rays - 0.5)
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
        self._tables = kernels.Tables(
            (0,) * vectors, self._shape[2], lines, sizes, places, lengths, factors, **along.tables
        )
        self._room, self._sums = along.room, (int(found[:, 2].max()) + 1) * (self._shape[2] + chunk) + chunk
        self.views = len(chosen)
        self._work = float(
            (places.size + sizes.size * (along.nodes.size > 0)) * self._shape[2] + BIN_COST * self.bins.size
        )
        filtering = TAP_COST * math.prod(self._shape) * sum(taps.size for taps, _ in self._filters)
        self.view_cost = self._work / self.views / (OTHER_COST * self._slots.size + filtering + CALL_COST)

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

    def _buffer(self, name: str, size: int | None = None) -> Array:
        """Work space that each thread keeps, by default for an image. Torch aligns it to cache lines."""
        if not hasattr(self._local, name):
            space = torch.zeros(size or math.prod(self._shape), dtype=torch.float32, device="cpu")
            setattr(self._local, name, space.numpy())
        return getattr(self._local, name)

    def _filtered(self, image: Array) -> Array:
        for number, (taps, axis) in enumerate(self._filters):
            source, image = image, self._buffer(f"filtered{number % 2}")
            kernels.blur(source.reshape(self._shape), taps, axis, self._slices, image.reshape(self._shape))
        return image

    def _packed(self, x: Tensor) -> Array:
        packed = self._buffer("packed")
        kernels.scatter(flat_float32(x, self._slots.size), self._slots, packed)
        return self._filtered(packed)

    def _run(
        self, mode: int, image: Array, data: Array, counts: Array = _NOTHING, background: Array = _NOTHING
    ) -> Array:
        """Returns the packed back-projection, if the mode has one."""
        count = min(max(self._views // GROUP, 1), MOST_GROUPS) if self._work > THREADED else 1
        groups = list(itertools.pairwise(n * len(self._tables.lines) // count for n in range(count + 1)))
        workers = min(self.threads or torch.get_num_threads(), count)
        sums = [self._buffer(f"sums{n}", self._sums) for n in range(workers)]

        def work(group: tuple[int, int], back: Array, own: Array) -> None:
            back.fill(0)
            kernels.run(self._tables, mode, *group, image, data, counts, background, back, own, self._room)

        total = _NOTHING if mode == kernels.FORWARD else self._buffer("total")
        with ThreadPoolExecutor(max(workers - 1, 1)) as pool:
            for first in range(0, count, workers):
                wave = groups[first : first + workers]
                backs = [self._buffer(f"back{n}") if total.size and first + n else total for n in range(len(wave))]
                others = pool.map(work, wave[1:], backs[1:], sums[1:])
                work(wave[0], backs[0], sums[0])
                list(others)
                for back in backs:
                    if back is not total:
                        total += back
        return total

    def _unpacked(self, packed: Array) -> Tensor:
        return torch.from_numpy(gather(self._filtered(packed), self._slots))

    def forward(self, x: Tensor) -> Tensor:
        out = np.empty(self.bins.size, np.float32)
        self._run(kernels.FORWARD, self._packed(x), out)
        return torch.from_numpy(out)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._unpacked(self._run(kernels.BACKWARD, _NOTHING, flat_float32(y, self.bins.size)))

    def poisson_gradient(self, x: Tensor, counts: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
        expected = np.empty(self.bins.size, np.float32)
        data = (flat_float32(values, expected.size) for values in (counts, background))
        return torch.from_numpy(expected), self._unpacked(self._run(kernels.POISSON, self._packed(x), expected, *data))


def _in_cache_order(views: Array, bins: Array) -> tuple[Array, Array]:
    """An order of lines in which the image stays in the cache, and their views in that order."""
    order = np.lexsort((views, bins, views // NEAR_VIEWS))
    return order, views[order]
