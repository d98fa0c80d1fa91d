"""What warm-up tunes: the step size, the trajectory's length and a scale for each coordinate."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from sirf_hmc.moments import Moments
from sirf_hmc.sampling.hmc import Transition
from sirf_hmc.sampling.integrators import Potential

# The scales are set from the draws between one of these shares of the warm-up and the next.
WINDOWS = (0.08, 0.2, 0.4, 0.7)
# A trajectory runs until its squared distance grows only as this power of time. 1 would give
# the most distance for each gradient; regions move faster than voxels, and gain from a little less time.
GROWTH = 1.15
# On a small problem the fast directions can meet that rule early, and leave the slow ones to a random walk.
SHORTEST = 1.8
# Scales are this many sds. Above 1, the softplus bends more gently over a cold voxel's range.
WIDTH = 2.0
FLOOR = 0.5  # quanta; the least sd that a cold coordinate is given


@runtime_checkable
class Stiff(Protocol):
    """A potential in which some coordinates are much stiffer together than their sds show."""

    def widest(self, mean: Tensor) -> Tensor:
        """The largest scale that each coordinate may have."""


class Search(NamedTuple):
    """Robbins-Monro search for the log step. The gain falls only when the error changes sign (Kesten)."""

    value: float
    crossings: float = 0.0
    error: float = 0.0
    average: float = 0.0  # of log value, weighted toward recent steps
    seen: float = 0.0
    ceiling: float = math.inf

    def updated(self, acceptance: float, target: float) -> Search:
        # On a small problem acceptance stays high right up to the step at which the integrator
        # blows up, so the target alone would leave the step on that edge.
        highest = min(self.ceiling, 0.8 * self.value) if acceptance < 1e-4 and self.crossings else self.ceiling
        error = acceptance - target
        crossings = self.crossings + (error * self.error < 0)
        value = min(max(self.value * math.exp(error / (1 + crossings) ** 0.75), 1e-30), highest)
        average = self.average + (math.log(value) - self.average) * 2 / (self.seen + 2)
        return Search(value, crossings, error, average, self.seen + 1, highest)

    def restarted(self) -> Search:
        return Search(self.value, min(self.crossings, 2))

    def settled(self) -> Search:
        return Search(min(math.exp(self.average), self.ceiling)) if self.seen else self


class Length(NamedTuple):
    """The mean time of a trajectory, with the running distance that steadies its search."""

    time: float = SHORTEST
    distance: float = 0.0

    def updated(self, info: Transition, gain: float, longest: float) -> Length:
        # Moves that are never accepted say nothing of the true dynamics.
        if info.acceptance < 1e-3 or not info.distance > 0:
            return self
        distance = 0.8 * self.distance + 0.2 * info.distance if self.distance else info.distance
        error = min(max((info.growth - GROWTH * info.distance) / distance, -2), 2)
        return Length(min(max(self.time * math.exp(gain * error), SHORTEST), longest), distance)


def first_scale(potential: Potential, x: Tensor) -> Tensor:
    """Most voxels are held by x ≥ 0 alone, so their sd is near their mean."""
    return potential.smooth(x / potential.quantum) * potential.quantum


def new_scale(potential: Potential, scale: Tensor, moments: Moments) -> Tensor:
    """The sd of each coordinate, from the `moments` of x / scale.

    A window holds few draws, so neighbours are pooled; a coordinate keeps its own value only as
    far as it differs from theirs by more than noise.
    """
    if moments.seen < 8 or not (moments.squares > 0).any():
        return scale
    sd = (moments.squares / (moments.seen - 1)).sqrt().clamp(min=1e-3) * scale
    # A cold coordinate that wanders over decades moves best where the transform is logarithmic.
    cold = sd > 0.3 * moments.mean * scale
    raw = (sd / potential.quantum).log()
    pooled = potential.smooth(sd / potential.quantum).log()
    noise = 5 / math.sqrt(moments.seen)
    sd = torch.clamp(pooled, raw - noise - 0.5, raw + noise + 0.5).exp()
    wanted = torch.where(cold, sd.clamp(min=FLOOR), sd) * potential.quantum * WIDTH
    return wanted.minimum(potential.widest(moments.mean * scale)) if isinstance(potential, Stiff) else wanted
