"""A prior with a sampled hyperparameter, added by this file alone."""

from dataclasses import dataclass

import numpy as np
import pytest

from sirf_hmc import Block, InputError, JointPenalty, MatrixOperator, Prior, resume
from tests.oracles import assert_mean, quadrature
from tests.problems import flat_draws, quiet_sample

GAINS, COUNTS = np.array([[1.0], [0.5]]), np.array([4.0, 1.0])


@dataclass(frozen=True, eq=False)
class Exponential(Prior):
    """Voxels are exponential with a rate that is Gamma(shape, 1)."""

    name = "exponential"
    shape: float = 3.0

    def blocks(self):
        return (Block("rate", 1.0, 0.5, penalty=lambda rate: (rate - (self.shape - 1) * rate.log()).sum()),)

    def on(self, lattice):
        return JointPenalty(lambda x, values: (values["rate"] * x - values["rate"].log()).sum())


@dataclass(frozen=True, eq=False)
class LogRate(Exponential):
    """The same, by the rate's logarithm."""

    def blocks(self):
        return (Block("log rate", 0.0, 0.5, "real", lambda v: (v.exp() - self.shape * v).sum()),)

    def on(self, lattice):
        return JointPenalty(lambda x, values: (values["log rate"].exp() * x - values["log rate"]).sum())


@pytest.mark.parametrize("prior", [Exponential(), LogRate()])
def test_it_matches_quadrature(prior):
    def energy(points):
        x, rate = points.T
        return 1.5 * x - 5 * np.log(x) + rate * x - np.log(rate) + rate - 2 * np.log(rate)

    run = quiet_sample(MatrixOperator(GAINS), COUNTS, prior=prior, chains=2, draws=700)
    rates = run.parameters["rate"] if "rate" in run.parameters else np.exp(run.parameters["log rate"])
    draws = np.column_stack([flat_draws(run), rates.ravel()])
    for power, expected in zip((1, 2), quadrature(energy, 16), strict=True):
        assert_mean(draws**power, expected)
    assert run.converged
    assert not any("prior adds" in warning for warning in run.verdict.warnings)


def test_it_is_named_with_its_parameters_judged_reported_and_resumed(tmp_path):
    options = {"prior": Exponential(2.5), "chains": 2, "warmup": 20, "draws": 10}
    run = quiet_sample(MatrixOperator(GAINS), COUNTS, output=tmp_path, report=True, **options)
    assert run.settings["prior"] == "exponential:shape=2.5"
    assert any('"rate"' in reason for reason in run.reasons)
    assert "What the model allowed for" in (tmp_path / "report.html").read_text()
    with pytest.raises(InputError, match="pass it as prior="):
        resume(tmp_path)
    with pytest.raises(InputError, match="differ"):
        resume(tmp_path, prior=Exponential(3.0))
    longer = resume(tmp_path, prior=Exponential(2.5), draws=15, warn=False, progress=False, report=False)
    unbroken = quiet_sample(MatrixOperator(GAINS), COUNTS, **options | {"draws": 15})
    assert np.array_equal(longer.parameters["rate"], unbroken.parameters["rate"])
