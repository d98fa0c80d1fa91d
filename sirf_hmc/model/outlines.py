"""Outlines on a fine grid, and the shapes of the layers that they divide an image into."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid, vector
from sirf_hmc.io.regions.structure import Structure
from sirf_hmc.io.regions.voxels import Voxels

FINE = 3  # cells along each side of a voxel
FULL = 255  # the value of a cell that is wholly inside
# A voxel's share rises over this many voxels either side of a surface. That gives it the variance of the voxel's box.
RAMP = math.sqrt(0.5)
BORDER = 4  # voxels around a shape, out to which its distance is known
USUAL_VOXEL = 4.8  # mm
LEAST_OWN = 0.05  # an outline that smaller ones fill beyond this is only their union, and has no layer


def grid_for(shape: tuple[int, ...], grid: ImageGrid | None) -> ImageGrid:
    """An image with no grid of its own is taken to have a clinic's voxels."""
    if len(shape) > 3:
        raise InputError(f"outlines= need an image with three axes at most, not {len(shape)}")
    return grid or ImageGrid((*[1] * (3 - len(shape)), *shape), (USUAL_VOXEL,) * 3)


def fine_grid(grid: ImageGrid) -> ImageGrid:
    return replace(grid, shape=tuple(FINE * n for n in grid.shape), spacing=vector(np.divide(grid.spacing, FINE)))


class Patch(NamedTuple):
    """Values on the fine grid, in a box of whole voxels that starts at the voxel `corner`."""

    values: Array
    corner: Array

    @property
    def end(self) -> Array:
        return self.corner + np.array(self.values.shape) // FINE

    def within(self, corner: Array, end: Array) -> Array:
        """Its values in another box, and 0 beyond its own."""
        out = np.zeros((end - corner) * FINE, np.float32)
        low, high = np.maximum(corner, self.corner), np.minimum(end, self.end)
        if (high > low).all():
            there, here = (tuple(map(slice, (low - at) * FINE, (high - at) * FINE)) for at in (corner, self.corner))
            out[there] = self.values[here]
        return out


