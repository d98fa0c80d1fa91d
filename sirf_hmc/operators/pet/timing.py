"""The time-of-flight kernel, as a mixture of quadratic B-splines along a line.

A timing bin's weight is a Gaussian of the timing resolution, integrated over the bin. A point of the line lies under
only three splines, whatever the number of timing bins, so the image is summed under the splines and those sums are
then mixed. The mixture's weights are the same window with the splines' own variance taken off: none is negative, and
the kernel is met to 0.1% of its peak.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from sirf_hmc.geometry import Array
from sirf_hmc.operators.pet.geometry import MM_A_PS, PETGeometry

SPACING = 0.6  # of the knots, in σ
OBLIQUITY_STEP = 1e-3  # lines that differ by less share a mixture, which moves a point 200 mm out by 0.1 mm
FAINTEST = 1e-6


class Mixture(NamedTuple):
    """Its lengths are those of a line's shadow in a slice.

    Attributes:
        per_mm: Knots; 0 if time of flight changes nothing.
        middle: The knot at depth 0.
        weights: (obliquity, timing bin, spline).
        obliquities: (bin, segment): which of those a line has.
        bands: (timing bin, 2): the range of its splines.
        reaches: (spline, 2): the range of its timing bins.
    """

    per_mm: float
    middle: int
    weights: Array
    obliquities: Array
    bands: Array
    reaches: Array


def mixture_of(scanner: PETGeometry, obliquity: Array, reach: float) -> Mixture:
    """For lines of this `obliquity`, as (bin, segment), out to `reach` mm from their middles."""
    steps, which = np.unique(np.rint((obliquity - 1) / OBLIQUITY_STEP), return_inverse=True)
    which, factors = which.reshape(obliquity.shape), 1 + OBLIQUITY_STEP * steps[:, None, None]
    if scanner.timing_resolution:
        sigma = scanner.timing_resolution * MM_A_PS / math.sqrt(8 * math.log(2))
        spacing = SPACING * sigma / float(factors.max())
        middle = math.ceil(reach / spacing) + 1
        places = (np.arange(2 * middle + 3) - 0.5 - middle) * spacing * factors
        edges = (np.arange(scanner.timing_bins + 1) - scanner.timing_bins / 2) * scanner.timing_width * MM_A_PS
        weights = np.diff(ndtr((edges[:, None] - places) / np.sqrt(sigma**2 - (spacing * factors) ** 2 / 4)), axis=1)
        if weights.min() < 1 - FAINTEST:
            weights[weights < FAINTEST * weights.max()] = 0
            used = weights.any(axis=0)
            return Mixture(1 / spacing, middle, weights.astype(np.float32), which, _ranges(used), _ranges(used.T))
    whole = _ranges(np.ones((1, 1), bool))
    return Mixture(0.0, 0, np.ones((1, 1, 1), np.float32), 0 * which, whole, whole)


def _ranges(used: Array) -> Array:
    """From each row's first true item to beyond its last."""
    return np.column_stack([used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)]) * used.any(
        axis=1, keepdims=True
    )
