"""Several data sets, bins that are left out, and effects, against the same problems written another way."""

import numpy as np
import pytest

from sirf_hmc import DataSet, Ensemble, HeadSensitivities, InputError, MatrixOperator, StrayCounts, compare, resume
from sirf_hmc.analysis.fit import predictive_check
from sirf_hmc.analysis.score import predictive_score
from sirf_hmc.analysis.variance import backprojected_chi2
from tests.oracles import assert_mean, batch_error, gibbs, quadrature, small_problem
from tests.problems import flat_draws, quiet_sample

MATRIX, COUNTS = small_problem()
SHORT = {"chains": 2, "warmup": 30, "draws": 20}


def halves():
    parts = {"first <b>": slice(0, 15), "second": slice(15, None)}
    return {name: DataSet(MatrixOperator(MATRIX[rows]), COUNTS[rows], 0.5) for name, rows in parts.items()}


def test_two_data_sets_match_one_matrix(tmp_path):
    quiet_sample(halves(), None, output=tmp_path, chains=2, draws=100)
    run = resume(tmp_path, draws=600, progress=False)
    reference = gibbs(MATRIX, COUNTS, 10000, background=0.5)
    for power in (1, 2):
        assert_mean(flat_draws(run) ** power, (reference**power).mean(axis=0), batch_error(reference**power))
    expected = MATRIX @ run.mean() + 0.5
    assert predictive_check(Ensemble(tmp_path), data_set="second").mean == pytest.approx(expected[15:])
    assert "first &lt;b&gt;" in (tmp_path / "report.html").read_text()


def test_they_give_the_draws_and_the_score_of_one_matrix():
    # The two start a little apart, which grows along a chain, so this one is short.
    options = {"chains": 2, "warmup": 0, "draws": 8, "steps": 3}
    two, one = (
        quiet_sample(halves(), None, **options),
        quiet_sample(MatrixOperator(MATRIX), COUNTS, background=0.5, **options),
    )
    assert flat_draws(two) == pytest.approx(flat_draws(one), rel=1e-3)
    assert predictive_score(two).pointwise == pytest.approx(predictive_score(one).pointwise, rel=1e-3)


def test_bins_that_are_left_out_reach_neither_the_draws_nor_the_checks():
    mask = np.arange(40) % 5 > 0
    masked = quiet_sample(MatrixOperator(MATRIX), np.where(mask, COUNTS, 1e6), bin_mask=mask, **SHORT)
    other = quiet_sample(MatrixOperator(MATRIX), np.where(mask, COUNTS, 0), bin_mask=mask, **SHORT)
    assert np.array_equal(flat_draws(masked), flat_draws(other))
    assert masked.header["total_counts"] == COUNTS[mask].sum()
    assert predictive_score(masked).total == predictive_score(other).total
    assert np.array_equal(backprojected_chi2(masked), backprojected_chi2(other))
    m = flat_draws(masked) @ MATRIX[mask].T
    chi2 = (((COUNTS[mask] - m) ** 2 / (m + 1)).sum(axis=1) / (m / (m + 1)).sum(axis=1)).mean()
    assert predictive_check(masked).chi2 == pytest.approx(chi2)
    with pytest.raises(InputError, match="leaves out other bins"):
        compare([other, quiet_sample(MatrixOperator(MATRIX), np.where(mask, COUNTS, 0), **SHORT)])


def test_stray_counts_match_gibbs_with_one_more_voxel():
    counts = COUNTS + np.random.default_rng(0).poisson(3, 40)
    data = DataSet(MatrixOperator(MATRIX), counts, effects=[StrayCounts(2.0, 1.0)])
    run = quiet_sample(data, None, chains=2, draws=500)
    draws = np.column_stack([flat_draws(run), run.parameters["stray counts"].ravel()])
    whole = np.column_stack([MATRIX, np.ones(40)])
    reference = gibbs(whole, counts, 10000)
    assert_mean(draws, reference.mean(axis=0), batch_error(reference))
    # Each draw's own level goes into its expected counts.
    assert predictive_check(run).sd == pytest.approx((draws @ whole.T).std(axis=0))


def test_head_sensitivities_match_quadrature():
    counts = np.array([30.0, 50.0])

    def energy(points):
        x, ratio = 20 + 40 * points[:, 0] / 2, points[:, 1]
        m = x[:, None] * np.column_stack([np.ones_like(x), ratio]) * 2 / (1 + ratio[:, None])
        return (m - counts * np.log(m)).sum(axis=1) + np.log(ratio) + np.log(ratio) ** 2 / (2 * 0.1**2)

    data = DataSet(MatrixOperator(np.ones((2, 1))), counts, effects=[HeadSensitivities((0, 1), (1.0,), 0.1)])
    run = quiet_sample(data, None, chains=2, draws=500)
    draws = np.column_stack([(flat_draws(run) - 20) / 20, run.parameters["head sensitivity"].ravel()])
    assert_mean(draws, quadrature(energy, 2.5)[0])
