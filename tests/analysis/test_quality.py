import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sirf_hmc import InputError
from sirf_hmc.analysis.quality import block_test, histograms, image_chi2, image_quality

TRUTH = np.random.default_rng(0).uniform(1, 5, (7, 7))
IMAGE = TRUTH + np.random.default_rng(1).normal(0, 0.3, (7, 7))


def test_metrics_match_their_formulas():
    peak, (var_t, cov), (_, var_x) = np.ptp(TRUTH), *np.cov(TRUTH.ravel(), IMAGE.ravel())
    t, x, c1, c2 = TRUTH.mean(), IMAGE.mean(), (0.01 * peak) ** 2, (0.03 * peak) ** 2
    ssim = (2 * t * x + c1) * (2 * cov + c2) / (t**2 + x**2 + c1) / (var_t + var_x + c2)  # one whole window
    mse = np.mean((IMAGE - TRUTH) ** 2)
    wanted = mse, np.abs(IMAGE - TRUTH).mean(), 10 * np.log10(peak**2 / mse), ssim
    np.testing.assert_allclose(image_quality(IMAGE[None], TRUTH[None]), wanted)
    mask = TRUTH > 3
    assert image_quality(IMAGE, TRUTH, mask).mse == pytest.approx(np.mean((IMAGE - TRUTH)[mask] ** 2))
    wanted = mask * (IMAGE - TRUTH) ** 2 / (TRUTH + 0.01 * TRUTH[mask].mean())
    np.testing.assert_allclose(image_chi2(IMAGE, TRUTH, mask), wanted)


@given(st.floats(1e-6, 1e6))
def test_normalising_removes_the_scale(scale):
    found, wanted = (image_quality(factor * IMAGE, TRUTH, normalise=True) for factor in (scale, 1))
    np.testing.assert_allclose(found, wanted)


@pytest.mark.parametrize(("rows", "has_ssim"), [(2, False), (3, True), (4, True)])
def test_thin_images_get_ssim_if_a_window_fits(rows, has_ssim):
    assert np.isfinite(image_quality(IMAGE[:rows], TRUTH[:rows]).ssim) == has_ssim


@given(st.lists(st.integers(0, 500), min_size=1), st.integers(1, 60))
def test_histograms_lose_no_value(counts, bins):
    arrays = {"counts": np.array(counts), "other": 1.37 * np.array(counts)}
    found = histograms(arrays, bins=bins)
    for name, values in arrays.items():
        assert found.counts[name].sum() == len(counts)
        assert found.counts[name][0] == np.sum(values < found.edges[1]) or len(found.edges) == 2


def test_block_means_become_gaussian():
    counts = np.random.default_rng(0).poisson(0.5, 4000)
    single, blocked = block_test(counts, (1, 40))
    np.testing.assert_allclose(blocked.means, [counts[i : i + 40].mean() for i in range(0, 4000, 40)])
    assert single.skewness == pytest.approx(0.5**-0.5, rel=0.1)
    assert single.normal_p < 1e-6 < 0.01 < blocked.normal_p
    assert blocked.sd == pytest.approx(blocked.poisson_sd, rel=0.2)
    with pytest.raises(InputError, match="need 30 repeats"):
        block_test(counts[:20], [10])
