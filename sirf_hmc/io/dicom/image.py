"""Read DICOM volumes: reconstructed NM, enhanced multi-frame images, and series of slices such as CT."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import POSITIONS, Array, Image, ImageGrid
from sirf_hmc.io.dicom.file import (
    frames_shape,
    guarded,
    item,
    kind,
    listed,
    looks_like_dicom,
    number,
    numbers,
    orientation,
    private_numbers,
    read_header,
    rescale,
    stored_frames,
)
from sirf_hmc.io.files import about, first_bytes
from sirf_hmc.io.limits import check_size
from sirf_hmc.io.orientation import turned_to

# Our private element: the patient position whose array order the image had when it was written.
ORDER_GROUP, ORDER_CREATOR, ORDER_ELEMENT = 0x0011, "sirf_hmc", 0x01
_SIEMENS_DIVISOR = 0x00331038
_FUNCTIONAL_GROUPS = (
    "PlanePositionSequence",
    "PlaneOrientationSequence",
    "PixelMeasuresSequence",
    "PixelValueTransformationSequence",
)


class _Plane(NamedTuple):
    corner: Array
    cosines: Array
    spacing: list[float]
    thickness: float | None
    scale: tuple[float, float]


def series_files(path: Path) -> list[Path]:
    with guarded():
        return list(_series(path))


def read_image(path: Path) -> Image:
    with guarded():
        series = _series(path)
        first = next(iter(series.values()))
        shapes = [frames_shape(header) for header in series.values()]
        if len({shape[1:] for shape in shapes}) > 1:
            raise InputError("the slices of the series differ in size")
        shape = (sum(shape[0] for shape in shapes), *shapes[0][1:])
        check_size(shape, "the image")
        planes = [plane for header in series.values() for plane in _planes(header)]
        places, affine = _stack(planes)
        grid = ImageGrid.from_affine(shape, affine)
        data, slots = np.empty(shape, np.float32), zip(places, planes, strict=True)
        for file, header in series.items():
            for stored in stored_frames(file, header):
                place, plane = next(slots)
                data[place] = stored * plane.scale[0] + plane.scale[1]
        in_hounsfield = first.get("Modality") == "CT" and (first.get("RescaleType") or "HU") in ("HU", "US")
        image = Image(data, grid, "HU" if in_hounsfield else "", str(first.get("FrameOfReferenceUID") or ""))
        return turned_to(image, _array_order(first))


def _array_order(header: Dataset) -> str:
    try:
        value = header.private_block(ORDER_GROUP, ORDER_CREATOR)[ORDER_ELEMENT].value
    except KeyError:
        return "HFS"
    return value if value in POSITIONS else "HFS"


def _is_volume(header: Dataset) -> bool:
    return frames_shape(header)[0] > 1 or "SliceVector" in header


def _series(path: Path) -> dict[Path, Dataset]:
    """The files of the one image that `path` stands for, with their headers."""
    chosen = None if path.is_dir() else read_header(path)
    if chosen is not None and (_is_volume(chosen) or not chosen.get("SeriesInstanceUID")):
        return {path: chosen}
    if chosen is not None and "LOCALIZER" in listed(chosen.get("ImageType")):
        raise InputError("it is a CT localizer (scout view); give one of the axial slices")
    found = {}
    for file in sorted((path if chosen is None else path.parent).iterdir()):
        if not file.is_file() or not looks_like_dicom(first_bytes(file, 132)):
            continue
        with about(file.name), guarded():
            header = read_header(file)
            wanted = chosen is None or header.get("SeriesInstanceUID") == chosen.SeriesInstanceUID
            if wanted and "Rows" in header and "LOCALIZER" not in listed(header.get("ImageType")):
                # A copy of a slice under another name is the same slice.
                key = (header.get("SOPInstanceUID") or file, str(header.get("ImagePositionPatient")))
                found[key] = file, header
    series = dict(found.values())
    if not series:
        raise InputError("there are no DICOM images directly in this folder")
    sizes = Counter(header.get("SeriesInstanceUID") for header in series.values())
    if len(sizes) > 1:
        counts = ", ".join(map(str, sizes.values()))
        raise InputError(
            f"the folder holds {len(sizes)} DICOM series ({counts} files); give one file of the one to use"
        )
    if kind(next(iter(series))) != "image":
        raise InputError("the folder holds SPECT projections, not an image; give the file itself")
    return series


def _planes(header: Dataset) -> list[_Plane]:
    """For each frame, its position, orientation, spacing and scale, wherever the file keeps them."""
    count = frames_shape(header)[0]
    enhanced = "PerFrameFunctionalGroupsSequence" in header
    slices = numbers(header, "SliceVector", count) or range(1, count + 1)
    planes = []
    for frame, index in enumerate(slices):
        groups = (
            item(header, "PerFrameFunctionalGroupsSequence", frame),
            item(header, "SharedFunctionalGroupsSequence"),
        )
        places = [item(group, name) for group in groups for name in _FUNCTIONAL_GROUPS] if enhanced else []
        places += [item(header, "DetectorInformationSequence"), header]
        corner = numbers(_holder(places, "ImagePositionPatient"), "ImagePositionPatient", 3)
        cosines = orientation(_holder(places, "ImageOrientationPatient"))
        if cosines is None:
            raise InputError("its ImageOrientationPatient is zero, so it cannot be placed in the patient")
        gap = next((gap for place in places if (gap := number(place, "SpacingBetweenSlices"))), None)
        if gap is None and count > 1 and not enhanced:
            raise InputError("it has no SpacingBetweenSlices, so the order and distance of its slices are unknown")
        # NM gives the first slice's position, and a spacing that is signed along the normal.
        depth = 0.0 if enhanced else (index - 1) * (gap or 0.0)
        spacing = numbers(_holder(places, "PixelSpacing"), "PixelSpacing", 2)
        thickness = gap or next((t for place in places if (t := number(place, "SliceThickness"))), None)
        planes.append(_Plane(corner + depth * np.cross(*cosines), cosines, spacing, thickness, _scale(header, places)))
    return planes


def _holder(places: list[Dataset], key: str) -> Dataset:
    for place in places:
        if listed(place.get(key)):
            return place
    raise InputError(f"it has no {key}, so it cannot be placed in the patient")


def _scale(header: Dataset, places: list[Dataset]) -> tuple[float, float]:
    stated = next((scale for place in places if (scale := rescale(place))), None)
    if stated not in (None, (1.0, 0.0)) or header.get("Modality") != "NM":
        if stated is None and header.get("Modality") == "CT":
            raise InputError("the CT has no RescaleSlope or RescaleIntercept to give Hounsfield units")
        return stated or (1.0, 0.0)
    mapping = item(header, "RealWorldValueMappingSequence")
    if slope := number(mapping, "RealWorldValueSlope"):
        return slope, number(mapping, "RealWorldValueIntercept") or 0.0
    siemens = str(header.get("Manufacturer")).upper().startswith("SIEMENS")
    divisor = private_numbers(header, _SIEMENS_DIVISOR, "<f4") if siemens else []
    return 1 / divisor[0] if divisor and divisor[0] > 0 else 1.0, 0.0


def _stack(planes: list[_Plane]) -> tuple[Array, Array]:
    """Each plane's place in the stack, and the stack's affine."""
    cosines, spacing = planes[0].cosines, planes[0].spacing
    if np.ptp([[*plane.cosines.flat, *plane.spacing] for plane in planes], axis=0).max() > 1e-3:
        raise InputError("the slices of the series differ in orientation or pixel size")
    normal = np.cross(*cosines)
    corners = np.array([plane.corner for plane in planes])
    order = np.argsort(corners @ normal, kind="stable")
    corners = corners[order]
    if len(planes) > 1:
        step = (corners[-1] - corners[0]) / (len(planes) - 1)
        gaps = np.diff(corners @ normal)
        strays = corners - corners[0] - np.outer(range(len(planes)), step)
        if gaps.min() < 1e-3:
            raise InputError("several slices lie at one position; export one phase or acquisition on its own")
        if np.abs(strays).max() > 0.1 * gaps.mean():
            raise InputError(f"the slices are {gaps.min():g} to {gaps.max():g} mm apart; are some missing?")
    elif thickness := planes[0].thickness:
        step = thickness * normal
    else:
        raise InputError("it is a single slice with no SliceThickness")
    affine = np.eye(4)
    affine[:3] = np.transpose([step, spacing[0] * cosines[1], spacing[1] * cosines[0], corners[0]])
    return np.argsort(order), affine
