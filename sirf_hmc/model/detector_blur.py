"""A change of resolution on the detector: p + Σ θ ∂²p, along rows and along bins."""

from __future__ import annotations

import math

import numpy as np

from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array
from sirf_hmc.operators.base import Detector

LEAST_KEPT = np.float32(0.1)  # of p; sharpening would take the far tails below zero
kernel = compiled(fastmath=True, error_model="numpy")


class DetectorBlur:
    """On vectors that hold these `bins`, which are flat indices into data of this `shape`.

    The blur acts before the bins' own factors.
    """

    def __init__(self, layout: Detector, shape: tuple[int, ...], bins: Array) -> None:
        factors = None if layout.factors is None else layout.factors.take(bins, mode="wrap").astype(np.float32)
        index, own = np.full(math.prod(shape), -1, np.int32), np.arange(bins.size, dtype=np.int32)
        index[bins] = own if factors is None else np.where(factors > 0, own, -1)
        self.sides = np.empty((bins.size, 4), np.uint32)
        for number, (axis, starts) in enumerate(zip(layout.axes, (layout.starts, ()), strict=True)):
            stride, opens = math.prod(shape[axis + 1 :]), np.isin(np.arange(shape[axis] + 1), (0, *starts, shape[axis]))
            place = bins // stride % shape[axis]
            ends = (stride, opens[place + 1]), (-stride, opens[place])
            sides = np.array([np.where(end, -1, index.take(bins + step, mode="clip")) for step, end in ends])
            # A bin that lacks a neighbour stands in for both: the projection does not level off at the detector's edge.
            self.sides[:, 2 * number : 2 * number + 2] = np.where((sides < 0).any(0) | (index[bins] < 0), own, sides).T
        self.factors = None if factors is None else (factors, 1 / np.where(factors > 0, factors, np.inf))

    def forward(self, p: Array, amounts: Array) -> Array:
        if self.factors is None:
            return _blurred(p, *amounts.astype(p.dtype), self.sides)
        return _blurred(p * self.factors[1], *amounts.astype(p.dtype), self.sides) * self.factors[0]

    def back(self, p: Array, amounts: Array, slope: Array) -> tuple[Array, Array]:
        """From a slope by the result, those by `p` and by the `amounts`."""
        if self.factors is None:
            return _blurred_back(p, *amounts.astype(p.dtype), self.sides, slope)
        factors, inverse = self.factors
        by_p, by_amounts = _blurred_back(p * inverse, *amounts.astype(p.dtype), self.sides, slope * factors)
        return by_p * inverse, by_amounts


@compiled(fastmath=True, inline="always")
def _curvatures(p: Array, sides: Array, i: int) -> tuple[float, float]:
    twice = p[i] + p[i]
    return p[sides[i, 0]] + p[sides[i, 1]] - twice, p[sides[i, 2]] + p[sides[i, 3]] - twice


@kernel
def _blurred(p: Array, by_rows: float, by_bins: float, sides: Array) -> Array:
    out = np.empty_like(p)
    for i in range(p.size):
        along, across = _curvatures(p, sides, i)
        out[i] = max(p[i] + by_rows * along + by_bins * across, LEAST_KEPT * p[i])
    return out


@kernel
def _blurred_back(p: Array, by_rows: float, by_bins: float, sides: Array, slope: Array) -> tuple[Array, Array]:
    out, first, second = np.zeros_like(p), 0.0, 0.0
    for i in range(p.size):
        along, across = _curvatures(p, sides, i)
        if p[i] + by_rows * along + by_bins * across < LEAST_KEPT * p[i]:
            out[i] += LEAST_KEPT * slope[i]
            continue
        down, over = by_rows * slope[i], by_bins * slope[i]
        out[i] += slope[i] - (down + down) - (over + over)
        out[sides[i, 0]] += down
        out[sides[i, 1]] += down
        out[sides[i, 2]] += over
        out[sides[i, 3]] += over
        first += slope[i] * along
        second += slope[i] * across
    return out, np.array([first, second])
