"""What in an image is worth showing: the body, the activity, and the slices that the detector sees well."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from sirf_hmc.geometry import Array

AIR = 0.05  # 1/cm: above lung, and below fat at 511 keV
# Attenuation as a multiple of soft tissue's, and its grey: air, lung, fat, muscle, bone.
WINDOW = (0.0, 0.3, 0.85, 1.08, 1.45), (0, 55, 110, 165, 255)
SKIN = 75  # the grey, between lung's and fat's, at which the body's edge is drawn
NEIGHBOURS = 6  # slices
DIM = 0.6
DARK = 0.1
SPECK = 0.005  # of the activity in the largest part
HOT = 10  # times the body's mean


def barely_seen(sensitivity: Array) -> Array:
    """Find the slices at the axial ends that the detector barely sees, which are mostly noise.

    Args:
        sensitivity: Counts for a unit of activity, as (z, y, x); 0 outside the support.

    Returns:
        A bool for each slice. From each end inward, it is true while the slice has under `DIM` of the sensitivity
        of the same voxels in the next slices, or under `DARK` of a typical slice's.
    """
    dim = np.zeros(len(sensitivity), bool)
    peaks = sensitivity.max(axis=(1, 2))
    held = np.flatnonzero(peaks)
    typical = np.quantile(peaks[held], 0.75)
    for order in (held, held[::-1]):
        for step, z in enumerate(order[: (len(order) - 1) // 2]):
            inward = sensitivity[order[step + 1 : step + 1 + NEIGHBOURS]].max(axis=0)
            shared = (sensitivity[z] > 0) & (inward > 0)
            ratio = np.median(sensitivity[z][shared] / inward[shared]) if shared.any() else 1
            if ratio >= DIM and peaks[z] >= DARK * typical:
                break
            dim[z] = True
    return dim


def in_tissues(mu: Array) -> Array:
    """The map as a multiple of soft tissue's value, so that one window suits every energy."""
    return mu / np.median(mu[mu >= min(AIR, mu.max() / 2)])


def body_of(tissues: Array) -> Array:
    """The map's large, thick parts: not the couch, nor specks."""
    dense = tissues > 0.5
    thick = ndimage.binary_opening(dense, np.ones([3 if n > 8 else 1 for n in dense.shape], bool))
    labels, count = ndimage.label(thick)
    if not count:
        return dense
    sizes = np.bincount(labels.ravel())
    return thick & (sizes >= 0.02 * sizes[1:].max())[labels]


def active_in(smooth: Array, seen: Array, body: Array | None) -> Array:
    """Where a smoothed image stands clear of the floor that every posterior has in air. In doubt, more is kept."""
    inside = seen if body is None or not (seen & body).any() else seen & body
    air = seen & ~inside
    floor = np.median(smooth[air]) if air.any() else np.quantile(smooth[seen], 0.25)
    level = smooth[inside].mean()
    labels, _ = ndimage.label(seen & (smooth >= np.clip(4 * floor, 0.1 * level, 0.5 * level)))
    # Stray counts leave specks at the rim of the field of view. A syringe or an arm holds more, or is hotter.
    totals = np.bincount(labels.ravel(), smooth.ravel())
    kept = totals >= SPECK * totals[1:].max()
    kept[labels[smooth >= HOT * level]] = True
    kept[0] = False
    return kept[labels]


def greys(tissues: Array) -> Array:
    """A map in multiples of soft tissue, as greys from 0 to 255."""
    return np.interp(tissues, *WINDOW).round().astype(np.uint8)
