"""A batch's energies and gradients against the CPU's, whose derivatives are written by hand."""

import numpy as np
import pytest
import torch

from sirf_hmc import KernelPrior, ParallelLevelSetsPrior, RelativeDifferencePrior
from sirf_hmc.model.data_sets import DataSets
from sirf_hmc.model.effects import HeadSensitivities, PeakSensitivity, Resolution, ScatterScale, StrayCounts
from sirf_hmc.model.layered import posterior_of
from sirf_hmc.model.priors import GradedPrior, as_prior
from sirf_hmc.sampling.boundaries import boundary_of
from tests.gpu.cases import RINGS, SCAN, TIMING, layered, near, noise, pet, scanned, spect
from tests.seams.test_prior import LogRate

CAMERA = [
    Resolution(3.0, 0.05),
    HeadSensitivities((0, 0, 1, 1), (1.1,), 0.01),
    ScatterScale(0.1),
    StrayCounts(0.5, 0.1),
]


def with_outlines():
    size = layered(SCAN.grid).start.size
    fields = {"starts": {"scatter scale": np.array([1.1])}, "responses": {"scatter scale": noise((1, size), -0.3)}}
    return scanned(spect(), effects=CAMERA), layered(SCAN.grid, **fields, ridges=[noise(size, 0.1)])


def two_peaks():
    masked = scanned(spect(), effects=[PeakSensitivity(1.1, 0.1)], bin_mask=noise(SCAN.shape) < 0.9)
    return DataSets({"low": masked, "high": scanned(spect(None))}), RelativeDifferencePrior(2.0)


MODELS = {
    "outlines and the camera": with_outlines,
    "two photopeaks": two_peaks,
    "chi-square": lambda: (scanned(spect(), likelihood="chi2"), as_prior("gamma:0.5")),
    "a sampled prior": lambda: (scanned(spect()), LogRate()),
    "PET, resolution": lambda: (scanned(pet(fwhm=8), effects=[Resolution(3.0, 0.1, "cut")]), GradedPrior()),
    "PET, level sets": lambda: (scanned(pet()), ParallelLevelSetsPrior(noise(RINGS.shape))),
    "events, kernel": lambda: (scanned(pet(TIMING)).listed(always=True), KernelPrior(noise(RINGS.shape))),
}


def both(name, device):
    from sirf_hmc.gpu.potential import potential_on

    source, prior = MODELS[name]()
    support = np.ones(source.image_shape, bool)
    support &= source.term(support).sensitivity.numpy().reshape(support.shape) > 0
    start = 20 + noise(support.sum(), 20)
    prior = prior.adapted(start, support, source.grid)
    posterior = posterior_of(source, prior, support)
    return posterior, potential_on(device, posterior, source, prior, posterior.inside(start)), posterior.inside(start)


@pytest.mark.parametrize("name", MODELS)
def test_each_row_of_a_batch_has_the_cpus_energy_and_gradient(name, device):
    posterior, gpu, anchor = both(name, device)
    batch = near(anchor, 3)
    energies, gradients = gpu.energies(batch.to(device), [0, 2])
    wanted = [posterior.evaluate(x) for x in batch]
    assert energies[1] - energies[0] == pytest.approx(wanted[2][0] - wanted[0][0], rel=1e-5, abs=0.01)
    for x, found, (_, gradient) in zip(batch, gradients.cpu(), wanted, strict=True):
        torch.testing.assert_close(found * x, gradient * x, rtol=1e-3, atol=5e-3)
    assert gpu.evaluate(batch[1].to(device))[0] == pytest.approx(wanted[1][0], rel=1e-5, abs=0.01)


def test_a_chain_moves_through_outlines_as_on_the_cpu(device):
    posterior, gpu, x = both("outlines and the camera", device)
    ends = []
    for potential in (posterior, gpu):
        boundary = boundary_of("smooth", potential, potential.quantum)
        q = boundary.coordinates(x.to(potential.quantum.device))
        p = q.new_tensor(noise(boundary.momenta))
        boundary.drift(q, p, 0.05)
        boundary.kick(q, p, q.new_tensor(noise(len(q))), 0.1, 1.0)
        ends.append(torch.cat([q, p]).cpu())
    torch.testing.assert_close(*ends, rtol=1e-4, atol=1e-4)


def test_a_trajectory_that_blows_up_spoils_only_its_own_row(device):
    _, gpu, anchor = both("outlines and the camera", device)
    batch = torch.stack([anchor, anchor * torch.nan, anchor * torch.inf]).to(device)
    energies, gradients = gpu.energies(batch, [0, 1, 2])
    assert np.isfinite(energies).tolist() == [True, False, False]
    torch.testing.assert_close(gradients[0], gpu.gradient(batch[0]), rtol=1e-3, atol=1e-3)
