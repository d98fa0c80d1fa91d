"""Lay out one SPECT projection problem for the kernels, so that no work falls outside the support."""

from __future__ import annotations

import copy
import itertools
import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.arrays import flat_float32
from sirf_hmc.geometry import Array, ImageGrid, ScanGeometry
from sirf_hmc.operators.restriction import Restriction
from sirf_hmc.operators.simd import REGISTERS, WIDTH
from sirf_hmc.operators.spect import kernels
from sirf_hmc.operators.spect.attenuation import attenuation_codes
from sirf_hmc.operators.spect.shadows import Shadows

# Views are back-projected in groups of a fixed size and the groups summed in order, so that
# the result does not depend on the number of threads.
GROUP = 16
# In units of one voxel in one view: a pixel's blur, a chain's other work on a voxel, and Python's on a gradient.
BLUR_COST, OTHER_COST, CALL_COST = 0.5, 16, 400_000
LONGEST_PIECE = REGISTERS // 8 * WIDTH  # six sums of this length, and a value, must stay in the registers


class SPECTPlan(Restriction):
    """The `Restriction` of a SPECT projector. It may be called from several threads at once.

    Past an open end, the image goes on as its end slice.
    """

    def __init__(
        self,
        geometry: ScanGeometry,
        grid: ImageGrid,
        mu: Array | None,
        psf: tuple[float, float] | None,
        support: Array,
        threads: int | None,
        open_ends: tuple[bool, bool] = (False, False),
    ) -> None:
        self.threads = threads
        shadows, view_count = Shadows(geometry, grid, psf, support, open_ends), len(geometry.angles)
        ys, xs, above, below = shadows.ys, shadows.xs, shadows.above, shadows.below
        passes, bin_margin, row_margin = shadows.passes, shadows.bin_margin, shadows.row_margin
        filled = np.pad(support[:, ys, xs], ((above, below), (0, 0)), mode="edge")
        # A wall half a margin beyond the detector's edge is felt only a whole margin away.
        used = np.flatnonzero(filled.any(axis=1)) - above
        rows = np.arange(max(used[0] - row_margin, 0), min(used[-1] + row_margin + 1, geometry.rows))
        pad = (row_margin + max(above, below)) // 2
        z0 = max(used[0] - row_margin, -pad)
        line = _whole(min(used[-1] + row_margin + 1, geometry.rows + pad) - z0 + (passes > 0))
        walls = np.ones(line, np.float32)
        walls[-1] = 0

        length, columns, tops, slots = _pieces(filled)
        tops, ends = tops - above, (int(filled[0].sum()), int(filled[-1].sum()))
        upper, self._slots, lower = np.split(slots, [above * ends[0], slots.size - below * ends[1]])
        # For each open end, its slice's voxels, and where their copies lie in the packed image.
        self._copies = [(slice(ends[0]), upper.reshape(above, -1))] if above else []
        self._copies += [(slice(-ends[1], None), lower.reshape(below, -1))] if below else []
        self._packed_size = columns.size * length
        plane = (_detector_span(shadows.y, shadows.x, geometry) + 2 * bin_margin + 2) * line
        pieces = np.zeros(view_count * columns.size + kernels.AHEAD, np.uint32)
        weights = np.empty((view_count * columns.size, 3), np.float32)
        views = np.zeros((view_count, 7), np.int64)
        bands: list[tuple[int, ...]] = []
        cells, entries, bins, offset = [np.zeros(1, np.int64)], [0], [], 0
        for view in range(view_count):
            first, before, after, level, far, seen = shadows.in_view(view)
            low, high = 0, 0
            if seen.any():
                low = max(first[seen].min() - bin_margin, -bin_margin - 2)
                high = min(first[seen].max() + 3 + bin_margin, geometry.bins + bin_margin + 2)
            targets = (first[columns] - low + 1) * line + tops - z0
            order, sizes, starts, spans = _bands(np.flatnonzero(seen[columns]), tops, level[columns], first[columns])
            begin, first_band, cell = entries[-1], len(bands), bands[-1][-1] if bands else 0
            entries.append(begin + order.size)
            pieces[begin : entries[-1]] = order * length
            weights[begin : entries[-1]] = np.stack([before, after, far], axis=1)[columns[order]]
            cells.append(begin + np.cumsum(sizes))
            bands += zip(level[columns[starts]], targets[starts], cell + spans[:-1], cell + spans[1:], strict=True)
            real = np.arange(max(low, 0), min(high, geometry.bins))
            count = int(level[seen].max(initial=0)) + 1 + (passes > 0)
            views[view] = count, high - low, max(-low, 0), real.size, offset, first_band, len(bands)
            bins.append(((view * geometry.rows + rows) * geometry.bins + real[:, None]).ravel())
            offset += bins[-1].size
        self.bins = np.concatenate(bins)
        # A piece's empty lanes may overhang the planes at either end.
        self._plane_size = 2 * (plane + LONGEST_PIECE)
        self._local = threading.local()

        factors = np.empty((0, length), np.uint16)
        if mu is not None and mu.any():
            places = np.stack([ys[columns], xs[columns], tops - z0], axis=1)
            each_view = [pieces[begin:end] // length for begin, end in itertools.pairwise(entries)]
            factors = attenuation_codes(mu, grid, geometry, range(z0, z0 + line), places, each_view, length, threads)
        self._tables = kernels.Tables(
            (0,) * (length // WIDTH),
            views,
            np.array(bands, np.int64).reshape(-1, 4),
            np.concatenate(cells),
            pieces,
            weights,
            factors,
            walls,
            plane,
            int(rows[0] - z0),
            rows.size,
            *shadows.blurs,
        )
        self._groups = _groups(view_count)
        self.views, self._by_angle = view_count, np.argsort(geometry.angles, kind="stable")
        self.view_cost = (self._packed_size + BLUR_COST * int((views[:, 0] * views[:, 1]).mean()) * line) / (
            OTHER_COST * self._slots.size + CALL_COST
        )

    def subsets(self, count: int) -> list[Restriction]:
        """They share this plan's tables, and differ only in their list of views."""
        parts: list[Restriction] = []
        for number in range(count):
            part, views = copy.copy(self), self._tables.views[np.sort(self._by_angle[number::count])]
            sizes = views[:, 3] * self._tables.rows
            part.bins = np.concatenate([self.bins[at : at + n] for at, n in zip(views[:, 4], sizes, strict=True)])
            views[:, 4] = np.cumsum(sizes) - sizes
            part._tables, part._groups, part.views = self._tables._replace(views=views), _groups(len(views)), 1
            parts.append(part)
        return parts

    def _workers(self) -> int:
        # Starting threads costs more than it gains on a small problem.
        work = self._packed_size * len(self._tables.views)
        return 1 if work < 4e6 else min(self.threads or torch.get_num_threads(), len(self._groups))

    def _buffer(self, name: str, *shape: int) -> Array:
        """Work space that each thread keeps, as fresh pages cost as much as the arithmetic."""
        if not hasattr(self._local, name):
            # Torch aligns its memory to cache lines, which NumPy does not.
            setattr(self._local, name, torch.zeros(shape, dtype=torch.float32, device="cpu").numpy())
        return getattr(self._local, name)

    def _run(self, kernel: Callable, arrays: tuple[Array, ...], targets: Iterable[Array]) -> None:
        """Each thread takes groups of views until none is left."""
        tasks, workers = iter(list(zip(targets, self._groups, strict=False))), self._workers()

        def work(planes: Array) -> None:
            for target, views in tasks:
                kernel(*arrays, target, planes, self._tables, *views)

        spaces = [self._buffer(f"planes{index}", self._plane_size)[LONGEST_PIECE:] for index in range(workers)]
        if workers == 1:
            work(spaces[0])
            return
        with ThreadPoolExecutor(workers - 1) as pool:
            others = pool.map(work, spaces[1:])
            work(spaces[0])
            list(others)

    def _packed(self, x: Tensor) -> Array:
        packed, values = self._buffer("packed", self._packed_size), flat_float32(x, self._slots.size)
        kernels.scatter(values, self._slots, packed)
        for voxels, slots in self._copies:
            packed[slots] = values[voxels]
        return packed

    def _summed(self, kernel: Callable, *arrays: Array) -> Tensor:
        # Subsets share the buffer, so it is sized for all the views.
        parts = self._buffer("parts", len(_groups(self._by_angle.size)), self._packed_size)[: len(self._groups)]
        out = np.empty(self._slots.size, np.float32)
        self._run(kernel, arrays, parts)
        kernels.gather(parts, self._slots, out)
        for voxels, slots in self._copies:
            out[voxels] += parts[0][slots].sum(axis=0)
        return torch.from_numpy(out)

    def forward(self, x: Tensor) -> Tensor:
        out = np.empty(self.bins.size, np.float32)
        self._run(kernels.project, (self._packed(x),), itertools.repeat(out))
        return torch.from_numpy(out)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._summed(kernels.back_project, flat_float32(y, self.bins.size))

    def poisson_gradient(self, x: Tensor, counts: Tensor, background: Tensor) -> tuple[Tensor, Tensor]:
        expected = np.empty(self.bins.size, np.float32)
        data = (flat_float32(values, expected.size) for values in (counts, background))
        return torch.from_numpy(expected), self._summed(kernels.poisson_gradient, self._packed(x), *data, expected)


def _groups(views: int) -> list[tuple[int, int]]:
    return [(first, min(first + GROUP, views)) for first in range(0, views, GROUP)]


def _pieces(filled: Array) -> tuple[int, Array, Array, Array]:
    """Cut the columns of `filled` (z, column) at the same slices, wherever that leaves the least work.

    Returns the pieces' length, each one's column and first slice, and each voxel's place in the packed image.
    """
    tops, bottoms = filled.argmax(axis=0), len(filled) - 1 - filled[::-1].argmax(axis=0)

    def work(cut: tuple[int, int]) -> float:
        length, start = cut
        # A piece's weights cost about as much as one more vector.
        return ((bottoms - start) // length - (tops - start) // length + 1).sum() * (length + WIDTH)

    lengths = range(WIDTH, LONGEST_PIECE + 1, WIDTH)
    length, start = min(((n, int(tops.min()) - shift) for n in lengths for shift in range(n)), key=work)
    slices, columns = np.nonzero(filled)
    slab, lane = np.divmod(slices - start, length)
    keys, piece = np.unique(slab * filled.shape[1] + columns, return_inverse=True)
    slab, columns = np.divmod(keys, filled.shape[1])
    return length, columns, start + slab * length, (piece * length + lane).astype(np.uint32)


def _bands(seen: Array, tops: Array, level: Array, first: Array) -> tuple[Array, Array, Array, Array]:
    """Sort the pieces that one view sees into bands and cells.

    Returns their order, each cell's number of pieces, each band's first piece, and where the bands' cells begin.
    """
    order = seen[np.lexsort((first[seen], tops[seen], level[seen]))]
    tops, level, first = tops[order], level[order], first[order]
    opens = np.ones(order.size, bool)
    opens[1:] = (np.diff(tops) != 0) | (np.diff(level) != 0)
    band = np.cumsum(opens) - 1
    spans = np.concatenate([[0], np.cumsum(first[np.roll(opens, -1)] - first[opens] + 3)])
    sizes = np.bincount(spans[band] + first - first[opens][band], minlength=spans[-1])
    return order, sizes, order[opens], spans


def _whole(length: Any) -> Any:
    return -(-length // WIDTH) * WIDTH


def _detector_span(y: Array, x: Array, geometry: ScanGeometry) -> int:
    """The most bins that the columns' footprints cover in any view."""
    widths = [np.ptp(y * np.sin(angle) - x * np.cos(angle)) for angle in np.radians(geometry.angles)]
    return min(math.ceil(max(widths) / geometry.bin_size), geometry.bins) + 4
