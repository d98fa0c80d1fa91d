"""DICOM RT structure sets: outlines in patient coordinates."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pydicom
from pydicom.dataset import Dataset
from pydicom.uid import RTStructureSetStorage

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.io.dicom.file import guarded, item, items, number, numbers
from sirf_hmc.io.regions import slabs
from sirf_hmc.io.regions.contours import Contours
from sirf_hmc.io.regions.dicom import is_of_class, name_in, whole
from sirf_hmc.io.regions.structure import Nothing, Solid, Structure

NAME = "DICOM RTSTRUCT"
FLAT = 0.2  # mm; how far an outline's points may stray from its plane.
_CLOSED = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR", "INTERPOLATED_PLANAR")  # the last is not in the standard
_CONTOUR_DATA = 0x30060050


class _Drawing(NamedTuple):
    planes: list[list[Array]]
    normal: Array
    depths: Array
    step: float | None  # As the file states it.
    exclusive: bool


def recognises(path: Path, start: bytes) -> bool:
    return is_of_class(path, start, "RTSTRUCT", RTStructureSetStorage)


def read(path: Path) -> list[Structure]:
    with guarded():
        data = pydicom.dcmread(path, force=True)
        regions = {whole(roi, "ROINumber"): roi for roi in items(data, "StructureSetROISequence")}
        if len(regions) < len(items(data, "StructureSetROISequence")):
            raise InputError("two of its structures have one ROINumber, so their outlines cannot be told apart")
        if regions and not items(data, "ROIContourSequence"):
            raise InputError("it names structures but holds no outlines; it may be cut short")
        drawn: dict[int, list[Dataset]] = {label: [] for label in regions}
        for entry in items(data, "ROIContourSequence"):
            drawn.setdefault(whole(entry, "ReferencedROINumber"), []).append(entry)
        drawings = {label: _drawing(entries) for label, entries in drawn.items()}
        usable = [drawing for drawing in drawings.values() if isinstance(drawing, _Drawing)]
        frame = item(data, "ReferencedFrameOfReferenceSequence").get("FrameOfReferenceUID")
        frame = frame or data.get("FrameOfReferenceUID")
        structures = []
        for label, drawing in drawings.items():
            roi = regions.get(label, Dataset())
            name, notes = name_in(roi, "ROIName"), list[str]()
            solid = drawing if isinstance(drawing, Nothing) else _solid(drawing, usable, name or str(label), notes)
            own = str(roi.get("ReferencedFrameOfReferenceUID") or frame or "")
            structures.append(Structure(name or str(label), solid, own, label, tuple(notes), bool(name)))
        return structures


def _drawing(entries: list[Dataset]) -> _Drawing | Nothing:
    contours = [contour for entry in entries for contour in items(entry, "ContourSequence")]
    closed = [contour for contour in contours if contour.get("ContourGeometricType") in _CLOSED]
    outlines = [points for points in map(_points, closed) if len(points)]
    # Twice each outline's area, along its normal.
    areas = np.array([np.cross(p - p[0], np.roll(p, -1, axis=0) - p[0]).sum(axis=0) for p in outlines]).reshape(-1, 3)
    if not areas.size or np.abs(areas).max() < 1e-6:
        return Nothing("has only points or open lines" if contours else "is empty")
    largest = areas[np.linalg.norm(areas, axis=1).argmax()]
    normal = np.sign(areas @ largest) @ areas
    normal /= np.linalg.norm(normal) * np.sign(normal[np.abs(normal).argmax()])
    if max(np.ptp(points @ normal) for points in outlines) > 2 * FLAT:
        return Nothing("has outlines that are not in parallel planes")
    depths, which = slabs.planes_of(np.array([(points @ normal).mean() for points in outlines]))
    planes = [[outlines[n] for n in np.flatnonzero(which == plane)] for plane in range(len(depths))]
    source = item(entries[0], "SourcePixelPlanesCharacteristicsSequence")
    step = abs(number(source, "SpacingBetweenSlices") or number(closed[0], "ContourSlabThickness") or 0)
    exclusive = any(contour.ContourGeometricType == "CLOSEDPLANAR_XOR" for contour in closed)
    return _Drawing(planes, normal, depths, step or None, exclusive)


def _points(contour: Dataset) -> Array:
    # From the bytes: pydicom is slow on millions of decimals, and leaves those of over 64 KiB unparsed.
    raw = contour.get_item(_CONTOUR_DATA).value if _CONTOUR_DATA in contour else None
    if isinstance(raw, bytes) and raw.strip(b"\0 "):
        try:
            values = np.array(raw.strip(b"\0 ").split(b"\\"), float)
        except ValueError:
            values = np.array([np.nan])
    else:
        values = np.array(numbers(contour, "ContourData"))
    stated = number(contour, "NumberOfContourPoints") or 0
    if values.size % 3 or values.size < 3 * (stated - 1) or not (np.abs(values) < 1e5).all():
        raise InputError("an outline's ContourData are damaged or cut short")
    return values.reshape(-1, 3)


def _solid(drawing: _Drawing, everything: list[_Drawing], name: str, notes: list[str]) -> Solid:
    """The other structures show where the slices of the image were."""
    depths = drawing.depths
    others = [
        np.sort([plane[0].mean(axis=0) @ drawing.normal for plane in other.planes])
        for other in everything
        if other is not drawing and abs(other.normal @ drawing.normal) > 1 - 1e-6
    ]
    steps = [step for other in others if (step := slabs.usual_step(other))]
    usual = drawing.step or (float(np.median(steps)) if steps else None)
    own = slabs.usual_step(depths)
    # Two planes alone may be two specks, rather than a structure drawn on every other slice.
    step = own if own and (len(depths) > 2 or not usual or own < 1.5 * usual) else usual
    if step is None:
        return Contours(drawing.planes, drawing.normal, None, drawing.exclusive)
    if usual and step > 1.5 * usual:
        notes.append(f'"{name}" is outlined only every {step:.3g} mm; each outline stands for that thickness')
    joined = slabs.neighbours(depths, step) | _missing_slices(depths, others)
    if not joined.all():
        notes.append(f'"{name}" is in {1 + np.count_nonzero(~joined)} parts, with no outline in the slices between')
    return Contours(drawing.planes, drawing.normal, slabs.slab_edges(depths, step, joined), drawing.exclusive)


def _missing_slices(depths: Array, others: list[Array]) -> Array:
    """The small gaps that other structures cross too, none with an outline inside: the image had no slice there."""
    low, high = depths[:-1] + slabs.SAME_PLANE, depths[1:] - slabs.SAME_PLANE
    crossed, entered = np.zeros((2, len(low)), bool)
    for other in others:
        crossed |= (other[0] < low) & (other[-1] > high)
        entered |= np.searchsorted(other, high) > np.searchsorted(other, low)
    return crossed & ~entered & (np.diff(depths) <= slabs.MAX_STEP)
