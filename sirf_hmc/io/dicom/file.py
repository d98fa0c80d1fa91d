"""Open DICOM files with pydicom, keeping what it says of their contents out of messages."""

import logging
import math
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.datadict import tag_for_keyword
from pydicom.dataset import Dataset
from pydicom.multival import MultiValue
from pydicom.pixels import get_decoder
from pydicom.uid import UID, ExplicitVRBigEndian, ExplicitVRLittleEndian, ImplicitVRLittleEndian
from pydicom.values import convert_SQ

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.io.limits import check_size

LARGEST = 1e35  # Past this, a number is as useless as an infinite one: sums of them overflow.
_REFUSED = {
    "STATIC": "a planar (static) image",
    "DYNAMIC": "a planar (dynamic) study",
    "WHOLE BODY": "a planar (whole-body) image",
    "GATED": "a planar gated study",
    "RECON GATED TOMO": "an already reconstructed gated study",
}


@contextmanager
def guarded() -> Iterator[None]:
    """Report what pydicom cannot parse as damage. A fault in our own code passes through.

    pydicom quotes faulty values, such as names and UIDs, in its warnings, log and exceptions, so none is shown.
    """

    def drop(record: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("pydicom")
    logger.addFilter(drop)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, PermissionError):
        raise
    except Exception as error:  # It parses lazily, and has no one class for damaged files.
        if not _raised_by_pydicom(error):
            raise
        raise InputError(f"the DICOM data are damaged or cut short ({type(error).__name__})") from None
    finally:
        logger.removeFilter(drop)


def _raised_by_pydicom(error: Exception) -> bool:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    inside = [frame for frame in frames if frame.f_globals.get("__name__", "").partition(".")[0] == "pydicom"]
    if isinstance(error, AttributeError) and len(inside) == 1 and inside[0].f_code.co_name == "__getattr__":
        return tag_for_keyword(inside[0].f_locals["name"]) is not None  # A missing element, not our misspelling.
    return bool(inside)


def looks_like_dicom(start: bytes) -> bool:
    # Old exports have no preamble, and open with an early element of group 2 or 8.
    bare = start[:2] in (b"\x02\x00", b"\x08\x00") and start[3:4] == b"\x00" and start[2] <= 0x16
    return start[128:132] == b"DICM" or bare


def read_header(path: Path) -> Dataset:
    return pydicom.dcmread(path, stop_before_pixels=True, force=True)


def kind(path: Path) -> str:
    """Whether the file is a "scan" or an "image". Other kinds are refused by name."""
    with guarded():
        header = read_header(path)
        if "Rows" not in header:
            raise InputError("this DICOM file holds no image, or is cut short")
        words = [str(word).upper() for word in listed(header.get("ImageType"))]
        for word in words[2:3]:
            if word in _REFUSED and header.get("Modality") == "NM":
                raise InputError(f"it is {_REFUSED[word]}; only tomographic data are supported")
        if holds_projections(header):
            return "scan"
        if (number(header, "NumberOfTimeSlots") or 1) > 1:
            raise InputError("it is a gated image; export one gate, or their sum")
        return "image"


def holds_projections(header: Dataset) -> bool:
    """The image type decides, since XMedCon numbers projections as slices."""
    words = {str(word).upper() for word in listed(header.get("ImageType"))}
    if "Rows" not in header or words & {"RECON TOMO", *_REFUSED}:
        return False
    return bool(words & {"TOMO", "GATED TOMO"}) or ("AngularViewVector" in header and "SliceVector" not in header)


def listed(value: Any) -> list[Any]:
    if value is None or (isinstance(value, str | bytes) and not value):
        return []
    return list(value) if isinstance(value, MultiValue | list | pydicom.Sequence) else [value]


def items(dataset: Dataset, sequence: str) -> list[Dataset]:
    """The items of a sequence; none if it is absent, or is some other kind of element."""
    return [found for found in listed(dataset.get(sequence)) if isinstance(found, Dataset)]


def item(dataset: Dataset, sequence: str, index: int = 0) -> Dataset:
    """An item of a sequence; an empty one if it is not there."""
    found = items(dataset, sequence)
    return found[index] if index < len(found) else Dataset()


