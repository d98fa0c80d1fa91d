from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from sirf_hmc import AdaptivePrior, GradedPrior, ImageGrid, LogQuadraticPrior, resume
from sirf_hmc.model.lattice import Lattice
from sirf_hmc.model.peaks import peakedness, quietness
from sirf_hmc.simulation.phantoms import Ellipsoid
from tests.problems import matrix_run, quiet_sample, tank


def blurred_ball(diameter, voxel):
    grid = ImageGrid((round(160 / voxel) | 1,) * 3, voxel)
    ball = Ellipsoid.ball((0, 0, 0), diameter / 2).on(grid)
    return grid, ball, ndimage.gaussian_filter(1 + 20.0 * ball, 3 / voxel)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_follows_its_formula(dtype):
    rng, shape = np.random.default_rng(0), (3, 4, 5)
    peaks, images = rng.random(shape), torch.tensor(rng.uniform(1, 9, (2, *shape)), dtype=dtype)
    lattice = Lattice(np.ones(shape, bool), ImageGrid(shape, (4.0, 2.0, 2.0)), images)
    penalty = replace(AdaptivePrior(0.4, 2.5), peaks=peaks.ravel()).on(lattice)

    def formula(image):
        logs = image.double().log()
        off = logs - 2.5 * torch.tensor(peaks)
        pairs = sum(weight * (off.diff(dim=axis) ** 2).sum() for axis, weight in enumerate((0.25, 1, 1)))
        return logs.sum() - logs.mean() + 0.2 * pairs

    first, second = (penalty.energy(image.ravel()) for image in images)
    assert first - second == pytest.approx(float(formula(images[0]) - formula(images[1])), abs=1e-4)
    expected = torch.autograd.functional.jacobian(formula, images[0])
    np.testing.assert_allclose(penalty.gradient(images[0].ravel()), expected.ravel(), atol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_graded_prior_follows_its_formula(dtype):
    rng, shape = np.random.default_rng(0), (3, 4, 5)
    (peaks, quiet), images = rng.random((2, *shape)), torch.tensor(rng.uniform(1, 9, (2, *shape)), dtype=dtype)
    lattice = Lattice(np.ones(shape, bool), ImageGrid(shape, (4.0, 2.0, 2.0)), images)
    penalty = GradedPrior(0.1, 2.5, 5.0, peaks=peaks.ravel(), quiet=quiet.ravel()).on(lattice)
    beta = torch.tensor(0.1 ** (1 - quiet) * (16 / 2**2 / 5) ** quiet)

    def formula(image):
        logs = image.double().log()
        off, energy = logs - 2.5 * torch.tensor(peaks) + 0.75 / (4.5 * beta), logs.sum() - logs.mean()
        for axis, weight in enumerate((0.25, 1, 1)):
            pairs = beta.unfold(axis, 2, 1).prod(dim=-1).sqrt()
            energy = energy + weight / 2 * (pairs * off.diff(dim=axis) ** 2).sum()
        return energy

    first, second = (penalty.energy(image.ravel()) for image in images)
    assert first - second == pytest.approx(float(formula(images[0]) - formula(images[1])), abs=1e-4)
    expected = torch.autograd.functional.jacobian(formula, images[0])
    np.testing.assert_allclose(penalty.gradient(images[0].ravel()), expected.ravel(), atol=1e-5)


@pytest.mark.parametrize("spacing", [(2.0, 2.0, 2.0), (4.8, 4.8, 4.8), (3.0, 4.0, 5.0)])
def test_in_quiet_tissue_a_slope_costs_its_integral_at_any_voxel_size(spacing):
    grid = ImageGrid((5, 6, 40), spacing)
    logs = np.broadcast_to(0.03 * grid.offsets()[2], grid.shape)  # they sum to zero
    energy = GradedPrior(grain=10, quiet=np.ones(logs.size)).evaluate(np.exp(logs), grid)[0]
    assert energy == pytest.approx(0.03**2 * 5 * 6 * 39 * np.prod(spacing) / (2 * 10), rel=1e-6)


@pytest.mark.parametrize("voxel", [2.0, 4.8])
@pytest.mark.parametrize("diameter", [16, 80])
def test_tissue_is_quiet_only_away_from_edges_at_any_voxel_size(diameter, voxel):
    grid, ball, image = blurred_ball(diameter, voxel)
    quiet = quietness(image.ravel(), np.ones(grid.shape, bool), grid).reshape(grid.shape)
    outside, inside = (ndimage.distance_transform_edt(side, voxel) for side in (~ball, ball))
    assert quiet[~ball & (outside < 6)].max() < 0.2
    assert quiet[np.maximum(outside, inside) > 28].min() > 0.95
    assert (quiet[ball].max() < 0.3) == (diameter == 16)


@pytest.mark.parametrize("voxel", [2.0, 4.8])
@pytest.mark.parametrize(("diameter", "highest"), [(16, 1), (80, 0)])
def test_a_lesion_is_a_peak_and_an_organ_is_none_at_any_voxel_size(diameter, highest, voxel):
    grid, ball, image = blurred_ball(diameter, voxel)
    peaks = peakedness(image.ravel(), np.ones(grid.shape, bool), grid).reshape(grid.shape)
    assert peaks.max() == pytest.approx(highest, abs=0.05)
    assert not peaks[ndimage.distance_transform_edt(~ball, voxel) > 5].any()


@settings(max_examples=25, deadline=None)
@given(st.floats(0.1, 1), st.sampled_from([0, 1e-20, 1, 1e20]), st.integers(0, 999))
def test_the_supports_edge_is_no_peak_and_units_play_no_part(filled, unit, seed):
    rng, grid = np.random.default_rng(seed), ImageGrid((6, 7, 8), 5.0)
    support = rng.random(grid.shape) < filled
    support.flat[100] = True
    assert not peakedness(np.full(support.sum(), unit), support, grid).any()
    np.testing.assert_allclose(quietness(np.full(support.sum(), unit), support, grid), 1)
    image = rng.lognormal(0, 2, support.sum())
    for rule in (peakedness, quietness):
        np.testing.assert_allclose(rule(image * (unit or 1), support, grid), rule(image, support, grid), 0, 1e-9)


@pytest.mark.parametrize(
    ("prior", "recorded", "lesser", "same"),
    [
        ("adaptive", "adaptive:beta=0.08,lift=3.0", "log-quadratic", "adaptive:lift=0"),
        (None, "graded:beta=0.08,lift=3.0,grain=10.0", "adaptive", None),
    ],
)
def test_a_run_resumes_under_the_prior_that_it_adapted(tmp_path, prior, recorded, lesser, same):
    study = tank(12.0)
    problem, options = (study.operator(), study.scan()), {"chains": 1, "warmup": 10, "support": "auto"}
    run = quiet_sample(*problem, prior=prior, draws=12, **options)
    assert run.settings["prior"] == recorded
    quiet_sample(*problem, prior=prior, draws=8, output=tmp_path, **options)
    resumed = resume(tmp_path, draws=12, progress=False, warn=False, report=False)
    np.testing.assert_array_equal(resumed.draws[...], run.draws[...])
    named = quiet_sample(*problem, prior=lesser, draws=12, **options)
    assert not np.array_equal(named.draws[...], run.draws[...])
    if same:
        level = quiet_sample(*problem, prior=same, draws=12, **options)
        np.testing.assert_array_equal(named.draws[...], level.draws[...])


def test_with_no_grid_a_run_says_that_it_is_log_quadratic():
    assert matrix_run(prior=None).settings["prior"] == str(LogQuadraticPrior())
