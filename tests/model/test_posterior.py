import numpy as np
import pytest
import torch

from sirf_hmc import InputError, LogQuadraticPrior, MatrixOperator
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.model.priors import PRIORS, as_prior
from tests.oracles import small_problem

MATRIX, COUNTS = small_problem(voxels=24)
OPERATOR = MatrixOperator(MATRIX, (2, 3, 4))
SUPPORT = (np.arange(24) % 7 != 3).reshape(2, 3, 4)
RNG = np.random.default_rng(1)
WEIGHTS, PRECISION = RNG.random(40), np.cov(RNG.normal(size=(40, 90)))
A, B = RNG.uniform(1, 9, (2, SUPPORT.sum()))


@pytest.mark.parametrize(
    ("options", "energy"),
    [
        ({}, lambda m: (m - COUNTS * np.log(m)).sum()),
        ({"likelihood": "chi2", "epsilon": 2.0}, lambda m: ((m - COUNTS) ** 2 / (COUNTS + 2)).sum() / 2),
        ({"likelihood": "chi2", "weights": WEIGHTS}, lambda m: WEIGHTS @ (m - COUNTS) ** 2 / 2),
        ({"likelihood": "chi2", "precision": PRECISION}, lambda m: (m - COUNTS) @ PRECISION @ (m - COUNTS) / 2),
        (
            {"likelihood": "chi2", "precision": lambda r: torch.tensor(PRECISION) @ r},
            lambda m: (m - COUNTS) @ PRECISION @ (m - COUNTS) / 2,
        ),
    ],
)
def test_likelihoods_follow_their_formulas(options, energy):
    fit = DataSet(OPERATOR, COUNTS, background=0.7, **options).term(SUPPORT)

    def exact(x):
        return energy(MATRIX[:, SUPPORT.ravel()] @ x + 0.7)

    (first, gradient), (second, _) = fit.evaluate(torch.tensor(A)), fit.evaluate(torch.tensor(B))
    assert first - second == pytest.approx(exact(A) - exact(B))
    assert gradient.numpy() @ B == pytest.approx((exact(A + 1e-6 * B) - exact(A - 1e-6 * B)) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("prior", [*PRIORS, "gamma:3,0.2", "rdp:beta=2,epsilon=0.1", lambda x: (x**3).sum()])
def test_each_priors_gradient_is_that_of_its_energy(prior):
    posterior = Posterior(DataSet(OPERATOR, COUNTS), as_prior(prior), SUPPORT)
    above, below = (posterior.evaluate(torch.tensor(A + h * B))[0] for h in (1e-6, -1e-6))
    assert posterior.gradient(torch.tensor(A)).numpy() @ B == pytest.approx((above - below) / 2e-6, rel=1e-6)
    assert torch.allclose(posterior.gradient(torch.tensor(A)), posterior.evaluate(torch.tensor(A))[1])


def test_log_quadratic_prior_follows_its_formula():
    image = RNG.uniform(1, 9, (3, 4, 5))
    logs = np.log(image)
    pairs = sum((np.diff(logs, axis=axis) ** 2).sum() for axis in range(3))
    assert LogQuadraticPrior(0.4).evaluate(image)[0] == pytest.approx(logs.sum() - logs.mean() + 0.2 * pairs)


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_reads_back_from_its_text(name):
    assert vars(as_prior(str(as_prior(name)))) == vars(as_prior(name))


@pytest.mark.parametrize("text", ["tv", "gamma:shape=0", "gamma:size=2", "quadratic:x", "log-cosh:-1", "gamma:nan"])
def test_bad_priors_are_refused(text):
    with pytest.raises(InputError, match="prior"):
        as_prior(text)


def test_unreachable_counts_are_reported_and_stay_finite():
    matrix = np.vstack([MATRIX, np.zeros((3, 24))])
    fit = DataSet(MatrixOperator(matrix, (2, 3, 4)), [*COUNTS, 5, 0, 2]).term(SUPPORT)
    assert (fit.unreachable_counts, fit.unreachable_bins) == (7, 2)
    energy, gradient = fit.evaluate(torch.tensor(A))
    expected = DataSet(OPERATOR, COUNTS).term(SUPPORT).evaluate(torch.tensor(A))
    assert energy == pytest.approx(expected[0])
    assert torch.allclose(gradient, expected[1])


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (-COUNTS, {}, "negative"),
        (COUNTS * np.nan, {}, "not finite"),
        (COUNTS[:-1], {}, "shape is 39 but the model needs 40"),
        (COUNTS * 0, {}, "empty"),
        (COUNTS, {"background": -1}, "background"),
        (COUNTS, {"weights": WEIGHTS}, "chi2"),
        (COUNTS, {"likelihood": "chi2", "precision": np.triu(PRECISION)}, "symmetric"),
    ],
)
def test_bad_data_are_refused(counts, options, message):
    with pytest.raises(InputError, match=message):
        DataSet(OPERATOR, counts, **options)


def test_fractional_counts_get_a_note():
    assert "not whole numbers" in DataSet(OPERATOR, COUNTS + 0.3).notes[0]
    assert not DataSet(OPERATOR, COUNTS).notes
