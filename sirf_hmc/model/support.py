"""Find where the activity and the body are, from a quick MLEM image."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from sirf_hmc.geometry import Array

STRAY_SHARE = 1e-3  # the most, of all counts, that may lie outside an automatic support
STRAY_COUNTS = 2.0  # and the most in any one neighbourhood
NEIGHBOURHOOD = 2.0  # σ in voxels


def activity_support(counts: Array) -> Array:
    """Voxels that may hold activity, given the counts that each one explains (s·x).

    The test is on counts, not on a share of the maximum, so a faint organ stays in beside a hot
    one. Enclosed cold voxels are filled in, and the edge is grown by one voxel.
    """
    shape = counts.shape
    counts = np.atleast_1d(counts.squeeze())
    bright = counts > 1
    # Smoothing only the faint part finds spread-out activity without inflating the bright body.
    faint = np.where(bright, 0, counts)
    density = ndimage.gaussian_filter(faint, NEIGHBOURHOOD, mode="constant")
    order = np.argsort(density, axis=None)
    stray = np.searchsorted(np.cumsum(faint.ravel()[order]), STRAY_SHARE * counts.sum())
    volume = (NEIGHBOURHOOD * np.sqrt(2 * np.pi)) ** counts.ndim
    threshold = min(density.ravel()[order[min(stray, order.size - 1)]], STRAY_COUNTS / volume)
    grown = ndimage.binary_dilation(bright) | ((density >= threshold) & (density > 0))
    return filled(grown).reshape(shape)


def filled(mask: Array) -> Array:
    """Holes are filled slice by slice, as a cold rod or an airway is open at its ends."""
    if mask.ndim > 2:
        return np.array([filled(plane) for plane in mask])
    return ndimage.binary_fill_holes(mask)


def body_outline(image: Array) -> Array:
    """The convex outline, in each slice, of an image reconstructed without attenuation."""
    from skimage.morphology import convex_hull_image

    smooth = ndimage.gaussian_filter(image, 1.5, mode="nearest")
    # A slice of mostly cold tissue, seen only by its scatter, needs a threshold of its own.
    totals, overall = smooth.sum(axis=(1, 2)), _edge_level(smooth)
    own = [
        _edge_level(plane) if total > 0.05 * totals.max() else overall
        for plane, total in zip(smooth, totals, strict=True)
    ]
    pieces, _ = ndimage.label(smooth > np.minimum(own, overall)[:, None, None])
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0
    body = (sizes >= max(0.02 * sizes.max(), 1))[pieces]
    return np.array([convex_hull_image(plane) if plane.any() else plane for plane in body])


def _edge_level(image: Array) -> float:
    """Near half the body's usual level. Medians, begun from the faint end, ignore a hot organ."""
    values = np.sort(image, axis=None)
    level = values[np.searchsorted(np.cumsum(values), 0.05 * values.sum())]
    for _ in range(20):
        level = 0.45 * np.median(values[np.searchsorted(values, level) :])
    return float(level)
