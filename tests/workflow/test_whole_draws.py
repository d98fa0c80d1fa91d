"""A stored draw holds every error of the run, so all that is read from the draws agrees."""

import math
from dataclasses import dataclass, replace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sirf_hmc import (
    Block,
    DataSet,
    Effect,
    Ensemble,
    Estimate,
    Image,
    estimate,
    region_mean,
    region_total,
    resume,
    sample,
)
from sirf_hmc.cli import main
from sirf_hmc.geometry import ScanGeometry
from sirf_hmc.model.systematics import CutParameter, Systematics, bounded
from sirf_hmc.report import figures
from sirf_hmc.simulation.phantoms import LONG, Ellipsoid, Phantom
from sirf_hmc.simulation.scans import finer, simulate

PSF, GEOMETRY = (2.0, 0.025), ScanGeometry.circular(24, 10, 24, 6.0, radius=100)
BODY = Ellipsoid((0, 0, 0), (LONG, 56, 62))
LEFT, RIGHT, COLD = Ellipsoid.ball((0, -12, 26), 16), Ellipsoid.ball((0, -12, -26), 14), Ellipsoid.ball((0, 28, 0), 13)
QUICK = {"chains": 1, "warmup": 60, "draws": 100, "progress": False, "warn": False}
BECQUERELS = {"sensitivity": 8.0, "frame_duration": 20.0, "nuclide": "none"}


@pytest.fixture(scope="module")
def made():
    activity = [(BODY, 1.0), (LEFT, 8.0), (RIGHT, 6.0), (COLD, 0.02)]
    return simulate(Phantom(activity=activity, mu=[(BODY, 0.15)]), GEOMETRY, 4e5, psf=PSF, refine=3)


def drawn(*shapes):
    """On a grid that the run's own does not divide, so that cells on the surface are part full."""
    grid = finer(GEOMETRY, 4).grid
    return Image(sum(shape.on(grid) for shape in shapes).astype(np.float32), grid)


@pytest.fixture(scope="module")
def run(made, tmp_path_factory):
    outlines = {"left": drawn(LEFT), "right": drawn(RIGHT), "both": drawn(LEFT, RIGHT), "again": drawn(LEFT)}
    errors = {"sensitivity_error": 10, "mu_error": 3, "outline_error": 1.0}
    options = {"outlines": outlines | {"cold": drawn(COLD)}, "sphere": [("around", 26, -12, 0, 27)], **errors}
    return sample(
        made.scan(), mu=made.mu, psf=PSF, output=tmp_path_factory.mktemp("run"), **options, **BECQUERELS, **QUICK
    )


def test_a_union_is_the_sum_of_its_parts_and_a_duplicate_is_its_original_in_every_draw(run):
    totals = {name: region_total(run, name) for name in ("left", "right", "both", "again")}
    np.testing.assert_allclose(totals["both"].values, totals["left"].values + totals["right"].values, rtol=1e-9)
    np.testing.assert_allclose(totals["again"].values, totals["left"].values, rtol=1e-9)
    assert [name for name in run.cut if name.startswith("size")] == ["size (cold)", "size (right)", "size (left)"]
    assert min(total.ess for total in totals.values()) > 15


def test_the_file_the_images_and_any_function_hold_the_calibrations_error(run):
    whole = estimate(run, np.sum)
    assert whole.sd / whole.mean == pytest.approx(math.hypot(0.1, 0.03 * 0.15 * 4), rel=0.15)
    assert whole.trace.std() < 0.01 * whole.mean
    assert np.corrcoef(np.log(whole.values.ravel()), run.cut["calibration"].ravel())[0, 1] < -0.95
    assert np.min((run.sd() / np.maximum(run.mean(), 1e-30))[run.mean() > 0]) > 0.09
    with h5py.File(run.store.path) as h5:
        np.testing.assert_allclose(h5["draws"][0].sum(axis=1, dtype=float), whole.values[0], rtol=1e-5)
    np.testing.assert_allclose(
        region_mean(run, "around").values, run.map(lambda image: image.flat[run.regions["around"]].mean()), rtol=1e-5
    )


def test_cut_parameters_move_no_mean_and_their_parts_add_up(run):
    for name in ("left", "cold", "around"):
        answer = region_total(run, name)
        assert answer.values.min() > 0
        assert answer.mean == pytest.approx(answer.trace.mean(), abs=0.15 * answer.sd)
        assert math.hypot(*answer.budget.values()) == pytest.approx(answer.sd, rel=0.25)


