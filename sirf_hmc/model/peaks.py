"""Where a rough reconstruction shows a small hot peak. A prior that flattened it would make its total read high."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from sirf_hmc.geometry import Array, ImageGrid

# A run stores the rough image and not the result, so another rule needs another name for its prior.
NARROW, WIDE = 4.0, 10.0  # σ in mm: of the blur that takes out noise, and of the one that gives the surroundings
RATIOS = (1.4, 2.6)  # of the first to the second: an organ's, and a lesion's


def peakedness(image: Array, support: Array, grid: ImageGrid) -> Array:
    """For each voxel of the support: 0 in quiet tissue and in organs, rising to 1 in the core of a lesion.

    `image` holds the support's voxels.
    """
    box = ndimage.find_objects(support.astype(np.uint8))[0]
    inside = support[box]
    volume = np.zeros(inside.shape)
    volume[inside] = np.maximum(image, 0) / (image.max() or 1) + 1e-9

    def log_mean(sigma: float) -> Array:
        total, weight = (
            ndimage.gaussian_filter(values, sigma / np.array(grid.spacing), mode="constant")[inside]
            for values in (volume, inside.astype(float))
        )
        return np.log(total / weight)

    return np.interp(log_mean(NARROW) - log_mean(WIDE), np.log(RATIOS), (0, 1))
