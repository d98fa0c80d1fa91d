"""The ensemble file (docs/run-folder.md gives its layout), written so that a kill cannot damage it.

HDF5 does not survive a crash while its metadata change. So the file is made whole, with room for
every draw, and renamed into place; after that only the bytes of its datasets are overwritten.
"""

from __future__ import annotations

import json
import math
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from sirf_hmc.ensemble.header import FORMAT_VERSION, Header, parsed
from sirf_hmc.ensemble.soundness import check_arrays, check_self_contained, layout
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.io.files import replacing

FORMAT = "sirf_hmc ensemble"
FILE_NAME = "ensemble.h5"
BLOCK_BYTES = 32 << 20


class Store:
    """One ensemble file: at `path`, or without a name, to vanish with this object."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._nameless: IO[bytes] | None = None
        self._lock = threading.RLock()

    @classmethod
    def open(cls, path: str | Path) -> Store:
        """`path` is an ensemble file or a run's folder."""
        file = Path(path, FILE_NAME) if Path(path).is_dir() else Path(path)
        if not file.is_file():
            raise InputError(f"{path} holds no run: there is no {FILE_NAME}")
        # A link in the file's place is not followed to its folder, as results would then be written there.
        store = cls(Path(path).resolve() / FILE_NAME if Path(path).is_dir() else file.resolve())
        try:
            with store.reading() as h5:
                kind, version = h5.attrs.get("format"), h5.attrs.get("format_version")
        except OSError:
            raise InputError(f"{file} is damaged, or is not an HDF5 file") from None
        if not (isinstance(kind, str) and kind == FORMAT and isinstance(version, np.integer)):
            raise InputError(f"{file} is not an ensemble file")
        if version > FORMAT_VERSION:
            raise InputError(f"{file} has format version {version}, newer than this release reads; upgrade sirf_hmc")
        try:
            with store.reading() as h5:
                check_self_contained(h5)
                check_arrays(h5, store.header())
        except (InputError, OSError, KeyError) as error:
            reason = error if isinstance(error, InputError) else "a part of it cannot be read"
            raise InputError(f"{file} is damaged: {reason}") from None
        return store

    @contextmanager
    def file(self, mode: str) -> Iterator[IO[bytes]]:
        with self._lock:
            if self._nameless is not None:
                yield self._nameless
            else:
                assert self.path is not None
                with self.path.open(mode) as file:
                    yield file

    @contextmanager
    def reading(self) -> Iterator[h5py.File]:
        with self.file("rb") as file, h5py.File(file, "r") as h5:
            yield h5

    def read(self, name: str, index: Any = ()) -> Array:
        with self.reading() as h5:
            return h5[name][index]

    def header(self) -> Header:
        with self.reading() as h5:
            text = h5["header"][()]
            return parsed(text if isinstance(text, bytes) else b"", int(h5.attrs["format_version"]))

    def constants(self, group: str = "") -> dict[str, Array]:
        """The arrays under inputs/`group`, which never change."""
        with self.reading() as h5:
            root = h5.get(f"inputs/{group}", {})
            names: list[str] = []
            if root:
                root.visit(names.append)
            return {name: root[name][()] for name in names if isinstance(root[name], h5py.Dataset)}

    def create(self, header: Header, constants: dict[str, Array], draws: int, dtype: Any) -> None:
        """Make the file with room for `draws` in each chain, carrying over any that it holds."""
        arrays = layout(header, draws, np.dtype(dtype))
        needed = math.prod(arrays["draws"][0]) * np.dtype(dtype).itemsize
        free = shutil.disk_usage(self.path.parent if self.path else tempfile.gettempdir()).free
        if needed > free:
            raise InputError(
                f"the draws need {needed / 1e9:.3g} GB of disk, and {free / 1e9:.3g} GB is free; "
                "use fewer draws=, with thin= to go as far"
            )
        exists = self._nameless is not None or (self.path is not None and self.path.exists())
        with self._new_file() as file:
            # Built in memory first: HDF5 cannot recover from a write that fails on a full disk.
            offsets, size = _lay_out(file, header, constants, arrays)
            file.truncate(size)
            if exists:
                with self.reading() as old:
                    for name, (shape, _) in arrays.items():
                        if name in old:
                            _carry_over(old, name, file, offsets[name], shape)

    @contextmanager
    def _new_file(self) -> Iterator[IO[bytes]]:
        if self.path is not None:
            with replacing(self.path) as file:
                yield file
            return
        file = tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as the store
        weakref.finalize(self, file.close)
        yield file
        if self._nameless is not None:
            self._nameless.close()
        self._nameless = file

    def write(self, chain: int, first: int, rows: dict[str, Array], progress: dict[str, Any]) -> None:
        """Store a block of one chain from draw `first`, then its progress, which makes it count."""
        if self.path is not None and self.path.is_symlink():
            raise InputError(f"{self.path} is a link, so it can be read but not extended; resume where it lies")
        with self.reading() as h5:
            progress = {name: value for name, value in progress.items() if name in h5["chains"]}
            if "draws" in rows and h5["draws"].dtype.itemsize == 2:
                rows = rows | {"draws": np.minimum(rows["draws"] / h5["inputs/draw_units"][()], np.finfo("f2").max)}
            names = [*rows, *(f"chains/{name}" for name in progress)]
            places = {name: (h5[name].id.get_offset(), h5[name].shape, h5[name].dtype) for name in names}
        if any(offset is None for offset, _, _ in places.values()):
            raise InputError("the ensemble file has been repacked, so it can be read but not extended")
        with self.file("r+b") as file:
            for start, group in ((first, rows), (0, {f"chains/{name}": value for name, value in progress.items()})):
                for name, values in group.items():
                    offset, shape, dtype = places[name]
                    file.seek(offset + _position(shape, chain, start) * dtype.itemsize)
                    file.write(np.asarray(values, dtype).tobytes())
                file.flush()
                if self.path is not None:
                    os.fsync(file.fileno())


