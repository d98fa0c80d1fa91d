"""Ordered subsets inside a trajectory: their order, and how many of them pay."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Protocol, runtime_checkable

import numpy as np
from scipy.special import erfcinv
from torch import Tensor

from sirf_hmc.geometry import Array
from sirf_hmc.sampling.integrators import Detour, Integrator, Potential

CANDIDATES = (2, 3, 4, 5, 7, 10, 14, 20)
# The least gain for which more subsets are taken. A few trials flatter too many: their error grows as warm-up goes on.
WORTHWHILE = 1.15
SAFE_VIEWS = 30  # subsets of this many add little error, so they can be used before any trial


class Subsets(Protocol):
    """Estimates of a potential's gradient, each from one part of the data. Their mean is the gradient."""

    def __len__(self) -> int: ...

    def gradient(self, number: int, x: Tensor) -> Tensor:
        """One subset's estimate."""

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        """The true energy and gradient, from all the subsets."""

    def blend(self, shares: Array, x: Tensor) -> Tensor:
        """The estimates weighted by `shares`, which sum to 1. It costs little where `evaluate` was just called."""


@runtime_checkable
class Divisible(Potential, Protocol):
    """A potential whose gradient can be estimated from a part of the data."""

    views: int  # the most subsets
    cost: float  # of the part of a gradient that subsets divide, over that of the rest

    def subsets(self, count: int, reference: Tensor) -> Subsets:
        """Estimates that are all exact at `reference`."""

    def release(self, count: int, reference: Tensor | None = None) -> None:
        """Free what is kept for this number of subsets, or only for one `reference`."""


def random_order(rng: np.random.Generator, count: int) -> tuple[int, int]:
    """The first subset and the stride. Golden-ratio strides keep successive subsets far apart in angle.

    The start and the direction are drawn, so a sequence is as likely as its reverse. That keeps the chain exact.
    """
    stride = min((n for n in range(1, count + 1) if math.gcd(n, count) == 1), key=lambda n: abs(n - 0.382 * count))
    return int(rng.integers(count)), int(rng.choice([-1, 1])) * stride


def detour(subsets: Subsets, integrator: Integrator, steps: int, x: Tensor, first: int, stride: int) -> Detour:
    """The forces of a trajectory from `x` whose inner kicks take the subsets in this order."""
    count, kicks = len(subsets), steps * len(integrator.drifts) - 1
    last = first + stride * (kicks - 1)
    return Detour(
        subsets.blend(_end_shares(integrator, count, first, stride), x),
        [partial(subsets.gradient, (first + stride * kick) % count) for kick in range(kicks)],
        partial(subsets.blend, _end_shares(integrator, count, last, -stride)),
        subsets.evaluate,
    )


def _end_shares(integrator: Integrator, count: int, nearest: int, stride: int) -> Array:
    """Each subset's share in an end kick, when the `nearest` inner kick is followed inward by this `stride`.

    The subsets' errors cancel over a cycle, but meanwhile leave the momentum offset, on average toward those that
    come first. That offset would give an energy error of first order in the step, so the end kick takes it back.
    """
    kicks, drifts = integrator
    weights, stages = (*kicks[1:-1], kicks[-1] + kicks[0]), len(drifts)
    given, mean = np.zeros(count), np.zeros(count)
    for kick in range(count * stages):
        mean += given * drifts[kick % stages] / count
        given[(nearest + stride * kick) % count] += weights[kick % stages]
    return 1 / count - (mean - mean.mean()) / kicks[0]


def safe_count(potential: Divisible, stages: int) -> int:
    """The number of subsets for the start of warm-up, where the longest trajectories are."""
    most = min(potential.views / SAFE_VIEWS, potential.cost / 2)
    return max((n for n in CANDIDATES if n <= most and math.gcd(n, stages) == 1), default=1)


def best_count(
    potential: Divisible, errors: Callable[[int], Array], stages: int, kicks: int, target_accept: float
) -> tuple[int, float]:
    """The number of subsets that moves a chain furthest for its counted work, and the share of the step it keeps.

    `errors` gives the energy errors of the same trial trajectories, of `kicks` gradients, for any number of subsets.
    """

    def work(count: int) -> float:
        return potential.cost * (1 + (kicks - 1) / count) + kicks

    allowed = 8 * float(erfcinv(target_accept)) ** 2  # the variance of the energy error at that acceptance
    best, share, lowest, exact = 1, 1.0, work(1) / WORTHWHILE, None
    # A subset that always fell on the same stage would always get that stage's weight.
    for count in (n for n in CANDIDATES if n <= potential.views and math.gcd(n, stages) == 1):
        if work(count) > lowest:
            continue
        exact = errors(1) if exact is None else exact
        with np.errstate(invalid="ignore"):
            added = float(np.mean((errors(count) - exact) ** 2))
        # The variance falls about as the sixth power of the step.
        kept = (allowed / (allowed + added)) ** (1 / 6) if math.isfinite(added) else 0.0
        if not work(count) < lowest * kept:
            break
        best, share, lowest = count, kept, work(count) / kept / WORTHWHILE
    return best, share
