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

    def cautions(self, grid: ImageGrid) -> tuple[str, ...]:
        """What is doubtful about its place on this grid."""


@dataclass(frozen=True, eq=False)
class Structure:
    """A named region at the resolution at which it was drawn. Structures may overlap.

    Attributes:
        name: The name that the file gives it, or else its label as text.
        solid: Its shape.
        frame: Its DICOM frame of reference; empty if the format has none.
        label: The number that the file gives it, if any.
        notes: How it was read.
    """

    name: str
    solid: Solid = field(repr=False)
    frame: str = field(default="", repr=False)
    label: int | None = None
    notes: tuple[str, ...] = ()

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
