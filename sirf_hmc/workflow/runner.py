"""Drive the chains stretch by stretch to a number of draws or to a goal, storing each stretch as it comes."""

from __future__ import annotations

import math
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from sirf_hmc.ensemble.cut import Cut
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.store import Store
from sirf_hmc.errors import InputError
from sirf_hmc.gpu.choice import chosen_gpu
from sirf_hmc.memory import release_memory
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.layered import posterior_of
from sirf_hmc.sampling.boundaries import boundary_of
from sirf_hmc.sampling.checkpoint import from_arrays, is_sound
from sirf_hmc.settings import LEADERS
from sirf_hmc.workflow.executors import InlineExecutor, Resources, pack, single_threaded
from sirf_hmc.workflow.folder import RunFolder
from sirf_hmc.workflow.forecast import Forecast, disk_needed, seconds_left
from sirf_hmc.workflow.interrupts import interrupt_deferred
from sirf_hmc.workflow.progress import ShareBar
from sirf_hmc.workflow.stopping import next_size, resize
from sirf_hmc.workflow.stretches import Job, State, Stretch, Worker, kept_draws, run_remotely

BLOCK_SECONDS = 2.0  # the most that a kill loses; elsewhere longer, to outweigh the transfer
REMOTE_BLOCK_SECONDS = 5.0
RELEASE_SECONDS = 2.0  # how often freed memory is handed back; it takes some 40 ms
SMALL = 3000  # voxels; with fewer, threads only queue for Python's lock
FEWEST_DRAWS = 8  # a time budget waits for these, so that there is a result
STAGE, LIKELY = 0.6, 0.9  # of what is left of the bar, for each try at the user's goal, and at the default one


