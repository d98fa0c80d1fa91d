"""The sampler's draws against answers that share no code with it."""

import numpy as np
import pytest
import scipy.stats

from sirf_hmc import ImageGrid, MatrixOperator, SPECTProjector
from tests.oracles import assert_mean, batch_error, gibbs, metropolis, quadrature, small_problem
from tests.problems import flat_draws, quiet_sample, tank

PAIR, PAIR_COUNTS = np.array([[1.0, 0.6], [0.3, 1.0], [0.8, 0.9]]), np.array([2.0, 7.0, 4.0])
ENERGIES = {
    "poisson": lambda m: (m - PAIR_COUNTS * np.log(m)).sum(axis=1),
    "chi2": lambda m: ((m - PAIR_COUNTS) ** 2 / (PAIR_COUNTS + 1)).sum(axis=1) / 2,
}
RUN = {"chains": 2, "warmup": 150, "draws": 1500}


def check_pair(energy, **options):
    draws = flat_draws(quiet_sample(MatrixOperator(PAIR), PAIR_COUNTS, background=0.4, **RUN | options))
    first, second = quadrature(energy, 30)
    assert_mean(draws, first)
    assert_mean(draws**2, second)


@pytest.mark.parametrize("replicas", [1, 3])
@pytest.mark.parametrize("boundary", ["smooth", "reflect"])
@pytest.mark.parametrize("likelihood", ENERGIES)
def test_two_voxels_match_quadrature(likelihood, boundary, replicas):
    options = {"likelihood": likelihood, "boundary": boundary, "replicas": replicas}
    check_pair(lambda x: ENERGIES[likelihood](x @ PAIR.T + 0.4), **options, draws=1500 if replicas == 1 else 700)


def test_kept_momentum_is_exact_even_when_most_moves_are_rejected():
    options = {"persistence": 0.95, "target_accept": 0.5, "integrator": "leapfrog", "steps": 1, "draws": 6000}
    check_pair(lambda x: ENERGIES["poisson"](x @ PAIR.T + 0.4), **options)


def test_log_quadratic_prior_matches_quadrature():
    def energy(x):
        logs = np.log(x)
        return ENERGIES["poisson"](x @ PAIR.T + 0.4) + logs.sum(axis=1) / 2 + (logs[:, 0] - logs[:, 1]) ** 2

    check_pair(energy, prior="log-quadratic:2")


def test_default_prior_matches_a_random_walk_on_unequal_axes_and_separate_pieces():
    support = np.zeros((2, 2, 4), bool)
    support[:, :, :2] = support[:, 0, 3] = True
    support[1, 1, 0] = False
    places, spacing, beta = np.argwhere(support), np.array([6.0, 3.0, 2.0]), 1.5
    rng = np.random.default_rng(3)
    matrix = rng.random((6, len(places))) * (rng.random((6, len(places))) < 0.6) + 0.05
    counts = rng.poisson(matrix @ np.full(len(places), 3.0))
    pairs = [(i, j) for i in range(len(places)) for j in range(i) if np.abs(places[i] - places[j]).sum() == 1]
    first, second = np.array(pairs).T
    weights = beta * (spacing.min() / (np.abs(places[first] - places[second]) @ spacing)) ** 2
    power = np.where(places[:, 2] == 3, 1 - 1 / 2, 1 - 1 / 7)

    def energy(x):
        m, logs = x @ matrix.T, np.log(x)
        return (
            (m - counts * np.log(m)).sum(axis=1) + logs @ power + (logs[:, first] - logs[:, second]) ** 2 @ weights / 2
        )

    whole = np.zeros((6, support.size))
    whole[:, support.ravel()] = matrix
    operator = MatrixOperator(whole, support.shape, grid=ImageGrid(support.shape, tuple(spacing)))
    run = quiet_sample(operator, counts, prior=f"log-quadratic:{beta}", support=support, **RUN)
    ours, theirs = np.log(flat_draws(run)[:, support.ravel()]), np.log(metropolis(energy, len(places)))
    for statistic in (lambda v: v, lambda v: (v[:, first] - v[:, second]) ** 2):
        assert_mean(statistic(ours), statistic(theirs).mean(axis=0), batch_error(statistic(theirs)))


def test_a_users_prior_matches_quadrature():
    check_pair(lambda x: ENERGIES["poisson"](x @ PAIR.T + 0.4) + (x**2).sum(axis=1) / 8, prior=lambda x: x @ x / 8)


@pytest.mark.parametrize(
    ("options", "oracle"),
    [
        ({}, {}),
        ({"boundary": "reflect"}, {}),
        ({"prior": "gamma:0.5,0.1", "background": 1.5}, {"shape": 0.5, "rate": 0.1, "background": 1.5}),
    ],
)
def test_twelve_voxels_match_gibbs(options, oracle):
    matrix, counts = small_problem()
    draws = flat_draws(quiet_sample(MatrixOperator(matrix), counts, **RUN | {"draws": 700} | options))
    reference = gibbs(matrix, counts, 15000, **oracle)
    for power in (1, 2):
        assert_mean(draws**power, (reference**power).mean(axis=0), batch_error(reference**power))


@pytest.mark.parametrize("likelihood", ["poisson", "chi2"])
def test_spect_posterior_has_the_exact_virial_and_total(likelihood):
    simulation = tank()
    operator, counts = SPECTProjector(simulation.geometry, simulation.mu, simulation.psf), simulation.scan().counts
    ensemble = quiet_sample(operator, counts, likelihood=likelihood, support="auto", chains=2, warmup=100, draws=400)
    assert ensemble.converged
    assert_mean(ensemble.stats["virial"].ravel(), 1)
    if likelihood == "poisson":
        totals = flat_draws(ensemble).astype(float) @ operator.adjoint(np.ones(counts.shape)).numpy().ravel()
        exact = scipy.stats.gamma(counts.sum() - ensemble.header["unreachable_counts"] + ensemble.voxels)
        assert_mean(totals, exact.mean())
        assert_mean((totals - exact.mean()) ** 2, exact.var())


def test_voxels_of_very_different_sizes_need_no_tuning():
    counts = np.array([0, 3, 100, 1e6, 0, 1e4, 1, 30])
    gains = np.array([1e-6, 1, 1e5, 1, 1e4, 1e-3, 50, 1])
    ensemble = quiet_sample(MatrixOperator(np.diag(gains)), counts, chains=2, draws=600)
    scores = (flat_draws(ensemble) * gains - counts - 1) / np.sqrt(counts + 1)
    assert_mean(scores, 0)
    assert_mean(scores**2, 1)
