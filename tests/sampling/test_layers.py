"""Chains on a layered image, against importance sampling and by ranks."""

from dataclasses import replace

import numpy as np
import pytest

from sirf_hmc import DataSet, Image, ImageGrid, MatrixOperator, sample
from sirf_hmc.analysis.calibration import uniformity
from sirf_hmc.ensemble.layering import restored_layers
from sirf_hmc.model.effects import ScatterScale
from sirf_hmc.model.layers import Layers
from sirf_hmc.pilot.outline_fit import OutlineFit
from sirf_hmc.workflow import outlining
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
    assert not prior.spots.any()
    cells = prior.cells
    return prior, oracle.Line(cells.layer, cells.voxel, prior.start, prior.smoothness, cells.centres[0, 0])


def columns(ensemble):
    others = ensemble.parameters["outline shift"][..., 0], ensemble.parameters["scatter scale"][..., 0]
    others = [values.ravel() for values in (ensemble.outlines["a"].total, *others)]
    return np.column_stack([ensemble.draws[...].reshape(-1, VOXELS), *others])


def test_the_posterior_matches_importance_sampling():
    ensemble = run(COUNTS, chains=1, warmup=150, draws=2000, target_accept=0.9)
    prior, line = layers_of(ensemble)
    rows, weights = oracle.importance(line, COUNTS)
    assert 1 / (weights @ weights) > 1000
    found, mean = columns(ensemble), weights @ rows
    (response,), (spread,) = prior.responses["scatter scale"], prior.doubts.spreads["scatter scale"]
    share = Layers(prior.anatomy, prior.cells, ensemble.support).placed(prior.cells.centres).share
    spread = np.sqrt(spread**2 + weights @ np.log(rows[:, -1]) ** 2 / 4)
    added = np.eye(len(mean))[VOXELS] * (spread * (share * prior.start * response)[prior.cells.layer == 0].sum()) ** 2
    added[VOXELS] += prior.doubts.by_size[0, 0] ** 2 + ensemble.store.read("inputs/outline_doubts")[-1, 0] ** 2
    added[VOXELS] += ensemble.header["layers"]["profile_doubts"][0] ** 2
    for ours, theirs in ((found, rows), ((found - mean) ** 2, (rows - mean) ** 2 + added)):
        wanted = weights @ theirs
        assert_mean(ours, wanted, np.sqrt(weights**2 @ (theirs - wanted) ** 2))
    assert_mean(ensemble.stats["virial"].ravel(), 1)


def test_the_doubts_of_smoothness_are_what_another_prior_does_to_the_fit():
    counts = 4 * COUNTS
    ensemble = run(counts, chains=1, warmup=0, draws=4)
    prior, line = layers_of(ensemble)
    scale = prior.starts["scatter scale"]
    weaker, stronger = (line.likeliest(counts, scale, np.exp(log))[0] for log in (-0.1, 0.1))
    wanted = 1.5 * (stronger - weaker) / 0.2
    # The product's curvature is Gauss and Newton's, which leaves out the misfit.
    assert np.linalg.norm(ensemble.store.read("inputs/doubts")[-1] - wanted) < 0.2 * np.linalg.norm(wanted)
    depths = Layers(prior.anatomy, prior.cells, ensemble.support).depths()
    # Near a surface the depth is read from a voxel's share, as if that surface were oblique.
    np.testing.assert_allclose(depths, line.depths(), atol=SIZE * (0.5**0.5 - 0.5))
    flat, sloped = (line.likeliest(counts, scale, trend=slope * depths.clip(0))[1] for slope in (0, 0.015))
    assert ensemble.header["layers"]["profile_doubts"] == pytest.approx([sloped - flat], rel=0.2)


def test_truths_from_the_prior_have_uniform_ranks(monkeypatch):
    prior, line = layers_of(run(COUNTS, chains=1, warmup=0, draws=4))
    # The prior must be the one that the truths came from, so the first fit is not made again.
    monkeypatch.setattr(outlining, "fitted", lambda *_: OutlineFit(replace(prior, doubts=None), [], {}))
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
