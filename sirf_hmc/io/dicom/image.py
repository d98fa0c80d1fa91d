"""Read DICOM volumes: reconstructed NM, enhanced multi-frame images, and series of slices such as CT."""

import math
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
    listed,
    number,
    numbers,
    orientation,
    private_numbers,
    rescale,
    stored_frames,
)
from sirf_hmc.io.dicom.series import find_series
from sirf_hmc.io.hounsfield import PADDING, CTImage
from sirf_hmc.io.limits import check_size
from sirf_hmc.io.orientation import turned_to

# Our private element: the patient position whose array order the image had when it was written.
ORDER_GROUP, ORDER_CREATOR, ORDER_ELEMENT = 0x0011, "sirf_hmc", 0x01
MAX_GAP = 15.0  # mm; between uneven slices.
_SIEMENS_DIVISOR = 0x00331038
_GE_CREATOR, _GE_CREATOR_TAG, _GE_SCALE = "GEMS_GENIE_1", 0x00110010, 0x0011103B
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
        return list(find_series(path, []))


def read_image(path: Path) -> Image:
    notes: list[str] = []
    with guarded():
        series = find_series(path, notes)
        first = next(iter(series.values()))
        shapes = [frames_shape(header) for header in series.values()]
        if len({shape[1:] for shape in shapes}) > 1:
            raise InputError("the slices of the series differ in size")
        shape = (sum(shape[0] for shape in shapes), *shapes[0][1:])
        check_size(shape, "the image")
        planes = [plane for header in series.values() for plane in _planes(header, notes)]
        places, depths, affine = _stack(planes, notes)
        check_size((round(depths[-1]) + 1, *shape[1:]), "the image")
        in_hounsfield = first.get("Modality") == "CT" and (first.get("RescaleType") or "HU") in ("HU", "US")
        data, slots = np.empty(shape, np.float32), zip(places, planes, strict=True)
        for file, header in series.items():
            for stored in stored_frames(file, header):
                place, plane = next(slots)
                data[place] = stored * plane.scale[0] + plane.scale[1]
                if in_hounsfield:
                    _blank_padding(data[place], stored, header)
        frame, order = str(first.get("FrameOfReferenceUID") or ""), _array_order(first)
        diameter = number(first, "ReconstructionDiameter") if in_hounsfield else None
    data = _evenly_spaced(data, depths, in_hounsfield)
    grid, said = ImageGrid.from_affine(data.shape, affine), tuple(dict.fromkeys(notes))
    if in_hounsfield:
        return turned_to(CTImage(data, grid, "HU", frame, said, diameter), order)
    return turned_to(Image(data, grid, "", frame, said), order)


def _blank_padding(units: Array, stored: Array, header: Dataset) -> None:
    """Padding whose value would pass for matter gets one that is plainly not a measurement."""
    limits = [v for key in ("PixelPaddingValue", "PixelPaddingRangeLimit") for v in listed(header.get(key))]
    if limits and all(isinstance(limit, int) for limit in limits):
        padded = (stored >= min(limits)) & (stored <= max(limits)) & (units > -1000)
        # Exports that rescale the values may leave a stale padding value, which then names real tissue.
        if padded[0, 0] and padded[-1, -1]:
            units[padded] = 2 * PADDING


def _evenly_spaced(data: Array, depths: Array, padded: bool) -> Array:
    """Interpolate slices at these fractional indices onto whole ones."""
    if np.array_equal(depths, np.arange(len(data))):
        return data
    places = np.interp(np.arange(round(depths[-1]) + 1), depths, np.arange(len(data)))
    even = np.empty((len(places), *data.shape[1:]), np.float32)
    for plane, place in zip(even, places, strict=True):
        below, above = data[math.floor(place)], data[math.ceil(place)]
        plane[:] = below + np.float32(place % 1) * (above - below)
        if padded:
            np.copyto(plane, data[round(place)], where=np.minimum(below, above) <= PADDING)
    return even


def _array_order(header: Dataset) -> str:
    try:
        value = header.private_block(ORDER_GROUP, ORDER_CREATOR)[ORDER_ELEMENT].value
    except KeyError:
        return "HFS"
    return value if value in POSITIONS else "HFS"


def _planes(header: Dataset, notes: list[str]) -> list[_Plane]:
    """For each frame, its position, orientation, spacing and scale, wherever the file keeps them."""
    count = frames_shape(header)[0]
    slices = numbers(header, "SliceVector", count) or range(1, count + 1)
    planes = []
    for frame, index in enumerate(slices):
        groups = (
            item(header, "PerFrameFunctionalGroupsSequence", frame),
            item(header, "SharedFunctionalGroupsSequence"),
        )
        places = [item(group, name) for group in groups for name in _FUNCTIONAL_GROUPS]
        # Some NM files carry per-frame groups that say nothing of where a frame is.
        enhanced = bool(listed(item(groups[0], "PlanePositionSequence").get("ImagePositionPatient")))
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
        scale = _scale(header, places, notes)
        planes.append(_Plane(corner + depth * np.cross(*cosines), cosines, spacing, thickness, scale))
    return planes


