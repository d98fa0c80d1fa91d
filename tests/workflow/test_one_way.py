"""Python and the command line build the same run, with the same checks and the same results."""

import json
import re
from dataclasses import dataclass, replace

import numpy as np
import pytest

from sirf_hmc import (
    Box,
    Ensemble,
    Image,
    InputError,
    MatrixOperator,
    Penalty,
    Prior,
    SPECTProjector,
    add_regions,
    resume,
    sample,
    write_image,
    write_scan,
)
from sirf_hmc.cli import main
from sirf_hmc.geometry import DicomReference
from sirf_hmc.workflow import forecast
from tests.oracles import small_problem
from tests.problems import matrix_run, quiet_sample, tank

SHORT = {"chains": 2, "warmup": 10, "draws": 10, "steps": (2, 3), "progress": False, "warn": False}
FLAGS = "--chains 2 --warmup 10 --draws 10 --steps 2 3 --quiet"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulation = tank()
    scan, grid = simulation.scan(), simulation.geometry.grid
    write_scan("scan.hs", scan)
    write_scan("extra.hs", replace(scan, counts=np.full(scan.counts.shape, 0.25)))
    write_image("mu.hv", simulation.mu)
    for name, x in (("left", 30), ("right", -30)):
        z, y, across = grid.offsets()
        write_image(f"{name}.nii", Image((z**2 + y**2 + (across - x) ** 2 < 900).astype(np.float32), grid))
    return simulation


def contents(folder):
    """Every file that holds a result, less the seconds that the chains took."""
    found = {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}
    run = Ensemble(folder)
    found["ensemble.h5"] = (
        run.header,
        run.draws[...].tobytes(),
        {k: v.tobytes() for k, v in run.store.constants().items()},
    )
    found["summary.json"] = json.loads(found["summary.json"]) | {"chain_seconds": 0}
    found["report.html"] = re.sub(rb"[0-9.]+ (s|seconds|min)\b", b"", found["report.html"])
    return found | {"request": json.loads((folder / "state/request.json").read_text())["digests"]}


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        (
            "--mu mu.hv --psf 1.5 0.02 --background extra.hs --regions left.nii --regions right.nii --ratio left right",
            {
                "mu": "mu.hv",
                "psf": (1.5, 0.02),
                "background": "extra.hs",
                "regions": ["left.nii", "right.nii"],
                "ratio": ("left", "right"),
            },
        ),
        (
            "--mu 0.15 --collimator 1.5 35 --energy 140 --rows 1 8 "
            "--sphere a 0 0 0 30 --margin 20 --total a --stray fit",
            {
                "mu": 0.15,
                "collimator": (1.5, 35),
                "energy": 140,
                "rows": (1, 8),
                "sphere": [("a", 0, 0, 0, 30)],
                "margin": 20,
                "total": "a",
                "stray": "fit",
            },
        ),
    ],
)
def test_both_ways_give_the_same_folder_and_so_does_resuming(files, tmp_path, flags, keywords):
    assert main(f"sample scan.hs {flags} {FLAGS} -o shell".split()) == 0
    sample("scan.hs", output="python", **keywords, **SHORT)
    first = contents(tmp_path / "python")
    assert first == contents(tmp_path / "shell")
    assert json.loads((tmp_path / "python/summary.json").read_text())["quantities"]

    assert main(["regions", "shell", "--box", "new", "0", "20", "0", "40", "40", "40"]) == 0
    add_regions(Ensemble("python"), {"new": Box((0, 20, 0), (40, 40, 40))})
    assert main(["resume", "shell", "--draws", "14", "--quiet"]) == 0
    resume("python", draws=14, progress=False, warn=False)
    second = contents(tmp_path / "python")
    assert second == contents(tmp_path / "shell")
    assert "new" in second["summary.json"]["regions"]
    assert all(first[name] != second[name] for name in ("regions.csv", "report.html", "mean.v"))


def test_a_background_is_added_to_the_scans_scatter(files):
    scan = replace(files.scan(), background=np.full(files.expected.shape, 0.5))
    assert np.all(sample(files.operator(), scan, background=0.25, **SHORT).background == 0.75)
    assert np.all(sample(scan, background="extra.hs", **SHORT).background == 0.75)
    assert np.all(sample(files.operator(), scan, background=scan.background, **SHORT).background == 0.5)


