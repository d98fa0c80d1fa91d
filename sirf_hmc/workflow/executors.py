"""Where work runs: here, on threads, in processes or on a Dask cluster."""

from __future__ import annotations

import threading
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle
import loky
import torch

from sirf_hmc.errors import InputError
from sirf_hmc.gpu.choice import require_device
from sirf_hmc.keywords import RunningOptions
from sirf_hmc.settings import checked
from sirf_hmc.validation import whole_number


@dataclass(frozen=True)
class Resources:
    """An `executor` of the user's, or a Dask `scheduler`'s address, or else `workers` cores and a `device` here."""

    executor: Any = None
    scheduler: str | None = None
    workers: int | None = None
    device: str | None = None

    def __post_init__(self) -> None:
        if self.executor is not None and self.scheduler is not None:
            raise InputError("give an executor or a scheduler, not both")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError("the executor must be a concurrent.futures executor or a Dask client")
        if checked(RunningOptions, "device", self.device) == "cuda" and self.external:
            raise InputError("device='cuda' runs the chains on this machine, so give no executor or scheduler")
        require_device(self.device)
        if self.workers is not None:
            whole_number("workers", self.workers, 1)

    @property
    def cores(self) -> int:
        """loky's count respects CPU affinity and container quotas."""
        return self.workers or loky.cpu_count()

    @property
    def external(self) -> bool:
        return self.executor is not None or self.scheduler is not None

    @contextmanager
    def processes(self, tasks: int) -> Iterator[Executor]:
        """The executor that was asked for, or else local processes: none, if only one would work."""
        if self.executor is not None:
            is_dask = hasattr(self.executor, "get_executor")
            yield self.executor.get_executor(pure=False) if is_dask else self.executor
        elif self.scheduler is not None:
            with _dask_client(self.scheduler) as client:
                yield client.get_executor(pure=False)
        elif min(self.cores, tasks) == 1:
            yield InlineExecutor()
        else:
            count = min(self.cores, tasks)
            threads = {f"{name}_NUM_THREADS": str(self.cores // count) for name in ("OMP", "MKL", "OPENBLAS")}
            # Unlike multiprocessing, loky does not run the user's script again in each worker.
            pool = loky.ProcessPoolExecutor(count, env=threads, timeout=60)
            try:
                yield pool
            finally:
                pool.shutdown(kill_workers=True)


def pack(work: Any) -> bytes:
    """Serialise once what every task needs. cloudpickle carries the user's own functions too."""
    try:
        return zlib.compress(cloudpickle.dumps(work), 1)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the model cannot be sent to other processes ({error}); pass a function that builds the operator"
        ) from None


def unpack(packed: bytes) -> Any:
    return cloudpickle.loads(zlib.decompress(packed))


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: install sirf_hmc with its [dask] extra") from None
    try:
        return Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"no Dask scheduler answers at {address}") from None


class InlineExecutor(Executor):
    """Runs each task at once, in the caller's thread."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        future: Future = Future()
        future.set_result(fn(*args, **kwargs))
        return future


class _ThreadLimit:
    """Torch's count is partly per thread and partly per process, so the last one out restores it."""

    def __init__(self) -> None:
        self._lock, self._users, self._before = threading.Lock(), 0, 1

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """One torch thread for each chain: more would fight over cores and change the rounding of sums."""
        with self._lock:
            self._before = self._before if self._users else torch.get_num_threads()
            self._users += 1
            torch.set_num_threads(1)
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    torch.set_num_threads(self._before)


single_threaded = _ThreadLimit()
