"""Find the one image series that a file, a folder or a DICOMDIR stands for."""

import os
from collections import Counter
from pathlib import Path

from pydicom.dataset import Dataset

from sirf_hmc.errors import InputError
from sirf_hmc.io.dicom.file import frames_shape, listed, numbers, read_header
from sirf_hmc.io.dicom.folder import dicom_headers, folder_of, is_folder
from sirf_hmc.io.files import one_line

Series = dict[Path, Dataset]

MAX_LISTED = 12
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
_NOT_SLICES = ("LOCALIZER", "REF_SURVIEW", "SCREEN SAVE", "STATIC", "DYNAMIC", "WHOLE BODY", "GATED")
_MODALITIES = ("CT", "NM", "PT", "MR")


def find_series(path: Path, notes: list[str]) -> Series:
    """The files of the image, with their headers. Call it inside `guarded()`."""
    if not is_folder(path):
        return _series_of(path)
    headers = dicom_headers(path)
    found = _grouped({file: header for file, header in headers.items() if _is_slices(header)})
    if not found and any(_is_projections(header) for header in headers.values()):
        raise InputError("the folder holds SPECT projections, not an image")
    if not found:
        raise InputError("there are no DICOM images in this folder, other than any scout views and screen captures")
    chosen = [series for series in found if not _is_capture(_first(series))] or found
    if any(_first(series).get("Modality") == "CT" for series in chosen):
        chosen = [series for series in chosen if _first(series).get("Modality") != "NM"]
    if len(chosen) > 1:
        entries = [_entry(series, chosen, folder_of(path)) for series in chosen[:MAX_LISTED]]
        listing = "; ".join(entries) + ("; ..." if len(chosen) > MAX_LISTED else "")
        raise InputError(f"the folder holds {len(chosen)} DICOM series; give one of these inside it: {listing}")
    if others := len(found) - 1:
        notes.append(f"the image is the folder's {_summary(chosen[0])}; {others} other series were passed over")
    return chosen[0]


def _series_of(path: Path) -> Series:
    chosen = read_header(path)
    if frames_shape(chosen)[0] > 1 or "SliceVector" in chosen or not chosen.get("SeriesInstanceUID"):
        return {path: chosen}
    if "LOCALIZER" in listed(chosen.get("ImageType")):
        raise InputError("it is a CT localizer (scout view); give one of the axial slices")
    beside = dicom_headers(path.parent, nested=False)
    same = {file: h for file, h in beside.items() if h.get("SeriesInstanceUID") == chosen.SeriesInstanceUID}
    return next(iter(_grouped({file: h for file, h in same.items() if _is_slices(h)})), {path: chosen})


def _is_projections(header: Dataset) -> bool:
    words = listed(header.get("ImageType"))
    return "TOMO" in words or "GATED TOMO" in words or ("AngularViewVector" in header and "RECON TOMO" not in words)


def _is_capture(header: Dataset) -> bool:
    return str(header.get("SOPClassUID")).startswith(_SECONDARY_CAPTURE)


def _is_slices(header: Dataset) -> bool:
    """Whether it may be part of a volume: no scout view, dose sheet, projection or segmentation is."""
    words = listed(header.get("ImageType"))
    if "Rows" not in header or header.get("Modality") in ("SEG", "RTDOSE", "RTIMAGE") or _is_projections(header):
        return False
    if any(word in words for word in _NOT_SLICES):
        return False
    # A CT slice that has lost its position must be refused, not passed over; Siemens' dose sheet is of that class too.
    placed = any(key in header for key in ("ImagePositionPatient", "PerFrameFunctionalGroupsSequence", "SliceVector"))
    return (placed or not (_is_capture(header) or "SECONDARY" in words)) and header.get("SamplesPerPixel") in (None, 1)


def _grouped(headers: Series) -> list[Series]:
    groups: dict[str, dict[tuple[str, str], Path]] = {}
    for file, header in headers.items():
        # A copy of a slice under another name is the same slice.
        key = (str(header.get("SOPInstanceUID") or file), str(header.get("ImagePositionPatient")))
        groups.setdefault(str(header.get("SeriesInstanceUID")), {})[key] = file
    return [_without_key_image({file: headers[file] for file in group.values()}) for group in groups.values()]


def _without_key_image(series: Series) -> Series:
    """A reformatted series may start with one picture at right angles, which shows where its slices lie."""
    ways = {file: tuple(map(round, numbers(header, "ImageOrientationPatient"))) for file, header in series.items()}
    usual, count = Counter(ways.values()).most_common(1)[0]
    if count < 3 or count != len(series) - 1 or () in ways.values():
        return series
    return {file: header for file, header in series.items() if ways[file] == usual}


def _first(series: Series) -> Dataset:
    return next(iter(series.values()))


def _summary(series: Series) -> str:
    modality = _first(series).get("Modality")
    slices = sum(frames_shape(header)[0] for header in series.values())
    return f"{modality if modality in _MODALITIES else 'series'} of {slices} slice{'s' * (slices > 1)}"


def _entry(series: Series, among: list[Series], root: Path) -> str:
    """A path that picks this series: its folder if no other shares that, or else one of its files."""
    folder = Path(os.path.commonpath([file.parent for file in series]))
    shared = any(folder in file.parents for other in among if other is not series for file in other)
    return f"{one_line((next(iter(series)) if shared else folder).relative_to(root))} ({_summary(series)})"
