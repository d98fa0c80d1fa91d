"""Where a support's columns of voxels fall on the detector, and how far they are blurred there."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sirf_hmc.geometry import Array, ImageGrid, ScanGeometry

BEYOND = 3.0  # in σ at the axis: how far past an open end the activity is followed
PSF_REACH = 4.5  # in σ; what lies beyond is under 1e-5 of a voxel's counts


class Shadow(NamedTuple):
    """For each column, in one view.

    Attributes:
        first: With `before` and `after`, its `footprints`.
        level: How many times it is blurred.
        far: The share of it that is blurred once more.
        seen: Whether it reaches the detector.
    """

    first: Array
    before: Array
    after: Array
    level: Array
    far: Array
    seen: Array


class Shadows:
    """The PSF is a number of passes of a three-point stencil.

    Attributes:
        ys: With `xs`, the columns' indices; `y` and `x` are in mm.
        passes: The most that a column has.
        blurs: The stencil's outer weight, along bins and along rows.
        bin_margin: With `row_margin`, how far the blur reaches.
        above: With `below`, the copies of an open end's slice that lie beyond it.
    """

    def __init__(
        self,
        geometry: ScanGeometry,
        grid: ImageGrid,
        psf: tuple[float, float] | None,
        support: Array,
        open_ends: tuple[bool, bool],
    ) -> None:
        self._geometry, self._grid, self._psf = geometry, grid, psf or (0.0, 0.0)
        self.ys, self.xs = np.nonzero(support.any(axis=0))
        _, y, x = (axis.ravel() for axis in grid.offsets())
        self.y, self.x = y[self.ys], x[self.xs]
        # A three-point stencil of variance 1/3 pixel² has a Gaussian's fourth moment too.
        sizes, (sigma0, slope), radius = (geometry.bin_size, geometry.row_size), self._psf, max(geometry.radii)
        self._step_variance = min(sizes) ** 2 / 3
        widest = sigma0 + slope * (radius + np.hypot(self.y, self.x).max())
        self.passes = math.ceil(widest**2 / self._step_variance)
        self.blurs = [self._step_variance / (2 * size**2) for size in sizes]
        self.bin_margin, self.row_margin = (min(self.passes, math.ceil(PSF_REACH * widest / size)) for size in sizes)
        extra = min(math.ceil(BEYOND * (sigma0 + slope * radius) / geometry.row_size), self.row_margin)
        self.above, self.below = (
            extra * bool(is_open and support[at].any()) for is_open, at in zip(open_ends, (0, -1), strict=True)
        )

    def in_view(self, view: int) -> Shadow:
        geometry, margin, (sigma0, slope) = self._geometry, self.bin_margin, self._psf
        angle = np.radians(geometry.angles[view])
        first, before, after = footprints(self.y, self.x, angle, self._grid, geometry)
        distance = geometry.radii[view] - self.x * np.sin(angle) - self.y * np.cos(angle)
        # A voxel behind the collimator's face is not seen, as in SPECTUB.
        seen = (distance > 0) & (first + 2 >= -margin) & (first < geometry.bins + margin)
        level, far = np.divmod((sigma0 + slope * distance) ** 2 / self._step_variance, 1)
        return Shadow(first, before, after, level, far, seen)


def footprints(y: Array, x: Array, angle: float, grid: ImageGrid, geometry: ScanGeometry) -> tuple[Array, Array, Array]:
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
