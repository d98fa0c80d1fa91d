"""Ordered subsets inside a trajectory: reversible, exact, and taken up only where they pay."""

from collections import Counter

import numpy as np
import pytest
import scipy.stats
import torch

from sirf_hmc import DataSet, FlatPrior, InputError, SPECTProjector, StrayCounts, resume
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.sampling.boundaries import Smooth
from sirf_hmc.sampling.integrators import INTEGRATORS, integrate
from sirf_hmc.sampling.subsets import best_count, detour, random_order
from tests.oracles import assert_mean
from tests.problems import flat_draws, matrix_run, quiet_sample, tank


@pytest.fixture(scope="module")
def problem():
    simulation = tank(views=24)
    return SPECTProjector(simulation.geometry, simulation.mu, simulation.psf), simulation.scan().counts, simulation


@pytest.fixture(scope="module")
def posterior(problem):
    operator, counts, simulation = problem
    mask = np.random.default_rng(0).random(counts.shape) > 0.1
    data = DataSet(operator, counts, bin_mask=mask, effects=[StrayCounts(0.1, 0.01)])
    return Posterior(data, FlatPrior(), simulation.truth.data > 0)


def points(posterior, count):
    values = np.random.default_rng(1).uniform(1, 3, (count, len(posterior.quantum)))
    return torch.tensor(values, dtype=torch.float32)


@pytest.mark.parametrize("count", [2, 5])
def test_the_estimates_average_to_the_gradient_and_are_exact_at_the_reference(posterior, count):
    reference, x = points(posterior, 2)
    subsets, close = posterior.subsets(count, reference), {"rtol": 1e-4, "atol": 1e-3}
    estimates, shares = torch.stack([subsets.gradient(n, x) for n in range(count)]), np.eye(count)[1]
    energy, gradient = posterior.evaluate(x)
    torch.testing.assert_close(estimates.mean(dim=0), gradient, **close)
    torch.testing.assert_close(subsets.gradient(1, reference), posterior.gradient(reference), **close)
    torch.testing.assert_close(subsets.evaluate(x)[1], gradient, **close)
    torch.testing.assert_close(subsets.blend(shares, x), estimates[1], **close)
    assert subsets.evaluate(x)[0] == pytest.approx(energy, abs=1e-3)
    assert not torch.allclose(estimates[1], gradient, **close)


def trajectory(posterior, integrator, step, steps, ends=None):
    """A fixed start, and a function that moves it on five subsets. `ends` replaces the end kicks' force."""
    reference, x, p = points(posterior, 3)
    boundary, subsets = Smooth(10 * posterior.quantum), posterior.subsets(5, reference)
    q, p = boundary.coordinates(x), p - 2

    def run(x, first, stride):
        forces = detour(subsets, integrator, steps, x, first, stride)
        forces = forces._replace(first=ends(x), last=ends) if ends else forces
        return integrate(posterior, boundary, integrator, q, p, x, step, steps, 1, forces).x

    return q, p, x, run


@pytest.mark.parametrize("steps", [1, 3, 4])
@pytest.mark.parametrize("integrator", INTEGRATORS.values())
def test_the_reversed_order_retraces_a_trajectory(posterior, integrator, steps):
    q, p, x, run = trajectory(posterior, integrator, 0.02, steps)
    before = torch.stack([q, p])
    end = run(x, 1, 1)
    moved = (torch.stack([q, p]) - before)[:, :-1].norm(dim=1)
    p.neg_()
    run(end, steps * len(integrator.drifts) - 1, -1)
    assert ((torch.stack([q, -p]) - before)[:, :-1].norm(dim=1) < 1e-4 * moved).all()


@pytest.mark.parametrize("integrator", INTEGRATORS.values())
def test_the_end_kicks_take_back_most_of_the_subsets_error(posterior, integrator):
    step, errors = 0.002 * len(integrator.drifts), []
    for ends in (None, posterior.gradient):
        q, p, x, run = trajectory(posterior, integrator, step, 14, ends)
        exact_q, exact_p, boundary = q.clone(), p.clone(), Smooth(10 * posterior.quantum)
        integrate(posterior, boundary, integrator, exact_q, exact_p, posterior.gradient(x), step, 14)
        run(x, 1, 1)
        errors.append(float((q - exact_q)[:-1].norm()))
    assert errors[0] < 0.3 * errors[1]


@pytest.mark.parametrize("count", [2, 4, 5, 7, 10])
def test_an_order_is_as_likely_as_its_reverse_and_visits_every_subset(count):
    rng = np.random.default_rng(0)
    orders = (random_order(rng, count) for _ in range(4000))
    seen = Counter(tuple((first + stride * np.arange(count + 2)) % count) for first, stride in orders)
    for order, times in seen.items():
        assert set(order[:count]) == set(range(count))
        assert abs(times - seen[order[::-1]]) <= 4.5 * np.sqrt(2 * times)


def test_a_chain_on_subsets_has_the_exact_total_and_virial_and_resumes(problem, tmp_path):
    operator, counts, _ = problem
    options = {"support": "auto", "chains": 2, "subsets": 4}
    short = quiet_sample(operator, counts, draws=10, output=tmp_path, **options)
    assert short.summary()["subsets"] == [4, 4]
    run = resume(tmp_path, draws=400, progress=False, report=False)
    assert np.array_equal(run.draws[:, :20], quiet_sample(operator, counts, draws=20, **options).draws[...])
    assert_mean(run.stats["virial"].ravel(), 1)
    totals = flat_draws(run).astype(float) @ operator.adjoint(np.ones(counts.shape)).numpy().ravel()
    exact = scipy.stats.gamma(counts.sum() - run.header["unreachable_counts"] + run.voxels)
    assert_mean(totals, exact.mean())
    assert_mean((totals - exact.mean()) ** 2, exact.var())
    # A subset's gradient counts as a quarter, and the last of a trajectory is whole.
    assert np.allclose(((run.stats["gradients"] - 1) * 4 + 1) % 3, 0)


@pytest.mark.parametrize(
    ("cost", "noise", "wanted"),
    [(8, 0, range(7, 21)), (8, 0.02, range(4, 8)), (8, 10, [1]), (8, np.inf, [1]), (0.1, 0, [1])],
)
def test_the_number_follows_the_measured_gain(cost, noise, wanted):
    potential = type("Potential", (), {"views": 120, "cost": cost})
    count, _ = best_count(potential, lambda n: np.full(3, noise * n**2 if n > 1 else 0), 3, 30, 0.85)
    assert count in wanted


def test_what_cannot_be_split_is_refused():
    with pytest.raises(InputError, match="split into 1 at most"):
        matrix_run(subsets=2)
    with pytest.raises(InputError, match="one replica"):
        matrix_run(subsets=2, replicas=2)
