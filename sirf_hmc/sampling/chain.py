"""A chain: replicas that each make an HMC transition, then swap, and tune themselves in warm-up."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.sampling.boundaries import BOUNDARIES
from sirf_hmc.sampling.hmc import Transition, refreshed, transition
from sirf_hmc.sampling.integrators import INTEGRATORS, Point, Potential
from sirf_hmc.sampling.tempering import Ladder, first_ratio
from sirf_hmc.sampling.warmup import WINDOWS, Length, Moments, Search, first_scale, new_scale


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How a chain moves. docs/sampling.md explains each field."""

    seed: int = 0
    warmup: int = 100
    boundary: str = "smooth"
    integrator: str = "three-stage"
    mass: str = "tuned"
    steps: tuple[int, int] | None = None
    max_gradients: int = 128
    target_accept: float = 0.85
    persistence: float = 0.7
    replicas: int = 1
    ladder: str = "tuned"
    ladder_ratio: float = 1.25
    max_temperature: float | None = None


class Tuning(NamedTuple):
    """What belongs to a temperature, and stays when states swap."""

    scale: Tensor
    step: Search
    length: Length
    moments: Moments


class ChainState(NamedTuple):
    """All that a chain needs to go on. Its random numbers follow from (seed, chain, iteration)."""

    iteration: int
    points: tuple[Point, ...]
    momenta: tuple[Tensor, ...]
    tunings: tuple[Tuning, ...]
    ladder: Ladder
    warmup_gradients: int = 0
    sampling_gradients: int = 0


