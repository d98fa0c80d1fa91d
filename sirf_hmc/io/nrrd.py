"""NRRD volumes, with their data attached or in a file beside the header."""

import bz2
import gzip
import io
import math
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import IO, Any

import nrrd
import numpy as np
from ftfy import guess_bytes

from sirf_hmc.errors import InputError, shape_text
from sirf_hmc.geometry import Array, Image, ImageGrid
from sirf_hmc.io.files import one_line
from sirf_hmc.io.hounsfield import recognised
from sirf_hmc.io.limits import MAX_HEADER_BYTES, check_size
from sirf_hmc.io.orientation import turned_to

Header = dict[str, Any]

_TO_PATIENT = {
    **dict.fromkeys(("left-posterior-superior", "lps"), (1, 1, 1)),
    **dict.fromkeys(("right-anterior-superior", "ras"), (-1, -1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las"), (1, -1, 1)),
}
_MM_PER_UNIT = {"": 1.0, "mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 0.001}
_PACKED: dict[str, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    "gzip": gzip.open,
    "gz": gzip.open,
    "bzip2": bz2.open,
    "bz2": bz2.open,
}


def looks_like_nrrd(start: bytes) -> bool:
    return start.startswith(b"NRRD000")


def read_image(path: Path) -> Image:
    layers, grid, _ = read_layers(path)
    if len(layers) > 1:
        raise InputError(f"it holds several volumes ({len(layers)}); export one of them")
    return recognised(turned_to(Image(layers[0].astype(np.result_type(layers.dtype, np.float32)), grid), "HFS"))


def read_layers(path: Path) -> tuple[Array, ImageGrid, Header]:
    """The values as (layer, z, y, x), their grid, and the header's fields."""
    with _guarded(), path.open("rb") as stream:
        header = _header(stream)
        sizes = tuple(header["sizes"].tolist())
        check_size(sizes, "the image")
        grid, spatial = _grid(header, sizes)
        source = _data_path(path, header)
        with stream if source == path else source.open("rb") as data:
            values = _values(header, data, math.prod(sizes))
    if values.dtype.kind not in "uif":
        raise InputError("its voxels are not real numbers")
    return np.moveaxis(values, spatial[::-1], (-3, -2, -1)).reshape(-1, *grid.shape), grid, header


def files(path: Path) -> list[Path]:
    with _guarded(), path.open("rb") as stream:
        return list(dict.fromkeys([path, _data_path(path, _header(stream))]))


@contextmanager
def _guarded() -> Iterator[None]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except (InputError, PermissionError):
        raise
    except (nrrd.NRRDError, zlib.error, OSError, EOFError, LookupError, TypeError, ValueError, OverflowError):
        raise InputError("the NRRD file is damaged or cut short") from None


def _header(stream: IO[bytes]) -> Header:
    # Decoded here, because pynrrd drops every letter of a name that is not ASCII.
    lines = []
    while line := stream.readline(MAX_HEADER_BYTES).rstrip():
        if stream.tell() > MAX_HEADER_BYTES:
            raise InputError(f"the NRRD header is longer than {MAX_HEADER_BYTES} bytes")
        lines.append(line)
    return dict(nrrd.read_header(guess_bytes(b"\n".join(lines))[0].split("\n")))


def _grid(header: Header, sizes: tuple[int, ...]) -> tuple[ImageGrid, list[int]]:
    """The grid, and which of the file's axes are in space."""
    signs = _TO_PATIENT.get(header.get("space", "").lower())
    if signs is None or "space directions" not in header:
        raise InputError("it gives no patient space and directions, so left and right are unknown; save it with them")
    steps = header["space directions"]
    spatial = [axis for axis, step in enumerate(steps) if step is not None and not np.isnan(step).all()]
    if len(spatial) != 3 or len(steps) != len(sizes):
        raise InputError(f"it is not a volume: {len(spatial)} of its axes ({shape_text(sizes)}) are in space")
    if "space origin" not in header:
        raise InputError("it has no space origin, so it cannot be placed in the patient")
    units = [unit.strip('"') for unit in header.get("space units", [""])]
    if not set(units) <= set(_MM_PER_UNIT):
        raise InputError("its space units are not mm, cm, m or um")
    affine = np.eye(4)
    columns = np.array([*(steps[axis] for axis in spatial[::-1]), header["space origin"]], float)
    affine[:3] = (columns * signs * [_MM_PER_UNIT[unit] for unit in units]).T
    return ImageGrid.from_affine(tuple(sizes[axis] for axis in spatial[::-1]), affine), spatial


def _data_path(path: Path, header: Header) -> Path:
    name = header.get("data file", header.get("datafile"))
    if name is None:
        return path
    # The stated folder may be another computer's.
    for candidate in (path.parent / name, path.parent / PureWindowsPath(name).name):
        if candidate.is_file():
            return candidate
    raise InputError(f"its data file, {one_line(PureWindowsPath(name).name)}, is not beside it")


def _values(header: Header, stream: IO[bytes], count: int) -> Array:
    fields = {key: value for key, value in header.items() if key not in ("data file", "datafile")}
    for _ in range(min(fields.pop("line skip", fields.pop("lineskip", 0)), MAX_HEADER_BYTES)):
        stream.readline(MAX_HEADER_BYTES)
    if opener := _PACKED.get(fields["encoding"]):
        # Unpacked here, because pynrrd would go on far past the size that the header states.
        unpacked = io.BytesIO()
        with opener(stream) as packed:
            while piece := packed.read(2**20):
                if unpacked.write(piece) and unpacked.tell() > 8 * count + MAX_HEADER_BYTES:
                    raise InputError("it holds far more data than its header describes")
        unpacked.seek(0)
        stream, fields["encoding"] = unpacked, "raw"
    return nrrd.read_data(fields, stream)
