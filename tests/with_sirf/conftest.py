import pytest

from sirf_hmc.operators.sirf.runtime import borrowed, stir


@pytest.fixture
def sirf(tmp_path, monkeypatch):
    """`sirf.STIR`, quiet and on one thread, with anything that it writes kept out of the checkout."""
    monkeypatch.chdir(tmp_path)
    with borrowed(1):
        yield stir()
