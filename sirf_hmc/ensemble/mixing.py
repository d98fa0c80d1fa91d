"""The paper's whole-image mixing checks. Each streams over the draws."""

from __future__ import annotations

import numpy as np

from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.store import BLOCK_BYTES
from sirf_hmc.geometry import Array


def image_autocorrelation(ensemble: Ensemble, max_lag: int = 50) -> Array:
    """⟨δx(t) · δx(t + lag)⟩ / ⟨δx · δx⟩ for lags from 0, with δx taken about the ensemble mean."""
    draws = ensemble.draws_per_chain
    lags = np.arange(min(max_lag, draws - 1) + 1)
    mean, products = ensemble.conditional.moments[0], np.zeros(lags.size)
    rows = 4 * max(lags.size, 16)
    width = max(BLOCK_BYTES // (8 * (rows + lags.size)), 1)
    for chain in range(ensemble.chains):
        for first in range(0, draws, rows):
            stop = min(first + rows + lags[-1], draws)
            for a in range(0, ensemble.voxels, width):
                change = ensemble.conditional.read(chain, slice(first, stop), slice(a, a + width)) - mean[a : a + width]
                gram = change[:rows] @ change.T
                products += [np.trace(gram, offset=lag) for lag in lags]
    covariance = products / (draws - lags)
    return covariance / covariance[0] if covariance[0] > 0 else np.ones(lags.size)


def blocking_curve(ensemble: Ensemble) -> tuple[Array, Array]:
    """Block sizes b, and b · V(b) / V(1), where V sums over voxels the variance of means of b draws.

    The curve levels off at the autocorrelation time. One that keeps rising has not mixed.
    """
    mean = ensemble.conditional.moments[0]
    levels = max(int(np.log2(max(ensemble.draws_per_chain // 4, 1))), 0) + 1
    squares, counts = np.zeros((2, levels))
    current = -1
    waiting: dict[int, Array] = {}
    for chain, block in ensemble.conditional.blocks():
        if chain != current:
            current, waiting = chain, {}
        for draw in block:
            value = draw - mean
            for level in range(levels):
                squares[level] += value @ value
                counts[level] += 1
                if level not in waiting:
                    waiting[level] = value
                    break
                value = (waiting.pop(level) + value) / 2
    sizes, variance = 2 ** np.arange(levels), squares / np.maximum(counts - 1, 1)
    return sizes, sizes * variance / variance[0] if variance[0] > 0 else sizes.astype(float)
