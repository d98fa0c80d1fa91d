import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sirf_hmc import InputError, ScanGeometry, SPECTProjector, adjoint_error, read_image, read_scan
from sirf_hmc.cli import main


@st.composite
def setups(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    views, rows, bins = draw(st.integers(1, 20)), draw(st.integers(1, 35)), draw(st.integers(2, 13))
    radii = rng.uniform(draw(st.sampled_from([8, 60])), 150, views)
    geometry = ScanGeometry(rng.uniform(0, 360, views), radii, rows, bins, draw(st.sampled_from([2.5, 4, 7])), 4)
    mu = 0.3 * rng.random(geometry.grid.shape) if draw(st.booleans()) else None
    psf = draw(st.sampled_from([None, (1.5, 0.016), (4.0, 0.05)]))
    return SPECTProjector(geometry, mu, psf), rng


@given(setups())
def test_adjoint_is_exact(setup):
    assert adjoint_error(setup[0]) < 1e-5


@given(setups())
def test_support_changes_the_cost_and_not_the_result(setup):
    whole, rng = setup
    support = rng.random(whole.image_shape) < 0.3
    support[: rng.integers(len(support))] = False
    support[-1, 0, 0] = True
    part = SPECTProjector(whole.geometry, whole.mu, whole.psf, support=support)
    x, y = rng.random(whole.image_shape), rng.random(whole.data_shape)
    np.testing.assert_allclose(part.forward(x), whole.forward(x * support), atol=2e-4, rtol=1e-4)
    np.testing.assert_allclose(part.adjoint(y), whole.adjoint(y).numpy() * support, atol=2e-4, rtol=1e-4)


@given(setups())
def test_the_fused_gradient_is_the_poisson_gradient(setup):
    operator, rng = setup
    plan = operator.restrict(operator.support)
    x, counts, background = rng.random(operator.image_shape), *(0.5 + rng.random((2, *operator.data_shape)))
    on_bins = (operator.tensor(values.ravel()[plan.bins]) for values in (counts, background))
    expected, gradient = plan.poisson_gradient(operator.tensor(x.ravel()), *on_bins)
    mean = operator.forward(x).numpy() + background
    np.testing.assert_allclose(expected, mean.ravel()[plan.bins], rtol=1e-5)
    np.testing.assert_allclose(gradient, operator.adjoint(1 - counts / mean).ravel(), atol=1e-4)


@pytest.mark.parametrize("rows", [16, 32, 48, 64, 150])
def test_columns_of_any_length_project_as_their_slices_do(rows, monkeypatch):
    """Each length takes another kernel. With no PSF the slices are independent; with one, their sum is."""
    monkeypatch.setattr("sirf_hmc.operators.spect.plan.LONGEST_PIECE", 64)  # every kernel, on any processor
    rng = np.random.default_rng(rows)
    tall, flat = (ScanGeometry.circular(7, n, 9, 4, 90) for n in (rows, 1))
    x, y = rng.random(tall.grid.shape), rng.random(tall.shape)
    whole = SPECTProjector(tall, 0.3 * x)
    for z in range(0, rows, 5):
        one = SPECTProjector(flat, 0.3 * x[[z]])
        np.testing.assert_allclose(whole.forward(x)[:, [z]], one.forward(x[[z]]), rtol=1e-5)
        np.testing.assert_allclose(whole.adjoint(y)[[z]], one.adjoint(y[:, [z]]), rtol=1e-5)
    x[:7], x[-7:] = 0, 0
    blurred, middle = SPECTProjector(tall, psf=(2, 0.03)), np.zeros((17, 9, 9))
    middle[8] = x.sum(axis=0)
    summed = SPECTProjector(ScanGeometry.circular(7, 17, 9, 4, 90), psf=(2, 0.03)).forward(middle)
    np.testing.assert_allclose(blurred.forward(x).sum(dim=1), summed.sum(dim=1), rtol=1e-4)
    assert adjoint_error(blurred) < 1e-5


@pytest.mark.parametrize("size", [32, 33])
def test_point_source_has_the_stated_position_width_and_attenuation(size):
    angles, radii = np.array([0.0, 90, 200, 315]), np.array([120.0, 150, 135, 170])
    geometry = ScanGeometry(angles, radii, 31, size, 3.0, 3.0)
    offsets = (np.arange(size) - (size - 1) / 2) * 3
    image, (y, x) = np.zeros(geometry.grid.shape), offsets[[12, 19]]
    image[15, 12, 19] = 1
    sin, cos = np.sin(np.radians(angles)), np.cos(np.radians(angles))
    depth, along = x * sin + y * cos, y * sin - x * cos
    counts = SPECTProjector(geometry, psf=(2.0, 0.02)).forward(image).numpy()
    np.testing.assert_allclose(counts.sum(axis=(1, 2)), 1, atol=1e-4)
    np.testing.assert_allclose(counts.sum(axis=1) @ offsets, along, atol=0.15)
    rows = (np.arange(31) - 15) * 3.0
    np.testing.assert_allclose(counts.sum(axis=2) @ rows**2, (2 + 0.02 * (radii - depth)) ** 2, rtol=2e-3)
    disc = np.broadcast_to(np.hypot(offsets[:, None], offsets) < 42, image.shape)
    totals = SPECTProjector(geometry, mu=0.15 * disc).forward(image).sum(dim=(1, 2))
    np.testing.assert_allclose(totals, np.exp(-0.015 * (np.sqrt(42**2 - along**2) - depth)), rtol=0.025)


def test_results_do_not_depend_on_the_threads():
    geometry, rng = ScanGeometry.circular(70, 32, 48, 4, 150), np.random.default_rng(0)
    x, y = rng.random(geometry.grid.shape), rng.random(geometry.shape)
    one, three = (SPECTProjector(geometry, 0.1 * x, (1.5, 0.02), threads=n) for n in (1, 3))
    assert three.restrict(three.support)._workers() == 3
    assert torch.equal(one.forward(x), three.forward(x))
    assert torch.equal(one.adjoint(y), three.adjoint(y))


def test_a_bad_call_does_not_spoil_the_next():
    operator = SPECTProjector(ScanGeometry.circular(5, 7, 9, 4, 90), psf=(3, 0.03))
    x, y = np.ones(operator.image_shape), np.ones(operator.data_shape)
    before = operator.forward(x), operator.adjoint(y)
    operator.forward(x * np.nan), operator.adjoint(y * np.nan)
    assert torch.equal(operator.forward(x), before[0])
    assert torch.equal(operator.adjoint(y), before[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu": np.zeros((2, 3, 4))}, "shape"),
        ({"mu": -np.ones((4, 8, 8))}, "negative"),
        ({"psf": (-1, 0)}, "PSF"),
        ({"support": np.zeros((4, 8, 8))}, "empty"),
    ],
)
def test_bad_models_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        SPECTProjector(ScanGeometry.circular(6, 4, 8, 4, 100), **options)


@pytest.mark.shared
@pytest.mark.parametrize("name", ["geometric", "attenuated", "full", "orbit"])
def test_project_matches_spectub(shared, tmp_path, name):
    folder = shared / "spectub"
    case = json.loads((folder / "cases.json").read_text())["cases"][name]
    model = ["--mu", folder / "mu.hv"] * case["attenuated"] + (["--psf", *case["psf"]] if case["psf"] else [])
    command = ["project", folder / "activity.hv", "--like", folder / f"{name}.hs", *model, "-o", tmp_path / "out.hs"]
    assert main(list(map(str, command))) == 0
    ours, theirs = np.fromfile(tmp_path / "out.s", "<f4"), np.fromfile(folder / f"{name}.s", "<f4")
    assert np.linalg.norm(ours - theirs) / np.linalg.norm(theirs) < (0.025 if case["psf"] else 0.01)
    assert ours.sum() == pytest.approx(theirs.sum(), rel=0.005)
    scan = read_scan(tmp_path / "out.hs")
    assert adjoint_error(SPECTProjector(scan.geometry, read_image(folder / "mu.hv"), case["psf"])) < 1e-5
