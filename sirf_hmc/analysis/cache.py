"""Results that needed the operator, kept with the run, since a SIRF model cannot be stored."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sirf_hmc.analysis.added import own_folder
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.errors import InputError
from sirf_hmc.io.files import write_files

VERSION = 1


def cached(ensemble: Ensemble, name: str, compute: Callable[[], Mapping[str, Any]]) -> dict[str, Any]:
    """Arrays and numbers from cache/`name`.npz; computed anew if that is of another version or other draws."""
    folder = own_folder(ensemble)
    if folder is None or (folder / "cache").is_symlink():  # a link would send the file elsewhere
        return dict(compute())
    path = folder / "cache" / f"{name}.npz"
    key = json.dumps([VERSION, ensemble.header["signature"], ensemble.stats["energy"].sum(), ensemble.draws.shape])
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
        stored = np.load(file)
        if stored["key"] == key:
            return {item: a if (a := stored[item]).ndim else a.item() for item in stored if item != "key"}
    values, buffer = dict(compute()), io.BytesIO()
    np.savez_compressed(buffer, key=key, **values)
    with suppress(InputError, OSError):  # A read-only folder or a full disk only costs time.
        write_files({path: buffer.getvalue()}, overwrite=True)
    return values
