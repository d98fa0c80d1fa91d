"""The tutorials, run at their small size. That is too short to converge, so these catch only gross errors."""

import runpy
from pathlib import Path

import jupytext
import pytest

TUTORIALS = sorted((Path(__file__).parents[1] / "examples").glob("0*.py"))

pytestmark = pytest.mark.filterwarnings("ignore::sirf_hmc.ConvergenceWarning")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SIRF_HMC_SMALL", "1")
    yield lambda number: runpy.run_path(str(TUTORIALS[number - 1]))
    assert not list(tmp_path.iterdir()), "a tutorial left files behind"


def test_they_open_as_notebooks():
    assert len(TUTORIALS) == 7
    for path in TUTORIALS:
        cells = jupytext.read(path).cells
        assert cells[0].cell_type == "markdown"
        assert sum(cell.cell_type == "code" for cell in cells) >= 4


def test_first_spect_ensemble(run):
    answers = run(1)["answers"]
    assert answers["large sphere"].lower > answers["background"].upper


@pytest.mark.sirf
def test_osem_to_hmc_in_pet(run):
    from sirf_hmc.operators.sirf.runtime import stir

    sirf = stir()
    verbosity, scheme = sirf.get_verbosity(), sirf.AcquisitionData.get_storage_scheme()
    try:
        names = run(2)
    finally:  # the tutorial sets both, as scripts do
        sirf.set_verbosity(verbosity)
        sirf.AcquisitionData.set_storage_scheme(scheme)
    answer = names["answer"]
    assert abs(answer.mean - names["lesion_to_background"](names["osem"])) < 4 * answer.sd


@pytest.mark.sirf
def test_time_of_flight(run):
    from sirf_hmc.operators.sirf.runtime import borrowed

    with borrowed():
        names = run(6)
    assert "The run uses the built-in PET projector" in names["ensemble"].notes[0]
    assert abs(names["answer"].mean - 4) < 4 * names["answer"].sd


def test_binding_ratio(run):
    names = run(3)
    assert names["left"].mean > names["right"].mean > 0
    assert names["difference"].lower > 0
    assert abs(names["left"].mean - 6) < 3.5 * names["left"].sd


def test_choosing_an_attenuation_model(run):
    assert run(4)["comparison"].ranking[0].run == "true map"


@pytest.mark.study
def test_time_integrated_activity(run):
    names = run(5)
    found, true = names["result"].regions["left kidney"].integral, names["course"].integrals["left kidney"]
    assert abs(found.mean - true) < 3 * found.sd < 0.25 * true
