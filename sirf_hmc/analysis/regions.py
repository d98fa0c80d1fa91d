"""Named regions from label images and masks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sirf_hmc.arrays import shaped
from sirf_hmc.ensemble.ensemble import Regions
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Image, ImageGrid
from sirf_hmc.io import labels_on


def as_regions(regions: Any, shape: tuple[int, ...], grid: ImageGrid | None) -> Regions:
    """`regions` is a label image (0 is no region), or a mapping from names to masks."""
    if regions is None:
        return {}
    if isinstance(regions, Mapping):
        found = {str(name): np.flatnonzero(_labels(mask, shape, grid)) for name, mask in regions.items()}
    else:
        labels = _labels(regions, shape, grid)
        found = {str(label): np.flatnonzero(labels == label) for label in np.unique(labels) if label}
    for name, voxels in found.items():
        if not voxels.size:
            raise InputError(f'region "{name}" has no voxels')
    return found


def _labels(values: Any, shape: tuple[int, ...], grid: ImageGrid | None) -> np.ndarray:
    if isinstance(values, Image) and grid is not None:
        values = labels_on(values, grid)
    return shaped(values, shape, "the regions").astype(int)
