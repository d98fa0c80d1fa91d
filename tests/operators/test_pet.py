"""The PET projector against line integrals that are summed point by point, and its own invariants."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from sirf_hmc import Ensemble, ImageGrid, InputError, PETGeometry, PETProjector, adjoint_error, resume, sample

GRID = ImageGrid((11, 15, 15), (4.0, 9.0, 9.0))


def scanner(**options):
    return PETGeometry.cylindrical(6, 48, 110.0, 8.0, 19, **options)


def integral(image, start, end, points=20_000):
    """From one detector to another, each (z, y, x) in mm; in voxel widths."""
    places = start + (end - start) * ((np.arange(points) + 0.5) / points)[:, None]
    index = np.rint(places / GRID.spacing + (np.array(GRID.shape) - 1) / 2).astype(int)
    inside = ((index >= 0) & (index < GRID.shape)).all(axis=1)
    return image[tuple(index[inside].T)].sum() * np.linalg.norm(end - start) / points / GRID.spacing[2]


def test_a_bin_is_the_line_integral_between_its_two_detectors():
    rng, geometry = np.random.default_rng(0), scanner()
    _, y, x = GRID.offsets()
    image = rng.random(GRID.shape) ** 4 * (np.hypot(y, x) < 50)
    found = PETProjector(geometry, GRID, rays=1).forward(image).numpy()[0]
    pairs = [(n, n + sign * d) for d in range(6) for sign in (1, -1)[: 1 + (d > 0)] for n in range(6)]
    pairs = [(a, b) for a, b in pairs if 0 <= b < 6]
    assert len(pairs) == len(found)
    for sinogram, view, place in rng.integers((len(pairs), 24, 19), size=(150, 3)):
        phi, beta = np.pi * view / 24, np.pi * (place - 9) / 48
        angles = phi - np.pi / 2 + beta, phi + np.pi / 2 - beta
        ends = [
            (8 * (ring - 2.5), 110 * np.sin(a), 110 * np.cos(a))
            for ring, a in zip(pairs[sinogram], angles, strict=True)
        ]
        # A ring is two slices wide, so it has two rays. A direct one lies on a face, and takes half of each side.
        heights = (-2, 2) if pairs[sinogram][0] != pairs[sinogram][1] else (-2.1, -1.9, 1.9, 2.1)
        wanted = np.mean([integral(image, *(np.add(end, (h, 0, 0)) for end in ends)) for h in heights])
        assert found[sinogram, view, place] == pytest.approx(wanted, abs=5e-3)


def test_attenuation_is_that_of_the_chord():
    grid = ImageGrid((1, 101, 101), (8.0, 2.0, 2.0))
    geometry = PETGeometry.cylindrical(1, 96, 150.0, 8.0, 21)
    _, y, x = grid.offsets()
    operator = PETProjector(geometry, grid, 0.096 * (np.hypot(y, x) < 80), factors=0.5, additive=2.0, background=3.0)
    wanted = 0.5 * np.exp(-0.0096 * 2 * np.sqrt(80**2 - geometry.offsets() ** 2))
    np.testing.assert_allclose(operator.factors[0, 0].mean(axis=0), wanted, rtol=0.005)
    np.testing.assert_allclose(operator.background, 2 * operator.factors + 3, rtol=1e-6)


def test_the_filter_acts_on_the_image():
    from scipy.ndimage import gaussian_filter

    image, fwhm = np.random.default_rng(1).random(GRID.shape), np.array([7.0, 12.0, 20.0])
    blurred = gaussian_filter(image, fwhm / 2.35482 / GRID.spacing, mode="constant", truncate=6)
    found, wanted = PETProjector(scanner(), GRID, fwhm=fwhm).forward(image), PETProjector(scanner(), GRID)(blurred)
    torch.testing.assert_close(found, wanted, rtol=1e-4, atol=1e-4)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    span=st.sampled_from([1, 2, 3, 5]),
    mashing=st.sampled_from([1, 2, 3]),
    shape=st.tuples(st.integers(1, 40), st.integers(4, 16), st.integers(4, 16)),
    thin=st.sampled_from([1, 2]),
    offset=st.sampled_from([0.0, 4.0, -1.3]),
    rays=st.integers(1, 4),
    fwhm=st.sampled_from([None, 9.0]),
    square=st.booleans(),
    seed=st.integers(0, 99),
)
def test_supports_subsets_and_the_adjoint_agree(span, mashing, shape, thin, offset, rays, fwhm, square, seed):
    rng, geometry = np.random.default_rng(seed), scanner(span=span, mashing=mashing)
    options = {"rays": rays, "fwhm": fwhm, "square": square, "axial_offset": offset}
    operator = PETProjector(geometry, ImageGrid(shape, (4 / thin, 9, 8)), factors=rng.random(geometry.shape), **options)
    assert adjoint_error(operator) < 1e-5
    support = rng.random(shape) < 0.3
    support[: shape[0] // 3], support[shape[0] // 2, shape[1] // 2, shape[2] // 2] = False, True
    image = rng.random(shape) * support
    whole, plan, x = operator(image).numpy().ravel(), operator.restrict(support), operator.tensor(image[support])
    assert whole.min() >= 0
    found = np.zeros_like(whole)
    for part in plan.subsets(3):
        found[part.bins] += part.forward(x).numpy()
    np.testing.assert_allclose(found, whole, atol=1e-5 * whole.max())
    counts, background = operator.tensor(rng.poisson(2, plan.bins.size)), torch.ones(plan.bins.size)
    expected, gradient = plan.poisson_gradient(x, counts, background)
    slope = np.zeros(whole.size)
    slope[plan.bins] = 1 - counts.numpy() / (whole[plan.bins] + 1)
    wanted = operator.adjoint(slope.reshape(geometry.shape)).numpy()[support]
    np.testing.assert_allclose(expected, whole[plan.bins] + 1, rtol=1e-5)
    np.testing.assert_allclose(gradient, wanted, atol=1e-4 * np.abs(wanted).max())


def test_threads_do_not_change_the_result(monkeypatch):
    monkeypatch.setattr("sirf_hmc.operators.pet.packing.THREADED", 0)
    geometry = PETGeometry.cylindrical(6, 160, 110.0, 8.0, 41, span=3)
    y = np.random.default_rng(0).random(geometry.shape)
    assert torch.equal(*(PETProjector(geometry, GRID, threads=n).adjoint(y) for n in (1, 3)))


def test_a_run_stores_the_projector_and_resumes(tmp_path):
    operator = PETProjector(scanner(span=3), GRID, np.full(GRID.shape, 0.02), fwhm=8, background=0.2)
    _, y, x = GRID.offsets()
    truth = np.broadcast_to(np.hypot(y, x) < 30, GRID.shape)
    counts = np.random.default_rng(0).poisson(operator(truth).numpy() + 0.2)
    options = {"chains": 1, "warmup": 10, "subsets": 2, "warn": False, "progress": False}
    whole = sample(operator, counts, draws=8, **options)
    sample(operator, counts, draws=4, output=tmp_path / "run", report=False, **options)
    assert np.array_equal(resume(tmp_path / "run", draws=8, warn=False).draws[...], whole.draws[...])
    assert torch.equal(Ensemble(tmp_path / "run").operator(truth), operator(truth))
    page = (tmp_path / "run/report.html").read_text()
    assert "built-in PET projector" in page
    assert "This part failed" not in page


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: PETProjector(scanner(), ImageGrid((5, 9, 9), 3.0)), "must divide"),
        (lambda: PETProjector(scanner(), GRID, filters=[[1], [1, 2], [1]]), "symmetric"),
        (lambda: PETProjector(scanner(), GRID, fwhm=-1), "negative"),
        (lambda: PETProjector(scanner(), GRID, factors=np.ones(3)), "shape"),
        (lambda: PETProjector(scanner(), GRID, axial_offset=500)(np.ones(GRID.shape)), "beyond the scanner"),
        (lambda: scanner(mashing=5), "mashed"),
        (lambda: scanner(max_ring_difference=6), "from 0 to 5"),
        (lambda: PETGeometry.cylindrical(2, 16, 100.0, 4.0, 17), "do not fit"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make()
