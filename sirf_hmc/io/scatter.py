"""Smooth a scatter estimate from energy windows. Its noise, taken as exact, would add activity to the image.

Scatter looks much like a blurred photopeak, whose counts are far less noisy. So that is its first shape, and the
windows have only to supply a ratio to it, which varies slowly and can be smoothed widely. No bin's own photopeak
counts enter its estimate, which would then seem to explain that bin's noise.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from sirf_hmc.geometry import Array, Scan

WIDTHS = 3.0 * 2 ** (np.arange(10) / 2)  # σ in mm, from 3 to 68
GUIDE_WIDTHS = (6.0, 12.0, 17.0, 24.0)  # σ in mm of the blurred photopeaks that are tried
KERNEL_WIDTHS = np.geomspace(8.0, 64.0, 5)  # σ in mm of the Gaussians from which a scatter kernel is fitted
MOST_SCATTER = 0.7  # of the photopeak's counts; windows that say more would leave only noise to blur
SIGNIFICANT = 3.0  # sds
PASSES = 3  # Each puts back more of what the blur took from peaks, and more noise.
FEW = 8  # counts
LEVER = 100.0  # mm from the axis; what lies there moves by σ between the views that are pooled
# Of the mean: the least in any bin, as a window with no counts nearby does not rule scatter out. It is not added to the
# other bins. The faint ones beside the body fix the scatter's scale, which would come out low.
FLOOR = 0.002


class Smoothed(NamedTuple):
    values: Array
    sigma: float  # mm


def smoothed_scatter(scan: Scan, sigma: float | None = None) -> Smoothed:
    """The scan's background, smoothed over its measured bins with its total kept.

    Without `sigma`, the width and the first shape are those that best predict each bin from the others, so fewer
    counts get more smoothing. With it, the photopeak plays no part.
    """
    assert scan.background is not None
    measured = np.ones(scan.counts.shape, bool) if scan.measured is None else scan.measured
    raw = np.where(measured, scan.background, 0).astype(float)
    total = raw.sum()
    if not total:
        return Smoothed(raw, sigma or 0.0)
    raw = (raw * (raw.size / total)).astype(np.float32)  # A mean of 1 keeps squares within single precision.
    guide, passes = None, PASSES
    if sigma is None:
        sigma, guide, passes = _best_fit(scan, raw, measured)
    blur = _Blur(scan, sigma, measured)
    values = blur.average(raw) if guide is None else guide * _Blur(scan, 3 * sigma, measured).ratio(raw, guide)
    # Where the blur gathers only a few counts, as in air, they move the estimate little.
    doubt = FEW * float(raw[raw > 0].min())
    for _ in range(passes):
        values = values * blur.ratio(raw, values, doubt)
    values = np.maximum(values / values.sum(dtype=float), FLOOR * measured / measured.sum())
    return Smoothed(values * (total / values.sum()), sigma)


class _Blur:
    """A Gaussian across the detector and between views at nearby angles, where its σ may be another."""

    def __init__(self, scan: Scan, sigma: float, measured: Array, between_views: float | None = None) -> None:
        geometry, self._measured = scan.geometry, measured
        apart = np.radians((np.subtract.outer(geometry.angles, geometry.angles) + 180) % 360 - 180)
        distances = (
            LEVER * apart * sigma / (between_views or sigma),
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

    def of_others(self, values: Array, cut: bool = False) -> Array:
        """The average without each bin's own value. With `cut`, there is nothing beyond the measured bins."""
        weight = self.weight.max() if cut else self.weight
        return self._measured * np.maximum(self.sum(values) - values, 0) / np.maximum(weight - 1, 1e-3)

    def ratio(self, counts: Array, expected: Array, doubt: float = 0.0) -> Array:
        return (self.sum(counts) + doubt) / np.maximum(self.sum(expected) + doubt, 1e-20)


