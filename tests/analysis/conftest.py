import pytest

from tests.analysis import problems


@pytest.fixture(scope="session")
def good(tmp_path_factory):
    return problems.good_run(tmp_path_factory.getbasetemp())


@pytest.fixture(scope="session")
def wrong(tmp_path_factory):
    return problems.wrong_run(tmp_path_factory.getbasetemp())


@pytest.fixture
def own(good, tmp_path):
    """A copy of the good run that a test may change."""
    return problems.copied(good, tmp_path / "own")
