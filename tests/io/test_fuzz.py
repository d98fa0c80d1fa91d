import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.skipif(sys.platform != "linux", reason="the caps on memory and time need Linux")
@pytest.mark.parametrize(
    ("name", "arguments"),
    [("interfile", "--cases 1000"), ("interfile", "--cases 200 --binary"), ("dicom", "--cases 300")],
)
def test_damaged_files_end_in_results_or_clear_errors(name, arguments):
    command = [sys.executable, ROOT / f"benchmarks/fuzz_{name}.py", *arguments.split()]
    run = subprocess.run(command, capture_output=True, text=True, env={**os.environ, "PYTHONPATH": str(ROOT)})
    assert run.returncode == 0, run.stderr
    tally = json.loads(run.stdout)
    assert min(tally["read"], tally["refused"]) > 20
