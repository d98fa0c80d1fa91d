"""Work stored by commit 9f9193b, the release of format 2: two beds with outlines and a sampled scatter scale."""

import json
import zipfile
from pathlib import Path

import pytest

from sirf_hmc import Ensemble, InputError, calibrate_anatomies, resume
from sirf_hmc.cli import main
from tests.released.test_format_1 import rows


@pytest.fixture
def runs(tmp_path):
    with zipfile.ZipFile(Path(__file__).parent / "format_2.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


def test_a_finished_run_reports_the_same_figures(runs):
    before = rows(runs / "finished")
    assert main(["report", str(runs / "finished")]) == 0
    assert rows(runs / "finished") == pytest.approx(before, rel=1e-6)
    assert "total(lesion) sd" in before
    assert "This part failed" not in (runs / "finished/report.html").read_text()


def test_a_run_with_outlines_says_that_it_cannot_go_on_and_is_left_whole(runs, capsys):
    before = (runs / "finished/ensemble.h5").read_bytes()
    assert main(["resume", str(runs / "finished"), "--draws", "14"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "earlier release's model" in line
    assert (runs / "finished/ensemble.h5").read_bytes() == before


def test_a_run_in_becquerels_keeps_its_rows_and_goes_on_as_that_commit_did(runs):
    before = rows(runs / "plain")
    assert main(["report", str(runs / "plain")]) == 0
    assert rows(runs / "plain") == pytest.approx(before, rel=1e-6)
    resume(runs / "plain", draws=14, progress=False, warn=False, report=False)
    # Another processor rounds otherwise, and a chain magnifies that.
    assert rows(runs / "plain")["total(a) sd"] == pytest.approx(rows(runs / "extended")["total(a) sd"], rel=1e-2)
    assert Ensemble(runs / "plain").rows.sources == ("attenuation", "calibration")


def test_a_calibration_on_abdomens_opens_and_is_not_mixed_with_new_scans(runs):
    def calibrated(repeats):
        brief = {"chains": 1, "warmup": 4, "draws": 8, "steps": (1, 2), "workers": 1, "progress": False}
        return calibrate_anatomies(1e5, 9.9, 4, repeats=repeats, output=runs / "abdomens", **brief)

    before = json.loads((runs / "abdomens/calibration.json").read_text())
    calibrated(2)
    assert json.loads((runs / "abdomens/calibration.json").read_text()) == before
    with pytest.raises(InputError, match="2 repeats under an earlier release"):
        calibrated(3)
