"""Reorder an image's axes without moving any voxel in the patient."""

from dataclasses import replace
from itertools import permutations

import numpy as np

from sirf_hmc.geometry import POSITIONS, Axes, Image, vector


def turned_to(image: Image, target: str | Axes) -> Image:
    """Transpose and flip so that the axes lie as near as they can to a patient position's, or to given axes."""
    grid = image.grid
    cosines = np.array(POSITIONS[target] if isinstance(target, str) else target) @ np.array(grid.axes).T
    order = list(max(permutations(range(3)), key=lambda order: np.abs(cosines[range(3), order]).sum()))
    signs = np.where(cosines[range(3), order] < 0, -1, 1)
    data = np.flip(np.transpose(image.data, order), tuple(np.flatnonzero(signs < 0)))
    z, y, x = (vector(axis) for axis in np.array(grid.axes)[order] * signs[:, None])
    grid = replace(grid, shape=data.shape, spacing=vector(np.take(grid.spacing, order)), axes=(z, y, x))
    return replace(image, data=data, grid=grid)
