"""Smooth a scatter estimate from energy windows. Its noise, taken as exact, would add activity to the image."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sirf_hmc.geometry import Array, Scan

WIDTHS = 3.0 * 2 ** (np.arange(9) / 2)  # σ in mm, from 3 to 48
LEVER = 100.0  # mm from the axis; what lies there moves by σ between the views that are pooled
FLOOR = 0.01  # the share that is spread evenly, as a window with no counts nearby does not rule scatter out


class Smoothed(NamedTuple):
    values: Array
    sigma: float  # mm


def smoothed_scatter(scan: Scan, sigma: float | None = None) -> Smoothed:
    """The scan's background, smoothed over its measured bins with its total kept.

    Without `sigma`, the width is the one that best predicts each bin from the others, so fewer counts get more.
    """
    assert scan.background is not None
    measured = np.ones(scan.counts.shape, bool) if scan.measured is None else scan.measured
    raw = np.where(measured, scan.background, 0).astype(np.float32)
    if not raw.any():
        return Smoothed(raw, sigma or 0.0)
    if sigma is None:
        sigma = _best_width(scan, raw, measured)
    blur = _Blur(scan, sigma, measured)
    values = blur.average(raw)
    # A blur flattens peaks. What it took from them shows in the ratio of the counts to it, and is put back.
    values *= blur.average(raw) / np.maximum(blur.average(values), 1e-20)
    total = raw.sum(dtype=float)
    values = (1 - FLOOR) * total * values / values.sum(dtype=float) + FLOOR * total * measured / measured.sum()
    return Smoothed(values, sigma)


class _Blur:
    """A Gaussian across the detector and between views at nearby angles."""

    def __init__(self, scan: Scan, sigma: float, measured: Array) -> None:
        geometry, self._measured = scan.geometry, measured
        apart = np.radians((np.subtract.outer(geometry.angles, geometry.angles) + 180) % 360 - 180)
        distances = (
            LEVER * apart,
            geometry.row_size * np.subtract.outer(np.arange(geometry.rows), np.arange(geometry.rows)),
            geometry.bin_size * np.subtract.outer(np.arange(geometry.bins), np.arange(geometry.bins)),
        )
        # The cut keeps the tails from becoming subnormal numbers, which are slow.
        self._kernels = [
            np.where(np.abs(d) < 4 * sigma, np.exp(-((d / sigma) ** 2) / 2), 0).astype(np.float32) for d in distances
        ]
        self.weight = self.sum(measured.astype(np.float32))

    def sum(self, values: Array) -> Array:
        """A bin's own weight is 1."""
        views, rows, bins = self._kernels
        return np.tensordot(views, rows @ values @ bins, 1)

    def average(self, values: Array) -> Array:
        return self._measured * self.sum(values) / np.maximum(self.weight, 1)


def _best_width(scan: Scan, raw: Array, measured: Array) -> float:
    """Leave-one-out errors, each against the photopeak's variance, since that is what they compete with."""
    level = ndimage.gaussian_filter(np.nan_to_num(scan.counts * measured).astype(np.float32), (0, 3, 3))
    weights = measured / (np.abs(level) + 0.1 * np.abs(level).mean() + 1e-9)
    best, lowest = 0.0, math.inf
    for sigma in WIDTHS[::-1]:
        blur = _Blur(scan, sigma, measured)
        others = (blur.sum(raw) - raw) / np.maximum(blur.weight - 1, 1e-6)
        error = float((weights * (raw - others) ** 2).sum(dtype=float))
        if error >= lowest:
            break
        best, lowest = float(sigma), error
    return best
