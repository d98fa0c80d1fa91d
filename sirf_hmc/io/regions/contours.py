"""A solid made of closed outlines in parallel planes, each standing for a slab."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.io.regions import polygons
from sirf_hmc.io.regions.slabs import evenly_stacked
from sirf_hmc.io.regions.structure import Nothing
from sirf_hmc.io.regions.voxels import Voxels, Window, flat_indices, window_on
from sirf_hmc.io.resample import TOLERANCE

OBLIQUE_PARTS = 3  # Pixels across a voxel, where the planes are oblique to the grid.
ON_CENTRE = 0.02  # Of a voxel.


@dataclass(frozen=True, eq=False)
class Contours:
    """Outlines, as arrays of patient coordinates in mm.

    Attributes:
        planes: For each plane, its outlines.
        normal: The planes' unit normal.
        edges: For each plane, its slab's two depths along the normal; None for a lone plane of unknown thickness.
        exclusive: Whether outlines combine by exclusive or. If not, they add, and one inside another is a hole.
    """

    planes: list[list[Array]]
    normal: Array
    edges: Array | None
    exclusive: bool = False

    def voxels(self, grid: ImageGrid) -> Array:
        window = window_on(self.bounds(grid), grid)
        if window is None:
            return np.empty(0, np.intp)
        basis = self._basis(grid)
        # The nudge settles ties the same way whatever the rounding in the file.
        index = np.ogrid[window]
        x, y, depth = (
            sum(step * (along + TOLERANCE) for step, along in zip(row[:3], index, strict=True)) + row[3]
            for row in basis @ grid.affine[:3]
        )
        edges = self._edges(grid)
        slab = np.searchsorted(edges[:, 0], depth, side="right") - 1
        slab[depth >= edges[slab, 1]] = -1
        inside = np.zeros(slab.shape, bool)
        for number in np.unique(slab[slab >= 0]):
            flat, chosen = [outline @ basis[:2].T for outline in self.planes[number]], slab == number
            inside[chosen] = polygons.holds(flat, self._signs(flat), np.column_stack([x[chosen], y[chosen]]))
        return np.union1d(flat_indices(inside, window, grid), self._traced(grid))

    def fractions(self, grid: ImageGrid) -> tuple[Array, Array]:
        window = window_on(self.bounds(grid), grid)
        if window is None:
            return Nothing().fractions(grid)
        basis = self._basis(grid)
        first, pixel, shape = _raster(basis, grid, window)
        slices = []
        for outlines in self.planes:
            flat = [outline @ basis[:2].T for outline in outlines]
            slices.append(polygons.coverage([(one - first) / pixel for one in flat], self._signs(flat), shape))
        stack, depth, step = evenly_stacked(np.array(slices), self._edges(grid))
        affine = np.eye(4)
        affine[:3, :3] = (basis * np.r_[pixel, step][:, None])[::-1].T
        affine[:3, 3] = np.r_[first + pixel / 2, depth] @ basis
        return Voxels(stack, ImageGrid.from_affine(stack.shape, affine)).fractions(grid)

    def bounds(self, grid: ImageGrid) -> Array:
        faces = [
            outline + np.outer(depth - outline @ self.normal, self.normal)
            for outlines, depths in zip(self.planes, self._edges(grid), strict=True)
            for outline, depth in product(outlines, depths)
        ]
        places = _indices(np.concatenate(faces), grid)
        return np.array([places.min(axis=0), places.max(axis=0)])

    def cautions(self, grid: ImageGrid) -> tuple[str, ...]:
        if self.edges is not None:
            return ()
        return ("a structure lies in one plane, and its file gives no thickness; it was taken as one voxel thick",)

    def _edges(self, grid: ImageGrid) -> Array:
        if self.edges is not None:
            return self.edges
        thickness = np.abs(self.normal @ grid.affine[:3, :3]).max()
        return np.array([plane[0][0] @ self.normal + np.array([-0.5, 0.5]) * thickness for plane in self.planes])

    def _signs(self, flat: list[Array]) -> list[int] | None:
        return None if self.exclusive or len(flat) == 1 else polygons.signs_of(flat)

    def _basis(self, grid: ImageGrid) -> Array:
        """Unit x, y and normal, with x along one of the grid's axes as nearly as can be."""
        axes = np.array(grid.axes)[::-1]
        along = axes[np.abs(axes @ self.normal).round(3).argmin()]
        x = along - (along @ self.normal) * self.normal
        x /= np.linalg.norm(x)
        return np.array([x, np.cross(self.normal, x), self.normal])

    def _traced(self, grid: ImageGrid) -> Array:
        """Some programs trace a mask through its outermost voxels' centres. On that grid, those are inside."""
        found = []
        for outline in (outline for outlines in self.planes for outline in outlines):
            places = _indices(outline, grid)
            corners = np.rint(places).astype(int)
            moves = np.roll(corners, -1, axis=0) - corners
            if np.abs(places - corners).max() > ON_CENTRE or np.abs(moves).max() > max(grid.shape):
                return np.empty(0, np.intp)
            for corner, move, count in zip(corners, moves, np.maximum(np.gcd.reduce(moves, axis=1), 1), strict=True):
                found.append(corner + np.outer(np.arange(count), move // count))
        index = np.concatenate(found)
        index = index[((index >= 0) & (index < grid.shape)).all(axis=1)]
        return np.asarray(np.ravel_multi_index(tuple(index.T), grid.shape))


def _indices(points: Array, grid: ImageGrid) -> Array:
    inverse = np.linalg.inv(grid.affine)
    return points @ inverse[:3, :3].T + inverse[:3, 3]


def _raster(basis: Array, grid: ImageGrid, window: Window) -> tuple[Array, Array, tuple[int, int]]:
    """The corner (x, y), pixel size and shape of a raster over a window: the grid's own, if the planes allow."""
    to_plane = basis[:2] @ grid.affine[:3]
    corners = np.array(list(product(*((part.start - 0.5, part.stop - 0.5) for part in window), [1]))) @ to_plane.T
    steps = np.abs(to_plane[:, :3])
    pixel = steps.max(axis=1)
    if (steps.sum(axis=1) > pixel * (1 + 1e-5)).any():
        pixel = np.full(2, min(grid.spacing) / OBLIQUE_PARTS)
    columns, rows = np.ceil(np.ptp(corners, axis=0) / pixel - TOLERANCE).astype(int).tolist()
    return corners.min(axis=0), pixel, (rows, columns)