@dataclass(frozen=True, eq=False)
class Outline:
    """An edge at which the activity may jump. `patch` holds how much of each fine cell is inside, out of `FULL`."""

    name: str
    patch: Patch

    @classmethod
    def of(cls, name: str, cells: Array, fractions: Array, shape: tuple[int, ...]) -> Outline:
        """From flat indices into the fine grid of an image of this `shape`, which has three axes."""
        index = np.array(np.unravel_index(cells, [FINE * n for n in shape]))
        corner = index.min(axis=1) // FINE
        values = np.zeros((index.max(axis=1) // FINE + 1 - corner) * FINE, np.uint8)
        values[tuple(index - FINE * corner[:, None])] = np.rint(FULL * np.minimum(fractions, 1))
        return cls(name, Patch(values, corner))

    def structure(self, grid: ImageGrid) -> Structure:
        corner = tuple((FINE * self.patch.corner).tolist())
        return Structure(self.name, Voxels(self.patch.values / np.float32(FULL), fine_grid(grid), corner))


def _common(first: Array, second: Array) -> Array:
    """How much of each fine cell lies in both of two shapes.

    Where both fill a part of it, they are on the same side of its surface if they overlap nearby. Otherwise they are
    neighbours, which share the cells along their common face but no volume.
    """
    excess = first + second - 1
    nested = ndimage.maximum_filter(excess > 0.5, 2 * FINE - 1)
    return np.where(nested, np.minimum(first, second), np.where(excess > 2 / FULL, excess, 0))


class Shape(NamedTuple):
    """One layer's extent.

    Attributes:
        outline: The number of the outline that it comes from.
        depth: How far inside the surface each fine cell lies, in mm. Near the surface, the ramp of the depth is
            exactly the share of a voxel centred on that cell.
        host: The layer that surrounds it, and fills the room that it leaves; -1 if there is none.
    """

    outline: int
    depth: Patch
    host: int


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Outlines on a grid. Where they overlap, the smaller one takes the room."""

    outlines: Sequence[Outline]
    grid: ImageGrid

    @property
    def ramp(self) -> float:
        """`RAMP` in mm."""
        return RAMP * math.prod(self.grid.spacing) ** (1 / 3)

    @cached_property
    def _owned(self) -> dict[int, Patch]:
        """What is left of each outline beside the smaller ones, from the smallest."""
        owned: dict[int, Patch] = {}
        for number in np.argsort([outline.patch.values.sum() for outline in self.outlines], kind="stable").tolist():
            patch = self.outlines[number].patch
            corner, end = np.maximum(patch.corner - BORDER, 0), np.minimum(patch.end + BORDER, self.grid.shape)
            whole = patch.within(corner, end) / FULL
            taken = sum((other.within(corner, end) for other in owned.values()), np.zeros_like(whole))
            own = np.clip(whole - _common(whole, taken), 0, 1)
            if own.sum() > LEAST_OWN * whole.sum():
                owned[number] = Patch(own, corner)
        return owned

    @cached_property
    def shapes(self) -> list[Shape]:
        """Each guest comes before its host."""
        owned, shapes = list(self._owned.values()), []
        filled = list(owned)
        for layer, number in enumerate(self._owned):
            patch = filled[layer]
            inside = patch.values > patch.values.max() / 2
            rim = ndimage.binary_dilation(inside, iterations=2) & (patch.values == 0)
            shares = [other.within(patch.corner, patch.end)[rim].sum() for other in owned[layer + 1 :]]
            host = layer + 1 + int(np.argmax(shares)) if max(shares, default=0) > rim.sum() / 2 else -1
            if host >= 0:
                corner, end = np.minimum(patch.corner, filled[host].corner), np.maximum(patch.end, filled[host].end)
                filled[host] = Patch(filled[host].within(corner, end) + patch.within(corner, end), corner)
            shapes.append(Shape(number, Patch(self._depth(patch.values, inside), patch.corner), host))
        return shapes

    @property
    def names(self) -> list[str]:
        """Of the layers' outlines."""
        return [self.outlines[number].name for number in self._owned]

    def _depth(self, values: Array, inside: Array) -> Array:
        share = np.clip(ndimage.uniform_filter(values, FINE, mode="nearest"), 0, 1)
        least = np.minimum(share, 1 - share)
        depth, steps = self.ramp * (1 - np.sqrt(2 * least)), np.array(self.grid.spacing) / FINE
        for side in (inside, ~inside):
            far = side & (least < 1e-4)
            distance = np.inf if side.all() else ndimage.distance_transform_edt(side, steps)[far] - steps.mean() / 2
            depth[far] = np.clip(distance, self.ramp, BORDER * max(self.grid.spacing))
        return np.where(share > 0.5, depth, -depth).astype(np.float32)

    @cached_property
    def members(self) -> Array:
        """(outline, layer): the share of each layer that lies in each outline. A liver's row holds its tumour."""
        members = np.zeros((len(self.outlines), len(self._owned)))
        for layer, (number, own) in enumerate(self._owned.items()):
            for row, outline in enumerate(self.outlines):
                if row == number:
                    members[row, layer] = 1
                elif (outline.patch.corner < own.end).all() and (own.corner < outline.patch.end).all():
                    drawn = outline.patch.within(own.corner, own.end) / FULL
                    members[row, layer] = _common(drawn, own.values).sum() / own.values.sum()
        return np.where(members > 1 - LEAST_OWN, 1, members)

    def depths(self, layer: int, places: Array, shift: Array) -> Array:
        """A layer's depth at voxels (3, n), once it is moved by `shift` voxels."""
        patch = self.shapes[layer].depth
        at = FINE * (places - (shift + patch.corner)[:, None]) + FINE // 2
        return ndimage.map_coordinates(patch.values, at, order=1, mode="nearest")
