"""Curves over frames, and Patlak slopes, on scans whose posteriors are known in closed form."""

import json

import numpy as np
import pytest

from sirf_hmc import InputError, MatrixOperator, curves, sample
from sirf_hmc.analysis.patlak import Plasma, patlak
from sirf_hmc.cli import main
from sirf_hmc.io.tables import read_columns

DURATIONS = np.array([60.0, 240, 600, 900, 900, 900])
STARTS, RATE = np.cumsum(DURATIONS) - DURATIONS, np.log(2) / 6584
KI, VOLUME = 0.02, 0.4


def frame_means(function):
    return np.array([function(np.linspace(a, a + d, 2001)).mean() for a, d in zip(STARTS, DURATIONS, strict=True)])


def blood(t):
    return 5 + 10 * np.exp(-t / 2000)


def tissue(t):
    return KI * (5 * t + 20_000 * (1 - np.exp(-t / 2000))) / 60 + VOLUME * blood(t)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("frames"), np.random.default_rng(0)
    means = np.array([frame_means(lambda t, own=own: own(t) * np.exp(-RATE * t)) for own in (blood, tissue)]).T
    options = {"regions": dict(zip(("blood", "tissue"), np.eye(2, dtype=bool), strict=True)), "prior": "gamma:0.5"}
    options |= {"chains": 2, "warmup": 40, "draws": 120, "progress": False, "warn": False, "report": False}
    counts = rng.poisson(means * DURATIONS[:, None])
    return [sample(MatrixOperator(np.eye(2)), y, output=folder / str(n), **options) for n, y in enumerate(counts)]


def test_a_curve_is_in_rates_at_the_injection(runs):
    found = curves(runs, durations=DURATIONS, nuclide="18F").regions["tissue"].values
    for value, true, run in zip(found, frame_means(tissue), runs, strict=True):
        assert value.mean == pytest.approx(true, abs=4 * value.sd)
        assert value.sd / value.mean == pytest.approx(run.counts[1] ** -0.5, rel=0.3)


def test_the_slope_from_a_table_has_the_error_of_least_squares(runs, tmp_path, capsys):
    times = np.arange(0, 3601, 20.0)
    rows = "".join(f"{t:g};{value:.6f}\r\n".replace(".", ",") for t, value in zip(times, blood(times), strict=True))
    (tmp_path / "blood.csv").write_text(f"Zeit (s);Aktivität\r\n{rows}", "utf-8-sig")
    words = ["--durations", *map(str, DURATIONS), "--nuclide", "F-18", "--patlak-from", "300", "-o", str(tmp_path)]
    main(["curves", *(str(run.folder) for run in runs), "--plasma", str(tmp_path / "blood.csv"), *words])
    assert "Patlak slope" in capsys.readouterr().out
    found = json.loads((tmp_path / "curves.json").read_text())["regions"]["tissue"]["patlak"]
    levels, sds = frame_means(blood), frame_means(tissue) / np.sqrt([run.counts[1] for run in runs])
    design = (np.column_stack([(frame_means(tissue) - VOLUME * levels) / KI, levels]) / sds[:, None])[2:]
    sd = np.sqrt(np.linalg.inv(design.T @ design)[0, 0] * max(found["chi2"], 1))
    # The frames share their seed, and so the draws' random numbers, which must not pass for a shared error.
    assert found["slope"]["sd"] == pytest.approx(sd, rel=0.25)
    assert found["slope"]["mean"] == pytest.approx(KI, abs=4 * sd)


def test_the_slope_from_a_region_and_the_plasmas_scale(runs):
    options = {"durations": DURATIONS, "nuclide": "F-18", "plasma": "blood", "patlak_from": 300}
    plain, scaled = (curves(runs, plasma_error=error, **options).regions["tissue"].patlak.slope for error in (0, 10))
    assert plain.mean == pytest.approx(KI, abs=4 * plain.sd)
    assert scaled.sd == pytest.approx(np.hypot(plain.sd, 0.1 * plain.mean), rel=0.1)


def test_intervals_cover_and_points_off_the_line_are_flagged():
    rng, late, times = np.random.default_rng(0), STARTS >= 60, np.arange(0, 3601, 5.0)
    plasma = Plasma(*(np.stack([own] * 2) for own in Plasma.of_samples(times, blood(times), STARTS, DURATIONS)))

    def fitted(offsets):
        draws = frame_means(tissue) + offsets + 0.2 * (rng.standard_normal(6) + rng.standard_normal((300, 6)))
        return patlak(np.stack([draws] * 2), plasma, late, rng)

    lines = [fitted(0) for _ in range(200)]
    assert 0.91 <= np.mean([line.slope.lower < KI < line.slope.upper for line in lines]) <= 0.995
    assert np.mean([line.chi2 for line in lines]) == pytest.approx(1, abs=0.2)
    assert not fitted(np.array([0, 0, 0, 2, 0, 0])).fits


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5\n30,2\n",
        "t\tv\n0\t1,5\n30\t2\n\n",
        '"t","v"\n"0","1.5"\n30, 2,\n,\n',
        "# note\n0  1.5\n30 2",
        "Sampler 2\nt,,v\ns,,Bq\n0,,1.5,checked\n30,,2",
    ],
)
def test_a_table_is_read_however_it_was_saved(tmp_path, text):
    for encoding in ("utf-8", "utf-16"):
        (tmp_path / "table").write_text(text, encoding)
        assert read_columns(tmp_path / "table", 2).tolist() == [[0, 1.5], [30, 2]]


@pytest.mark.parametrize(
    ("text", "words"),
    [("0,n/a\n30,2", "0,n/a"), ("0,1,5\n30,2", "2 plain numbers"), ("0\t1,250\n30\t900", "thousands")],
)
def test_a_doubtful_table_is_refused(tmp_path, text, words):
    (tmp_path / "table").write_text(text)
    with pytest.raises(InputError, match=words):
        read_columns(tmp_path / "table", 2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"durations": [1, 2]}, "durations="),
        ({"starts": STARTS / 60}, "without overlap"),
        ({"nuclide": None}, "nuclide="),
        ({"plasma": "aorta"}, "none of the regions"),
        ({"patlak_from": 2000}, "3 frames"),
        ({"starts": STARTS + 600}, "begin at the injection"),
        ({"plasma": ([0, 60], [9, 5])}, "times are in seconds"),
    ],
)
def test_bad_input_is_named(runs, options, words):
    with pytest.raises(InputError, match=words):
        curves(runs, **{"durations": DURATIONS, "nuclide": "F-18", "plasma": "blood", "patlak_from": 300} | options)
