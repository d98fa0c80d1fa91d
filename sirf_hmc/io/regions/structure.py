"""A named part of the patient, and its mask and fractions on any grid."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from sirf_hmc.geometry import Array, ImageGrid


class Solid(Protocol):
    """A shape in the patient. Voxels are given as sorted flat indices."""

    def voxels(self, grid: ImageGrid) -> Array:
        """The voxels whose centres are inside."""

    def fractions(self, grid: ImageGrid) -> tuple[Array, Array]:
        """The voxels that it touches, and how much of each it fills."""

    def bounds(self, grid: ImageGrid) -> Array:
        """The lowest and highest index (z, y, x) that it reaches, unrounded and maybe off the grid."""

    def cautions(self, grid: ImageGrid) -> tuple[str, ...]:
        """What is doubtful about its place on this grid."""


@dataclass(frozen=True)
class Nothing:
    """What a file names but gives no volume, such as a marker. `reason` completes "it ..."."""

    reason: str = "is empty"

    def voxels(self, grid: ImageGrid) -> Array:
        return np.empty(0, np.intp)

    def fractions(self, grid: ImageGrid) -> tuple[Array, Array]:
        return np.empty(0, np.intp), np.empty(0)

    def bounds(self, grid: ImageGrid) -> Array:
        return np.full((2, 3), np.nan)

    def cautions(self, grid: ImageGrid) -> tuple[str, ...]:
        return ()


@dataclass(frozen=True, eq=False)
class Structure:
    """A named region at the resolution at which it was drawn. Structures may overlap.

    Attributes:
        name: The name that the file gives it, or else its label as text.
        solid: Its shape.
        frame: Its DICOM frame of reference; empty if the format has none.
        label: The number that the file gives it, if any.
        notes: How it was read.
        named: False if the file gives it only a number.
    """

    name: str
    solid: Solid = field(repr=False)
    frame: str = field(default="", repr=False)
    label: int | None = None
    notes: tuple[str, ...] = ()
    named: bool = True

    def mask_on(self, grid: ImageGrid) -> Array:
        """A boolean array of the shape of `grid`: true where the voxel's centre is inside."""
        mask = np.zeros(grid.shape, bool)
        mask.flat[self.solid.voxels(grid)] = True
        return mask

    def fractions_on(self, grid: ImageGrid) -> Array:
        """A float32 array of the shape of `grid`: the part of each voxel's volume that is inside, 0 to 1."""
        touched, fractions = self.solid.fractions(grid)
        values = np.zeros(grid.shape, np.float32)
        values.flat[touched] = fractions
        return values