def _best_fit(scan: Scan, raw: Array, measured: Array) -> tuple[float, Array, int]:
    """The width and the first shape with the least leave-one-out error, and the number of passes.

    Each error counts against the photopeak's variance, since that is what it competes with. A fitted
    kernel has few parameters and so little noise: it is taken alone unless the windows clearly say more.
    """
    assert scan.background is not None
    peak = np.where(measured & np.isfinite(scan.counts), np.maximum(scan.counts, 0), 0).astype(float)
    one_count = float(1 / (peak.mean() or 1))
    peak = (peak * one_count).astype(np.float32)
    weights = measured / (ndimage.gaussian_filter(peak, (0, 3, 3)) + np.float32(0.1))
    flat = measured.astype(np.float32)
    share = min(float(scan.background[measured].sum()) * one_count / peak.size, MOST_SCATTER)
    kernel = _fitted_kernel(scan, raw, peak, share, measured, one_count)
    guides = [flat, *(_Blur(scan, width, measured).of_others(peak) + 1e-4 * flat for width in GUIDE_WIDTHS), kernel]

    def misfit(blur: _Blur, others: Array, guide: Array) -> Array:
        return weights * (raw - guide * others / np.maximum(blur.sum(guide) - guide, 1e-6)) ** 2

    best, lowest = (float(WIDTHS[-1]), flat), math.inf
    for sigma in WIDTHS[::-1]:
        blur = _Blur(scan, sigma, measured)
        others = blur.sum(raw) - raw
        errors = [float(misfit(blur, others, guide).sum(dtype=float)) for guide in guides]
        if not min(errors) < lowest:
            break
        best, lowest = (float(sigma), guides[int(np.argmin(errors))]), min(errors)
    blur = _Blur(scan, best[0], measured)
    gains = weights * (raw - kernel) ** 2 - misfit(blur, blur.sum(raw) - raw, best[1])
    if gains.sum(dtype=float) > SIGNIFICANT * math.sqrt(np.square(gains).sum(dtype=float)):
        return *best, PASSES
    return float(WIDTHS[-1]), kernel, 0


def _fitted_kernel(scan: Scan, raw: Array, peak: Array, share: float, measured: Array, one_count: float) -> Array:
    """The sum of a constant and of positive blurs of `peak`, less its `share` of scatter, nearest to the windows."""
    flat = measured.astype(np.float32)
    blurs = [_Blur(scan, width, measured, between_views=KERNEL_WIDTHS[0]) for width in KERNEL_WIDTHS]
    # Noise in a shape would draw its amount toward zero, and leave too little scatter under hot organs. So noise of
    # the same size is passed through the blurs, and what it adds to the normal equations is taken off.
    ranks = np.argsort(np.argsort(np.mod(scan.geometry.angles, 360)))  # so that the views' order plays no part
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), peak.shape)[ranks]
    noisier = peak + signs * np.sqrt(peak * one_count)

    def shapes(values: Array) -> Array:
        # The activity may go on beyond the detector's edge, or stop there.
        blurred = [blur.of_others(values, cut)[measured] for cut in (False, True) for blur in blurs]
        return np.column_stack([*blurred, flat[measured]]).astype(float)

    def fitted(less: Array | float) -> Array:
        design = shapes(peak - less)
        noise, weights = shapes(noisier - less) - design, 1 / (design[:, 2:3] + 0.02)
        values, vectors = np.linalg.eigh((weights * design).T @ design - (weights * noise).T @ noise)
        root = vectors * np.sqrt(np.maximum(values, 1e-6 * values[-1]))
        # The constant may be negative. If it could not, noise would only ever add to the faint bins.
        bounds = [0.0] * (len(values) - 1) + [-math.inf], math.inf
        wanted = np.linalg.solve(root, (weights * design).T @ raw[measured])
        kernel = np.zeros_like(flat)
        kernel[measured] = np.maximum(design @ optimize.lsq_linear(root.T, wanted, bounds, "bvls").x, 0) + 1e-4
        return kernel

    # Scatter comes from the unscattered counts. With its own blur as a source too, its tails would be too long, and the
    # faint bins beside the body would set its scale too low.
    return fitted(share * fitted(0.0))
