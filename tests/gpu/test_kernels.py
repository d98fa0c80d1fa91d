"""The GPU's projectors against the CPU's, with which they share no kernel."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sirf_hmc import ScanGeometry
from tests.gpu.cases import OPERATORS, PSF, noise, spect


def check(operator, support, device):
    from sirf_hmc.gpu.terms import projection

    plan, rng = operator.restrict(support), np.random.default_rng(1)
    x, y = (torch.from_numpy(rng.random((2, size), np.float32) ** 4) for size in (support.sum(), plan.bins.size))
    leaf = x.to(device, copy=True).requires_grad_()
    found = projection(operator, support, plan.bins, device)(leaf)
    (back,) = torch.autograd.grad(found, leaf, y.to(device))
    for ours, theirs in ((found.detach(), map(plan.forward, x)), (back, map(plan.adjoint, y))):
        wanted = torch.stack(list(theirs))
        torch.testing.assert_close(ours.cpu(), wanted, rtol=2e-5, atol=2e-5 * float(wanted.max()))
    assert float((found.detach().cpu() * y).sum()) == pytest.approx(float((back.cpu() * x).sum()), rel=1e-5)


@pytest.mark.parametrize("name", OPERATORS)
def test_a_batch_is_projected_as_on_the_cpu_with_an_exact_adjoint(name, device):
    operator = OPERATORS[name]()
    check(operator, noise(operator.image_shape) < 0.8, device)


@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(2, 4), st.sampled_from([2, 9, 40]), st.integers(4, 7), st.floats(5, 16), st.floats(20, 200))
def test_any_orbit_and_any_part_of_the_slices(device, views, rows, bins, size, radius):
    operator = spect(PSF, ScanGeometry.circular(views, rows, bins, size, radius), open_ends=(True, True))
    check(operator, (noise(operator.image_shape) < 0.8) & (np.arange(rows) >= rows // 5)[:, None, None], device)


def test_small_tiles_give_the_same(device, monkeypatch):
    """The interpreter's would otherwise hold all of a small case."""
    monkeypatch.setattr("sirf_hmc.gpu.kernels.INTERPRETED_TILE", 1024)
    for name in ("ideal", "Joseph with time of flight"):
        operator = OPERATORS[name]()
        check(operator, noise(operator.image_shape) < 0.8, device)


def test_each_kernel_that_the_cases_launch_compiles_for_an_h100(tmp_path):
    variables = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    said = subprocess.run(
        [sys.executable, "-m", "tests.gpu.compiled"],
        env=variables | {"TRITON_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert said.returncode == 0, said.stderr
    lines = [line.split() for line in said.stdout.splitlines()]
    assert {line[0] for line in lines} == {"sparse_columns", "along_lines"}
    assert all(line[1].startswith("sm_90") and int(line[2]) > 1000 for line in lines)
