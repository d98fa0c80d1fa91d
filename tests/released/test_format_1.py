"""Runs written by commit c0a1cdc, the release of format 1. The zip holds their folders as it left them."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from sirf_hmc import Ensemble, MatrixOperator, calibrate, resume
from sirf_hmc.cli import main
from tests.oracles import small_problem


@pytest.fixture
def runs(tmp_path):
    with zipfile.ZipFile(Path(__file__).parent / "format_1.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


def rows(folder):
    summary = json.loads((folder / "summary.json").read_text())
    table = summary["regions"] | summary["quantities"]
    return {f"{name} {key}": row[key] for name, row in table.items() for key in ("mean", "sd", "lower", "upper", "ess")}


def test_a_finished_run_reports_the_same_figures(runs):
    before, page = rows(runs / "finished"), runs / "finished/report.html"
    stored = (runs / "finished/ensemble.h5").read_bytes()
    assert main(["report", str(runs / "finished")]) == 0
    assert rows(runs / "finished") == pytest.approx(before, rel=1e-6)
    assert "a/b mean" in before
    assert "This part failed" not in page.read_text()
    assert "built-in SPECT projector" in page.read_text()
    assert (runs / "finished/ensemble.h5").read_bytes() == stored


def test_a_finished_run_is_extended_with_its_draws_and_additions(runs):
    old = Ensemble(runs / "finished").draws[...]
    assert main(["resume", str(runs / "finished"), "--draws", "16", "--quiet"]) == 0
    run = Ensemble(runs / "finished")
    assert run.draws_per_chain == 16
    assert np.array_equal(run.draws[:, : old.shape[1]], old)
    assert "a/b mean" in rows(runs / "finished")


def test_an_interrupted_run_ends_where_that_commit_ended_it(runs):
    assert Ensemble(runs / "interrupted").draws_per_chain < 12
    run = resume(runs / "interrupted", progress=False, warn=False, report=False)
    assert run.draws[...] == pytest.approx(np.load(runs / "unbroken.npy"), rel=1e-6)


def test_a_calibration_goes_on(runs):
    before = (runs / "calibration/state/repeat-0.json").read_bytes()
    options = {"chains": 2, "warmup": 20, "draws": 20, "workers": 1, "progress": False, "support": "all"}
    regions = {"a": np.arange(12) < 6}
    result = calibrate(
        MatrixOperator(small_problem()[0]), np.full(12, 9.0), regions, repeats=3, output=runs / "calibration", **options
    )
    assert result.repeats == 3
    assert (runs / "calibration/state/repeat-0.json").read_bytes() == before
