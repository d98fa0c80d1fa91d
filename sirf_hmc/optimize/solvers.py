"""MLEM and SGD on packed voxels, with the stopping rules of Leontiou and others."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sirf_hmc.arrays import to_numpy
from sirf_hmc.model.terms import DataTerm, ProjectedTerm

TOLERANCE = 1e-5


class Solution(NamedTuple):
    x: Tensor
    iterations: int
    settled: bool  # whether the stopping rule ended it


def em_step(fit: DataTerm, x: Tensor, numerator: Tensor | None = None) -> Tensor:
    numerator = fit.em_numerator(x) if numerator is None else numerator
    x = torch.where(fit.sensitivity > 0, x * numerator.clamp(min=0) / fit.sensitivity, 0)
    # Empty voxels fall geometrically, and arithmetic on subnormal numbers is very slow.
    return torch.where(x > 0, x.clamp(min=1e-12 * float(x.max())), 0)


def uniform_image(fit: DataTerm) -> Tensor:
    """The uniform image whose projection holds the scan's counts."""
    x = (fit.sensitivity > 0).to(fit.sensitivity.dtype)
    if isinstance(fit, ProjectedTerm):
        return x * float(to_numpy(fit.counts).sum(dtype=float) / to_numpy(fit.sensitivity).sum(dtype=float))
    for _ in range(5):
        x = x * float((x * fit.em_numerator(x)).double().sum() / (x * fit.sensitivity).double().sum())
    return x


def fixed_mlem(fit: DataTerm, iterations: int) -> Tensor:
    x = uniform_image(fit)
    for _ in range(iterations):
        x = em_step(fit, x)
    return x


def mlem(fit: ProjectedTerm, bins: int, iterations: int | None = None, limit: int = 1000) -> Solution:
    """Run `iterations`, or stop after 5 in a row that move χ² per bin by under 1e-5."""
    if iterations is not None:
        return Solution(fixed_mlem(fit, iterations), iterations, False)
    x, previous, quiet = uniform_image(fit), math.inf, 0
    for done in range(limit):
        expected = fit.expected(x)
        error = float(((expected - fit.counts).double() ** 2 * fit.weights).sum()) / bins
        quiet = quiet + 1 if abs(previous - error) < TOLERANCE else 0
        if quiet == 5:
            return Solution(x, done, True)
        x, previous = em_step(fit, x, fit.projector.adjoint(fit.counts / expected)), error
    return Solution(x, limit, False)


def sgd(
    evaluate: Callable[[Tensor], tuple[float, Tensor]],
    start: Tensor,
    bins: int,
    iterations: int | None = None,
    limit: int = 2000,
) -> Solution:
    """Adam on 2U per bin (the mean χ²), clamped to x ≥ 0; the best image is kept.

    The rate is 0.1 of the starting image's mean, so the result does not depend on the units.
    It falls by 1% on each step that does not improve. Without `iterations`, it stops after at
    least 50 steps, once 30 in a row have improved by under 1e-5.
    """
    unit = float(start[start > 0].double().mean())
    u = start / unit
    first, second = torch.zeros_like(u), torch.zeros_like(u)
    rate, best, lowest, quiet = 0.1, start, math.inf, 0
    steps = limit if iterations is None else iterations
    for step in range(steps + 1):
        # The floor keeps a Poisson energy finite.
        x = torch.where(start > 0, u.clamp(min=1e-9), u) * unit
        energy, gradient = evaluate(x)
        loss = 2 * energy / bins
        quiet = 0 if loss <= lowest - TOLERANCE else quiet + 1
        rate *= 0.99 if quiet else 1
        if loss < lowest:
            best, lowest = x, loss
        if iterations is None and step >= 50 and quiet >= 30:
            return Solution(best, step, True)
        # Written out because torch.optim's first use loads the compiler, which takes seconds.
        gradient = gradient * unit
        first.lerp_(gradient, 0.1)
        second.lerp_(gradient * gradient, 0.001)
        spread = (second / (1 - 0.999 ** (step + 1))).sqrt_().add_(1e-8)
        u = (u - rate / (1 - 0.9 ** (step + 1)) * first / spread).clamp_(min=0)
    return Solution(best, steps, False)
