"""The paper's studies run, at a size that only exercises them."""

import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "examples" / "paper"


@pytest.mark.filterwarnings("ignore::sirf_hmc.errors.ConvergenceWarning")
@pytest.mark.parametrize(("name", "row"), [("shepp_logan", "wrong"), ("neck", "true"), ("striatal", "water and skull")])
def test_study_prints_its_table(name, row, monkeypatch, capsys):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [name, "--size", "tiny", "--workers", "1"])
    runpy.run_path(str(FOLDER / f"{name}.py"))
    table = capsys.readouterr().out
    assert f"| {row} | " in table
    assert "nan" not in table
