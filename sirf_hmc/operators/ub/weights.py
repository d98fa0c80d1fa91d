"""SPECTUB's weights for one view: a Gaussian that is cut off at an ellipse, and attenuation along one ray."""

import math

import numpy as np

from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array
from sirf_hmc.operators.simd import FACTOR_BIAS, FACTOR_SHIFT


@compiled()
def _shares(centre: float, sigma: float, cut: float) -> tuple[int, Array]:
    """The first bin under a Gaussian that ends at `cut` sds, and each bin's share. Bin n runs from n to n + 1."""
    first, last = math.floor(centre - cut * sigma), math.floor(centre + cut * sigma)
    edges = np.array(
        [math.erf(min(max((n - centre) / sigma, -cut), cut) / math.sqrt(2)) for n in range(first, last + 2)]
    )
    return first, np.diff(edges)


@compiled()
def stencils(centres: Array, sigmas: Array, heights: Array, cut: float) -> tuple[Array, Array, Array, Array, Array]:
    """Each column's response. `centres` and `sigmas` are in bins; `heights` are the sds in rows, or 0 for no blur.

    Returns:
        How many rows each column reaches, its own included. For each of those, its weight and the number of bins
        whose response ends there. Then those bins, and their weights.
    """
    rows, bins = int(np.sum(cut * heights + 3)), int(np.sum(2 * cut * sigmas + 3))
    reaches, row_weights, sizes = np.empty(centres.size, np.int32), np.empty(rows, np.float32), np.zeros(rows, np.int32)
    places, weights = np.empty(bins, np.int32), np.empty(bins, np.float32)
    row = entry = 0
    for column in range(centres.size):
        first, across = _shares(centres[column], sigmas[column], cut)
        down = _shares(0.5, heights[column], cut)[1] if heights[column] else np.ones(1)
        half, begin, total = down.size // 2, entry, 0.0
        offsets = (2 * np.arange(across.size) + 1 - across.size) / across.size
        ends = np.minimum(np.floor(down.size / 2 * np.sqrt(1 - offsets**2)), half)
        for step in range(half + 1):
            row_weights[row + step] = down[half - step]
            for n in range(across.size):
                if ends[n] == step:
                    places[entry], weights[entry] = first + n, across[n]
                    total += across[n] * down[half - step : half + step + 1].sum()
                    sizes[row + step] += 1
                    entry += 1
        weights[begin:entry] /= total
        reaches[column], row = half + 1, row + half + 1
    return reaches, row_weights[:row], sizes[:row], places[:entry], weights[:entry]


@compiled(fastmath=True)
def survival(
    mu: Array, filled: Array, ys: Array, xs: Array, depths: Array, sin: float, cos: float, size: float
) -> Array:
    """exp(-∫μ) in 16 bits, from each column's centre over its depth in mm. `mu` is (y, x, z) in 1/mm."""
    ny, nx, nz = mu.shape
    codes, path, factor = np.empty((ys.size, nz), np.uint16), np.empty(nz, np.float32), np.empty(nz, np.float32)
    bits = factor.view(np.int32)
    step_y, step_x = size / max(abs(cos), 1e-12), size / max(abs(sin), 1e-12)
    for column in range(ys.size):
        i, j, gone, end_y, end_x = ys[column], xs[column], 0.0, step_y / 2, step_x / 2
        path[:] = 0
        while gone < depths[column] and 0 <= i < ny and 0 <= j < nx:
            end = min(end_y, end_x, depths[column])
            if filled[i, j]:
                length, own = np.float32(end - gone), mu[i, j]
                for z in range(nz):
                    path[z] += length * own[z]
            gone = end
            if end_y < end_x:
                i, end_y = i + (1 if cos > 0 else -1), end_y + step_y
            else:
                j, end_x = j + (1 if sin > 0 else -1), end_x + step_x
        for z in range(nz):
            factor[z] = np.exp(-min(path[z], np.float32(21))) if path[z] else 1
            codes[column, z] = (bits[z] - FACTOR_BIAS + (1 << (FACTOR_SHIFT - 1))) >> FACTOR_SHIFT
    return codes
