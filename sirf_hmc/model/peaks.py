"""Where a rough reconstruction shows a small hot peak, and where it is flat. The default prior follows both."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.model.lattice import shifted

# A run stores the rough image and not the result, so another rule needs another name for its prior.
NARROW, WIDE = 4.0, 10.0  # σ in mm: of the blur that takes out noise, and of the one that gives the surroundings
RATIOS = (1.4, 2.6)  # of the first to the second: an organ's, and a lesion's
CALM = 7.0  # σ in mm of the blur after which noise leaves little slope
STEEP = 0.05  # per mm: the slope of the log at which tissue is half quiet


def peakedness(image: Array, support: Array, grid: ImageGrid) -> Array:
    """For each voxel of the support: 0 in quiet tissue and in organs, rising to 1 in the core of a lesion.

    `image` holds the support's voxels. A prior that flattened a peak would make its total read high.
    """
    inside, values = _cropped(image, support)
    narrow, wide = (np.log(_blurred(values, inside, grid, sigma)) for sigma in (NARROW, WIDE))
    return np.interp(narrow - wide, np.log(RATIOS), (0, 1))


def quietness(image: Array, support: Array, grid: ImageGrid) -> Array:
    """For each voxel of the support: 1 where the image is flat, falling to 0 on edges and around lesions."""
    inside, values = _cropped(image, support)
    logs, squares = np.zeros((2, *inside.shape))
    logs[inside] = np.log(_blurred(values, inside, grid, CALM))
    for offset, side in zip(np.eye(3, dtype=int), grid.spacing, strict=True):
        here, there = shifted(offset)
        half = (inside[here] & inside[there]) * ((logs[there] - logs[here]) / side) ** 2 / 2
        squares[here] += half
        squares[there] += half
    # A lesion's very top is flat, so its slopes are pooled over it.
    return 1 / (1 + (_blurred(squares[inside], inside, grid, NARROW) / STEEP**2) ** 2)


def _cropped(image: Array, support: Array) -> tuple[Array, Array]:
    """The support in its bounding box, and the image with no unit and no zeros."""
    inside = support[ndimage.find_objects(support.astype(np.uint8))[0]]
    return inside, np.maximum(image, 0) / (image.max() or 1) + 1e-9


def _blurred(values: Array, inside: Array, grid: ImageGrid, sigma: float) -> Array:
    """Averaged over the support alone, so that its edge is none of the image's."""
    volume = np.zeros(inside.shape)
    volume[inside] = values
    total, weight = (
        ndimage.gaussian_filter(own, sigma / np.array(grid.spacing), mode="constant")[inside]
        for own in (volume, inside.astype(float))
    )
    return total / weight
