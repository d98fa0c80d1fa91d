"""Shares, volumes and derivatives of a layered image."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from sirf_hmc import DataSet, ImageGrid, MatrixOperator, ScanGeometry, SPECTProjector
from sirf_hmc.model.effects import Resolution, ScatterScale
from sirf_hmc.model.layer_prior import LayeredPrior
from sirf_hmc.model.layered import LayeredPosterior
from sirf_hmc.model.layers import Cells, Layers
from sirf_hmc.model.outlines import Anatomy, Outline, fine_grid
from sirf_hmc.pilot.hot_spots import _cores

GRID = ImageGrid((14, 13, 15), (4.0, 4.4, 4.4))
ALL = np.ones(GRID.shape, bool)


def ball(name, centre, radius, grid=GRID):
    inside = sum((at - middle) ** 2 for at, middle in zip(fine_grid(grid).offsets(), centre, strict=True)) < radius**2
    return Outline.of(name, np.flatnonzero(inside), np.ones(inside.sum()), grid.shape)


def laid(outlines, grid=GRID):
    anatomy, support = Anatomy(outlines, grid), np.ones(grid.shape, bool)
    cells = Cells.around(anatomy, support, np.ones(support.size), np.zeros((len(anatomy.shapes), 3)), 4.0)
    return Layers(anatomy, cells, support)


def volume(outline):
    return outline.patch.values.sum() / 255 / 27


def prior_on(layers):
    size = layers.cells.layer.size
    start = 2.0 + 5 * (layers.cells.layer == 0)
    return LayeredPrior(
        layers.anatomy, layers.cells, start, np.ones(size), np.zeros(size, int), np.arange(layers.count)
    )


@settings(max_examples=25, deadline=None)
@given(shift=st.tuples(*[st.floats(-2.2, 2.2)] * 3), radius=st.floats(5, 15))
def test_a_shift_moves_an_outline_by_that_much_and_keeps_its_volume(shift, radius):
    outline = ball("a", (1, -2, 0), radius)
    layers = laid([outline])
    own = layers.cells.layer == 0
    places = (GRID.affine[:3, :3] @ layers.places[:, own]).T
    still, moved = (layers.placed(np.array([mm], float)).share for mm in ((0, 0, 0), shift))
    assert moved[own].sum() == pytest.approx(volume(outline), rel=0.04)
    travelled = np.average(places, 0, moved[own]) - np.average(places, 0, still[own])
    np.testing.assert_allclose(travelled, shift, atol=0.25)
    np.testing.assert_allclose(np.bincount(layers.cells.voxel, moved), 1, atol=1e-5)


def test_a_growth_adds_the_shell_of_a_sphere():
    layers = laid([ball("a", (0, 0, 0), 14)])
    small, large = (layers.sums(layers.placed(np.zeros((1, 3)), growth).share)[0] for growth in (-1.0, 1.0))
    assert (large - small) * np.prod(GRID.spacing) == pytest.approx(4 / 3 * np.pi * (15**3 - 13**3), rel=0.1)


def test_a_host_holds_its_guest_and_fills_the_room_that_it_leaves():
    liver, tumour, copy = ball("liver", (0, 0, 0), 20), ball("tumour", (0, 3, 2), 8), ball("copy", (0, 0, 0), 20)
    layers = laid([liver, tumour, copy])
    assert layers.anatomy.names == ["tumour", "liver"]
    for shifts in (np.zeros((2, 3)), np.array([[3.0, 0, -2], [0, 0, 0]])):
        volumes = layers.anatomy.members @ layers.sums(layers.placed(shifts).share)[:-1]
        np.testing.assert_allclose(volumes, [volume(liver), volume(tumour), volume(liver)], rtol=0.02)


@given(st.tuples(*[st.floats(-2, 2)] * 3), st.floats(6, 12))
@settings(max_examples=8)
def test_with_part_filled_cells_a_copy_and_a_union_have_no_layer_and_halves_do_not_overlap(centre, radius):
    z, y, x = (at - middle for at, middle in zip(fine_grid(GRID).offsets(), centre, strict=True))
    whole, side = np.clip((radius - np.sqrt(z**2 + y**2 + x**2)) / 1.4 + 0.5, 0, 1), np.clip(x / 1.4 + 1.5, 0, 1)
    parts = {"a": whole * side, "b": whole * (1 - side), "both": whole, "copy": whole * side}
    anatomy = Anatomy([Outline.of(n, np.flatnonzero(v), v[v > 0], GRID.shape) for n, v in parts.items()], GRID)
    assert anatomy.names == ["b", "a"]
    np.testing.assert_array_equal(anatomy.members, [[0, 1], [1, 0], [1, 1], [0, 1]])


def test_the_gradient_is_the_energys():
    layers = laid([ball("host", (0, 0, 0), 18), ball("guest", (0, 4, 2), 8), ball("beside", (0, -17, -15), 7)])
    rng = np.random.default_rng(0)
    matrix = rng.random((60, ALL.size)) * (rng.random((60, ALL.size)) < 0.05) + 1e-3
    operator = MatrixOperator(matrix, GRID.shape, grid=GRID)
    data = DataSet(operator, rng.poisson(200, 60), background=20.0, effects=[ScatterScale(0.1)])
    prior = prior_on(layers)
    prior.smoothness[::3], prior.start[::60] = 0.1, 400  # some cells pass their ceilings
    posterior = LayeredPosterior(data, prior, ALL)
    x = posterior.inside(np.empty(0))
    x *= torch.from_numpy(rng.uniform(0.98, 1.02, len(x)))
    gradient = posterior.evaluate(x)[1]
    np.testing.assert_allclose(posterior.gradient(x), gradient, rtol=1e-6, atol=1e-8)
    for index in [*rng.choice(posterior.size, 15), *range(posterior.size, len(x))]:
        step = torch.zeros_like(x)
        step[index] = 1e-4
        slope = (posterior.evaluate(x + step)[0] - posterior.evaluate(x - step)[0]) / 2e-4
        assert float(gradient[index]) == pytest.approx(slope, rel=0.02, abs=0.02), index


@pytest.mark.parametrize("size", [3.0, 6.0])
def test_the_priors_strength_does_not_depend_on_the_voxel_size(size):
    """A log concentration that rises by g per mm over a volume V costs g² V / (2 × 1.8 mm)."""
    grid = ImageGrid((round(60 / size),) * 3, (size,) * 3)
    operator = MatrixOperator(np.ones((1, np.prod(grid.shape))), grid.shape, grid=grid)
    posterior = LayeredPosterior(DataSet(operator, [9.0]), prior_on(laid([], grid)), np.ones(grid.shape, bool))
    ramp = np.broadcast_to(0.02 * grid.offsets()[2], grid.shape).ravel()
    flat, sloped = (posterior.field.roughness(np.exp(k * ramp), True)[0] for k in (0, 1))
    assert sloped - flat == pytest.approx(0.02**2 * 60**2 * (60 - size) / 3.6, rel=1e-3)


@pytest.mark.parametrize("ratio", [0.9, 1.1])
def test_the_resolution_widens_a_projection_by_its_ratio(ratio):
    geometry, sigma = ScanGeometry.circular(1, 21, 21, 4.0, 150.0), 7.0
    operator, point = SPECTProjector(geometry, psf=(sigma, 0)), np.zeros(geometry.grid.shape, np.float32)
    point[10, 10, 10] = 1
    seen = torch.as_tensor(operator.forward(point)).ravel()
    action = Resolution(sigma, 0.01).on(np.arange(len(seen)), operator)
    ratios = torch.tensor([ratio, 1.0])
    squares = ((torch.arange(21) - 10.0) * 4) ** 2
    stated, changed = (action(seen, seen, r)[0].reshape(21, 21).sum(dim=1) for r in (torch.ones(2), ratios))
    added = (changed @ squares / changed.sum()) - (stated @ squares / stated.sum())
    assert added.item() == pytest.approx((ratio**2 - 1) * sigma**2, rel=0.1)
    by_counts = ((squares - changed @ squares / changed.sum()) / changed.sum()).repeat_interleave(21)
    assert action.back(seen, seen, ratios, by_counts, seen)[2][0] == pytest.approx(2 * ratio * sigma**2, rel=0.15)


def test_hot_spots_that_a_warm_area_joins_are_kept_apart():
    contrast = np.array([1, 3, 40, 100, 40, 5, 5, 5, 12, 20, 12, 3, 1, 2.5, 1])
    links = scipy.sparse.diags_array([np.ones(14)] * 2, offsets=[-1, 1]).tocsr()
    np.testing.assert_array_equal(_cores(links, contrast, 0.25), [0, 0, 1, 1, 1, 0, 0, 0, 2, 2, 2, 0, 0, 3, 0])
