from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage

from sirf_hmc.geometry import Scan, ScanGeometry
from sirf_hmc.io.scatter import smoothed_scatter

GEOMETRY = ScanGeometry.circular(24, 24, 40, 8, 250)


def lesion(radius, row, width):
    """The projections of a Gaussian that lies `radius` mm from the axis."""
    across = 8 * (np.arange(40) - 19.5) - radius * np.cos(np.radians(GEOMETRY.angles))[:, None, None]
    return np.exp(-(across**2 + (8.0 * (np.arange(24)[:, None] - row)) ** 2) / (2 * width**2))


PRIMARY = lesion(0, 12, 40) + 3 * lesion(50, 9, 10)
SCATTER = ndimage.gaussian_filter(PRIMARY, (0, 3, 3))


def noisy(counts, scatter=SCATTER, seed=0):
    """A scan with 30% scatter and windows of weight 2, and its exact scatter."""
    rng, exact = np.random.default_rng(seed), 0.3 * counts * scatter / scatter.sum()
    peak = rng.poisson(0.7 * counts * PRIMARY / PRIMARY.sum() + exact)
    return Scan(peak, GEOMETRY, 2.0 * rng.poisson(exact / 2)), exact


@pytest.mark.parametrize("scatter", [SCATTER, lesion(-60, 16, 30)], ids=["like the peak", "unlike it"])
@pytest.mark.parametrize("counts", [1e4, 1e5, 1e6])
def test_most_of_the_error_goes(counts, scatter):
    scan, exact = noisy(counts, scatter)
    assert np.linalg.norm(smoothed_scatter(scan).values - exact) < 0.45 * np.linalg.norm(scan.background - exact)


def test_faint_bins_are_not_raised_by_the_floor():
    """Beside the body they fix the scatter's scale."""
    exact = 1e6 * SCATTER
    found = smoothed_scatter(Scan(exact, GEOMETRY, exact), 0.01).values
    faint = exact > 0.01 * exact.mean()
    assert exact[faint].min() < 0.02 * exact.mean()
    np.testing.assert_allclose(found[faint], exact[faint], rtol=2e-3)


def test_fewer_counts_get_more_smoothing():
    widths = [smoothed_scatter(noisy(counts, lesion(-60, 16, 30))[0]).sigma for counts in (1e3, 1e5, 1e7)]
    assert widths[0] > widths[1] > widths[2]


def test_the_order_of_the_views_does_not_matter():
    scan, order = noisy(1e5)[0], np.random.default_rng(0).permutation(24)
    shuffled = Scan(scan.counts[order], GEOMETRY.take(order), scan.background[order])
    np.testing.assert_allclose(smoothed_scatter(shuffled).values, smoothed_scatter(scan).values[order], rtol=1e-3)


@pytest.mark.parametrize("sigma", [None, 12])
def test_dead_bins_neither_give_nor_take(sigma):
    measured = np.ones(GEOMETRY.shape, bool)
    measured[:, :6] = False
    scan = Scan(np.where(measured, 9.0, 0), GEOMETRY, np.where(measured, 2.0, 500), measured=measured)
    np.testing.assert_allclose(smoothed_scatter(scan, sigma).values, 2 * measured, rtol=1e-4)


def test_a_given_width_ignores_the_photopeak():
    scan = noisy(1e5)[0]
    found, other = (smoothed_scatter(each, 10) for each in (scan, replace(scan, counts=0 * scan.counts)))
    assert found.sigma == 10
    np.testing.assert_array_equal(found.values, other.values)


@given(
    raw=arrays(int, array_shapes(min_dims=3, max_dims=3, max_side=9), elements=st.sampled_from([0, 1, 1000])),
    scale=st.sampled_from([1e-30, 1, 1e30]),
    sigma=st.sampled_from([None, 0.01, 5, 1e4]),
)
def test_the_total_is_kept_and_no_bin_is_zero(raw, scale, sigma):
    raw[0, 0, 0] = 1
    scan = Scan(raw[::-1] * scale, ScanGeometry.circular(*raw.shape, 30, 200), raw * scale)
    values = smoothed_scatter(scan, sigma).values
    assert values.min() > 0
    assert values.sum(dtype=float) == pytest.approx(raw.sum() * scale, rel=1e-4, abs=0)


def test_the_photopeaks_noise_leaves_no_deficit_under_hot_areas():
    hot, errors = PRIMARY / PRIMARY.max() > 0.5, []
    for seed in range(30):
        scan, exact = noisy(3e4, ndimage.gaussian_filter(PRIMARY, (0, 2, 2)), seed)
        errors.append(smoothed_scatter(scan).values[hot].sum() / exact[hot].sum() - 1)
    assert abs(np.mean(errors)) < 3.5 * np.std(errors) / np.sqrt(len(errors))


def test_the_photopeaks_own_scatter_leaves_no_excess_beside_the_body():
    """The faint bins there fix the scatter's scale, and with it every hot region's total."""
    shape = sum(ndimage.gaussian_filter(PRIMARY, (0, width, width), mode="constant") for width in (1.5, 5))
    faint, errors = shape < np.quantile(shape, 0.3), []
    for seed in range(30):
        scan, exact = noisy(3e5, shape, seed)
        errors.append(smoothed_scatter(scan).values[faint].sum() / exact[faint].sum() - 1)
    assert abs(np.mean(errors)) < 3.5 * np.std(errors) / np.sqrt(len(errors))
