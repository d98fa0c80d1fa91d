"""Give flat slices their thickness. Files list only the slices that hold something, and seldom say how thick."""

import numpy as np

from sirf_hmc.geometry import Array
from sirf_hmc.io.limits import check_size

SAME_PLANE = 0.05  # mm; headers round their numbers.
MAX_STEP = 15.0  # mm; slices further apart are not neighbours.
PARTS = 8  # Of the thinnest slab, when uneven ones are laid on an even grid.


def planes_of(depths: Array) -> tuple[Array, Array]:
    """The distinct depths, rising, and which of them each given depth is."""
    order = np.argsort(depths)
    which = np.empty(len(depths), int)
    which[order] = np.cumsum(np.diff(depths[order], prepend=depths[order[0]]) > SAME_PLANE)
    return np.bincount(which, depths) / np.bincount(which), which


def usual_step(planes: Array) -> float | None:
    """The distance between neighbouring planes; None if no two are neighbours."""
    gaps = np.sort(np.diff(planes))
    gaps = gaps[gaps <= MAX_STEP + SAME_PLANE]
    if not gaps.size:
        return None
    middle = gaps[(gaps.size - 1) // 2]
    return float(gaps[np.abs(gaps - middle) <= SAME_PLANE].mean())


def neighbours(planes: Array, step: float) -> Array:
    """For each gap, whether the slices on its two sides adjoin, with no empty one between them."""
    gaps = np.diff(planes)
    # Where the spacing changes along a series, the wider gap repeats; a break in a structure does not.
    repeats = np.abs(np.diff(gaps, prepend=np.inf, append=np.inf)) <= SAME_PLANE
    return (gaps < 1.5 * step) | ((repeats[:-1] | repeats[1:]) & (gaps <= MAX_STEP))


def slab_edges(planes: Array, step: float, joined: Array) -> Array:
    """Each plane's lower and upper depth. Neighbours meet half way, and a free side mirrors the other."""
    halves = np.where(joined, np.diff(planes) / 2, np.nan)
    sides = np.column_stack([np.r_[np.nan, halves], np.r_[halves, np.nan]])
    sides = np.where(np.isnan(sides), sides[:, ::-1], sides)
    return planes[:, None] + np.nan_to_num(sides, nan=step / 2) * (-1, 1)


def evenly_stacked(slices: Array, edges: Array) -> tuple[Array, float, float]:
    """The slabs on an even grid, with the depth of its first slice and its step."""
    low, span = edges.min(), np.ptp(edges)
    count = round(span / np.median(edges[:, 1] - edges[:, 0]))
    places = (edges - low) * count / span
    if np.abs(places - np.rint(places)).max() > 0.05:
        thickness = edges[:, 1] - edges[:, 0]
        count = round(PARTS * span / max(thickness.min(), np.median(thickness) / 2))
    check_size((count, *slices.shape[1:]), "a region")
    stack = np.zeros((count, *slices.shape[1:]), slices.dtype)
    for plane, (first, stop) in zip(slices, np.rint((edges - low) * count / span).astype(int), strict=True):
        stack[first:stop] = plane
    return stack, low + span / count / 2, span / count
