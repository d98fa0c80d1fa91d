"""What holds whether or not SIRF is installed."""

import subprocess
import sys

import numpy as np
import pytest

from sirf_hmc import InputError, MatrixOperator
from sirf_hmc.operators.sirf.operator import check_operator


class Faulty(MatrixOperator):
    def __init__(self, fault):
        super().__init__(np.random.default_rng(0).random((20, 10)))
        self.fault, self.calls = fault, 0

    def back_project(self, y):
        self.calls += 1
        return self.fault(super().back_project(y), self.calls)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda x, calls: 1.001 * x, "not the adjoint"),
        (lambda x, calls: x.flip(0), "not the adjoint"),
        (lambda x, calls: x * (1 + 1e-4 * (calls == 1)), "not repeatable"),
        (lambda x, calls: x / 0, "NaN or infinity"),
        (lambda x, calls: x * 0, "only zeros"),
    ],
)
def test_unsound_models_are_refused(fault, message):
    check_operator(Faulty(lambda x, calls: x))
    with pytest.raises(InputError, match=message):
        check_operator(Faulty(fault))


def test_the_absence_of_sirf_is_one_line():
    code = (
        "import sys; sys.modules['sirf'] = None; import sirf_hmc\n"
        "try: sirf_hmc.HMCReconstructor()\n"
        "except sirf_hmc.InputError as error: print(error)"
    )
    (line,) = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert line.startswith("this needs SIRF 3.9 or later")
