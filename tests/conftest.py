import importlib.util
import os
from pathlib import Path

import pytest
from hypothesis import settings

SHARED = Path(os.environ.get("SIRF_HMC_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    has_sirf = importlib.util.find_spec("sirf") and importlib.util.find_spec("sirf.STIR")
    for item in items:
        if item.get_closest_marker("sirf") and not has_sirf:
            item.add_marker(pytest.mark.skip(reason="SIRF is not installed"))
        if item.get_closest_marker("stir") and not importlib.util.find_spec("stir"):
            item.add_marker(pytest.mark.skip(reason="STIR's module is not installed here; ./run test-stir has it"))
        if item.get_closest_marker("shared") and not SHARED.is_dir():
            item.add_marker(pytest.mark.skip(reason="the outside test data is absent; set SIRF_HMC_DATA"))


@pytest.fixture(scope="session")
def shared():
    return SHARED


def _outside(variable, what):
    if not Path(os.environ.get(variable, "absent")).is_dir():
        pytest.skip(f"set {variable} to {what}")
    return Path(os.environ[variable])


@pytest.fixture(scope="session")
def patient():
    return _outside("SIRF_HMC_PATIENT", "the folder with NM/ (unzipped) and CT/ of SlicerSPECTRecon's Lu-177 scan")


@pytest.fixture(scope="session")
def real_files():
    return _outside("SIRF_HMC_REAL_FILES", "a folder with checkouts of rt-utils, slicerio, dcm_qa_ct and simind_study")
