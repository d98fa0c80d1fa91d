"""A chain: replicas that each make an HMC transition, then swap, and tune themselves in warm-up."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.moments import Moments
from sirf_hmc.sampling.boundaries import boundary_of
from sirf_hmc.sampling.hmc import Transition, refreshed, transition
from sirf_hmc.sampling.integrators import INTEGRATORS, Point, Potential, integrator_of
from sirf_hmc.sampling.subsets import Divisible, Subsets, best_count, safe_count
from sirf_hmc.sampling.tempering import Ladder, first_ratio
from sirf_hmc.sampling.warmup import WINDOWS, Length, Search, first_scale, new_scale
from sirf_hmc.settings import SHORTEST_WARMUP, Settings

SUBSETS_AT = 0.3  # the share of the warm-up after which subsets are chosen: the step has settled to its first scales
TRIALS = 3  # trajectories on which each number of subsets is tried


class Tuning(NamedTuple):
    """What belongs to a temperature, and stays when states swap."""

    scale: Tensor
    step: Search
    length: Length
    moments: Moments


class ChainState(NamedTuple):
    """All that a chain needs to go on. Its random numbers follow from (seed, chain, iteration).

    Attributes:
        iteration: How many have been made, warm-up included.
        points: Each replica's position, with its energy and gradient, from the coldest.
        momenta: What each replica keeps of its last trajectory.
        tunings: Each temperature's scales, step and trajectory length.
        ladder: The temperatures, and how often they swap.
        warmup_gradients: The work so far, in whole-data gradients.
        sampling_gradients: The same, after warm-up.
        subsets: How many ordered subsets a trajectory uses.
        reference: Where their gradients are exact; empty with one subset.
    """

    iteration: int
    points: tuple[Point, ...]
    momenta: tuple[Tensor, ...]
    tunings: tuple[Tuning, ...]
    ladder: Ladder
    warmup_gradients: float = 0.0
    sampling_gradients: float = 0.0
    subsets: int = 1
    reference: Tensor = torch.empty(0)


def generator(seed: int, chain: int, iteration: int) -> np.random.Generator:
    """Iteration -1 is the chain's start."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(chain, iteration + 1)))


def begin(
    settings: Settings, potential: Potential, x: Tensor, typical: Tensor | None = None, known: Tensor | None = None
) -> ChainState:
    """Start every replica at `x`.

    The first scales follow `typical`, a guess at the mean; but `known` gives those of the last coordinates.
    """
    point = Point(x, *potential.evaluate(x))
    if not (math.isfinite(point.energy) and point.gradient.isfinite().all()):
        raise InputError("the likelihood or the prior is not finite at the starting image")
    typical = x if typical is None else typical
    tuned = settings.mass == "tuned"
    scale = first_scale(potential, typical) if tuned else torch.full_like(x, float(typical.double().mean()))
    if known is not None:
        scale[len(scale) - len(known) :] = known
    tuning = Tuning(scale, Search(0.05), Length(), Moments.empty(x))
    ratio = settings.ladder_ratio if settings.ladder == "geometric" else first_ratio(x.numel())
    if settings.max_temperature is not None and settings.replicas > 1:
        ratio = settings.max_temperature ** (1 / (settings.replicas - 1))
    ladder = Ladder.geometric(settings.replicas, ratio)
    momentum = x.new_zeros(boundary_of(settings.boundary, potential, scale).momenta)
    return replicated(settings.replicas, point, momentum, tuning, ladder)._replace(warmup_gradients=1)


def replicated(replicas: int, point: Point, momentum: Tensor, tuning: Tuning, ladder: Ladder) -> ChainState:
    return ChainState(0, (point,) * replicas, (momentum,) * replicas, (tuning,) * replicas, ladder)


def advance(settings: Settings, potential: Potential, chain: int, state: ChainState) -> tuple[ChainState, Transition]:
    """One iteration of every replica. The transition returned is the one at T = 1."""
    rng = generator(settings.seed, chain, state.iteration)
    warming = state.iteration < settings.warmup
    # Warm-up sheds its excess energy fastest with fresh momenta, and a chain's first iteration has none to keep.
    persistence = 0.0 if warming or not state.iteration else settings.persistence
    replicas = zip(state.points, state.momenta, state.tunings, state.ladder.temperatures.tolist(), strict=True)
    subsets, anchoring = _subsets(potential, state.subsets, state.reference), 0
    if state.iteration < _trial_at(settings) and chooses_subsets(settings) and isinstance(potential, Divisible):
        # There is no mean yet. A reference that follows the chain makes it inexact, which this early does no harm.
        count = safe_count(potential, len(INTEGRATORS[settings.integrator].drifts))
        subsets, anchoring = _subsets(potential, count, state.points[0].x), 2 * (count > 1)
    moves = (_move(rng, settings, potential, persistence, subsets, *each) for each in replicas)
    points, momenta, infos = zip(*moves, strict=True)
    ladder, tunings, done = state.ladder, state.tunings, state.iteration + 1
    if subsets and isinstance(potential, Divisible) and (anchoring or done in _marks(settings)):
        potential.release(len(subsets), state.points[0].x if anchoring else state.reference)
    if settings.replicas > 1:
        ladder, order = ladder.swapped(rng, np.array([point.energy for point in points]), state.iteration % 2)
        points = tuple(points[rung] for rung in order)
    if warming:
        tunings = tuple(_tune(settings, potential, done, *each) for each in zip(tunings, points, infos, strict=True))
        marks = _marks(settings)
        if done in (marks[0], settings.warmup):
            ladder = Ladder.unused(ladder.gaps)
        elif done in marks and settings.ladder == "tuned":
            ladder = ladder.tuned(settings.max_temperature)
    cost = anchoring + sum(info.gradients for info in infos)
    costs = state.warmup_gradients + cost * warming, state.sampling_gradients + cost * (not warming)
    after = ChainState(done, points, momenta, tunings, ladder, *costs, state.subsets, state.reference)
    if done == _trial_at(settings) and isinstance(potential, Divisible):
        after = _with_subsets(rng, settings, potential, after)
    elif state.subsets > 1 and done in _marks(settings):
        after = after._replace(reference=_centre(state), warmup_gradients=after.warmup_gradients + 1)
    return after, infos[0]


