"""Runs with an outline, as 5646c6b, eddff5f and b8da686 stored them; and their results once those extended them."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from sirf_hmc import Ensemble, InputError, resample, resume
from sirf_hmc.analysis.table import region_table
from sirf_hmc.ensemble.verdict import WARMER, Verdict
from sirf_hmc.report.text import remedies


@pytest.mark.parametrize("version", [3, 4, 5])
@pytest.mark.parametrize("stored", ["run", "extended"])
def test_it_opens_and_goes_on_with_the_rows_that_it_had(stored, version, tmp_path):
    zipfile.ZipFile(Path(__file__).with_name(f"format_{version}.zip")).extractall(tmp_path)
    then = json.loads((tmp_path / stored / "summary.json").read_text())
    if stored == "extended":
        resume(tmp_path / "run", draws=14, progress=False, warn=False, report=False)
    run = Ensemble(tmp_path / "run")
    now = region_table(run).rows_as_dict()
    assert run.fits is then.get("fits")
    for group in ("regions", "quantities"):
        assert list(now[group]) == list(then[group])
        for name, row in then[group].items():
            found, wanted = (np.array([own["mean"], own["sd"]], float) for own in (now[group][name], row))
            np.testing.assert_allclose(found, wanted, rtol=2e-3, equal_nan=True)  # a row can have no value


def test_no_remedy_is_a_command_that_it_would_refuse(tmp_path, monkeypatch):
    zipfile.ZipFile(Path(__file__).with_name("format_3.zip")).extractall(tmp_path)
    run = Ensemble(tmp_path / "run")
    with pytest.raises(InputError, match="sample the scan again"):
        resample(run)
    monkeypatch.setattr(Verdict, "remedies", (WARMER,))
    assert remedies(run) == [WARMER]
