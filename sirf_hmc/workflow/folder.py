"""A run's folder: its lock, its checkpoints and its results."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.store import FILE_NAME, replacing
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, Image
from sirf_hmc.io import write_image

STATE_VERSION = 1
RESULTS = ("summary.json", "report.html", "regions.csv", "added.json", "mean.*", "sd.*", "body-mu.*")


def write_json(path: Path, values: Any) -> None:
    with replacing(path) as file:
        file.write(json.dumps(values, indent=2, allow_nan=False).encode() + b"\n")


def read_json(path: Path) -> dict[str, Any]:
    """A file of ours that carries a format version."""
    try:
        values = json.loads(path.read_bytes())
        version = int(values["format_version"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged") from None
    _check_version(path, version)
    return values


def _check_version(path: Path, version: int) -> None:
    if version > STATE_VERSION:
        raise InputError(f"{path} has format version {version}, newer than this release reads; upgrade sirf_hmc")


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.ensemble, self.state = self.path / FILE_NAME, self.path / "state"
        self.dicom: dict[str, Any] | None = None  # keywords for DICOM output, if that is wanted
        self._lock = filelock.FileLock(self.state / "lock", timeout=0)

    def require_free(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file; the output must be a folder")
        if self.ensemble.exists() or any(self.state.glob("chain-*.npz")):
            raise InputError(f"{self.path} already holds a run; resume it, or choose another folder")
        for pattern in RESULTS:
            for file in self.path.glob(pattern):
                raise InputError(f"{file} would be overwritten; choose another folder")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system drops the lock when its process dies, so a killed run leaves no stale one."""
        self.state.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(f"another process is writing the run in {self.path}") from None
        try:
            yield
        finally:
            self._lock.release()

    def save_state(self, chain: int, state: dict[str, Array]) -> None:
        arrays: dict[str, Any] = {"format_version": STATE_VERSION, **state}
        with replacing(self.state / f"chain-{chain}.npz") as file:
            np.savez(file, **arrays)

    def load_state(self, chain: int) -> dict[str, Array] | None:
        path = self.state / f"chain-{chain}.npz"
        if not path.exists():
            return None
        try:
            with np.load(path) as stored:
                state = dict(stored)
        except (ValueError, EOFError, zipfile.BadZipFile):
            raise InputError(f"{path} is damaged; delete it, and that chain will be run again") from None
        _check_version(path, int(state.pop("format_version")))
        return state

    def write_results(self, ensemble: Ensemble) -> None:
        flags = "INEXACT boundary; " * (not ensemble.exact) + "NOT CONVERGED; " * (not ensemble.converged)
        for name, values in (("mean", ensemble.mean()), ("sd", ensemble.sd())):
            if ensemble.grid is None:
                with replacing(self.path / f"{name}.npy") as file:
                    np.save(file, values)
                continue
            image = Image(values.astype(np.float32), ensemble.grid)
            for suffix, options in ((".hv", {}), (".nii.gz", {}), (".dcm", self.dicom)):
                if options is None:
                    continue
                text = f"{flags}posterior {name}"
                write_image(self.path / f"{name}{suffix}", image, description=text, overwrite=True, **options)
        write_json(self.path / "summary.json", ensemble.summary())
