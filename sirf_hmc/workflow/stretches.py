"""The unit of work: some seconds of one chain, in this process or in another."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from sirf_hmc.arrays import to_numpy
from sirf_hmc.ensemble.soundness import STATS
from sirf_hmc.ensemble.store import BLOCK_BYTES
from sirf_hmc.geometry import Array
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.layered import posterior_of
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.model.priors import Prior
from sirf_hmc.sampling.chain import ChainState, advance, begin, generator
from sirf_hmc.sampling.checkpoint import from_arrays, to_arrays
from sirf_hmc.sampling.integrators import Potential
from sirf_hmc.settings import LEADERS, Settings
from sirf_hmc.workflow.executors import single_threaded, unpack

if TYPE_CHECKING:  # it needs Triton
    from sirf_hmc.gpu.potential import DevicePotential

State = dict[str, Array]


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs to build the posterior. `start` is the optimiser's image, on the support.

    Chains begin from that, or from any `initial` one.
    """

    make_source: Callable[[], Observations]
    prior: Prior
    support: Array
    start: Array
    settings: Settings
    initial: Array | None = None


class Stretch(NamedTuple):
    state: State
    first: int
    rows: dict[str, Array]
    progress: dict[str, Any]
    seconds: float


def kept_draws(settings: Settings, iteration: int) -> int:
    return max(iteration - settings.warmup, 0) // settings.thin


class Worker:
    """Runs stretches of any chain of one job. Threads may share one if the source is thread-safe."""

    def __init__(self, job: Job, posterior: Posterior, gpu: DevicePotential | None = None) -> None:
        self.job, self.posterior, self.gpu = job, posterior, gpu
        self.potential: Potential = gpu or posterior
        self.stop = threading.Event()

    def _begin(self, chain: int) -> ChainState:
        settings, layout = self.job.settings, self.posterior.layout
        rng = generator(settings.seed, chain % LEADERS if settings.fork else chain, -1)
        if settings.start == "sgd":
            # As published, every chain starts at the optimum; only the smooth boundary cannot touch zero.
            least = self.posterior.leading(self.posterior.quantum) * (0.01 if settings.boundary == "smooth" else 1e-9)
            x, known = torch.maximum(self.posterior.lattice.tensor(self.job.start), least), layout.scale
        else:
            start = self.job.start if self.job.initial is None else self.job.initial
            x, known = self.posterior.scattered(start, rng)
        noise = self.posterior.lattice.tensor(rng.normal(size=len(layout.start)))
        others = layout.start * (noise * (layout.scale / layout.start).clamp(max=0.5)).exp()
        vectors = torch.cat([x, others]), self.posterior.inside(self.job.start), known
        return begin(settings, self.potential, *(vector.to(self.potential.quantum.device) for vector in vectors))

    def run(self, chain: int, arrays: State | None, draws: int, seconds: float) -> Stretch:
        """Go on until the chain has `draws`, or for about `seconds`."""
        settings, began = self.job.settings, time.monotonic()
        device, home = self.potential.quantum.device, self.posterior.quantum.device
        state = self._begin(chain) if arrays is None else from_arrays(arrays, settings.replicas, device)
        first, stats, diverged = kept_draws(settings, state.iteration), [], False
        images: list[Array] = []
        parameters: list[Array] = []
        records: list[dict[str, Array]] = []
        while kept_draws(settings, state.iteration) < draws:
            stream = chain % LEADERS if state.iteration < settings.fork else chain
            with self.gpu.meeting.attended() if self.gpu else nullcontext():
                state, info = advance(settings, self.potential, stream, state)
            diverged = state.iteration > settings.warmup and (diverged or info.diverging)
            if kept_draws(settings, state.iteration) > first + len(images):
                x, energy, gradient = state.points[0]
                x = x.to(home)
                virial = self.posterior.virial(x, gradient.to(home))
                images.append(to_numpy(self.posterior.image(x)))
                parameters.append(to_numpy(self.posterior.layout.values(x)))
                records.append(self.posterior.records(x))
                stats.append((energy, virial, info.acceptance, diverged, info.gradients, state.tunings[0].step.value))
                diverged = False
            full = len(images) * state.points[0].x.nbytes > BLOCK_BYTES // 4 or state.iteration == settings.fork
            # A stretch does not end between a divergence and the thinned draw that records it.
            if not diverged and (full or time.monotonic() - began > seconds or self.stop.is_set()):
                break
        rows = {"draws": np.array(images)} if images else {}
        rows |= {"parameters": np.array(parameters)} if images and self.posterior.layout.blocks else {}
        for name in records[0] if records else ():
            rows |= {name: np.array([record[name] for record in records])} if records[0][name].size else {}
        rows |= {f"stats/{name}": column for name, column in zip(STATS, np.array(stats).T, strict=False)}
        ladder = state.ladder
        progress = {
            "gradients": (round(state.warmup_gradients), round(state.sampling_gradients)),
            "subsets": state.subsets,
            "temperatures": ladder.temperatures,
            "round_trips": ladder.round_trips,
            "replicas_needed": ladder.replicas_needed(),
            **({"swap_rates": ladder.accepted / np.maximum(ladder.tried, 1)} if settings.replicas > 1 else {}),
            "completed": first + len(images),
        }
        return Stretch(to_arrays(state), first, rows, progress, time.monotonic() - began)


_BUILDING = threading.Lock()
_SHARED_SOURCE = threading.Lock()


@lru_cache(maxsize=1)
def _remote_worker(packed: bytes) -> tuple[Worker, bool]:
    job = unpack(packed)
    source = job.make_source()
    return Worker(job, posterior_of(source, job.prior, job.support, threads=1)), source.thread_safe


def run_remotely(packed: bytes, chain: int, arrays: State | None, draws: int, seconds: float) -> Stretch:
    """`Worker.run` in another process, which builds the model once and keeps it for later stretches."""
    with single_threaded():
        with _BUILDING:
            worker, thread_safe = _remote_worker(packed)
        with threading.Lock() if thread_safe else _SHARED_SOURCE:
            return worker.run(chain, arrays, draws, seconds)
