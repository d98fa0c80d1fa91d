"""What a large image does by default: it stops once its rows are known, and stores its draws in half precision."""

import h5py
import numpy as np
import pytest

from sirf_hmc import MatrixOperator, resume
from sirf_hmc.workflow import record, stopping
from tests.oracles import small_problem
from tests.problems import flat_draws, quiet_sample

QUIET = {"progress": False, "warn": False, "report": False}


@pytest.fixture
def large(monkeypatch):
    for module in (record, stopping):
        monkeypatch.setattr(module, "LARGE_IMAGE", 12)


def run(scale=1.0, **options):
    matrix, counts = small_problem()
    operator = MatrixOperator((scale * matrix).astype(np.float32), (12,))
    return quiet_sample(operator, counts, regions={"first": np.arange(12) < 6}, chains=2, **options)


@pytest.mark.usefixtures("large")
def test_it_stops_with_a_small_monte_carlo_error_and_where_a_resumed_run_does(tmp_path):
    found = run()
    assert 150 <= found.draws_per_chain < 500
    assert found.converged
    assert found.watched["first"].mcse < 0.071 * found.watched["first"].sd
    assert run(output=tmp_path, time_budget=1e-3).draws_per_chain < 150
    np.testing.assert_array_equal(flat_draws(resume(tmp_path, **QUIET)), flat_draws(found))


@pytest.mark.usefixtures("large")
def test_a_goal_out_of_reach_stops_at_the_usual_length(monkeypatch):
    monkeypatch.setattr(stopping, "ENOUGH", 1e9)
    assert run(steps=2).draws_per_chain == 500


def test_many_bins_make_a_run_large_too(monkeypatch):
    monkeypatch.setattr(stopping, "MANY_BINS", small_problem()[1].size)
    assert run().draws_per_chain < 500


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_half_precision_keeps_the_draws_in_any_unit(scale, tmp_path, request):
    whole = flat_draws(run(scale, draws=20, warmup=20))
    request.getfixturevalue("large")
    halved = run(scale, draws=20, warmup=20, output=tmp_path)
    with h5py.File(tmp_path / "ensemble.h5") as h5:
        assert h5["draws"].dtype == np.float16
    assert halved.draws_per_chain == 20
    np.testing.assert_allclose(flat_draws(halved), whole, rtol=2**-11 * 1.01, atol=1e-7 * whole.mean())
