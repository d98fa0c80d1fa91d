"""With no GPU, the other tests cannot tell a tensor on the host from one on the device. These can."""

import pytest
import torch
from torch.utils._python_dispatch import _disable_current_modes

from sirf_hmc.sampling.chain import advance, begin
from sirf_hmc.sampling.checkpoint import from_arrays, to_arrays
from sirf_hmc.sampling.warmup import new_scale
from sirf_hmc.settings import Settings
from tests.gpu.elsewhere import FAR, Constructors, Operations
from tests.gpu.test_energy import MODELS, both


@pytest.fixture
def operations(monkeypatch):
    from sirf_hmc.gpu import kernels

    def launch(kernel, grid, *arguments, **fixed):
        tensors = [own for own in arguments if isinstance(own, torch.Tensor)]
        with _disable_current_modes():
            kernel[grid](*(own.inner for own in tensors), *arguments[len(tensors) :], **fixed)
        assert all(own.is_contiguous() for own in tensors)

    monkeypatch.setattr(kernels, "launch", launch)
    with Constructors(), Operations() as mode:
        yield mode


@pytest.mark.skipif(torch.cuda.is_available(), reason="the other tests run on the GPU itself")
@pytest.mark.parametrize("name", MODELS)
def test_a_chains_whole_state_stays_on_its_device(name, operations):
    posterior, gpu, x = both(name, FAR)
    there = x.to(FAR)
    operations.crossings = 0
    gpu.gradient(there)
    assert not operations.crossings
    settings = Settings(warmup=1, steps=1, integrator="leapfrog")
    ends = []
    for potential in (posterior, gpu):
        device = potential.quantum.device
        state = from_arrays(to_arrays(begin(settings, potential, x.to(device))), 1, device)
        state, info = advance(settings, potential, 0, state)
        scale, moments = state.tunings[0].scale, state.tunings[0].moments
        moments = moments._replace(seen=9, mean=state.points[0].x / scale, squares=torch.ones_like(scale))
        ends.append(torch.cat([state.points[0].x, new_scale(potential, scale, moments)]))
    assert ends[1].device == FAR
    torch.testing.assert_close(ends[0], ends[1].cpu(), rtol=2e-3, atol=1e-4)
