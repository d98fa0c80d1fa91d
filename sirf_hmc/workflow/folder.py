"""A run's folder: its lock, its checkpoints and its results."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.store import FILE_NAME
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, Image
from sirf_hmc.io import write_image
from sirf_hmc.io.files import clear_spares, replacing

STATE_VERSION = 1  # of summary.json and a calibration's results
PLAN_VERSION = 2  # of a calibration's plan
RUN_VERSION = 5  # of the chains' states and request.json
RESULTS = ("summary.json", "report.html", "regions.csv", "added.json", "mean.*", "sd.*", "body-mu.*")


def write_json(path: Path, values: Any) -> None:
    with replacing(path) as file:
        file.write(json.dumps(values, indent=2, allow_nan=False).encode() + b"\n")


def read_json(path: Path, newest: int = STATE_VERSION) -> dict[str, Any]:
    """A file of ours that carries a format version."""
    if path.is_symlink() or (path.exists() and not path.is_file()):
        raise InputError(f"{path} is not a plain file")
    try:
        values = json.loads(path.read_bytes())
        version = int(values["format_version"])
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError(f"{path} is damaged") from None
    _check_version(path, version, newest)
    return values


def _check_version(path: Path, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(f"{path} has format version {version}, newer than this release reads; upgrade sirf_hmc")


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.ensemble, self.state = self.path / FILE_NAME, self.path / "state"
        self.dicom: dict[str, Any] | None = None  # keywords for DICOM output, if that is wanted
        self.drew_map = False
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
        for path in (self.state, self.state / "lock"):
            if path.is_symlink():
                raise InputError(f"{path} is a link, which would send the run's files elsewhere; remove it")
        self.state.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise InputError(f"another process is writing the run in {self.path}") from None
        try:
            if self._lock.lock_counter == 1:
                clear_spares(self.path)
                clear_spares(self.state)
            yield
        finally:
            self._lock.release()

    def save_state(self, chain: int, state: dict[str, Array]) -> None:
        arrays: dict[str, Any] = {"format_version": RUN_VERSION, **state}
        with replacing(self.state / f"chain-{chain}.npz") as file:
            np.savez(file, **arrays)

    def load_state(self, chain: int, is_sound: Callable[[dict[str, Array]], bool] = bool) -> dict[str, Array] | None:
        path = self.state / f"chain-{chain}.npz"
        if not path.is_file():
            return None
        damaged = InputError(f"{path} is damaged; delete it, and that chain will be run again")
        try:
            with np.load(path) as stored:
                state = dict(stored)
            version = int(state.pop("format_version"))
        except (ValueError, EOFError, KeyError, TypeError, zipfile.BadZipFile):
            raise damaged from None
        _check_version(path, version, RUN_VERSION)
        if not is_sound(state):
            raise damaged
        return state

    def discard(self, existed: bool) -> None:
        """Bad input leaves nothing behind."""
        with suppress(OSError):
            for name in ("request.json", "lock"):
                (self.state / name).unlink(missing_ok=True)
            self.state.rmdir()
            if not existed:
                self.path.rmdir()

    def write_results(self, ensemble: Ensemble) -> None:
        """The images, and summary.json without its tables."""
        self.write_images(ensemble)
        write_json(self.path / "summary.json", ensemble.summary())

    def write_images(self, ensemble: Ensemble) -> None:
        flags = ensemble.flag and f"{ensemble.flag}; "
        unit = ensemble.unit and f", {ensemble.unit}"
        unit += ensemble.reference_time and f" at {ensemble.reference_time}"
        for name, values in (("mean", ensemble.mean()), ("sd", ensemble.sd())):
            if ensemble.grid is None:
                with replacing(self.path / f"{name}.npy") as file:
                    np.save(file, values)
                continue
            image = Image(values.astype(np.float32), ensemble.grid)
            for suffix, options in ((".hv", {}), (".nii.gz", {}), (".dcm", self.dicom)):
                if options is None:
                    continue
                text = f"{flags}posterior {name}{unit}"
                write_image(self.path / f"{name}{suffix}", image, description=text, overwrite=True, **options)
        # A map that we drew ourselves is saved, for the user to check.
        if self.drew_map and ensemble.grid and (mu := ensemble.store.constants("operator").get("mu")) is not None:
            write_image(self.path / "body-mu.hv", Image(mu, ensemble.grid), overwrite=True)
