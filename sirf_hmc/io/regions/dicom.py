"""What DICOM's region formats share."""

from pathlib import Path

from pydicom.dataset import Dataset
from pydicom.filereader import read_partial

from sirf_hmc.errors import InputError
from sirf_hmc.io.dicom.file import guarded, listed, looks_like_dicom, number
from sirf_hmc.io.regions.naming import tidy

_MODALITY = 0x00080060


def is_of_class(path: Path, start: bytes, modality: str, *classes: str) -> bool:
    """Whether the file is DICOM of this modality or one of these SOP classes."""
    if not looks_like_dicom(start):
        return False
    with guarded(), path.open("rb") as stream:
        header = read_partial(stream, lambda tag, vr, length: tag > _MODALITY, force=True)
        return header.get("Modality") == modality or header.get("SOPClassUID") in classes


def whole(dataset: Dataset, keyword: str) -> int:
    """An element that must be there."""
    value = number(dataset, keyword)
    if value is None:
        raise InputError(f"a {keyword} is missing; the file may be cut short")
    return int(value)


def name_in(dataset: Dataset, keyword: str) -> str:
    """An element's text. DICOM takes a backslash in a name as the start of another value."""
    return tidy("\\".join(map(str, listed(dataset.get(keyword)))))