class Runner:
    def __init__(
        self,
        job: Job,
        source: Observations,
        store: Store,
        folder: RunFolder | None,
        resources: Resources,
        from_factory: bool,
        progress: bool,
    ) -> None:
        self.job, self.settings, self.store, self.folder = job, job.settings, store, folder
        self.resources, self.progress = resources, progress
        chains = self.settings.chains
        on_threads = isinstance(resources.executor, ThreadPoolExecutor)
        if on_threads and not source.thread_safe:
            raise InputError("this operator cannot be shared by threads; give a factory and a process executor")
        in_processes = from_factory and not source.thread_safe and min(resources.cores, chains) > 1
        self.remote = (resources.external and not on_threads) or in_processes
        shared = source.thread_safe and job.start.size >= SMALL
        self.lanes = chains if resources.external else min(resources.cores, chains) if shared or self.remote else 1
        threads = max(resources.cores // self.lanes, 1)
        posterior = posterior_of(source, job.prior, job.support, threads)
        if (self.settings.subsets or 1) > posterior.views:
            raise InputError(
                f"subsets={self.settings.subsets} is too many: this model can be split into {posterior.views} at most"
            )
        gpu, self.device_line = None, "The chains run on the given workers' CPUs." * resources.external
        if resources.device != "cpu" and not resources.external:
            gpu, self.device_line = chosen_gpu(resources.device, posterior, source, job.prior, job.start, job.settings)
        self.worker = Worker(job, posterior, gpu)
        if gpu:  # the chains take their gradients together, so each needs a thread
            self.lanes, self.remote = chains, False
        like, replicas = posterior.quantum, self.settings.replicas
        momenta = boundary_of(self.settings.boundary, posterior, like).momenta
        sound = partial(is_sound, replicas=replicas, like=like, momenta=momenta, most_subsets=posterior.views)
        self.states: list[State | None] = [folder.load_state(n, sound) if folder else None for n in range(chains)]

    @contextmanager
    def _executor(self) -> Iterator[tuple[Executor, Callable[..., Stretch]]]:
        if self.remote:
            packed = pack(self.job)
            with self.resources.processes(self.settings.chains) as executor:
                yield executor, partial(run_remotely, packed)
            return
        with single_threaded():
            own = ThreadPoolExecutor(self.lanes) if self.lanes > 1 else InlineExecutor()
            try:
                yield self.resources.executor or own, self._run_here
            finally:
                self.worker.stop.set()
                own.shutdown(cancel_futures=True)

    def _run_here(self, *arguments: Any) -> Stretch:
        with single_threaded():
            return self.worker.run(*arguments)

    def _iteration(self, chain: int) -> int:
        state = self.states[chain]
        return 0 if state is None else int(state["state.iteration"])

    def forecast(self) -> Forecast:
        """Of what is left to do."""
        done, posterior = sum(map(self._iteration, range(self.settings.chains))), self.worker.posterior
        x, tuned = posterior.inside(self.job.start), None
        if (state := self.states[0]) is not None and self._iteration(0) > self.settings.warmup / 2:
            tuned = from_arrays(state, self.settings.replicas, x.device)
        lanes = 1 if self.worker.gpu else self.lanes  # a batch costs about as much as its chains one by one
        seconds = seconds_left(self.worker.potential, self.settings, x, lanes, done // self.settings.chains, tuned)
        return Forecast(seconds, disk_needed(self.store, self.settings, x, self.job.support.size))

    def run(self, time_budget: float | None) -> None:
        completed = self.store.read("chains/completed")
        for chain, stored in enumerate(completed):
            if kept_draws(self.settings, self._iteration(chain)) > stored:
                raise InputError(f"chain {chain}'s state is ahead of the stored draws; delete it from the state folder")
        deadline = time.monotonic() + (time_budget or math.inf)
        chains = range(self.settings.chains)
        bar = ShareBar(
            desc="warm-up",
            total=1.0,
            disable=not self.progress,
            smoothing=0.05,
            mininterval=0.5 if sys.stderr.isatty() else 15,
            bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed} so far, {remaining} left",
        )
        with self._executor() as (executor, task), bar:
            while True:
                draws, open_ended = Ensemble(self.store).planned_draws, "most_draws" in self.store.header()
                share = STAGE if self.settings.target_ess else LIKELY if open_ended else 1
                steps = len(chains) * (self.settings.warmup + draws * self.settings.thin)
                bar.stage(steps - sum(map(self._iteration, chains)), share)
                self._fill(executor, task, draws, deadline, bar)
                release_memory()
                more = None if time.monotonic() > deadline else next_size(Ensemble(self.store))
                if more is None:
                    bar.update((1 - bar.n) * (time.monotonic() <= deadline))
                    return
                resize(self.store, more)

    def _fill(
        self, executor: Executor, task: Callable[..., Stretch], draws: int, deadline: float, bar: ShareBar
    ) -> None:
        def kept(chain: int) -> int:
            return kept_draws(self.settings, self._iteration(chain))

        fork, chains = self.settings.fork, range(self.settings.chains)
        # Up to the fork these would only repeat their leaders' moves.
        held = [n for n in chains[LEADERS:] if self.states[n] is None and self._iteration(n % LEADERS) < fork]
        waiting = deque(sorted((n for n in chains if n not in held), key=self._iteration))
        running: dict[Future, int] = {}
        released = time.monotonic()
        cut, times = Cut(self.store, self.store.header()["cut"], np.empty(0)), {}
        with self.store.reading() as h5:
            for name in {"seconds", *["gpu_seconds"] * bool(self.worker.gpu)} & set(h5["chains"]):
                times[name] = h5["chains"][name][()]
        try:
            while waiting or running:
                while waiting and len(running) < self.lanes:
                    chain, left = waiting.popleft(), deadline - time.monotonic()
                    goal = draws if left > 0 else min(draws, FEWEST_DRAWS)
                    if kept(chain) < goal:
                        length = REMOTE_BLOCK_SECONDS if self.remote else BLOCK_SECONDS
                        # Shorter stretches near the deadline leave the chains equally long.
                        length = min(length, max(left / self.settings.chains / 2, 0.05)) if left > 0 else length
                        running[executor.submit(task, chain, self.states[chain], goal, length)] = chain
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    chain, stretch = running.pop(future), future.result()
                    before = self._iteration(chain)
                    for seconds in times.values():
                        seconds[chain] += stretch.seconds
                    followers = [n for n in held if n % LEADERS == chain and stretch.state["state.iteration"] == fork]
                    copied = stretch.state | {"state.warmup_gradients": np.array(0.0)}
                    rows = cut.completed(stretch.rows, self.settings.seed, chain, stretch.first)
                    # Draws go first: after a kill between the two writes, the same draws are made again.
                    with interrupt_deferred():
                        self.store.write(
                            chain,
                            stretch.first,
                            rows,
                            {name: own[chain] for name, own in times.items()} | stretch.progress,
                        )
                        for number, state in (*((n, copied) for n in followers), (chain, stretch.state)):
                            if self.folder:
                                self.folder.save_state(number, state)
                            self.states[number] = state
                            waiting.append(number)
                    if time.monotonic() > released + RELEASE_SECONDS:
                        release_memory()
                        released = time.monotonic()
                    bar.set_description_str("sampling" if any(map(kept, chains)) else "warm-up", refresh=False)
                    bar.advance(
                        (self._iteration(chain) - before)
                        * (1 + (before < fork) * sum(n % LEADERS == chain for n in held))
                    )
        except BrokenExecutor:
            raise OSError("a worker process died, perhaps for lack of memory; resume with fewer workers") from None
        finally:
            for future in running:
                future.cancel()