def _trial_at(settings: Settings) -> int:
    return max(round(SUBSETS_AT * settings.warmup), 1)


def chooses_subsets(settings: Settings) -> bool:
    free = settings.subsets is None and settings.steps is None and settings.replicas == 1
    return free and settings.boundary == "smooth" and settings.warmup >= SHORTEST_WARMUP


def _subsets(potential: Potential, count: int, reference: Tensor) -> Subsets | None:
    return potential.subsets(count, reference) if count > 1 and isinstance(potential, Divisible) else None


def _centre(state: ChainState) -> Tensor:
    """The mean of this window's draws. The nearer the draws are to it, the better a subset's gradient."""
    scale, _, _, moments = state.tunings[0]
    return moments.mean * scale if moments.seen else state.points[0].x


def _with_subsets(rng: np.random.Generator, settings: Settings, potential: Divisible, state: ChainState) -> ChainState:
    """Take up the subsets that were asked for, or else as many as trial trajectories show to pay."""
    reference, tuning, spent = _centre(state), state.tunings[0], []
    count, share = settings.subsets or 1, 1.0
    if chooses_subsets(settings):
        boundary = boundary_of(settings.boundary, potential, tuning.scale)
        integrator = integrator_of(settings.integrator, boundary)
        stages, seeds = len(integrator.drifts), rng.integers(2**63, size=TRIALS)
        step = tuning.step.value * stages
        time = tuning.length.time * math.sqrt(1 - settings.persistence**2)
        steps = max(min(round(time / step), settings.max_gradients // stages), 1)

        def errors(count: int) -> Array:
            subsets, point, kept = _subsets(potential, count, reference), state.points[0], state.momenta[0]
            trials = [
                transition(
                    own, point, refreshed(own, kept, 0), potential, boundary, integrator, step, steps, 1, subsets
                )[2]
                for own in map(np.random.default_rng, seeds)
            ]
            potential.release(count)
            spent.append(sum(trial.gradients for trial in trials) + (count > 1))
            return np.array([trial.error for trial in trials])

        potential.release(safe_count(potential, stages))
        count, share = best_count(potential, errors, stages, steps * stages, settings.target_accept)
    state = state._replace(warmup_gradients=state.warmup_gradients + sum(spent))
    if count == 1:
        return state
    tuning = tuning._replace(step=tuning.step._replace(value=tuning.step.value * share).restarted())
    return state._replace(subsets=count, reference=reference, tunings=(tuning,))


def _move(
    rng: np.random.Generator,
    settings: Settings,
    potential: Potential,
    persistence: float,
    subsets: Subsets | None,
    point: Point,
    momentum: Tensor,
    tuning: Tuning,
    temperature: float,
) -> tuple[Point, Tensor, Transition]:
    boundary = boundary_of(settings.boundary, potential, tuning.scale)
    integrator = integrator_of(settings.integrator, boundary)
    stages = len(integrator.drifts)
    step = tuning.step.value * stages
    if settings.steps is None:
        # The momentum that is kept carries slow directions on, so each trajectory can be shorter.
        time = tuning.length.time * math.sqrt(1 - persistence**2)
        # Varying the length and the step keeps any one direction from returning to where it began.
        most = max(settings.max_gradients // stages, 1)
        steps = max(int(min(time / step, most / 1.3) * rng.uniform(0.7, 1.3) + rng.random()), 1)
        step *= rng.uniform(0.85, 1.15)
    else:
        steps = int(rng.integers(settings.steps[0], settings.steps[1], endpoint=True))
    momentum = refreshed(rng, momentum, persistence)
    return transition(rng, point, momentum, potential, boundary, integrator, step, steps, temperature, subsets)


def _marks(settings: Settings) -> list[int]:
    return [round(share * settings.warmup) for share in WINDOWS]


def _tune(
    settings: Settings, potential: Potential, done: int, tuning: Tuning, point: Point, info: Transition
) -> Tuning:
    marks = _marks(settings)
    scale, step, length, moments = tuning
    # Only the smooth boundary can be trusted to have reached equilibrium by then.
    settled = settings.boundary == "smooth" and done > marks[1]
    step = step.updated(info.balance if settled else info.acceptance, settings.target_accept)
    gain = 0.15 if done <= marks[-1] else 0.04
    length = length.updated(info, gain, step.value * settings.max_gradients)
    if settings.mass == "tuned" and marks[0] < done <= marks[-1]:
        moments = moments.updated(point.x / scale)
    if done in marks[1:]:
        step = step.restarted()
        if moments.seen >= 8:
            scale, moments = new_scale(potential, scale, moments), Moments.empty(scale)
    return Tuning(scale, step.settled() if done == settings.warmup else step, length, moments)
