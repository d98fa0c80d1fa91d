import csv
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sirf_hmc as hmc
from sirf_hmc.analysis.added import all_regions
from sirf_hmc.cli import main
from sirf_hmc.report import write_csv
from sirf_hmc.report.text import rounded
from sirf_hmc.workflow.folder import RunFolder
from tests.analysis import problems
from tests.analysis.problems import HOT, REST, SUPPORT, WARM


def csv_rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def command(capsys, *words):
    status = main([str(word) for word in words])
    printed = capsys.readouterr()
    return status, printed.out or printed.err


def test_the_command_adds_regions_ratios_and_thresholds(own, capsys):
    before, x = own.store.path.read_bytes(), own.draws[...]
    sbr = x[..., HOT].mean(axis=-1) / x[..., REST].mean(axis=-1) - 1
    assert command(capsys, "regions", own.folder, "--box", "lesion", 4, -4, 0, 5, 5, 6)[0] == 0
    asked = "--binding-ratio", "lesion", "rest", "--threshold", "SBR(lesion, rest)", 2, "--total", "warm"
    status, text = command(capsys, "regions", own.folder, *asked)
    assert status == 0
    assert f"P(> 2) = {(sbr > 2).mean():.3f}" in text
    assert "conditional on the forward model" in text
    summary, rows = json.loads((own.folder / "summary.json").read_text()), csv_rows(own.folder / "regions.csv")
    assert summary["regions"]["lesion"]["mean"] == pytest.approx(x[..., HOT].mean())
    assert summary["quantities"]["SBR(lesion, rest)"]["sd"] == pytest.approx(sbr.std(ddof=1))
    assert float(rows["SBR(lesion, rest)"]["probability_above"]) == (sbr > 2).mean()
    assert float(rows["total(warm)"]["mean"]) == pytest.approx(4 * x[..., WARM].mean())
    assert float(rows["lesion"]["millilitres"]) == pytest.approx(0.64)
    assert own.store.path.read_bytes() == before

    assert command(capsys, "regions", own.folder, "--remove", "lesion")[0] == 2
    assert command(capsys, "regions", own.folder, "--remove", "lesion", "--remove", "SBR(lesion, rest)")[0] == 0
    shown = json.loads(command(capsys, "regions", own.folder, "--json")[1])
    assert [*shown["regions"], *shown["quantities"]] == ["hot", "warm", "rest", "total(warm)"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--sphere", "hot", 0, 0, 0, 5], "already has another region"),
        (["--sphere", "a", 0, 0, "x", 5], "not a number"),
        (["--sphere", "a", 0, 0, 0, 5, "--ratio", "a", "b"], "there is no region 'b'"),
        (["--sphere", "hot/warm", 0, 0, 0, 5, "--ratio", "hot", "warm"], "two rows would be named"),
        (["--threshold", "cold", 1], "the rows are 'hot'"),
        (["--threshold", "hot", "nan"], "not a number"),
        (["--remove", "hot"], "cannot be removed"),
        (["--margin", 5], "give one of those too"),
        (["--names", "a"], "give that too"),
    ],
)
def test_bad_additions_change_nothing(own, capsys, words, message):
    status, text = command(capsys, "regions", own.folder, *words)
    assert (status, text.count("\n")) == (2, 1)
    assert message in text
    assert not (own.folder / "added.json").exists()


def test_saving_needs_the_lock_and_looking_does_not(own, capsys):
    with RunFolder(own.folder).locked():
        assert "another process" in command(capsys, "regions", own.folder, "--ratio", "hot", "warm")[1]
        assert "hot/warm" in command(capsys, "regions", own.folder, "--ratio", "hot", "warm", "--no-save")[1]
    assert not (own.folder / "added.json").exists()


def test_scattered_voxels_come_back_and_other_summary_keys_stay(own):
    (own.folder / "summary.json").write_text('{"format_version": 1, "mine": 5}')
    mask = np.random.default_rng(0).random(problems.SHAPE) < 0.5
    hmc.add_regions(own, {"scattered": mask})
    assert all_regions(hmc.Ensemble(own.folder))["scattered"].tolist() == np.flatnonzero(mask).tolist()
    assert json.loads((own.folder / "summary.json").read_text())["mine"] == 5


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 2}, "newer format"), ({"run": [0]}, "another run"), ({"regions": {"a": "5-9999"}}, "damaged")],
)
def test_a_file_of_additions_that_cannot_be_read_is_not_overwritten(own, change, message):
    hmc.add_regions(own, {"a": HOT})
    path = own.folder / "added.json"
    path.write_text(text := json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(hmc.InputError, match=message):
        hmc.add_regions(own, {"b": HOT})
    assert path.read_text() == text


def test_names_stay_text_in_the_csv(own, tmp_path):
    formulas, plain = ["=1+1", "+a", "-a", "@a", " =a"], ['<b>L&R</b>, "x";=1', "左"]
    hmc.add_regions(own, dict.fromkeys(formulas + plain, HOT) | {"air": ~SUPPORT})
    rows = csv_rows(own.folder / "regions.csv")
    assert list(rows)[3:-1] == [f"'{name}" for name in formulas] + plain
    assert (rows["air"]["status"], rows["air"]["mean"], rows["air"]["sd"]) == ("NO VALUE", "", "")
    (tmp_path / "mine.csv").write_text("mine")
    with pytest.raises(hmc.InputError, match="already exists"):
        write_csv(own, tmp_path / "mine.csv")


def test_the_compare_command(good, wrong, capsys):
    ranking = json.loads(command(capsys, "compare", wrong.folder, good.folder, "--json")[1])["ranking"]
    assert [entry["run"] for entry in ranking] == [str(good.folder), str(wrong.folder)]
    assert ranking[1]["difference"] < -3 * ranking[1]["se"] < 0
    text = command(capsys, "compare", wrong.folder, good.folder)[1]
    for words in ("predicts the counts best", "cannot show which model is right", "\nhot "):
        assert words in text


@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.integers(-15, 15))
def test_rounding_keeps_two_digits_of_the_error(value, error, power):
    value, error = value * 10.0**power, error * 10.0**power
    assert abs(float(rounded(value, error)) - value) <= 0.0501 * error
