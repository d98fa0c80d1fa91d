"""The fused float32 loops and the hand-written derivatives, against float64 and autograd."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import diags_array, identity, kron
from scipy.special import expit, log_expit

from sirf_hmc import Block, DataSet, GradedPrior, ImageGrid, LogQuadraticPrior, ScanGeometry, SPECTProjector
from sirf_hmc.model.effects import Effect, HeadSensitivities, PeakSensitivity, Resolution, ScatterScale, StrayCounts
from sirf_hmc.model.lattice import Lattice
from sirf_hmc.model.multilevel import BroadMoves
from sirf_hmc.sampling.boundaries import Smooth

EPS = float(np.finfo(np.float32).eps)


def test_the_fused_boundary_is_good_to_a_few_roundings():
    q = torch.linspace(-80, 80, 100_001)
    exact, boundary, p = q.double().numpy(), Smooth(torch.full_like(q, 3)), torch.zeros_like(q)
    np.testing.assert_allclose(boundary.position(q), 3 * np.logaddexp(0, exact), rtol=4 * EPS)
    assert boundary.log_jacobian(q) == pytest.approx(log_expit(exact).sum(), rel=EPS)
    boundary.kick(q, p, torch.full_like(q, 2), 0.5, 4.0)
    np.testing.assert_allclose(p, 0.5 * (1 - 2.5 * expit(exact)), atol=4 * EPS)


@pytest.mark.parametrize("wild", [np.nan, np.inf])
def test_a_trajectory_that_blew_up_does_not_come_back_finite(wild):
    assert not Smooth(torch.ones(1)).position(torch.tensor([wild])).isfinite().any()


@settings(max_examples=30, deadline=None)
@given(st.lists(st.integers(1, 40), min_size=1, max_size=3), st.floats(0.2, 1), st.integers(0, 999), st.booleans())
def test_a_prior_on_logs_is_the_same_in_both_precisions(shape, filled, seed, graded):
    rng = np.random.default_rng(seed)
    support = np.asfortranarray(rng.random(shape) < filled)  # as a NIfTI mask comes
    support.flat[0] = True
    grid = ImageGrid(tuple(shape), (2.0, 3.0, 5.0)) if len(shape) == 3 else None
    single = torch.tensor(np.exp(rng.normal(rng.uniform(-20, 20), 2, support.sum())), dtype=torch.float32)
    prior = GradedPrior(0.05, grain=25, quiet=rng.random(support.sum())) if graded else LogQuadraticPrior(0.3)
    ours, exact = (prior.on(Lattice(support, grid, x)) for x in (single, single.double()))
    slack = 8 * EPS * float(single.log().abs().max())
    for x in (single, single.flip(0)):  # the second finds what the first left in the work space
        np.testing.assert_allclose(ours.gradient(x) * x, exact.gradient(x.double()) * x, atol=slack + 4 * EPS)
        assert ours.energy(x) == pytest.approx(exact.energy(x.double()), abs=slack * float(x.log().abs().sum()))


@dataclass(frozen=True)
class Spill(Effect):
    """A user's, which torch differentiates."""

    kind = "spill"

    def block(self):
        return Block(self.kind, 0.1, 0.01)

    def on(self, bins, operator):
        return lambda primary, background, share: (primary * (1 - share), background + share * primary.mean())


def test_each_effects_derivatives_are_the_energys():
    rng, geometry = np.random.default_rng(0), ScanGeometry.circular(6, 8, 10, 4.0, 60.0)
    operator, heads = SPECTProjector(geometry, psf=(5.0, 0)), HeadSensitivities((0, 0, 1, 1, 2, 2), (1.1, 0.8), 0.01)
    effects = [Resolution(5.0, 0.01), ScatterScale(0.1), Spill(), StrayCounts(2, 0.1), heads, PeakSensitivity(1.2, 0.1)]
    data = DataSet(operator, rng.poisson(9, geometry.shape), background=3.0, effects=effects)
    term = data.term(np.ones(operator.image_shape, bool))
    x, starts = torch.tensor(rng.gamma(2, 1, 800), dtype=torch.float32), term.starts()
    found = term.gradients(x, starts, True)
    for name, values in starts.items():
        for step, slope in zip(0.01 * torch.eye(len(values)), found.parameters[name], strict=True):
            above, below = (term.gradients(x, starts | {name: values + way * step}, True).energy for way in (1, -1))
            assert float(slope) == pytest.approx((above - below) / 0.02, rel=0.01, abs=0.02), name
    step = 0.02 * x * torch.tensor(rng.normal(size=800), dtype=torch.float32)
    above, below = (term.gradients(x + way * step, starts, True).energy for way in (1, -1))
    assert float(found.image @ step) == pytest.approx((above - below) / 2, rel=0.01)


def test_broad_moves_speed_up_the_slowest_mode_and_hardly_the_fastest():
    """A free field on a long rod, which its counts hardly hold."""
    shape = (4, 4, 96)
    lines = [diags_array([-np.ones(n - 1), np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n)) for n in shape]
    z, y, x = (line.T @ line for line in lines)
    laplacian = kron(z, identity(384)) + kron(identity(4), kron(y, identity(96))) + kron(identity(16), x)
    held, places = np.full(1536, 1e-3), np.indices(shape).reshape(3, -1)
    broad = BroadMoves(places, np.ones(1536), laplacian.tocsr(), held, 0.6)
    first, second, third = broad.factors()
    moves, curvature = (first @ second @ third).toarray(), laplacian.toarray() + np.diag(held)
    root = np.linalg.cholesky(curvature)
    plain, helped = (np.linalg.eigvalsh(root.T @ (np.eye(1536) / 6 + n * moves @ moves.T) @ root) for n in (0, 1))
    assert helped[0] > 100 * plain[0]
    assert helped[-1] < 2 * plain[-1]
    q, momenta = torch.zeros(1536), torch.tensor(np.random.default_rng(0).normal(size=broad.size), dtype=torch.float32)
    broad.spread(momenta, 0.5, q)
    assert q.numpy() == pytest.approx(0.5 * moves @ momenta.numpy(), abs=1e-5)
    assert broad.gathered(q).numpy() == pytest.approx(q.numpy() @ moves, rel=1e-4, abs=1e-4)
