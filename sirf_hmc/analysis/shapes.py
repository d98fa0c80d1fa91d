"""Spheres, boxes and margins, in mm.

Positions are patient coordinates, as in DICOM: (left, posterior, superior). A scan with no
position of its own, such as an Interfile one, has its middle at (0, 0, 0).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import Array, ImageGrid, Vector, vector
from sirf_hmc.io.regions.structure import Nothing
from sirf_hmc.io.regions.voxels import Voxels, touched_in, window_on

SLACK = 1e-3  # mm; a voxel centre on a shape's surface is inside, whatever the header's rounding


@dataclass(frozen=True)
class Sphere:
    """The voxels whose centres lie within `radius` of `centre`, (left, posterior, superior) in mm."""

    centre: Vector
    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "centre", vector(_numbers(self.centre, 3, "a sphere's centre")))
        object.__setattr__(self, "radius", float(_numbers(self.radius, 1, "a sphere's radius", positive=True)[0]))

    def holds(self, left: Array, posterior: Array, superior: Array) -> Array:
        """Whether these offsets from the centre are inside."""
        return left**2 + posterior**2 + superior**2 <= (self.radius + SLACK) ** 2

    def fractions(self, grid: ImageGrid) -> tuple[Array, Array]:
        """The flat indices of the voxels that it touches, and how much of each it fills."""
        inverse, steps = np.linalg.inv(grid.affine), grid.affine[:3, :3]
        middle = (inverse @ (*self.centre, 1))[:3]
        window = window_on(middle + np.outer((-1, 1), self.radius * np.linalg.norm(inverse[:3, :3], axis=1)), grid)
        if window is None:
            return Nothing().fractions(grid)
        offsets = (np.moveaxis(np.mgrid[window], 0, -1) - middle) @ steps.T
        depth = self.radius - np.linalg.norm(offsets, axis=-1)
        edge, filled = np.abs(depth) < sum(grid.spacing) / 2, (depth > 0).astype(float)
        count = int(np.clip(12 * max(grid.spacing) / self.radius, 6, 48))
        cells = ((np.indices((count,) * 3).reshape(3, -1).T + 0.5) / count - 0.5) @ steps.T
        # A cell that the surface crosses counts in part, which is far closer than counting centres.
        width, near = np.mean(grid.spacing) / count, offsets[edge][:, None]
        parts = [
            np.clip(0.5 + (self.radius - np.linalg.norm(near + some, axis=-1)) / width, 0, 1).sum(axis=1)
            for some in np.array_split(cells, count)
        ]
        filled[edge] = np.sum(parts, axis=0) / len(cells)
        return touched_in(filled, window, grid)


@dataclass(frozen=True)
class Box:
    """The voxels whose centres lie in a box. `centre` and the full `size` are (left, posterior, superior) in mm."""

    centre: Vector
    size: Vector

    def __post_init__(self) -> None:
        object.__setattr__(self, "centre", vector(_numbers(self.centre, 3, "a box's centre")))
        object.__setattr__(self, "size", vector(_numbers(self.size, 3, "a box's size", positive=True)))

    def holds(self, left: Array, posterior: Array, superior: Array) -> Array:
        """Whether these offsets from the centre are inside."""
        a, b, c = (np.abs(d) <= n / 2 + SLACK for d, n in zip((left, posterior, superior), self.size, strict=True))
        return a & b & c

    def fractions(self, grid: ImageGrid) -> tuple[Array, Array]:
        """The flat indices of the voxels that it touches, and how much of each it fills."""
        one_voxel = ImageGrid((1, 1, 1), vector(np.clip(self.size[::-1], 1e-3, 1e5)), self.centre)
        return Voxels(np.ones((1, 1, 1), bool), one_voxel).fractions(grid)


def voxels_in(region: Sphere | Box, shape: tuple[int, ...], grid: ImageGrid | None, title: str) -> Array:
    """The sorted flat indices of the voxels whose centres are inside."""
    grid = _in_mm(grid)
    # One layer of voxels beyond the image shows whether the shape runs off it.
    z, y, x = np.ogrid[tuple(slice(-1, n + 1) for n in shape)]
    rows = zip(grid.affine[:3], region.centre, strict=True)
    padded = region.holds(*(a * z + b * y + (d - centre) + c * x for (a, b, c, d), centre in rows))
    voxels = np.flatnonzero(padded[1:-1, 1:-1, 1:-1])
    if not voxels.size:
        middle = ", ".join(f"{v:.1f}" for v in grid.centre)
        raise InputError(f"{title} holds no voxel centre: the image is {grid}, centred at ({middle}) mm")
    if padded.sum() > voxels.size and min(shape) > 1:
        log.warning("%s runs off the image; only the part inside is used", title)
    return voxels


def grown(voxels: Array, distance: float, shape: tuple[int, ...], spacing: Sequence[float]) -> Array:
    """`voxels`, and every voxel whose centre is within `distance` of one of theirs."""
    index = np.array(np.unravel_index(voxels, shape))
    reach = np.minimum(np.ceil(distance / np.asarray(spacing)), shape).astype(int)
    low, high = np.maximum(index.min(axis=1) - reach, 0), np.minimum(index.max(axis=1) + reach + 1, shape)
    outside = np.ones(high - low, bool)
    outside[tuple(index - low[:, None])] = False
    near = ndimage.distance_transform_edt(outside, sampling=spacing) <= distance + SLACK
    return np.ravel_multi_index(tuple(np.array(np.nonzero(near)) + low[:, None]), shape)


def with_margin(voxels: Array, mm: float, shape: tuple[int, ...], grid: ImageGrid | None) -> Array:
    if not _numbers(mm, 1, "the margin")[0] >= 0:
        raise InputError(f"the margin must be 0 mm or more, not {mm}")
    if mm == 0:
        return voxels
    spacing = _in_mm(grid).spacing
    if mm + SLACK < min(spacing):
        raise InputError(f"a margin of {mm:g} mm adds no voxel: their centres are {min(spacing):g} mm apart")
    return grown(voxels, mm, shape, spacing)


def _in_mm(grid: ImageGrid | None) -> ImageGrid:
    if grid is None:
        raise InputError("spheres, boxes and margins are in mm, and this operator has no grid; give masks or a grid=")
    return grid


def _numbers(values: Any, count: int, name: str, positive: bool = False) -> Array:
    try:
        numbers = np.array(values, float).ravel()
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.size != count or not (np.abs(numbers) < 1e9).all() or (positive and numbers.min() <= 0):
        kind = f"{'one' if count == 1 else 'three'} {'positive ' * positive}number{'s' * (count > 1)}"
        raise InputError(f"{name} must be {kind} in mm, not {values!r}")
    return numbers
