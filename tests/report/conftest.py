from tests.analysis.conftest import good, own, wrong

__all__ = ["good", "own", "wrong"]
