"""Load SIRF or STIR, and borrow their process-wide settings for the length of a call."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

from sirf_hmc.errors import InputError
from sirf_hmc.operators.sirf import plain


class SIRFWarning(UserWarning):
    """SIRF may not be doing what the script expects."""


@cache
def stir() -> Any:
    """The module `sirf.STIR`."""
    try:
        module = import_module("sirf.STIR")
    except ImportError as error:
        raise InputError(
            f"this needs SIRF 3.9 or later, which does not load ({error}), or `import stir` first: see docs/sirf.md"
        ) from None
    _settle(module.set_max_omp_threads)
    return module


@cache
def _settle(set_threads: Callable[[int], None]) -> None:
    """On first use, torch and STIR each reset OpenMP's thread count to a default of their own.

    STIR crashes on more threads than a projector was set up with, so get both resets over with now.
    """
    with _openmp_threads(None):
        torch.get_num_threads()
        set_threads(2)


def _in_use() -> tuple[Any, Any]:
    """`sirf.STIR` and `stir`. Each is None unless the script has imported it; with neither, SIRF is loaded."""
    own = plain.library()
    if own is not None:
        _settle(own.set_num_threads)
    return stir() if own is None or sys.modules.get("sirf.STIR") else None, own


def opened_events(path: Path) -> Any:
    """A list-mode file, at its start."""
    if not path.is_file():
        raise InputError(f"there is no list-mode file {path}")
    sirf, own = _in_use()
    with borrowed(), explained(f"read {path.name} as list-mode data"):
        return sirf.ListmodeData(str(path)) if sirf else plain.adopted(own.ListModeData.read_from_file(str(path)))


def errors() -> tuple[type[Exception], ...]:
    """What they raise."""
    sirf, own = _in_use()
    return (*([sirf.error] if sirf else []), *([RuntimeError] if own else []))


def most_threads() -> int:
    sirf, own = _in_use()
    return sirf.get_max_omp_threads() if sirf else own.get_max_num_threads()


@cache
def _openmp() -> list[Any]:
    return ThreadpoolController().select(user_api="openmp").lib_controllers


def restore_threads(count: int) -> None:
    """Put OpenMP's count back after PyTorch has loaded."""
    torch.get_num_threads()
    for runtime in _openmp():
        runtime.set_num_threads(count)


@contextmanager
def _openmp_threads(threads: int | None) -> Iterator[None]:
    found = [(runtime, runtime.get_num_threads()) for runtime in _openmp()]
    try:
        for runtime, count in found:
            runtime.set_num_threads(threads or count)
        yield
    finally:
        for runtime, count in found:
            runtime.set_num_threads(count)


@contextmanager
def borrowed(threads: int | None = None) -> Iterator[None]:
    """SIRF, silent, with its data in memory and on `threads`; afterwards all is as it was.

    The count is set on every call because torch shares OpenMP with STIR, and a chain holds torch to one thread.
    """
    sirf, own = _in_use()
    settings: list[tuple[Any, Any, object]] = [(own.Verbosity.get, own.Verbosity.set, 0)] if own else []
    if sirf:
        data = sirf.AcquisitionData
        settings += [
            (sirf.get_verbosity, sirf.set_verbosity, 0),
            (data.get_storage_scheme, data.set_storage_scheme, "memory"),
        ]
    with ExitStack() as undo:
        for read, write, wanted in settings:
            if (found := read()) != wanted:
                write(wanted)
                undo.callback(write, found)
        with _openmp_threads(threads):
            yield


def is_a(value: Any, kind: str) -> bool:
    """Whether it is of this class of SIRF's, or of STIR's own that stands for it."""
    if isinstance(value := plain.adopted(value), plain.Adopted):
        return kind in value.kinds
    return (sirf := _in_use()[0]) is not None and isinstance(value, getattr(sirf, kind))


def require(value: Any, kind: str, name: str) -> Any:
    """Refuse anything but a filled-in object of this kind. It is returned with SIRF's calls."""
    if not is_a(value, kind):
        either = " or STIR's own equal" * (plain.library() is not None)
        raise InputError(f"{name} must be a sirf.STIR.{kind}{either}, not {type(plain.native(value)).__name__}")
    if getattr(value, "handle", True) is None:
        raise InputError(f"{name} is an empty {kind}")
    return plain.adopted(value)


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn SIRF's exceptions into one line."""
    try:
        yield
    except errors() as error:
        reason = " ".join(str(error).split(" exception caught at line")[0].replace("\\n", " ").split()).strip("?'\" ")
        raise InputError(f"{'STIR' if isinstance(error, RuntimeError) else 'SIRF'} cannot {what}: {reason}") from None


def set_up(call: Callable[[Any], None], image: Any, name: str) -> int:
    """Set up a model or an objective function by `call(image)`, and return the most threads that it can run on."""
    found = most_threads()
    # Starting from two or more shows whether the matrix insists on one.
    with borrowed(max(found, 2)), explained(f"set up {name}"):
        offered = most_threads()
        call(image)
        uncached = most_threads() == 1 < offered
    if not uncached:
        return found
    # The one setting that is not put back: on more threads, the user's next call to this model would crash.
    for runtime in _openmp():
        runtime.set_num_threads(1)
    warnings.warn(
        "The SPECT matrix does not keep its views, so STIR computes it again for every projection and holds the "
        "process to one thread. Call matrix.set_keep_all_views_in_cache(True), or use spectub_model.",
        SIRFWarning,
        stacklevel=3,
    )
    return 1


def nudged(image: Any) -> Any:
    """The image moved by a micrometre: the same to every check, but a new geometry to a SPECT matrix."""
    return image.raised(1e-3) if isinstance(image, plain.Image) else image.zoom_image((1.0, 1.0, 1.0), (1e-3, 0.0, 0.0))


def set_up_afresh(call: Callable[[Any], None], image: Any, name: str, sensitivity: Callable[[], Any]) -> int:
    """`set_up` for a SPECT matrix that has been used.

    Set up again on the same geometry, SPECTUB empties its cache, does not fill it again, and gives zeros. Another
    geometry in between mends that. The pinhole matrix adds its holes again for each new geometry, and is refused.
    """
    totals = []
    for template in (nudged(image), image):
        threads = set_up(call, template, name)
        with borrowed(threads):
            totals.append(float(sensitivity().as_array().sum(dtype=float)))
    if abs(totals[0] - totals[1]) > 1e-3 * totals[1]:
        raise InputError(f"STIR cannot set up the matrix of {name} a second time; build a new matrix and model")
    return threads
