"""Whether the chains run on a GPU. One is used only once it has agreed with the CPU on a probe."""

from __future__ import annotations

import importlib.util
import os
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.model.priors import Prior
from sirf_hmc.model.terms import projected_terms
from sirf_hmc.settings import Settings

if TYPE_CHECKING:
    from sirf_hmc.gpu.potential import DevicePotential

FEWEST_VOXELS = 20_000  # with fewer, a gradient on the CPU takes about as long as launching a GPU's kernels
# Relative L2 differences. Rounding gives about 1e-6 in a projection, which a gradient's 1 - y/m magnifies.
PROJECTION_LIMIT, GRADIENT_LIMIT, ENERGY_LIMIT = 1e-4, 1e-3, 1e-4
ENERGY_SLACK = 0.1  # an error this small does not change a Metropolis test


def found_device(asked: str | None) -> torch.device:
    """An `InputError` says why there is none. Triton's interpreter stands in for a GPU that is asked for by name."""
    interpreted = asked == "cuda" and os.environ.get("TRITON_INTERPRET") == "1"
    if not (interpreted or torch.cuda.is_available()):
        raise InputError("PyTorch finds no GPU" if torch.version.cuda else "this build of PyTorch has no CUDA")
    if importlib.util.find_spec("triton") is None:
        raise InputError("Triton is not installed")
    return torch.device("cpu") if interpreted else torch.device("cuda", torch.cuda.current_device())


def _refusal(reason: object) -> InputError:
    return InputError(f"device='cuda' cannot be used, as {reason}")


def require_device(asked: str | None) -> None:
    """Before any slow step."""
    if asked == "cuda":
        try:
            found_device(asked)
        except InputError as error:
            raise _refusal(error) from None


def _compare(what: str, found: Tensor, wanted: Tensor, limit: float) -> None:
    difference = float((found.cpu() - wanted).double().norm() / wanted.double().norm())
    if not difference <= limit:
        raise InputError(f"the GPU's {what} differs from the CPU's by {difference:.2g} of itself")


def probe(gpu: DevicePotential, posterior: Posterior, source: Observations, anchor: Tensor) -> None:
    """Scattered hot voxels and bins show a wrong projector far more than a smooth image does."""
    rng, device = np.random.default_rng(0), gpu.quantum.device
    for name, term in projected_terms(source.data_sets, posterior.term).items():
        x, y = (torch.from_numpy(rng.random(len(own), np.float32) ** 8) for own in (term.sensitivity, term.counts))
        with torch.enable_grad():
            leaf = x.to(device)[None].requires_grad_()
            projected = gpu.energies.terms[name].project(leaf)
            (back,) = torch.autograd.grad(projected, leaf, y.to(device)[None])
        _compare("projection", projected.detach()[0], term.projector.forward(x), PROJECTION_LIMIT)
        _compare("back-projection", back[0], term.projector.adjoint(y), PROJECTION_LIMIT)
    noise, leading = torch.from_numpy(rng.standard_normal(len(anchor), np.float32)), posterior.leading(anchor)
    spread = torch.cat(
        [torch.full_like(leading, 0.3), (posterior.layout.scale / posterior.layout.start).clamp(max=0.5)]
    )
    x = anchor * (noise * spread).exp()
    (found, slope), (wanted, gradient) = gpu.evaluate(x.to(device)), posterior.evaluate(x)
    _compare("gradient", slope.cpu() * x * spread, gradient * x * spread, GRADIENT_LIMIT)
    if not abs(found - wanted) <= ENERGY_SLACK + ENERGY_LIMIT * abs(wanted - posterior.evaluate(anchor)[0]):
        raise InputError(f"the GPU's energy differs from the CPU's by {abs(found - wanted):.2g}")


def chosen_gpu(
    asked: str | None, posterior: Posterior, source: Observations, prior: Prior, start: Array, settings: Settings
) -> tuple[DevicePotential | None, str]:
    """With a line that says where the chains run, and why. A GPU that is `asked` for by name is never passed over."""
    if posterior.quantum.device.type != "cpu":  # a system matrix can bring a device of its own
        return None, ""
    try:
        device = found_device(asked)
        if asked != "cuda" and start.size < FEWEST_VOXELS:
            raise InputError("the image is too small to gain from a GPU")
        if (settings.subsets or 1) > 1:
            raise InputError("a GPU takes no ordered subsets")
        from sirf_hmc.gpu.potential import potential_on

        anchor = posterior.inside(start)
        gpu = potential_on(device, posterior, source, prior, anchor)
        probe(gpu, posterior, source, anchor)
        gpu.energies(anchor.to(device).expand(settings.chains, -1).contiguous(), [0])  # a whole batch must fit
    except InputError as error:
        reason = str(error)
    except Exception as error:  # a driver, a compiler and a full memory each fail in a way of their own
        reason = f"the GPU failed its probe ({type(error).__name__}: {str(error).strip().partition(chr(10))[0]})"
    else:
        name = torch.cuda.get_device_name(device) if device.type == "cuda" else "Triton's interpreter"
        return gpu, f"The chains run on {name}, which agrees with the CPU on a probe."
    if asked == "cuda":
        raise _refusal(reason)
    return None, f"The chains run on the CPU, as {reason}."
