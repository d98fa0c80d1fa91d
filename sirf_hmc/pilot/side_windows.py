"""Fit what a data sheet leaves open to the other energy windows, and carry it to the photopeak.

A window's expected counts are a sum of terms from transport, each with a factor that has a Gaussian prior. The camera's
terms and those from beyond the rows are carried to the photopeak from the windows beside it. The factor on the body's
scatter is not: a side window holds photons that turned through other angles, and most of its bins lie beside the body.
That factor's distance from 1 goes into the scatter's error instead.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from sirf_hmc.geometry import Array, EnergyWindow, Scan, ScatterError, WindowFit

# Stated priors. Transport agrees with Geant4 to 1% in water, and its source is a pilot image, which adds as much.
MODEL_ERROR = ScatterError(0.015, 0.01)
UNCHECKED = 0.05  # with no side window: about what a shift of 1 keV in the energy scale does to the scatter
LEAK = 0.02  # of the photopeak's unscattered counts: what a wrong energy scale or resolution can add to a side window
# Noise in a term would shrink its factor, so the fit is to blocks of bins, in which the transport's averages out.
BLOCK = 60.0, 40.0, 40.0  # degrees, and mm along rows and bins
FEWEST = 0.01  # expected counts in a bin that counts toward χ²
NEAR = 0.25  # of the photopeak's energy: how far from it a window's middle may be that speaks for it
UNEXPLAINED = 2.0  # a factor between a window's counts and their prediction


class Terms(NamedTuple):
    """One window's expected counts, each (view, row, bin); or else a number for each term."""

    body: Array  # scatter in the scanned part of the body
    own_core: Array  # the photopeak's own lines, unscattered
    own_tails: Array
    other_core: Array  # the other lines, unscattered
    other_tails: Array
    near_above: Array  # all that comes from just beyond the first row
    far_above: Array
    near_below: Array
    far_below: Array
    flat: Array  # the room's background: one count a bin for each keV of the window


SPREADS = np.array([0.5] * 5 + [1.0] * 4 + [math.inf])  # the sd of each factor's prior
MEANS = np.array([1.0] * 9 + [0.0])
OTHER_LINES, ELSEWHERE = [3, 4], [5, 6, 7, 8, 9]


class Fitted(NamedTuple):
    """A window's factors with their variances, its counts that the body's scatter should give, and its summary."""

    window: EnergyWindow
    factors: Array
    variances: Array
    scatter: float
    summary: WindowFit


def fit_window(scan: Scan, window: EnergyWindow, terms: Terms, peak: Terms) -> Fitted:
    """By Poisson likelihood. The own lines get the photopeak's shape, so that a leak is found where none is due."""
    counts, measured, geometry = scan.others[window.number], scan.live, scan.geometry
    places = (
        np.array(geometry.angles),
        np.arange(geometry.rows) * geometry.row_size,
        np.arange(geometry.bins) * geometry.bin_size,
    )
    members = [np.floor_divide(at, size) for at, size in zip(places, BLOCK, strict=True)]
    views, rows, bins = ((block == np.unique(block)[:, None]).astype(np.float32) for block in members)

    def blocks(values: Array) -> Array:
        return np.tensordot(views, rows @ np.where(measured, values, 0) @ bins.T, 1).ravel().astype(float)

    shapes = terms._replace(own_core=peak.own_core)
    columns, y, means, spreads = (
        np.array([blocks(term) for term in shapes]),
        blocks(counts),
        MEANS.copy(),
        SPREADS.copy(),
    )
    totals = columns.sum(axis=1)
    means[1] = blocks(terms.own_core).sum() / max(totals[1], 1e-30)
    spreads[1], spreads[-1] = math.hypot(spreads[1] * means[1], LEAK), y.sum() / totals[-1]
    factors, least = means, 1e-3 * y.mean() + 1e-12
    for _ in range(8):
        weighted = columns / np.sqrt(np.maximum(factors @ columns, least))
        precision = weighted @ weighted.T + np.diag(spreads**-2)
        pull = columns @ (y / np.maximum(factors @ columns, least)) + means / spreads**2
        root = np.linalg.cholesky(precision)
        factors = nnls(root.T, np.linalg.solve(root, pull))[0]
    expected = measured * _summed(factors, shapes)
    used = expected > FEWEST
    summary = WindowFit(
        limits=[window.lower, window.upper],
        counts=float(y.sum()),
        predicted=float(means @ totals),
        body_factor=float(factors[0]),
        chi_square=float(np.mean((counts[used] - expected[used]) ** 2 / expected[used])) if used.any() else 0.0,
        profile=np.where(measured, counts, 0).sum(axis=(0, 1), dtype=float).round(2).tolist(),
        fitted_profile=expected.sum(axis=(0, 1), dtype=float).round(2).tolist(),
    )
    return Fitted(window, factors, np.linalg.inv(precision).diagonal(), float(totals[0]), summary)


def beside(fits: Sequence[Fitted], window: EnergyWindow) -> list[Fitted]:
    middle = (window.lower + window.upper) / 2
    return [fit for fit in fits if abs((fit.window.lower + fit.window.upper) / 2 / middle - 1) <= NEAR]


def is_unexplained(fit: WindowFit, peak_counts: float) -> bool:
    """Whether a window holds far more or fewer counts than the nuclide should put there, and no leak can explain it."""
    low, high = sorted((fit.counts, fit.predicted))
    return high > UNEXPLAINED * low + 5 * math.sqrt(high) and high - low > 3 * LEAK * peak_counts


def carried(fits: Sequence[Fitted], peak: Terms, measured: Array) -> tuple[Array, ScatterError]:
    """The photopeak's background and its error, given the windows beside it. Its own lines are the projector's."""
    factors, spreads, doubt = MEANS.copy(), np.where(np.isfinite(SPREADS), SPREADS, 0), UNCHECKED
    if fits:
        found, precisions = np.array([fit.factors for fit in fits]), 1 / np.array([fit.variances for fit in fits])
        factors = np.average(found, axis=0, weights=precisions)
        # Half of what the windows change may not hold under the peak.
        spreads = np.hypot(precisions.mean(axis=0) ** -0.5, (factors - MEANS) / 2)
        densities = np.array([fit.scatter / fit.window.width for fit in fits]) + 1e-30
        misfit, noise = np.average([found[:, 0] - 1, precisions[:, 0] ** -0.5], axis=1, weights=densities)
        doubt = math.sqrt(max(misfit**2 - noise**2, 0))
    factors[:3] = 1, 0, 0
    # Each term's share is that behind the organs, where the unscattered counts are.
    totals = np.array([(term * peak.own_core)[measured].sum(dtype=float) for term in peak])
    shares = spreads * totals / max(factors @ totals, 1e-30)
    amount = math.hypot(MODEL_ERROR.amount, doubt, *shares[ELSEWHERE])
    error = ScatterError(amount, math.hypot(MODEL_ERROR.shape, *shares[OTHER_LINES]), "Monte Carlo photon transport")
    return _summed(factors, peak), error


def _summed(factors: Array, terms: Terms) -> Array:
    total = np.zeros(terms.body.shape, np.float32)
    for factor, term in zip(factors.tolist(), terms, strict=True):
        total += factor * term
    return total
