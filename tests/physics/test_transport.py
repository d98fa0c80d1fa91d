"""Transport against closed forms, the projector and an independent Monte Carlo code."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from sirf_hmc import ScanGeometry, SPECTProjector, read_image
from sirf_hmc.collimators import COLLIMATORS
from sirf_hmc.geometry import EnergyWindow
from sirf_hmc.io import values_on
from sirf_hmc.physics import materials
from sirf_hmc.physics.camera import Camera
from sirf_hmc.physics.emissions import LINES, Line
from sirf_hmc.physics.photopeak import nuclide_of, open_ends, why_no_body, why_no_lines
from sirf_hmc.physics.septa import WEIGHT, collimated
from sirf_hmc.physics.transport import Body, Transport

GEOMETRY = ScanGeometry((10.0, 100.0, 215.0), (150.0, 190.0, 170.0), 20, 30, 6.0, 6.0)
PEAK, PSF = EnergyWindow(1, ((126.5, 154.5),)), (2.0, 0.03)
Z, Y, X = GEOMETRY.grid.offsets()
WATER = ((np.hypot(Y, X / 1.3) < 60) & (Z < 1e3)).astype(np.float32)
BLOB = np.exp(-((Z - 9) ** 2 + (Y + 15) ** 2 + (X - 25) ** 2) / 400) * WATER


def windows(*limits):
    return [EnergyWindow(number, (one,)) for number, one in enumerate(limits, 1)]


@given(st.floats(20, 2600))
def test_the_free_electrons_total_is_the_integral_of_klein_and_nishinas_formula(energy):
    def by_cosine(cos):
        kept = 1 / (1 + energy / 511 * (1 - cos))
        return np.pi * 2.818e-12**2 * kept**2 * (kept + 1 / kept - 1 + cos**2)

    assert materials.klein_nishina(energy) / integrate.quad(by_cosine, -1, 1, epsabs=0)[0] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(("energy", "nist"), [(100, 0.1707), (600, 0.08956), (1000, 0.07072), (2000, 0.04942)])
def test_waters_table_is_nists_on_both_sides_of_the_librarys_end(energy, nist):
    assert 10 * materials.tables(materials.WATER).mu[0, materials.row(energy), 2] == pytest.approx(nist, rel=0.01)


def test_leads_table_is_nists_where_pairs_are_made():
    assert 10 * materials.tables(materials.LEAD).mu[0, materials.row(2000), 2] / 11.35 == pytest.approx(
        0.04606, rel=0.08
    )


def test_a_collimator_passes_what_angers_formula_says():
    """For hexagonal holes, (0.26 d / L)² (d / (d + t))². The pad on its face takes about a twentieth more."""
    hole, septum, length = collimator = COLLIMATORS["ge-megp"]
    photons = collimated(collimator, 140.0)
    effective = length - 2 / materials.attenuation(materials.LEAD, 140)
    formula = (0.2625 * hole / effective * hole / (hole + septum)) ** 2
    assert photons[photons[:, WEIGHT + 1] == 0, WEIGHT].sum() == pytest.approx(0.935 * formula, rel=0.03)


@pytest.mark.parametrize("collimator", [None, COLLIMATORS["ge-lehr"]])
def test_its_unscattered_photons_are_the_projectors(collimator):
    """At 250 keV this collimator puts a third of them in tails."""
    line, (window,), camera = Line(250.0, 1.0), windows((225, 275)), Camera(PSF, collimator)
    body = Body(WATER, GEOMETRY.grid.spacing)
    counts = Transport([line], camera, [window]).counts(BLOB, body, GEOMETRY, 400_000)
    mu = 10 * materials.attenuation(materials.WATER, 250) * WATER
    wanted = SPECTProjector(GEOMETRY, mu, camera.response([line], window) if collimator else PSF)(BLOB).numpy()
    found = (counts.own_core + counts.own_tails)[0]
    assert found.sum(axis=(1, 2)) == pytest.approx(wanted.sum(axis=(1, 2)), rel=0.02)
    assert np.linalg.norm(found - wanted) < 0.06 * np.linalg.norm(wanted)
    assert (counts.own_tails.sum() > 0.2 * found.sum()) == bool(collimator)


def test_a_seed_fixes_the_counts_whatever_the_threads():
    def scatter(threads, seed):
        transport = Transport(LINES["Tc-99m"], Camera(PSF), [PEAK], threads)
        return transport.counts(BLOB, Body(WATER, GEOMETRY.grid.spacing), GEOMETRY, 60_000, seed).scattered

    assert np.array_equal(scatter(1, 0), scatter(3, 0))
    assert not np.array_equal(scatter(1, 0), scatter(1, 1))


def test_nothing_scatters_in_a_vacuum():
    counts = Transport(LINES["Tc-99m"], Camera(PSF), [PEAK]).counts(BLOB, Body(0 * WATER, (6, 6, 6)), GEOMETRY, 4000)
    assert not counts.scattered.any()
    assert counts.own_core.sum(axis=(0, 2, 3)) == pytest.approx(BLOB.sum(), rel=0.01)


@pytest.mark.parametrize(
    ("nuclide", "kev"),
    [
        ("I-123", 159),
        ("In-111", 171),
        ("Lu-177", 113),
        ("I-131", 364),
        ("Ac-225", 218),
        ("Pb-212", 79),
        ("Pb-212", 239),
    ],
)
def test_higher_lines_scatter_down_into_a_photopeak(nuclide, kev):
    def scatter(lines):
        transport = Transport(lines, Camera(PSF), windows((0.9 * kev, 1.1 * kev)))
        return transport.counts(BLOB, Body(WATER, GEOMETRY.grid.spacing), GEOMETRY, 100_000).scattered.sum()

    own = scatter([line for line in LINES[nuclide] if line.energy <= 1.1 * kev])
    assert 0.05 < own / BLOB.sum() / 3 < 0.6
    assert scatter(LINES[nuclide]) > own * (1.1 if nuclide in ("In-111", "Lu-177", "Ac-225") else 0.98)


@pytest.mark.shared
def test_a_patient_against_an_independent_code(shared):
    folder = shared / "transport/patient"
    truth, expected = json.loads((folder / "truth.json").read_text()), np.load(folder / "expected.npz")["total"]
    geometry = ScanGeometry.circular(60, 48, 96, truth["pixel_mm"], truth["radius_mm"]).take(np.arange(0, 60, 6))
    grid = geometry.grid.slices(-12, 72)
    activity, mu = (values_on(read_image(folder / name), grid) for name in ("activity.nii.gz", "mu_1.nii.gz"))
    transport = Transport(LINES["Lu-177"], Camera(truth["psf"]), windows(*map(tuple, truth["windows_kev"])))
    unit = truth["sensitivity"]["1"] * truth["seconds"] * truth["pixel_mm"] ** 3 / 1e9
    counts = transport.counts(unit * activity, Body.of(mu, grid.spacing, 208, False), geometry, 400_000).total
    # That code's crystal has another efficiency near 100 keV, so the windows there are left out.
    for window in (0, 2, 5):
        assert counts[window].sum() == pytest.approx(expected[window, ::6].sum(dtype=float), rel=0.02)


def test_windows_on_two_lines_name_their_nuclide():
    assert nuclide_of(windows((101.7, 124.3), (187.2, 228.8), (166.9, 186.3))) == "Lu-177"
    assert nuclide_of(windows((154, 188), (221, 270))) == "In-111"
    assert nuclide_of(windows((126, 154), (108, 126))) == ""
    assert nuclide_of([EnergyWindow(1)]) == ""


@pytest.mark.parametrize(
    ("nuclide", "window", "words"),
    [
        ("", PEAK, "not known"),
        ("Y-90", PEAK, "bremsstrahlung"),
        ("Ga-67", PEAK, "only those of Tc-99m"),
        ("Lu-177", PEAK, "no strong line"),
        ("Tc-99m", EnergyWindow(1), "one range"),
    ],
)
def test_photons_that_cannot_be_followed(nuclide, window, words):
    assert words in why_no_lines(nuclide, window)


def test_maps_that_are_no_body():
    assert not why_no_body(0.15 * WATER, 140)
    assert "0.110 /cm, where water has 0.154" in why_no_body(0.11 * WATER, 140)
    assert "empty" in why_no_body(0 * WATER, 140)


def test_a_couch_does_not_open_an_end():
    mu = 0.15 * WATER * (Z < 30)
    mu[:, -3] = 0.2
    assert open_ends(mu) == (True, False)