def generator(seed: int, chain: int, iteration: int) -> np.random.Generator:
    """Iteration -1 is the chain's start."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(chain, iteration + 1)))


def begin(recipe: Recipe, potential: Potential, x: Tensor, typical: Tensor | None = None) -> ChainState:
    """Start every replica at `x`. `typical` is a guess at the mean, for the first scales."""
    point = Point(x, *potential.evaluate(x))
    if not (math.isfinite(point.energy) and point.gradient.isfinite().all()):
        raise InputError("the likelihood or the prior is not finite at the starting image")
    typical = x if typical is None else typical
    tuned = recipe.mass == "tuned"
    scale = first_scale(potential, typical) if tuned else torch.full_like(x, float(typical.double().mean()))
    tuning = Tuning(scale, Search(0.05), Length(), Moments.empty(x))
    ratio = recipe.ladder_ratio if recipe.ladder == "geometric" else first_ratio(x.numel())
    if recipe.max_temperature is not None and recipe.replicas > 1:
        ratio = recipe.max_temperature ** (1 / (recipe.replicas - 1))
    ladder = Ladder.geometric(recipe.replicas, ratio)
    return _replicated(recipe.replicas, point, tuning, ladder)._replace(warmup_gradients=1)


def _replicated(replicas: int, point: Point, tuning: Tuning, ladder: Ladder) -> ChainState:
    return ChainState(0, (point,) * replicas, (torch.zeros_like(point.x),) * replicas, (tuning,) * replicas, ladder)


def advance(recipe: Recipe, potential: Potential, chain: int, state: ChainState) -> tuple[ChainState, Transition]:
    """One iteration of every replica. The transition returned is the one at T = 1."""
    rng = generator(recipe.seed, chain, state.iteration)
    warming = state.iteration < recipe.warmup
    # Warm-up sheds its excess energy fastest with fresh momenta, and a chain's first iteration has none to keep.
    persistence = 0.0 if warming or not state.iteration else recipe.persistence
    replicas = zip(state.points, state.momenta, state.tunings, state.ladder.temperatures.tolist(), strict=True)
    points, momenta, infos = zip(*(_move(rng, recipe, potential, persistence, *each) for each in replicas), strict=True)
    ladder, tunings, done = state.ladder, state.tunings, state.iteration + 1
    if recipe.replicas > 1:
        ladder, order = ladder.swapped(rng, np.array([point.energy for point in points]), state.iteration % 2)
        points = tuple(points[rung] for rung in order)
    if warming:
        tunings = tuple(_tune(recipe, potential, done, *each) for each in zip(tunings, points, infos, strict=True))
        marks = _marks(recipe)
        if done in (marks[0], recipe.warmup):
            ladder = Ladder.unused(ladder.gaps)
        elif done in marks and recipe.ladder == "tuned":
            ladder = ladder.tuned(recipe.max_temperature)
    cost = sum(info.gradients for info in infos)
    costs = state.warmup_gradients + cost * warming, state.sampling_gradients + cost * (not warming)
    return ChainState(done, points, momenta, tunings, ladder, *costs), infos[0]


def _move(
    rng: np.random.Generator,
    recipe: Recipe,
    potential: Potential,
    persistence: float,
    point: Point,
    momentum: Tensor,
    tuning: Tuning,
    temperature: float,
) -> tuple[Point, Tensor, Transition]:
    integrator = INTEGRATORS[recipe.integrator]
    stages = len(integrator.drifts)
    step = tuning.step.value * stages
    if recipe.steps is None:
        # The momentum that is kept carries slow directions on, so each trajectory can be shorter.
        time = tuning.length.time * math.sqrt(1 - persistence**2)
        # Varying the length and the step keeps any one direction from returning to where it began.
        most = max(recipe.max_gradients // stages, 1)
        steps = max(int(min(time / step, most / 1.3) * rng.uniform(0.7, 1.3) + rng.random()), 1)
        step *= rng.uniform(0.85, 1.15)
    else:
        steps = int(rng.integers(*recipe.steps, endpoint=True))
    boundary = BOUNDARIES[recipe.boundary](tuning.scale)
    momentum = refreshed(rng, momentum, persistence)
    return transition(rng, point, momentum, potential, boundary, integrator, step, steps, temperature)


def _marks(recipe: Recipe) -> list[int]:
    return [round(share * recipe.warmup) for share in WINDOWS]


def _tune(recipe: Recipe, potential: Potential, done: int, tuning: Tuning, point: Point, info: Transition) -> Tuning:
    marks = _marks(recipe)
    scale, step, length, moments = tuning
    # Only the smooth boundary can be trusted to have reached equilibrium by then.
    settled = recipe.boundary == "smooth" and done > marks[1]
    step = step.updated(info.balance if settled else info.acceptance, recipe.target_accept)
    gain = 0.15 if done <= marks[-1] else 0.04
    length = length.updated(info, gain, step.value * recipe.max_gradients)
    if recipe.mass == "tuned" and marks[0] < done <= marks[-1]:
        moments = moments.updated(point.x / scale)
    if done in marks[1:]:
        step = step.restarted()
        if moments.seen >= 8:
            scale, moments = new_scale(potential, scale, moments), Moments.empty(scale)
    return Tuning(scale, step.settled() if done == recipe.warmup else step, length, moments)


def to_arrays(state: Any, name: str = "state") -> dict[str, Array]:
    """The state as named NumPy arrays, to store it or send it to another process."""
    if isinstance(state, tuple):
        keys = getattr(state, "_fields", range(len(state)))
        parts = (to_arrays(part, f"{name}.{key}") for key, part in zip(keys, state, strict=True))
        return {key: array for part in parts for key, array in part.items()}
    return {name: state.cpu().numpy() if isinstance(state, Tensor) else np.asarray(state)}


def from_arrays(arrays: dict[str, Array], replicas: int, device: torch.device) -> ChainState:
    empty = torch.empty(0)
    tuning = Tuning(empty, Search(0.0), Length(), Moments.empty(empty))
    template = _replicated(replicas, Point(empty, 0.0, empty), tuning, Ladder.geometric(1, 1))

    def fill(part: Any, name: str) -> Any:
        if hasattr(part, "_fields"):
            return type(part)(*(fill(getattr(part, key), f"{name}.{key}") for key in part._fields))
        if isinstance(part, tuple):
            return tuple(fill(item, f"{name}.{index}") for index, item in enumerate(part))
        if isinstance(part, Tensor):
            return torch.tensor(arrays[name], device=device)
        return np.array(arrays[name]) if isinstance(part, np.ndarray) else type(part)(arrays[name])

    return fill(template, "state")
