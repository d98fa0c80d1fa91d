"""Time of flight, Joseph's method and lists of events, against integrals that are summed point by point."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates
from scipy.special import erf

from sirf_hmc import (
    DataSet,
    Ensemble,
    ImageGrid,
    InputError,
    ListMode,
    PETGeometry,
    PETProjector,
    adjoint_error,
    resume,
    sample,
)
from sirf_hmc.model.effects import Resolution

GRID = ImageGrid((11, 21, 21), (4.0, 6.0, 6.0))
TIMING = {"timing_bins": 5, "timing_width": 200.0, "timing_resolution": 250.0}
HALF_C = 0.149896229  # mm a ps


def scanner(**options):
    return PETGeometry.cylindrical(6, 48, 110.0, 8.0, 19, **options)


def window(along, timing):
    low, width = (timing - 2.5) * 200 * HALF_C, 250 * HALF_C / 2.354820 * np.sqrt(2)
    return (erf((low + 200 * HALF_C - along) / width) - erf((low - along) / width)) / 2


def lines(count):
    """Random bins, with their two detectors as (z, y, x), from the one that the first timing bin is nearer."""
    pairs = [(n, n + sign * d) for d in range(6) for sign in (1, -1)[: 1 + (d > 0)] for n in range(6)]
    pairs = [(a, b) for a, b in pairs if 0 <= b < 6]
    for sinogram, view, place in np.random.default_rng(0).integers((len(pairs), 24, 19), size=(count, 3)):
        phi, beta = np.pi * view / 24, np.pi * (place - 9) / 48
        turns = zip(pairs[sinogram], (phi - np.pi / 2 + beta, phi + np.pi / 2 - beta), strict=True)
        ends = [np.array([8 * (ring - 2.5), 110 * np.sin(a), 110 * np.cos(a)]) for ring, a in turns]
        yield (sinogram, view, place), *(ends if ends[0][1] * np.cos(phi) > ends[0][2] * np.sin(phi) else ends[::-1])


def phantom():
    _, y, x = GRID.offsets()
    return np.random.default_rng(0).random(GRID.shape) ** 4 * (np.hypot(y, x) < 50)


def test_josephs_method_interpolates_in_each_plane_and_weights_by_the_time_of_flight():
    image = phantom()
    found = PETProjector(scanner(**TIMING), GRID, rays=1, tracing="joseph").forward(image).numpy()
    for at, start, end in lines(150):
        step = end - start
        axis = 1 + (abs(step[2]) > abs(step[1]) * (1 + 1e-9))
        if np.isclose(abs(step[1]), abs(step[2])):
            continue
        parts = (6.0 * np.arange(-10, 11) - start[axis]) / step[axis]
        places = (start + parts[:, None] * step) / GRID.spacing + (np.array(GRID.shape) - 1) / 2
        values = (
            map_coordinates(image, places.T, order=1, mode="grid-constant") * np.linalg.norm(step) / abs(step[axis])
        )
        wanted = [values @ window((parts - 0.5) * np.linalg.norm(step), timing) for timing in range(5)]
        np.testing.assert_allclose(found[(slice(None), *at)], wanted, atol=1.5e-3 * values.sum() + 1e-6)


def test_siddons_method_weights_each_voxel_by_the_time_of_flight_of_its_centre():
    image, parts = phantom(), (np.arange(20_000) + 0.5) / 20_000
    found = PETProjector(scanner(**TIMING), GRID, rays=1).forward(image).numpy()
    for at, start, end in lines(60):
        length, wanted = np.linalg.norm(end - start), []
        for height in (-2, 2) if start[0] != end[0] else (-2.1, -1.9, 1.9, 2.1):
            places = start + (height, 0, 0) + parts[:, None] * (end - start)
            index = np.rint(places / GRID.spacing + (np.array(GRID.shape) - 1) / 2).astype(int)
            index = index[((index >= 0) & (index < GRID.shape)).all(axis=1)]
            centres = (index - (np.array(GRID.shape) - 1) / 2) * GRID.spacing
            along = (centres - (start + end) / 2) @ (end - start) / length
            wanted.append([image[tuple(index.T)] @ window(along, t) * length / parts.size / 6 for t in range(5)])
        wanted = np.mean(wanted, axis=0)
        np.testing.assert_allclose(found[(slice(None), *at)], wanted, atol=5e-3 * (1 + wanted.sum()))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    span=st.sampled_from([1, 2, 3, 5]),
    shape=st.tuples(st.integers(2, 40), st.integers(5, 16), st.integers(5, 16)),
    thin=st.sampled_from([1, 2, 4]),
    offset=st.sampled_from([0.0, 4.0, -1.3]),
    rays=st.integers(1, 3),
    fwhm=st.sampled_from([None, 9.0]),
    tracing=st.sampled_from(["siddon", "joseph"]),
    timed=st.booleans(),
    events=st.sampled_from([200, 20_000]),
    seed=st.integers(0, 99),
)
def test_sinograms_and_their_events_have_one_likelihood(
    span, shape, thin, offset, rays, fwhm, tracing, timed, events, seed
):
    rng, geometry = np.random.default_rng(seed), scanner(span=span, **TIMING if timed else {})
    options = {"rays": rays, "fwhm": fwhm, "axial_offset": offset, "tracing": tracing}
    options |= {"factors": rng.random(geometry.lines), "background": 0.1 + rng.random(geometry.lines)}
    operator = PETProjector(geometry, ImageGrid(shape, (4 / thin, 9, 8)), **options)
    assert adjoint_error(operator) < 1e-5
    support = rng.random(shape) < 0.3
    support[: shape[0] // 3], support[shape[0] // 2, shape[1] // 2, shape[2] // 2] = False, True
    indices = tuple(rng.integers(geometry.shape, size=(events, 4)).T)
    counts = np.zeros(geometry.shape)
    np.add.at(counts, indices, 1)
    images = rng.random((2, *shape)) * support
    expected = operator(images).numpy().astype(float) + operator.background
    energies = (expected - counts * np.log(expected)).sum(axis=(1, 2, 3, 4))
    wanted = operator.adjoint(1 - counts / expected[0]).numpy()[support]
    for data in (DataSet(operator, counts), DataSet(operator, ListMode(*indices))):
        whole = data.term(support)
        for terms in ([whole], whole.subsets(3)):
            first, second = ([term.evaluate(operator.tensor(image[support])) for term in terms] for image in images)
            change = sum(a[0] - b[0] for a, b in zip(first, second, strict=True))
            assert change == pytest.approx(energies[0] - energies[1], abs=1e-5 * np.abs(expected).sum())
            np.testing.assert_allclose(sum(part[1] for part in first), wanted, atol=1e-4 * whole.sensitivity.max())
    binned = data.binned()
    assert binned.counts.sum() == events
    found = binned.operator(images[0]).numpy() + binned.background
    np.testing.assert_allclose(found.sum(axis=(0, 1)), expected[0].sum(axis=(0, 1)), rtol=1e-4)


def scan(background=0.02):
    _, y, x = GRID.offsets()
    body = np.broadcast_to(np.hypot(y, x) < 40, GRID.shape)
    operator = PETProjector(scanner(span=3, **TIMING), GRID, 0.096 * body, fwhm=8, background=background)
    return operator, body, np.random.default_rng(0).poisson(operator(body).numpy() + operator.background)


def test_a_run_on_events_has_the_sinograms_errors_and_a_report_and_resumes(tmp_path):
    operator, body, counts = scan(
        0.02 + 0.2 * np.hanning(19) * np.hanning(7)[1:-1, None, None, None] * np.ones((27, 24, 1))
    )
    events = ListMode(*np.repeat(np.nonzero(counts), counts[counts > 0], axis=1))
    options = {"prior": "graded", "chains": 1, "warmup": 10, "steps": 2, "warn": False, "progress": False}
    binned, whole = (sample(operator, data, draws=12, **options) for data in (counts, events))
    assert list(whole.cut) == list(binned.cut) == ["amount of scatter", "amount of randoms"]
    np.testing.assert_allclose(whole.pilot, binned.pilot, atol=1e-3)
    # More background leaves less for the image, by about its share of the counts.
    changes = [
        run.store.read("inputs/systematics/shared") @ (run.pilot[run.support] * run.store.read("inputs/sensitivity"))
        for run in (binned, whole)
    ]
    np.testing.assert_allclose(*changes, rtol=0.15)
    assert -0.2 < changes[0][0] / (operator.background - 0.02).sum() < -0.05
    sample(operator, events, draws=4, output=tmp_path / "run", report=False, **options)
    assert np.array_equal(resume(tmp_path / "run", draws=12, warn=False).draws[...], whole.draws[...])
    assert torch.equal(Ensemble(tmp_path / "run").operator(body), whole.operator(body))
    page = (tmp_path / "run/report.html").read_text()
    assert "on a list of events" in page
    assert "This part failed" not in page


def test_a_wider_resolution_changes_events_as_it_does_sinograms():
    operator, counts = PETProjector(scanner(span=3), GRID, fwhm=8), np.ones(scanner(span=3).shape)
    z, y, x = GRID.offsets()
    image, support = np.exp(-(4 * z**2 + y**2 + x**2) / 600), np.ones(GRID.shape, bool)
    events, effects = ListMode(*np.nonzero(counts)), [Resolution(3.4, 0.01, "cut")]
    changes = []
    for data in (DataSet(operator, counts, effects=effects), DataSet(operator, events, effects=effects)):
        term, own = data.term(support), operator.tensor(image.ravel())
        change = term.expected(own, {"resolution": torch.full((2,), 1.1)}) - term.expected(own)
        changes.append(np.zeros(counts.size))
        changes[-1][getattr(data.operator, "bins", np.arange(counts.size))[term.projector.bins]] = change
    dense, listed = (change.reshape(counts.shape)[0, 1:10] for change in changes)  # a segment's ends are not blurred
    assert np.linalg.norm(dense - listed) < 0.15 * np.linalg.norm(dense)


def test_large_sinograms_with_time_of_flight_are_listed(monkeypatch):
    monkeypatch.setattr("sirf_hmc.model.data_sets.LARGE", 1000)
    operator, body, counts = scan()
    whole = DataSet(operator, counts, background=0.01)
    assert whole.listed().counts.size == np.count_nonzero(counts)
    x = torch.full((int(body.sum()),), 0.5)
    torch.testing.assert_close(
        whole.listed().term(body).gradient(x), whole.term(body).gradient(x), rtol=1e-4, atol=1e-3
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: scanner(timing_bins=5), "timing_width"),
        (lambda: PETProjector(scanner(), GRID, tracing="other"), "tracing must be"),
        (lambda: PETProjector(scanner(**TIMING), GRID, factors=np.ones(scanner(**TIMING).shape)), "shape"),
        (lambda: DataSet(PETProjector(scanner(), GRID), ListMode(0, [0], [24], [0])), "view must be .* 0 to 23"),
        (lambda: DataSet(PETProjector(scanner(), GRID), ListMode(0, [0.5], [0], [0])), "whole number"),
        (lambda: DataSet(PETProjector(scanner(), GRID), ListMode(0, [0, 1], [0], [0])), "one length"),
        (lambda: DataSet(PETProjector(scanner(), GRID), ListMode(0, [], [], [])), "no events"),
        (lambda: DataSet(PETProjector(scanner(), GRID), ListMode(0, [0], [0], [0]), likelihood="chi2"), "Poisson"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make()
