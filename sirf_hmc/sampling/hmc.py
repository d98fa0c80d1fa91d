"""One Metropolis-corrected HMC transition."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.sampling.boundaries import Boundary
from sirf_hmc.sampling.integrators import Integrator, Point, Potential, integrate
from sirf_hmc.sampling.subsets import Subsets, detour, random_order

DIVERGENCE = 1000.0  # an energy error this large means that the integrator blew up


class Transition(NamedTuple):
    acceptance: float
    balance: float  # 2 / (1 + exp |ΔH|): at equilibrium it has the acceptance's mean, and less noise
    diverging: bool
    gradients: float  # in whole-data equivalents
    distance: float  # the squared length of the proposed move, in units of the scales
    growth: float  # that distance's derivative by log time, at the trajectory's end
    error: float = math.inf  # of the energy


def _dot(a: Tensor, b: Tensor) -> float:
    return float((a * b).sum(dtype=torch.float64))


def refreshed(rng: np.random.Generator, momentum: Tensor, persistence: float) -> Tensor:
    """Mix in noise, so that a standard normal momentum stays one (Horowitz, Phys. Lett. B 268, 1991)."""
    # NumPy's generator gives the same momenta on every device.
    noise = torch.as_tensor(rng.standard_normal(momentum.numel()), dtype=momentum.dtype, device=momentum.device)
    return noise.mul_(math.sqrt(1 - persistence**2)).add_(momentum, alpha=persistence)


def transition(
    rng: np.random.Generator,
    point: Point,
    momentum: Tensor,
    potential: Potential,
    boundary: Boundary,
    integrator: Integrator,
    step: float,
    steps: int,
    temperature: float = 1.0,
    subsets: Subsets | None = None,
) -> tuple[Point, Tensor, Transition]:
    """A rejection reverses the momentum. Without that, a chain that keeps some of it would not be exact.

    `subsets` drive the inner kicks. The end kicks and the Metropolis test use all the data.
    """
    q, p = boundary.coordinates(point.x), momentum.clone()
    before = point.energy / temperature - boundary.log_jacobian(q) + _dot(p, p) / 2
    forces = detour(subsets, integrator, steps, point.x, *random_order(rng, len(subsets))) if subsets else None
    proposal = integrate(potential, boundary, integrator, q, p, point.gradient, step, steps, temperature, forces)
    error = proposal.energy / temperature - boundary.log_jacobian(q) + _dot(p, p) / 2 - before
    gradients = 1 + (steps * len(integrator.drifts) - 1) / (len(subsets) if subsets else 1)
    if not (math.isfinite(error) and error < DIVERGENCE):
        return point, -momentum, Transition(0.0, 0.0, True, gradients, 0.0, 0.0)
    acceptance, odds = math.exp(min(-error, 0)), math.exp(-abs(error))
    move = (proposal.x - point.x) / boundary.scale
    growth = 2 * step * steps * _dot(move, boundary.velocity(q, p))
    info = Transition(acceptance, 2 * odds / (1 + odds), False, gradients, _dot(move, move), growth, error)
    return (proposal, p, info) if rng.random() < acceptance else (point, -momentum, info)
