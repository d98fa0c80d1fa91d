import subprocess
import sys

import pytest


@pytest.mark.sirf
def test_a_late_import_leaves_stirs_threads_alone():
    script = "import sirf.STIR as s; s.set_max_omp_threads(5); from sirf_hmc import HMCReconstructor; import torch"
    command = [sys.executable, "-c", f"{script}; torch.get_num_threads(); print(s.get_max_omp_threads())"]
    assert subprocess.run(command, capture_output=True, check=True, text=True).stdout.split()[-1] == "5"