def numbers(dataset: Dataset, keyword: str, count: int | None = None) -> list[float]:
    """An element's values; none if it is absent or empty."""
    try:
        values = [float(value) for value in listed(dataset.get(keyword))]
    except (TypeError, ValueError):
        values = [math.nan]
    if not all(abs(value) < LARGEST for value in values) or (values and count not in (None, len(values))):
        raise InputError(f"the DICOM element {keyword} does not hold {count or 'only'} finite number(s)")
    return values


def number(dataset: Dataset, keyword: str) -> float | None:
    return next(iter(numbers(dataset, keyword, 1)), None)


def private_item(dataset: Dataset, tag: int) -> Dataset:
    """The first item of a vendor's sequence; an empty one if it is not there. With implicit VR it comes as bytes."""
    value = dataset[tag].value if tag in dataset else None
    if isinstance(value, bytes) and value.startswith(b"\xfe\xff\x00\xe0"):
        value = convert_SQ(value, is_implicit_VR=True, is_little_endian=True)
    return next((found for found in listed(value) if isinstance(found, Dataset)), Dataset())


def private_numbers(dataset: Dataset, tag: int, dtype: str) -> list[float]:
    """A vendor's element, if it holds numbers. With implicit VR it comes as bytes: text, or binary of `dtype`."""
    value = dataset[tag].value if tag in dataset else None
    words = value.rstrip(b"\0").split(b"\\") if isinstance(value, bytes) else listed(value)
    try:
        values = [float(word) for word in words]
    except (TypeError, ValueError):
        if not isinstance(value, bytes) or len(value) % np.dtype(dtype).itemsize:
            return []
        values = np.frombuffer(value, dtype).tolist()
    return values if all(abs(value) < LARGEST for value in values) else []


def orientation(dataset: Dataset) -> Array | None:
    """The patient directions along a row and down a column; None if they are absent or all zero."""
    cosines = np.array(numbers(dataset, "ImageOrientationPatient", 6)).reshape(-1, 3)
    if not cosines.any():
        return None
    if not np.allclose(cosines @ cosines.T, np.eye(2), atol=0.02):
        raise InputError("ImageOrientationPatient does not hold two unit vectors at right angles")
    return cosines / np.linalg.norm(cosines, axis=1, keepdims=True)


def frames_shape(header: Dataset) -> tuple[int, int, int]:
    frames, rows, columns = (int(number(header, key) or 0) for key in ("NumberOfFrames", "Rows", "Columns"))
    check_size((frames or 1, rows, columns), "the pixel data")
    if (number(header, "SamplesPerPixel") or 1) != 1:
        raise InputError("it is a colour picture, such as a screen capture, not measured data")
    return frames or 1, rows, columns


def stored_frames(path: Path, header: Dataset) -> Array:
    """The stored values, as floats."""
    shape = frames_shape(header)
    dataset = pydicom.dcmread(path, force=True)
    if not dataset.file_meta.get("TransferSyntaxUID"):
        implicit, little = dataset.original_encoding
        explicit = ExplicitVRLittleEndian if little else ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian if implicit else explicit
    syntax = dataset.file_meta.TransferSyntaxUID
    if not isinstance(syntax, UID):
        raise InputError("the DICOM data are damaged: the transfer syntax is not one UID")
    if syntax.is_compressed and not get_decoder(syntax).is_available:
        raise InputError(f"decoding {syntax.name} needs a plugin: pip install pylibjpeg[all] python-gdcm")
    if not syntax.is_compressed:
        pixels, bits = dataset.get("PixelData") or dataset.get("FloatPixelData"), number(dataset, "BitsAllocated")
        if not bits:
            raise InputError("the DICOM data are damaged or cut short (there is no BitsAllocated)")
        size, needed = len(pixels) if isinstance(pixels, bytes) else 0, math.prod(shape) * int(bits) // 8
        if not needed <= size < needed + max(needed // shape[0], 2):
            raise InputError(f"it has {size} bytes of pixel data but its header describes {needed}")
    stored = dataset.pixel_array
    if stored.size != math.prod(shape):
        raise InputError(f"it has {stored.size} pixels but its header describes {math.prod(shape)}")
    stored = stored.reshape(shape)
    return stored.astype(np.result_type(stored.dtype, np.float32))


def rescale(dataset: Dataset) -> tuple[float, float] | None:
    """The slope and intercept that the file states, if any."""
    slope, intercept = number(dataset, "RescaleSlope"), number(dataset, "RescaleIntercept")
    if slope == 0:
        raise InputError("the RescaleSlope is zero")
    return None if slope is None and intercept is None else (slope or 1.0, intercept or 0.0)
