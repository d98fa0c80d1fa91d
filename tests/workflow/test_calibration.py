import numpy as np
import pytest
import scipy.stats

from sirf_hmc import InputError, MatrixOperator, calibrate
from sirf_hmc.analysis.calibration import Coverage
from sirf_hmc.analysis.formulas import Quantity
from tests.oracles import small_problem

OPERATOR = MatrixOperator(small_problem()[0])
REGIONS = {"a": np.arange(12) < 3, "b": np.arange(12) > 6}
QUICK = {"chains": 1, "warmup": 40, "draws": 120, "support": "all", "workers": 1, "progress": False}


def test_coverage_of_known_gaussian_intervals():
    means = 10.5 + np.random.default_rng(0).normal(size=4000)
    result = Coverage.of([[10, mean, 2, mean - 1.96, mean + 1.96, 0] for mean in means])
    assert result.bias == pytest.approx(0.5, abs=4 * result.bias_se)
    assert (result.sd, result.spread) == pytest.approx((2, 1), rel=0.05)
    exact = scipy.stats.norm.cdf(1.46) - scipy.stats.norm.cdf(-2.46)
    assert result.coverage == pytest.approx(exact, abs=4 * np.sqrt(exact * (1 - exact) / 4000))
    assert result.rank_p < 1e-9


def test_ranks_are_uniform_under_the_prior():
    result = calibrate(
        OPERATOR, None, REGIONS, [Quantity("ratio", ("a", "b"))], prior="gamma:2,0.5", repeats=50, **QUICK
    )
    assert list(result.quantities) == ["a", "b", "a/b"]
    for row in result.quantities.values():
        assert row.rank_p > 0.002
        assert row.coverage_interval[1] > 0.93


def test_a_wrong_model_shows_as_bias_and_misses():
    truth = np.full(12, 200.0)
    expected = 1.2 * OPERATOR.forward(truth).numpy()
    row = calibrate(OPERATOR, truth, REGIONS, expected=expected, repeats=4, **QUICK).quantities["b"]
    assert row.bias == pytest.approx(40, abs=2 * row.sd)
    assert row.coverage == 0


def test_it_resumes_to_the_same_result_on_any_executor(tmp_path):
    options, truth = QUICK | {"draws": 20}, np.full(12, 9.0)
    calibrate(OPERATOR, truth, REGIONS, repeats=2, output=tmp_path, **options)
    written = (tmp_path / "state/repeat-0.json").stat().st_mtime_ns
    resumed = calibrate(OPERATOR, truth, REGIONS, repeats=4, output=tmp_path, **options | {"workers": 2})
    assert resumed.quantities == calibrate(OPERATOR, truth, REGIONS, repeats=4, **options).quantities
    assert (tmp_path / "state/repeat-0.json").stat().st_mtime_ns == written
    with pytest.raises(InputError, match="other inputs"):
        calibrate(OPERATOR, truth + 1, REGIONS, repeats=4, output=tmp_path, **options)


def test_ranks_need_a_proper_prior():
    with pytest.raises(InputError, match="proper prior"):
        calibrate(OPERATOR, None, REGIONS, prior="flat")
