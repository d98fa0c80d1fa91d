import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

from sirf_hmc import Ensemble, Image, ImageGrid, Scan, read_image, read_scan, write_image, write_scan
from sirf_hmc.cli import main

SHORT = ["--chains", "2", "--warmup", "20", "--draws", "12", "--steps", "2", "3", "--quiet"]
PSF = ["--psf", "1.466", "0.0163"]


def run(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert (
        run("demo", "-o", folder, "--voxel-size", 14, "--max-gradients", 24, "--chains", 2, "--draws", 30, "--quiet")
        == 0
    )
    return folder


@pytest.fixture
def inputs(demo, tmp_path, monkeypatch):
    shutil.copytree(demo / "input", tmp_path / "Jane_Doe")
    monkeypatch.chdir(tmp_path / "Jane_Doe")
    return tmp_path / "Jane_Doe"


def test_demo_writes_a_whole_run_near_the_truth(demo):
    summary = json.loads((demo / "summary.json").read_text())
    assert summary["virial"] == pytest.approx(1, abs=0.3)
    truth, labels = read_image(demo / "input/truth.hv").data, read_image(demo / "input/regions.hv").data
    assert summary["regions"]["left striatum"]["mean"] == pytest.approx(7 * truth[labels == 3].mean(), rel=0.2)
    np.testing.assert_allclose(read_image(demo / "sd.hv").data, Ensemble(demo).sd(), rtol=1e-6)
    assert "SBR(left striatum, occipital)" in (demo / "report.html").read_text()


def test_an_unconverged_run_warns_loudly_and_can_be_extended(inputs, capsys):
    assert run("sample", "scan.hs", "--mu", "0.15", *PSF, "--regions", "regions.hv", *SHORT, "-o", "run") == 0
    assert "NOT CONVERGED" in capsys.readouterr().err
    summary = json.loads((inputs / "run/summary.json").read_text())
    assert (summary["converged"], list(summary["regions"])) == (False, ["1", "2", "3"])
    assert "NOT CONVERGED" in (inputs / "run/mean.hv").read_text()
    assert read_image("run/body-mu.hv").data.max() == np.float32(0.15)
    first = Ensemble("run").draws[...]
    assert run("resume", "run", "--draws", "15", "--quiet") == 0
    np.testing.assert_array_equal(Ensemble("run").draws[:, :12], first)
    assert not any(b"Jane_Doe" in path.read_bytes() for path in (inputs / "run").iterdir() if path.is_file())


def test_resume_restarts_a_run_killed_in_set_up_and_refuses_changed_files(inputs, capsys, monkeypatch):
    def interrupted(*args, **kwargs):
        raise KeyboardInterrupt

    command = ["sample", "scan.hs", "--mu", "mu.hv", *SHORT, "-o"]
    with monkeypatch.context() as patch:
        patch.setattr("sirf_hmc.workflow.piloting.pilot_image", interrupted)
        assert run(*command, "broken") == 130
    monkeypatch.setattr("sirf_hmc.write_report", lambda ensemble, folder: None)  # slow, and tested elsewhere
    assert run("resume", "broken", "--quiet") == run(*command, "whole") == 0
    np.testing.assert_array_equal(Ensemble("broken").draws[...], Ensemble("whole").draws[...])
    (np.fromfile("mu.v", "<f4") * np.float32(1.01)).tofile("mu.v")
    assert run("resume", "whole", "--draws", "20") == 2
    assert "mu.hv has changed" in capsys.readouterr().err


def test_project_then_reconstruct_returns_the_total(inputs):
    model = ["--mu", "mu.hv", "--psf-fwhm", "0", "3.45", "100", "7.29"]
    assert run("project", "truth.hv", "--like", "scan.hs", *model, "-o", "clean.hs") == 0
    for method, length in (("mlem", ["--iterations", 40]), ("sgd", [])):
        assert run("reconstruct", "clean.hs", *model, "--method", method, *length, "-o", f"{method}.hv") == 0
        assert read_image(f"{method}.hv").data.sum() == pytest.approx(read_image("truth.hv").data.sum(), rel=0.02)


def test_calibrate_takes_a_run_a_phantom_or_an_image(demo, inputs):
    image = ["truth.hv", "--like", "scan.hs", "--counts", "1e4", "--regions", "regions.hv", "--ratio", "1", "2"]
    phantom = ["neck", "--voxel-size", "14", "--views", "8"]
    cases = ([demo], "SBR(left striatum, occipital)"), (phantom, "deep lesion"), (image, "1/2")
    for number, (source, name) in enumerate([*cases, ([*phantom, "--ranks"], "background")]):
        assert run("calibrate", *source, *SHORT, "--workers", 1, "--repeats", 2, "-o", number) == 0
        assert json.loads((inputs / f"{number}/calibration.json").read_text())["quantities"][name]["sd"] > 0


def test_quiet_workers_leave_nothing_on_stderr(inputs):
    options = ["neck", "--voxel-size", 14, "--views", 8, *SHORT, "--quiet", "--workers", 2, "--repeats", 2, "-o", "out"]
    done = subprocess.run([sys.executable, "-m", "sirf_hmc", "calibrate", *map(str, options)], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_reader_that_leaves_early_is_no_fault(inputs):
    command = [sys.executable, "-m", "sirf_hmc", "info", "scan.hs"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 1


def test_info_works_as_a_module_and_draws_the_sinogram(inputs):
    command = [sys.executable, "-m", "sirf_hmc", "info", "scan.hs", "--json"]
    facts = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert facts["shape"] == list(read_scan("scan.hs").counts.shape)
    assert run("info", "scan.hs", "--sinogram", "look.png") == 0
    assert (inputs / "look.png").read_bytes().startswith(b"\x89PNG")
    assert run("info", "scan.hs", "--sinogram", "look.png") == 2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("sample negative.hs -o out", "negative"),
        ("sample empty.hs -o out", "empty"),
        ("sample empty.hs --mu 0.15 -o out", "empty"),
        ("sample missing.hs -o out", "missing.hs"),
        ("sample scan.hs --support zeros.hv -o out", "support is empty"),
        ("sample scan.hs --mu per_mm.hv -o out", "1/mm"),
        ("sample scan.hs --mu nan -o out", "mu"),
        ("sample scan.hs --draws 0 -o out", "draws"),
        ("sample scan.hs --draws many -o out", "--draws"),
        ("sample scan.hs --draws 999999999999 -o out", "disk"),
        ("sample scan.hs --prior tv -o out", "prior"),
        ("sample scan.hs --rows 5 2 -o out", "--rows"),
        ("sample scan.hs -o scan.s", "is a file"),
        ("sample mu.hv -o out", "image"),
        ("project coarse.hv --like scan.hs -o out.hs", "does not match"),
        ("reconstruct scan.hs -o truth.hv", "exists"),
        ("resume .", "no run"),
        ("calibrate neck --mu 0.15 -o out", "own forward model"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(inputs, capsys, command, message):
    scan, mu = read_scan("scan.hs"), read_image("mu.hv")
    write_scan("negative.hs", Scan(scan.counts - 1, scan.geometry))
    write_scan("empty.hs", Scan(scan.counts * 0, scan.geometry))
    write_image("zeros.hv", Image(mu.data * 0, mu.grid))
    write_image("per_mm.hv", Image(mu.data / 10, mu.grid))
    write_image("coarse.hv", Image(mu.data, ImageGrid(mu.shape, 20)))
    before = {path: path.read_bytes() for path in inputs.iterdir()}
    assert run(*command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in inputs.iterdir()} == before
