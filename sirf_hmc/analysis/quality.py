"""Measures that need no ensemble: an image against a truth, histograms, and the central-limit test."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
from skimage.metrics import structural_similarity

from sirf_hmc.arrays import non_negative, shaped, to_numpy
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.validation import whole_number


class Quality(NamedTuple):
    mse: float
    mae: float
    psnr: float
    ssim: float


def image_quality(image: Any, truth: Any, mask: Any = None, *, normalise: bool = False) -> Quality:
    """Averages over `mask` (default: the whole image). PSNR and SSIM take the truth's range as the peak.

    `normalise` first divides each image by its mean in the mask. SSIM is NaN for images under 3 voxels wide.
    """
    x, t, inside = (np.squeeze(values) for values in _pair(image, truth, mask, normalise))
    peak, mse = float(np.ptp(t) or np.abs(t).max()), float(np.mean((x - t)[inside] ** 2))
    window = min(7, (min(t.shape, default=1) - 1) | 1)  # odd, and within the image
    ssim = np.nan
    if window >= 3:
        ssim, local = structural_similarity(t, x, win_size=window, data_range=peak, full=True)
        ssim = ssim if mask is None else local[inside].mean()
    psnr = 10 * np.log10(peak**2 / mse) if mse else np.inf
    return Quality(mse, float(np.abs(x - t)[inside].mean()), float(psnr), float(ssim))


def image_chi2(image: Any, truth: Any, mask: Any = None, *, normalise: bool = False, epsilon: float = 0.01) -> Array:
    """(x - t)² / (t + ε⟨t⟩) in the mask and 0 outside, with ⟨t⟩ the truth's mean there."""
    if not 0 < epsilon < np.inf:
        raise InputError(f"epsilon must be positive, not {epsilon}")
    x, t, inside = _pair(image, truth, mask, normalise)
    return np.where(inside, (x - t) ** 2 / (t + epsilon * t[inside].mean()), 0)


def _pair(image: Any, truth: Any, mask: Any, normalise: bool) -> tuple[Array, Array, Array]:
    shape = to_numpy(image).shape
    x, t = shaped(image, shape, "the image").astype(float), non_negative(truth, shape, "the truth")
    inside = np.ones(shape, bool) if mask is None else shaped(mask, shape, "the mask") != 0
    if not t[inside].any() or (normalise and not x[inside].mean() > 0):
        raise InputError("the truth and the image must have activity in the mask")
    return (x / x[inside].mean(), t / t[inside].mean(), inside) if normalise else (x, t, inside)


class Histograms(NamedTuple):
    edges: Array
    counts: dict[str, Array]


def histograms(arrays: Mapping[str, Any], mask: Any = None, *, bins: int = 50) -> Histograms:
    """Images' voxel values, or sinograms' counts, on shared bins."""
    shape = to_numpy(next(iter(arrays.values()), 0)).shape
    inside = np.ones(shape, bool) if mask is None else shaped(mask, shape, "the mask") != 0
    values = {name: shaped(array, shape, name)[inside].astype(float) for name, array in arrays.items()}
    if not values or not inside.any():
        raise InputError("there are no values to count")
    low, high = min(v.min() for v in values.values()), max(v.max() for v in values.values())
    edges = np.histogram_bin_edges([low, high], whole_number("bins", bins))
    if any((v == np.rint(v)).all() for v in values.values()) and high - low >= 2:
        # Bins that hold unequal numbers of integers would comb a histogram of counts.
        width = np.ceil((high - low + 1) / bins)
        edges = np.arange(np.floor(low) - 0.5, high + width, width)
    return Histograms(edges, {name: np.histogram(v, edges)[0] for name, v in values.items()})


class BlockTest(NamedTuple):
    """Means of `size` repeats, their sd beside √(mean / size), their skewness, and Shapiro-Wilk's p."""

    size: int
    means: Array
    sd: float
    poisson_sd: float
    skewness: float
    normal_p: float


def block_test(counts: Any, sizes: Sequence[int] = (1, 2, 5, 10)) -> list[BlockTest]:
    """Is the Gaussian (χ²) likelihood fair? `counts` are one bin's, in repeated scans of one object."""
    values = non_negative(counts, (to_numpy(counts).size,), "one bin's repeated counts")
    tests = []
    for size in sizes:
        blocks = values.size // whole_number("a block's size", size)
        if blocks < 3:
            raise InputError(f"blocks of {size} need {3 * size} repeats or more, not {values.size}")
        means = values[: blocks * size].reshape(blocks, size).mean(axis=1)
        skewness, p = (scipy.stats.skew(means), scipy.stats.shapiro(means).pvalue) if np.ptp(means) else (0, 0)
        sd, poisson_sd = float(means.std(ddof=1)), float(np.sqrt(values.mean() / size))
        tests.append(BlockTest(size, means, sd, poisson_sd, float(skewness), float(p)))
    return tests
