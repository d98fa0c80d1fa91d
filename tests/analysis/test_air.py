import numpy as np
import pytest

from sirf_hmc.analysis.fit import Predictive, fit_statement


@pytest.mark.parametrize(("measured", "problems"), [(0.0, 0), (20.0, 1)])
def test_only_unexplained_counts_beside_the_body_are_a_misfit(measured, problems):
    mean = np.tile(np.r_[[5.0] * 4, [5000.0] * 12, [5.0] * 4], (10, 1))
    check = Predictive(np.where(mean < 10, measured, mean), mean, 0 * mean, 1.0, 0.01, 0, "")
    assert len(fit_statement(None, check).problems) == problems
