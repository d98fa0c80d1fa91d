"""Chains on a layered image, against importance sampling and by ranks."""

import numpy as np
import pytest

from sirf_hmc import DataSet, Image, ImageGrid, MatrixOperator, sample
from sirf_hmc.analysis.calibration import uniformity
from sirf_hmc.ensemble.layering import restored_layers
from sirf_hmc.model.effects import ScatterScale
from sirf_hmc.model.layers import Layers
from tests.oracles import assert_mean
from tests.sampling import layered_oracle as oracle
from tests.sampling.layered_oracle import SIZE, VOXELS

GRID = ImageGrid((1, 1, VOXELS), (SIZE,) * 3)
COUNTS = np.array([2, 1, 3, 2, 2, 4, 5, 7, 6, 8, 4, 3, 3, 1, 2, 2.0])


def run(counts, **options):
    cells = (np.arange(3 * VOXELS) + 0.5) / 3
    drawn = np.broadcast_to((cells > oracle.LOW) & (cells < oracle.HIGH), (3, 3, cells.size))
    outline = Image(drawn.astype(np.float32), ImageGrid(drawn.shape, (SIZE / 3,) * 3))
    operator = MatrixOperator(oracle.blur_matrix(), GRID.shape, grid=GRID)
    data = DataSet(operator, counts, background=oracle.BACKGROUND, effects=[ScatterScale(0.2)])
    return sample(data, outlines={"a": outline}, support="all", progress=False, warn=False, workers=1, **options)


def layers_of(ensemble):
    prior = restored_layers(ensemble.store, ensemble.header, GRID.shape, GRID)
    assert prior.moving.size
    assert len(prior.ridges) == 1
    assert not prior.spots.any()
    cells = prior.cells
    return prior, oracle.Line(cells.layer, cells.voxel, prior.start, prior.smoothness, cells.centres[0, 0])


def columns(ensemble, whole=True):
    draws, own = ensemble.draws if whole else ensemble.conditional, ensemble.amounts(ensemble.regions)["a"]
    total = own.total if whole else own.given(()).total
    others = ensemble.parameters["outline shift"][..., 0], ensemble.parameters["scatter scale"][..., 0]
    others = [values.ravel() for values in (total, *others)]
    return np.column_stack([draws[...].reshape(-1, VOXELS), *others])


def test_the_posterior_matches_importance_sampling():
    ensemble = run(COUNTS, chains=1, warmup=150, draws=2000, target_accept=0.9)
    prior, line = layers_of(ensemble)
    rows, weights = oracle.importance(line, COUNTS)
    assert 1 / (weights @ weights) > 1000
    found, mean = columns(ensemble, whole=False), weights @ rows
    for ours, theirs in ((found, rows), ((found - mean) ** 2, (rows - mean) ** 2)):
        wanted = weights @ theirs
        assert_mean(ours, wanted, np.sqrt(weights**2 @ (theirs - wanted) ** 2))
    assert_mean(ensemble.stats["virial"].ravel(), 1)


def test_the_responses_to_smoothness_are_what_another_prior_does_to_the_fit():
    counts = 4 * COUNTS
    ensemble = run(counts, chains=1, warmup=0, draws=4)
    prior, line = layers_of(ensemble)
    scale = prior.starts["scatter scale"]
    weaker, stronger = (line.likeliest(counts, scale, np.exp(log))[0] for log in (-0.1, 0.1))
    wanted = 1.5 * (stronger - weaker) / 0.2
    # The product's curvature is Gauss and Newton's, which leaves out the misfit.
    found, (image, total) = ensemble.store.constants("systematics"), line.likeliest(counts, scale)
    assert list(ensemble.cut) == ["prior's strength", "size (a)", "profile (a)"]
    assert np.linalg.norm(found["shared"][0] * image - wanted) < 0.2 * np.linalg.norm(wanted)
    depths = Layers(prior.anatomy, prior.cells, ensemble.support).depths()
    # Near a surface the depth is read from a voxel's share, as if that surface were oblique.
    np.testing.assert_allclose(depths, line.depths(), atol=SIZE * (0.5**0.5 - 0.5))
    flat, sloped = (line.likeliest(counts, scale, trend=slope * depths.clip(0))[1] for slope in (0, 0.015))
    assert found["layers"][2, 0, 0] * total == pytest.approx(sloped - flat, rel=0.2)


@pytest.mark.study
def test_truths_from_the_prior_have_uniform_ranks():
    """Each scan is sampled as a user's is: with its own pilot reconstruction, and with every cut parameter."""
    _, line = layers_of(run(COUNTS, chains=1, warmup=0, draws=4))
    rng = np.random.default_rng(0)
    images, *others = line.prior_draws(rng, 1000)
    truths, scans = np.column_stack([images, *others]), rng.poisson(oracle.expected(images, others[-1]))
    # A choice that looks only at the counts leaves the ranks uniform.
    chosen = np.flatnonzero((scans.sum(axis=1) > 25) & (scans.sum(axis=1) < 200))[:40]
    draws = np.array([columns(run(scans[n], chains=1, warmup=30, draws=38, seed=int(n)))[::2] for n in chosen])
    # These four are nearly independent of each other: the two ends, the outline's total, and the scale.
    picked = [0, VOXELS - 1, VOXELS, VOXELS + 2]

    def rank_p(values):
        return uniformity((values < truths[chosen, None]).sum(axis=1)[:, picked].ravel())

    assert rank_p(draws) > 0.005
    centres = draws.mean(axis=1, keepdims=True)
    assert rank_p(centres + 0.6 * (draws - centres)) < 0.005
    assert uniformity((draws[..., -2] < truths[chosen, -2:-1]).sum(axis=1)) > 0.005
