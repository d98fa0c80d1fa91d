"""Before a run starts: what is known of it, how long it should take, and whether it fits on this machine."""

from __future__ import annotations

import logging
import math
import os
import sys
import timeit
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from sirf_hmc.ensemble.header import Header
from sirf_hmc.ensemble.rows import MISFIT
from sirf_hmc.ensemble.store import Store
from sirf_hmc.ensemble.verdict import SUSPECTS
from sirf_hmc.errors import InputError, log
from sirf_hmc.pilot.count_errors import SECTORS
from sirf_hmc.sampling.boundaries import Preconditioned, boundary_of
from sirf_hmc.sampling.chain import SUBSETS_AT, ChainState, chooses_subsets
from sirf_hmc.sampling.integrators import INTEGRATORS, Potential
from sirf_hmc.sampling.subsets import Divisible, safe_count
from sirf_hmc.settings import LEADERS, Settings
from sirf_hmc.workflow.executors import single_threaded

LONG_SECONDS, LARGE_BYTES = 60.0, 5e8
# A tuned trajectory takes about so many gradients times the fourth root of the number of voxels, in warm-up and after.
RATES, PRECONDITIONED_RATES = (2.4, 1.3), (1.0, 0.68)
MANY_COUNTS = 150  # in a voxel. Beyond this the posterior stiffens, and they grow about as its cube root.
VIEWS_IN_A_SUBSET = 15
VECTORS, STORED_VECTORS = 16, 7  # that each replica of each chain holds, with the copies made to store them; on disk
RESULT_BYTES = 16, 40  # of the images and the checks: for each voxel of the grid, and of the support


class Forecast(NamedTuple):
    """Wall-clock `seconds`, and the bytes of the whole run on `disk`."""

    seconds: float
    disk: int


def _timed(call: Callable[[], object]) -> float:
    """The first call may compile kernels, and has cold caches."""
    return min(timeit.repeat(call, number=1, repeat=2))


def _iteration_seconds(potential: Potential, settings: Settings, x: Tensor, count: int, kicks: float) -> float:
    """With this `count` of subsets. Their ends cost a pass over them all, and two blends."""
    boundary = boundary_of(settings.boundary, potential, potential.quantum)
    q, p = boundary.coordinates(x), x.new_zeros(boundary.momenta)
    subsets = potential.subsets(count, x) if count > 1 and isinstance(potential, Divisible) else None

    def kick() -> None:
        boundary.drift(q, p, 0.0)
        at = boundary.position(q)
        boundary.kick(q, p, subsets.gradient(0, at) if subsets else potential.gradient(at), 0.0, 1.0)
        float(p[0])  # a GPU works on after the call

    seconds = _timed(kick) * (kicks + 1 + (count + 1) * bool(subsets))
    if subsets and isinstance(potential, Divisible):
        potential.release(count)
    return seconds