def test_mixing_is_judged_and_drawn_without_the_cut_parameters(run):
    slowest = min(run.watched.values(), key=lambda one: one.ess)
    np.testing.assert_array_equal(figures.convergence(run).axes[0].lines[0].get_ydata(), slowest.conditional[0])
    assert slowest.ess == Estimate.of(slowest.conditional).ess != Estimate.of(slowest.values).ess


def test_the_model_is_described_in_the_terminal_and_in_the_report(run, capsys):
    assert main(["describe", str(run.folder)]) == 0
    text = capsys.readouterr().out
    assert text.strip() == run.describe()
    assert "cut      calibration: normal, sd 0.1 (log)" in text
    assert "cut      size (left): normal, sd 1 (mm)" in text
    assert "the calibration (sd 10.0%)" in (run.folder / "report.html").read_text()


def test_the_response_to_the_psf_is_what_another_psf_does(made, run):
    options = {"outlines": {"left": drawn(LEFT), "right": drawn(RIGHT), "cold": drawn(COLD)}, **BECQUERELS, **QUICK}
    wider = region_total(sample(made.scan(), mu=made.mu, psf=np.multiply(PSF, 1.1).tolist(), **options), "right")
    stated = region_total(run, "right")
    moved = (wider.trace.mean() - stated.trace.mean()) * 0.07 / math.log(1.1)
    assert stated.budget["resolution"] == pytest.approx(moved, rel=0.3)


def test_misfit_widens_a_row_by_about_what_it_does_to_it(made):
    """An arm that the map lacks shades a quarter of the views."""
    options = {"mu": made.mu, "psf": PSF, "sphere": [("around", 26, -12, 0, 27)], "heads": "none", **QUICK}
    shaded = made.expected * np.where(np.arange(24) // 6 == 1, 0.85, 1)[:, None, None]
    clean, bent = (
        region_total(sample(replace(made.scan(), counts=np.random.default_rng(0).poisson(m)), **options), "around")
        for m in (made.expected, shaded)
    )
    assert "misfit" not in clean.budget
    assert abs(bent.mean - clean.mean) > 3 * bent.budget["counting"]
    assert 0.3 < bent.budget["misfit"] / abs(bent.mean - clean.mean) < 3


@dataclass(frozen=True)
class Named(Effect):
    kind = "energy resolution"

    def block(self):
        return Block(self.kind, 1.3, 0.001, penalty=lambda value: ((value - 1.3) / 0.001).square().sum() / 2)

    def on(self, bins, operator):
        return lambda primary, background, value: (primary, background + 0 * value)


def test_a_blocks_name_gives_it_no_role(made):
    data = DataSet(made.operator(), made.scan(), effects=[Named()])
    run = sample(data, outlines={"left": drawn(LEFT)}, **QUICK | {"warmup": 10, "draws": 20})
    assert "resolution" not in region_total(run, "left").budget
    assert not any("contradict the stated PSF" in line for line in run.verdict.warnings)


def test_an_extended_run_keeps_its_cut_parameters(made, tmp_path):
    options = {
        "mu": made.mu,
        "psf": PSF,
        "sensitivity_error": 5,
        "mu_error": 2,
        "report": False,
        **BECQUERELS,
        **QUICK,
        "warmup": 2,
        "steps": 1,
    }
    sample(made.scan(), output=tmp_path, **options | {"draws": 30})
    resume(tmp_path, draws=70, progress=False, warn=False, report=False)
    np.testing.assert_array_equal(
        Ensemble(tmp_path).draws[...], sample(made.scan(), **options | {"draws": 70}).draws[...]
    )


@given(st.integers(0, 2**32), st.integers(0, 200), st.integers(1, 120))
def test_a_draws_values_follow_from_its_number_and_cover_the_prior(seed, first, count):
    found = Systematics([CutParameter(name, "scatter", 1.0, "") for name in "ab"], *[np.empty(0)] * 4)
    values = found.drawn(seed, 1, 0, 400)
    np.testing.assert_array_equal(found.drawn(seed, 1, first, count), values[first : first + count])
    np.testing.assert_allclose([values.mean(axis=0), values.std(axis=0) - 1], 0, atol=0.05)
    assert abs(np.corrcoef(values.T)[0, 1]) < 4 / math.sqrt(400)


@given(st.floats(-1e3, 1e3))
def test_a_response_keeps_activity_positive_and_its_mean(change):
    assert bounded(np.float32(change)) > 0
    assert bounded(change) + bounded(-change) == pytest.approx(2)