def _position(shape: tuple[int, ...], chain: int, draw: int) -> int:
    return chain * int(np.prod(shape[1:])) + draw * int(np.prod(shape[2:]))


class _Recorder:
    """A file in memory that keeps only what is written, so room for draws costs nothing."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.at = self.size = 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self.at = offset + (0, self.at, self.size)[whence]
        return self.at

    def tell(self) -> int:
        return self.at

    def write(self, data: Any) -> int:
        self.writes.append((self.at, bytes(data)))
        self.at += len(data)
        self.size = max(self.size, self.at)
        return len(data)

    def read(self, size: int) -> bytes:
        out = bytearray(size)
        for start, data in self.writes:
            low, high = max(start, self.at), min(start + len(data), self.at + size)
            if low < high:
                out[low - self.at : high - self.at] = data[low - start : high - start]
        self.at += size
        return bytes(out)

    def truncate(self, size: int) -> int:
        self.size = size
        return size

    def flush(self) -> None:
        return None


def _lay_out(
    file: IO[bytes], header: Header, constants: dict[str, Array], layout: dict[str, Any]
) -> tuple[dict[str, int], int]:
    recorder = _Recorder()
    with h5py.File(recorder, "w") as h5:
        h5.attrs["format"], h5.attrs["format_version"] = FORMAT, FORMAT_VERSION
        h5["header"] = json.dumps(header)
        for name, values in constants.items():
            h5.create_dataset(f"inputs/{name}", data=values, compression="gzip", compression_opts=1)
        for name, (shape, dtype) in layout.items():
            creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            h5.create_dataset(name, shape, dtype, dcpl=creation)
        offsets = {name: h5[name].id.get_offset() for name in layout}
    for start, data in recorder.writes:
        file.seek(start)
        file.write(data)
    return offsets, recorder.size


def _carry_over(old: h5py.File, name: str, file: IO[bytes], offset: int, shape: tuple[int, ...]) -> None:
    source = old[name]
    if name.startswith("chains/"):
        file.seek(offset)
        file.write(source[()].tobytes())
        return
    size = max(BLOCK_BYTES // (8 * int(np.prod(shape[2:]))), 1)
    for chain, completed in enumerate(old["chains/completed"][()]):
        file.seek(offset + _position(shape, chain, 0) * source.dtype.itemsize)
        for first in range(0, completed, size):
            file.write(source[chain, first : min(first + size, completed)].tobytes())