def seconds_left(
    potential: Potential, settings: Settings, x: Tensor, lanes: int, done: int, tuned: ChainState | None
) -> float:
    """It times gradients at `x`. Each chain has made `done` iterations, and any `tuned` one shows their length."""
    rates = PRECONDITIONED_RATES if isinstance(potential, Preconditioned) else RATES
    stages, x = len(INTEGRATORS[settings.integrator].drifts), x.to(potential.quantum.device)
    stiffness = max(float((x / potential.quantum).mean()) / MANY_COUNTS, 1) ** (1 / 3)
    kicks = [rate * stiffness * len(x) ** 0.25 for rate in rates]
    if tuned:
        whole = tuned.tunings[0].length.time / tuned.tunings[0].step.value
        kicks = [whole, whole * math.sqrt(1 - settings.persistence**2)]
    kicks = [min(own, settings.max_gradients) for own in kicks]
    kicks = kicks if settings.steps is None else [sum(settings.steps) / 2 * stages] * 2
    early, count = 1, settings.subsets or 1
    if chooses_subsets(settings) and isinstance(potential, Divisible):
        early, count = safe_count(potential, stages), max(potential.views // VIEWS_IN_A_SUBSET, 1)
    count = tuned.subsets if tuned and isinstance(potential, Divisible) else count
    # Chains that wait for a leader leave their lanes idle.
    busy = min(min(LEADERS, settings.chains) * lanes / min(LEADERS, lanes) / settings.chains, 1)

    def made(until: float) -> float:
        return max(until - done, 0) - max(min(until, settings.fork) - done, 0) * (1 - busy)

    ends = 0, SUBSETS_AT * settings.warmup, settings.warmup, settings.warmup + settings.draws * settings.thin
    iterations = np.diff([made(end) for end in ends]) * settings.replicas * settings.chains / lanes
    phases = list(zip(iterations.tolist(), (early, count, count), (kicks[0], *kicks), strict=True))
    if not iterations.any():
        return 0.0
    with single_threaded():
        plain = _iteration_seconds(potential, settings, x, 1, 0) * sum(n * (own + 1) for n, _, own in phases)
        if plain < LONG_SECONDS:  # too short to be announced
            return plain
        return sum(n * _iteration_seconds(potential, settings, x, *phase) for n, *phase in phases if n)


def disk_needed(store: Store, settings: Settings, x: Tensor, grid_voxels: int) -> int:
    """The `store` already has room for its draws."""
    with store.file("rb") as file:
        size = file.seek(0, os.SEEK_END)
    states = settings.chains * settings.replicas * STORED_VECTORS * x.nbytes
    return size + (store.path is not None) * (states + RESULT_BYTES[0] * grid_voxels + RESULT_BYTES[1] * len(x))


def check_memory(settings: Settings, x: Tensor) -> None:
    """The store checks the disk, as it makes room for the draws."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows does not say
        return
    if (needed := settings.chains * settings.replicas * VECTORS * x.nbytes) > memory:
        raise InputError(
            f"the chains need {needed / 1e9:.3g} GB of memory, and this machine has {memory / 1e9:.3g} GB; "
            "use fewer chains= or replicas="
        )


def announce(expected: Forecast, header: Header, budget: float | None, progress: bool) -> None:
    seconds = min(expected.seconds, budget or math.inf)
    if seconds < LONG_SECONDS and expected.disk < LARGE_BYTES:
        return
    minutes = float(f"{max(seconds / 60, 1):.2g}")
    minutes = round(2 * minutes) / 2 if minutes < 5 else round(minutes)
    duration = f"{minutes / 60:.2g} hours" if minutes > 120 else f"{minutes:g} minute{'s' * (minutes != 1)}"
    more = " Its goal may need more of both." if header["settings"]["target_ess"] else ""
    more += " It goes on if the rows are not known well enough by then." * ("most_draws" in header)
    say(f"Sampling should take about {duration}, and needs {expected.disk / 1e9:.2g} GB of disk.{more}", progress)


def tell(notes: Sequence[str], cautions: Sequence[str], progress: bool, misfits: Sequence[str] = ()) -> None:
    groups = {
        "How the files were read:": notes,
        "Keep in mind:": cautions,
        "The model may not fit, and the run would then not be trusted:": misfits,
    }
    for title, lines in groups.items():
        if lines:
            say("\n  - ".join([title, *dict.fromkeys(lines)]), progress)


def foretell(header: Header, told: Collection[str], progress: bool) -> None:
    """All that is known before sampling and has not been `told`, while it can still save the wait."""
    misfits = [line for line in header["misfits"] or () if line not in told]
    if (excess := sum(one["sd"] for one in header["cut"] if one["role"] == "misfit") / SECTORS) > MISFIT:
        misfits.append(f"The pilot's residuals exceed the noise by {excess:.0%} of the counts. {SUSPECTS}")
    new = [line for line in (*header["omissions"], *header["notes"]) if line not in told]
    notes = [line for line in new if line in header["reading"]]
    tell(notes, [line for line in new if line not in notes], progress, misfits)


def say(text: str, progress: bool) -> None:
    if text and progress and not log.isEnabledFor(logging.INFO):
        print(text, file=sys.stderr)
    elif text:
        log.info(text)
