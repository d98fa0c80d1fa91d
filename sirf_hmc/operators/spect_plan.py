"""Lay out one SPECT projection problem for the kernels, so that no work falls outside the support."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.geometry import Array, ImageGrid, ScanGeometry
from sirf_hmc.operators import spect_kernels as kernels
from sirf_hmc.operators.simd import WIDTH

PSF_REACH = 4.5  # in σ; what lies beyond is under 1e-5 of a voxel's counts
# Views are back-projected in groups of a fixed size and the groups summed in order, so that
# the result does not depend on the number of threads.
GROUP = 16


class SPECTPlan:
    """The `Restriction` of a SPECT projector. It may be called from several threads at once."""

    def __init__(
        self, geometry: ScanGeometry, grid: ImageGrid, mu: Array | None, psf: tuple[float, float] | None,
        support: Array, threads: int | None,
    ) -> None:  # fmt: skip
        self.threads = threads
        ys, xs = np.nonzero(support.any(axis=0))
        _, y, x = (axis.ravel() for axis in grid.offsets())
        y, x = y[ys], x[xs]
        angles, radii = np.radians(geometry.angles), np.array(geometry.radii)

        # A three-point stencil of variance 1/3 pixel² has a Gaussian's fourth moment too.
        step_variance = min(geometry.bin_size, geometry.row_size) ** 2 / 3
        sigma0, slope = psf or (0.0, 0.0)
        widest = sigma0 + slope * (radii.max() + np.hypot(y, x).max())
        passes = math.ceil(widest**2 / step_variance)
        bin_margin, row_margin = (
            min(passes, math.ceil(PSF_REACH * widest / size)) for size in (geometry.bin_size, geometry.row_size)
        )

        # A wall half a margin beyond the detector's edge is felt only a whole margin away.
        used = np.flatnonzero(support.any(axis=(1, 2)))
        rows = np.arange(max(used[0] - row_margin, 0), min(used[-1] + row_margin + 1, geometry.rows))
        pad = row_margin // 2
        z0 = max(used[0] - row_margin, -pad)
        line = _whole(min(used[-1] + row_margin + 1, geometry.rows + pad) - z0 + (passes > 0))
        walls = np.ones(line, np.float32)
        walls[-1] = 0

        filled = support[:, ys, xs]
        tops, ends, phase = _spans(filled.argmax(axis=0) - z0, geometry.rows - filled[::-1].argmax(axis=0) - z0)
        origin = 2 * WIDTH - phase
        starts = np.concatenate([[0], np.cumsum(ends - tops)])
        voxel_rows, voxel_columns = np.nonzero(filled)
        self._slots = (starts[voxel_columns] + voxel_rows - z0 - tops[voxel_columns]).astype(np.uint32)

        plane = (_detector_span(y, x, geometry) + 2 * bin_margin + 2) * line
        targets = np.empty((angles.size, ys.size), np.int32)
        weights = np.empty((angles.size, ys.size, 6), np.float32)
        views = np.zeros((angles.size, 5), np.int64)
        bins, offset = [], 0
        for view, (angle, radius) in enumerate(zip(angles, radii, strict=True)):
            first, before, after = _footprints(y, x, angle, grid, geometry)
            distance = radius - x * np.sin(angle) - y * np.cos(angle)
            # A voxel behind the collimator's face is not seen, as in SPECTUB.
            seen = (distance > 0) & (first + 2 >= -bin_margin) & (first < geometry.bins + bin_margin)
            level, far = np.divmod((sigma0 + slope * distance) ** 2 / step_variance, 1)
            taps = np.array([before, np.maximum(1 - before - after, 0), after])
            weights[view] = np.concatenate([taps * (1 - far), taps * far]).T
            low, high = 0, 0
            if seen.any():
                low = max(first[seen].min() - bin_margin, -bin_margin - 2)
                high = min(first[seen].max() + 3 + bin_margin, geometry.bins + bin_margin + 2)
            real = np.arange(max(low, 0), min(high, geometry.bins))
            targets[view] = np.where(seen, origin + level * plane + (first - low + 1) * line + tops, kernels.UNSEEN)
            count = int(level[seen].max(initial=0)) + 1 + (passes > 0)
            views[view] = count, high - low, max(-low, 0), real.size, offset
            bins.append(((view * geometry.rows + rows) * geometry.bins + real[:, None]).ravel())
            offset += bins[-1].size
        self.bins = np.concatenate(bins)
        # A column's empty lanes may overhang the planes by less than one vector.
        self._plane_size = int(views[:, 0].max()) * plane + 3 * WIDTH
        self._local = threading.local()

        factors = np.empty(0, np.uint16)
        if mu is not None and mu.any():
            columns = np.stack([ys, xs, tops], axis=1)
            factors = self._attenuation(mu, grid, geometry, z0, line, columns, starts)
        blurs = (step_variance / (2 * size**2) for size in (geometry.bin_size, geometry.row_size))
        self._tables = kernels.Tables(
            starts, targets, weights, factors, views, walls, origin, plane, int(rows[0] - z0), rows.size, *blurs
        )
        self._groups = [(first, min(first + GROUP, angles.size)) for first in range(0, angles.size, GROUP)]

    def _attenuation(
        self, mu: Array, grid: ImageGrid, geometry: ScanGeometry, z0: int, line: int, columns: Array, starts: Array
    ) -> Array:
        slices = np.arange(max(z0, 0), min(z0 + line, geometry.rows))
        per_mm = np.zeros((*grid.shape[1:], line), np.float32)
        per_mm[..., slices - z0] = np.moveaxis(mu[slices], 0, -1) / 10
        _, y, x = grid.offsets()
        _, dy, dx = grid.spacing
        reach = float(np.hypot(y, x)[0][mu.any(axis=0)].max()) + max(dy, dx)
        codes = np.empty((len(geometry.angles), starts[-1]), np.uint16)

        def fill(view: int) -> None:
            angle, radius = math.radians(geometry.angles[view]), geometry.radii[view]
            kernels.attenuate(per_mm, dy, dx, reach, angle, radius, columns, starts, codes[view])

        with ThreadPoolExecutor(self.threads or torch.get_num_threads()) as pool:
            list(pool.map(fill, range(len(codes))))
        return codes.ravel()

    def _workers(self) -> int:
        # Starting threads costs more than it gains on a small problem.
        work = int(self._tables.starts[-1]) * len(self._tables.views)
        return 1 if work < 4e6 else min(self.threads or torch.get_num_threads(), len(self._groups))

    def _buffer(self, name: str, *shape: int) -> Array:
        """Work space that each thread keeps, as fresh pages cost as much as the arithmetic."""
        if not hasattr(self._local, name):
            # Torch aligns its memory to cache lines, which NumPy does not.
            setattr(self._local, name, torch.zeros(shape, dtype=torch.float32, device="cpu").numpy())
        return getattr(self._local, name)

    def _run(self, kernel: Callable, source: Array, targets: Iterable[Array]) -> None:
        """Each thread takes groups of views until none is left."""
        tasks, workers = iter(list(zip(targets, self._groups, strict=False))), self._workers()

        def work(planes: Array) -> None:
            for target, views in tasks:
                kernel(source, target, planes, self._tables, *views)

        spaces = [self._buffer(f"planes{index}", self._plane_size) for index in range(workers)]
        if workers == 1:
            work(spaces[0])
            return
        with ThreadPoolExecutor(workers - 1) as pool:
            others = pool.map(work, spaces[1:])
            work(spaces[0])
            list(others)

    def forward(self, x: Tensor) -> Tensor:
        packed, out = self._buffer("packed", int(self._tables.starts[-1])), np.empty(self.bins.size, np.float32)
        kernels.scatter(_flat(x, self._slots.size), self._slots, packed)
        self._run(kernels.project, packed, itertools.repeat(out))
        return torch.from_numpy(out)

    def adjoint(self, y: Tensor) -> Tensor:
        parts = self._buffer("parts", len(self._groups), int(self._tables.starts[-1]))
        out = np.empty(self._slots.size, np.float32)
        self._run(kernels.back_project, _flat(y, self.bins.size), parts)
        kernels.gather(parts, self._slots, out)
        return torch.from_numpy(out)


def _flat(values: Tensor, size: int) -> Array:
    # The kernels check no bounds, so a wrong size must stop here.
    return np.ascontiguousarray(values.numpy(), np.float32).reshape(size)


def _spans(tops: Array, ends: Array) -> tuple[Array, Array, int]:
    """Widen each column to whole vectors, at the phase along z that wastes the fewest lanes."""
    options = [((tops - p) // WIDTH * WIDTH + p, _whole(ends - p) + p, p) for p in range(WIDTH)]
    return min(options, key=lambda option: (option[1] - option[0]).sum())


def _whole(length: Any) -> Any:
    return -(-length // WIDTH) * WIDTH


def _detector_span(y: Array, x: Array, geometry: ScanGeometry) -> int:
    """The most bins that the columns' footprints cover in any view."""
    widths = [np.ptp(y * np.sin(angle) - x * np.cos(angle)) for angle in np.radians(geometry.angles)]
    return min(math.ceil(max(widths) / geometry.bin_size), geometry.bins) + 4


def _footprints(
    y: Array, x: Array, angle: float, grid: ImageGrid, geometry: ScanGeometry
) -> tuple[Array, Array, Array]:
    """The first of three bins under each voxel's shadow (a trapezoid), and the outer bins' shares."""
    sin, cos = math.sin(angle), math.cos(angle)
    centre = (y * sin - x * cos) / geometry.bin_size + (geometry.bins - 1) / 2
    narrow, wide = sorted(abs(side) / geometry.bin_size for side in (grid.spacing[1] * sin, grid.spacing[2] * cos))
    nearest = np.floor(centre + 0.5)

    def beyond(edge: Array) -> Array:
        overhang = np.maximum((wide + narrow) / 2 - edge, 0)
        ramp = np.minimum(overhang, narrow)
        share = (ramp**2 / (2 * max(narrow, 1e-12)) + overhang - ramp) / wide
        return np.where(share > 1e-9, share, 0)

    return nearest.astype(np.int64) - 1, beyond(centre - nearest + 0.5), beyond(nearest + 0.5 - centre)