@pytest.mark.parametrize("what", ["mu", "operator", "regions", "support"])
def test_another_frame_of_reference_is_refused_unless_vouched_for(files, what):
    scan = replace(files.scan(), reference=DicomReference("1.2.3"))
    foreign = replace(
        files.mu if what in ("mu", "operator") else Image(files.mu.data > 0.1, files.mu.grid), frame="1.2.4"
    )
    first, keywords = (
        ((SPECTProjector(scan.geometry, foreign), scan), {}) if what == "operator" else ((scan,), {what: foreign})
    )
    with pytest.raises(InputError, match="another DICOM frame of reference.*trust_frame=True"):
        sample(*first, **keywords, **SHORT)
    assert sample(*first, **keywords, trust_frame=True, **SHORT).draws_per_chain == 10


def test_a_ct_asks_for_a_keyword_that_exists(files):
    ct = Image(np.where(files.mu.data > 0.1, 0.0, -1000), files.mu.grid, "HU")
    with pytest.raises(InputError, match="energy=") as caught:
        SPECTProjector(files.geometry, ct)
    assert "--" not in str(caught.value)
    assert SPECTProjector(files.geometry, ct, energy=140).mu.max() == pytest.approx(0.154, abs=0.002)


def test_model_keywords_need_a_scan(files):
    with pytest.raises(InputError, match="mu= needs a scan"):
        sample(files.operator(), files.scan(), mu=0.15)
    with pytest.raises(InputError, match="did you mean 'chains'"):
        sample("scan.hs", chainz=4)


@pytest.mark.parametrize("seed", range(3))
def test_a_goal_is_not_met_until_the_verdict_passes(seed):
    regions = {"a": np.arange(12) == 0, "b": np.arange(12) == 4}
    run = matrix_run(target_ess=30, draws=20, seed=seed, regions=regions, ratio=[("a", "b")])
    assert run.converged
    assert min(min(one.ess, one.ess_tail) for one in run.judged.values()) >= 100
    assert "a/b" in run.judged


def test_a_goal_covers_rows_that_were_added(tmp_path):
    run = matrix_run(draws=200, output=tmp_path)
    table = add_regions(run, {f"v{n}": np.arange(12) == n for n in range(12)})
    goal = run.watched["first"].ess
    assert min(row.answer.ess for row in table.rows) < goal
    longer = resume(tmp_path, target_ess=goal, progress=False, report=False)
    assert min(row.answer.ess for row in add_regions(longer).rows) >= goal


def test_a_users_prior_keeps_its_parameters_and_gets_no_flat_priors_warning():
    @dataclass(frozen=True, eq=False)
    class Ridge(Prior):
        name = "ridge"
        weight: float = 1.0

        def on(self, lattice):
            return Penalty(lambda x: float(self.weight * x @ x / 2), lambda x: self.weight * x)

    matrix, counts = small_problem(level=1)
    runs = [quiet_sample(MatrixOperator(matrix), counts, prior=prior, **SHORT) for prior in (Ridge(0.25), "flat")]
    assert runs[0].settings["prior"] == "ridge:weight=0.25"
    assert [any("prior adds" in line for line in run.verdict.warnings) for run in runs] == [False, True]


@pytest.mark.parametrize(
    "command", ["reconstruct scan.hs --iterations 2 -o mu.hv", "project mu.hv --like scan.hs -o extra.hs"]
)
def test_the_overwrite_that_is_advised_is_accepted(files, capsys, command):
    assert main(command.split()) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command.split(), "--overwrite"]) == 0


def test_the_terminal_gives_the_verdict_and_each_remedy_once(files, capsys):
    assert main(f"sample scan.hs --regions left.nii --regions right.nii {FLAGS} -o run".split()) == 0
    text = "".join(capsys.readouterr())
    assert text.count("do not use these intervals") == text.count("--target-ess") == 1


def test_a_long_run_is_announced_and_one_that_cannot_fit_is_refused(files, capsys, monkeypatch, tmp_path):
    words = ["sample", "scan.hs", "--warmup", "2", "--quiet", "--time-budget", "0.01", "--draws"]
    assert main([*words, str(10**11), "-o", "huge"]) == 2
    assert "GB of disk" in capsys.readouterr().err
    assert not (tmp_path / "huge").exists()
    monkeypatch.setattr(forecast, "LARGE_BYTES", 1e6)
    assert main([*words, "1000", "-o", "long"]) == 0
    said = re.search(r"should take about .*, and needs (\S+) GB of disk", capsys.readouterr().err)
    assert float(said[1]) * 1e9 == pytest.approx((tmp_path / "long/ensemble.h5").stat().st_size, rel=0.1)


@pytest.mark.parametrize(("words", "status"), [("1.5 35", 0), ("ge-megp", 0), ("1.5", 2), ("no-such", 2)])
def test_a_collimator_may_stand_before_the_scan(files, words, status):
    assert main(f"reconstruct --collimator {words} scan.hs --iterations 1 -o image.hv".split()) == status
