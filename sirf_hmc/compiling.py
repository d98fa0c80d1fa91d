"""Numba's compiler, with its cache wherever one can be written."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit


@cache
def _digest(module: str) -> str:
    """Of the files beside a module's own that it takes anything from. Numba inlines their code, and ignores edits."""
    package, own = module.partition(".")[0], vars(sys.modules[module]).values()
    homes = {getattr(inspect.getmodule(item), "__name__", "") for item in own} - {module}
    files = sorted(inspect.getfile(sys.modules[home]) for home in homes if home.partition(".")[0] == package)
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files)).hexdigest()[:8]


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`njit`, for code that threads may run at once."""

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_digest(function.__module__)}"  # it names the cache's files
        try:
            return njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # A read-only install with no writable home compiles afresh in each process.
            return njit(nogil=True, **options)(function)

    return decorate
