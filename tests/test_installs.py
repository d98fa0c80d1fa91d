"""Set-up, and running where little can be written or printed."""

import io
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sirf_hmc.cli import main
from tests.problems import matrix_run

SET_UP = runpy.run_path(str(Path(__file__).parents[1] / "run.py"))


@pytest.mark.parametrize("system", ["Linux", "Darwin", "Windows"])
def test_the_cpu_build_comes_first_and_any_build_last(system):
    asked = [arguments[0] for _, arguments in SET_UP["torch_choices"](system, "2.13.0", "mirror")]
    assert (asked[0], asked[-1]) == ("torch==2.13.0" + "+cpu" * (system == "Linux"), "torch")


def test_a_machine_with_a_gpu_gets_the_cuda_build():
    assert SET_UP["torch_choices"]("Linux", "2.13.0", "mirror", gpu=True)[0][1] == ["torch==2.13.0"]


def test_the_lowest_versions_are_those_declared():
    assert SET_UP["lowest_versions"]().items() >= {"numpy": "1.26", "torch": "2.2"}.items()


def test_it_runs_with_nowhere_to_keep_a_cache(tmp_path):
    """A file stands where each folder would be made, which stops even root."""
    (tmp_path / "file").touch()
    nowhere = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "file/home")
    )
    (tmp_path / "__pycache__").touch()
    (tmp_path / "script.py").write_text(
        "import os, numpy as np\n"
        "from sirf_hmc import Estimate\n"
        "from sirf_hmc.compiling import compiled\n"
        "@compiled()\n"
        "def twice(x): return 2 * x\n"
        "ess = Estimate.of(np.random.default_rng(0).normal(size=(2, 100))).ess\n"
        "print(twice(2), ess > 100, os.environ['XDG_CACHE_HOME'] == os.environ['HOME'])\n"
    )
    said = subprocess.run([sys.executable, tmp_path / "script.py"], env=os.environ | nowhere, capture_output=True)
    assert said.stdout.split() == [b"4", b"True", b"True"], said.stderr


@pytest.mark.parametrize("page", ["cp1252", "ascii"])
def test_a_legacy_code_page_gets_escapes(page, tmp_path, monkeypatch):
    matrix_run(regions={"νεφρός": np.arange(12) < 6}, output=tmp_path)
    stream = io.TextIOWrapper(io.BytesIO(), page)
    monkeypatch.setattr(sys, "stdout", stream)
    assert main(["regions", str(tmp_path)]) == 0
    assert rb"\u03bd\u03b5" in stream.buffer.getvalue()
    assert stream.errors == "strict"
