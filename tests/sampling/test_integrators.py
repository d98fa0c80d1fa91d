import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sirf_hmc.model.layer_motion import Directions
from sirf_hmc.sampling.boundaries import BOUNDARIES, Shaped, Smooth
from sirf_hmc.sampling.integrators import INTEGRATORS, integrate

SCALE = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)


class Bowl:
    def gradient(self, x):
        return x - 0.5 + 0.3 * x.sum()

    def evaluate(self, x):
        return float(((x - 0.5) ** 2).sum() / 2 + 0.15 * x.sum() ** 2), self.gradient(x)


def flow(boundary, name, state, step=0.2, steps=9, temperature=1.0):
    boundary = BOUNDARIES[boundary](SCALE)
    q, p = torch.tensor(state[:3]), torch.tensor(state[3:])
    gradient = Bowl().gradient(boundary.position(q))
    integrate(Bowl(), boundary, INTEGRATORS[name], q, p, gradient, step, steps, temperature)
    return np.concatenate([q, p])


def reversal_error(boundary, name, seed):
    rng, flip = np.random.default_rng(seed), np.repeat([1, -1], 3)
    state = np.concatenate([rng.random(3), -np.abs(rng.normal(size=3)) - 0.5])
    return np.abs(flow(boundary, name, flow(boundary, name, state) * flip) * flip - state).max()


@given(st.sampled_from(["smooth", "reflect"]), st.sampled_from(list(INTEGRATORS)), st.integers(0, 999))
def test_exact_boundaries_are_reversible(boundary, name, seed):
    assert reversal_error(boundary, name, seed) < 1e-10


@pytest.mark.parametrize("boundary", ["project", "clip"])
def test_inexact_boundaries_are_not(boundary):
    assert reversal_error(boundary, "leapfrog", 0) > 1e-3
    assert not BOUNDARIES[boundary].exact


@pytest.mark.parametrize("boundary", ["smooth", "reflect"])
@pytest.mark.parametrize("name", INTEGRATORS)
def test_volume_is_preserved(boundary, name):
    state = np.array([0.3, 0.8, 0.1, -1.0, 0.4, -0.7])
    columns = [(flow(boundary, name, state + h) - flow(boundary, name, state - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    assert abs(np.linalg.det(columns)) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("name", INTEGRATORS)
@pytest.mark.parametrize("temperature", [1.0, 3.0])
def test_energy_error_is_second_order(name, temperature):
    def energy(state):
        x = SCALE * torch.tensor(np.logaddexp(0, state[:3]))
        return Bowl().evaluate(x)[0] / temperature + np.logaddexp(0, -state[:3]).sum() + state[3:] @ state[3:] / 2

    state = np.array([0.3, 0.8, 0.1, -1.0, 0.4, -0.7])
    coarse, fine = (energy(flow("smooth", name, state, 1 / n, n, temperature)) - energy(state) for n in (40, 80))
    assert coarse / fine == pytest.approx(4, rel=0.05)


def test_a_shaped_flow_is_reversible_and_keeps_volume_and_energy():
    """Three coordinates have five momenta."""
    moves = [Directions(torch.tensor([row], dtype=torch.float64)) for row in ([0.3, 0.2, 0.2], [-0.2, 0.1, 0.8])]
    boundary = Shaped(SCALE, 3 * SCALE, torch.tensor([0.5, 1.0, 0.2], dtype=torch.float64), moves)

    def shaped(state, steps=9):
        q, p = torch.tensor(state[:3]), torch.tensor(state[3:])
        gradient = Bowl().gradient(boundary.position(q))
        integrate(Bowl(), boundary, INTEGRATORS["three-stage"], q, p, gradient, 1 / steps, steps)
        return np.concatenate([q, p])

    def energy(state):
        x = 3 * SCALE * torch.tensor(np.logaddexp(0, state[:3]))
        return Bowl().evaluate(x)[0] + np.logaddexp(0, -state[:3]).sum() + state[3:] @ state[3:] / 2

    state, flip = np.random.default_rng(0).normal(size=3 + boundary.momenta), np.repeat([1, -1], [3, 5])
    np.testing.assert_allclose(shaped(shaped(state) * flip) * flip, state, atol=1e-10)
    columns = [(shaped(state + h) - shaped(state - h)) / 2e-6 for h in 1e-6 * np.eye(8)]
    assert np.linalg.det(columns) == pytest.approx(1, abs=1e-6)
    coarse, fine = (energy(shaped(state, n)) - energy(state) for n in (20, 40))
    assert coarse / fine == pytest.approx(4, rel=0.05)


def test_softplus_round_trips_over_many_decades():
    x = torch.logspace(-25, 5, 61)
    boundary = Smooth(torch.ones(61))
    assert torch.allclose(boundary.position(boundary.coordinates(x)), x, rtol=1e-5, atol=0)