def _holder(places: list[Dataset], key: str) -> Dataset:
    for place in places:
        if listed(place.get(key)):
            return place
    raise InputError(f"it has no {key}, so it cannot be placed in the patient")


def _scale(header: Dataset, places: list[Dataset], notes: list[str]) -> tuple[float, float]:
    stated = next((scale for place in places if (scale := rescale(place))), None)
    if stated not in (None, (1.0, 0.0)) or header.get("Modality") != "NM":
        if stated is None and header.get("Modality") == "CT":
            raise InputError("the CT has no RescaleSlope or RescaleIntercept to give Hounsfield units")
        return stated or (1.0, 0.0)
    mapping = item(header, "RealWorldValueMappingSequence")
    if slope := number(mapping, "RealWorldValueSlope"):
        return slope, number(mapping, "RealWorldValueIntercept") or 0.0
    maker = str(header.get("Manufacturer")).upper()
    divisor = private_numbers(header, _SIEMENS_DIVISOR, "<f4") if maker.startswith("SIEMENS") else []
    if divisor and divisor[0] > 0:
        notes.append(f"the image's values were divided by Siemens' scale (0033,1038), {divisor[0]:g}")
        return 1 / divisor[0], 0.0
    factor = _ge_scale(header, maker)
    if 0 < factor < math.inf and factor != 1:
        notes.append(f"the image's values were multiplied by GE's pixel scale (0011,103B), {factor:g}")
        return factor, 0.0
    return 1.0, 0.0


def _ge_scale(header: Dataset, maker: str) -> float:
    try:
        tag = int(header.private_block(0x0011, _GE_CREATOR).get_tag(_GE_SCALE & 0xFF))
    except KeyError:
        if not maker.startswith("GE") or _GE_CREATOR_TAG in header:
            return 1.0
        tag = _GE_SCALE  # Anonymisers may drop the block's creator and keep its elements.
    return next(iter(private_numbers(header, tag, "<f8")), 1.0)


def _stack(planes: list[_Plane], notes: list[str]) -> tuple[Array, Array, Array]:
    """Each plane's place in the stack, the sorted planes' indices on an even grid, and that grid's affine."""
    cosines, spacing = planes[0].cosines, planes[0].spacing
    if np.ptp([[*plane.cosines.flat, *plane.spacing] for plane in planes], axis=0).max() > 1e-3:
        raise InputError("the slices of the series differ in orientation or pixel size")
    normal = np.cross(*cosines)
    corners = np.array([plane.corner for plane in planes])
    order = np.argsort(corners @ normal, kind="stable")
    corners = corners[order]
    if len(planes) > 1:
        depths = _depths(corners @ normal, notes)
        step = (corners[-1] - corners[0]) / depths[-1]
        strays = (corners - corners[0] - np.outer(depths, step)) @ cosines.T
        if np.abs(strays).max() > max(0.1 * np.linalg.norm(step), min(spacing) / 2):
            raise InputError("the slices are shifted sideways against each other; export one acquisition on its own")
        tilt = math.degrees(math.acos(min(step @ normal / np.linalg.norm(step), 1.0)))
        if tilt > 0.5:
            notes.append(f"the image's slices are tilted by {tilt:.1f} degrees, which was allowed for")
    elif thickness := planes[0].thickness:
        depths, step = np.zeros(1), thickness * normal
    else:
        raise InputError("it is a single slice with no SliceThickness")
    affine = np.eye(4)
    affine[:3] = np.transpose([step, spacing[0] * cosines[1], spacing[1] * cosines[0], corners[0]])
    return np.argsort(order), depths, affine


def _depths(heights: Array, notes: list[str]) -> Array:
    """The indices, on an even grid from the first slice to the last, of slices at these rising heights (mm)."""
    gaps, along = np.diff(heights), (heights - heights[0]) / max(np.ptp(heights), 1e-3)
    if gaps.min() < 1e-3:
        raise InputError("several slices lie at one position; export one phase or acquisition on its own")
    even = np.arange(len(heights), dtype=float)
    if np.abs(along * gaps.size - even).max() <= 0.1:
        return even
    apart = f"{gaps.min():.3g} to {gaps.max():.3g} mm apart"
    if gaps.max() > MAX_GAP:
        raise InputError(f"the slices are {apart}, too far to interpolate (over {MAX_GAP:g} mm); are some missing?")
    notes.append(f"the image's slices are {apart}; they were interpolated to an even spacing")
    # The usual small gap, so that slices which are merely missing leave the others as they are.
    step = max(np.median(gaps[gaps < 1.1 * gaps.min()]), np.median(gaps) / 4)
    depths = along * round(np.ptp(heights) / step)
    return np.where(np.abs(depths - np.rint(depths)) < 0.02, np.rint(depths), depths)
