"""Read DICOM NM tomographic projections.

DICOM states angles about the patient, with our zero and sense. So however the patient lay, the
arrays are in the order of a head-first supine scan.
"""

from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, DicomReference, EnergyWindow
from sirf_hmc.io.acquisition import Acquisition, ScanOptions, Sweep, given_pixel_size
from sirf_hmc.io.dicom import placement as dicom_placement
from sirf_hmc.io.dicom.file import (
    frames_shape,
    guarded,
    item,
    listed,
    number,
    numbers,
    private_numbers,
    read_header,
    rescale,
    stored_frames,
)
from sirf_hmc.io.limits import MAX_WINDOWS
from sirf_hmc.io.windows import energy_window

DETECTORS, ROTATIONS = "DetectorInformationSequence", "RotationInformationSequence"
_COLLIMATORS = {
    "PINH": "pinhole",
    "FANB": "fan-beam",
    "CONE": "cone-beam",
    "SLNT": "slant-hole",
    "ASTG": "astigmatic",
    "DIVG": "diverging",
}
_GE_SEQUENCE, _GE_OFFSETS = 0x00551022, 0x0013101E

Pass = tuple[int, int]  # The indices of a rotation and of a head, from 0.


def open_scan(path: Path, options: ScanOptions) -> Acquisition:
    if options.position is not None:
        raise InputError("position= is for Interfile: DICOM already states its angles about the patient")
    with guarded():
        header = read_header(path)
        count, rows, bins = frames_shape(header)
        index = _frame_index(header, count)
        passes = sorted({(int(rotation), int(head)) for _, rotation, head, _ in index})
        notes = _check_supported(header, passes)
        starts = _starts(header, passes, notes)
        sweeps: dict[int, list[Sweep]] = {}
        for window, rotation, head in np.unique(index[:, :3], axis=0).tolist():
            views = np.sort(index[(index[:, :3] == (window, rotation, head)).all(axis=1), 3])
            sweep = _sweep(header, (rotation, head), passes, views, starts[rotation, head], options, notes)
            sweeps.setdefault(window + 1, []).append(sweep)
        if len(sweeps) > MAX_WINDOWS:
            raise InputError(f"{len(sweeps)} energy windows are past the limit of {MAX_WINDOWS}")
        first_starts = {head: starts[rotation, head] for rotation, head in reversed(passes)}
        frames = stored_frames(path, header)
        dicom_placement.turn_frames(header, frames, index[:, 2], first_starts, notes)
        slope, intercept = rescale(header) or (1.0, 0.0)
        frames *= slope
        frames += intercept
        spacing = given_pixel_size(options) or numbers(header, "PixelSpacing", 2)
        pixel_size = (spacing[0], spacing[1]) if spacing else None
        centre = (0.0, 0.0, 0.0)
        if pixel_size and options.centre is None:
            centre = dicom_placement.scan_centre(header, sorted(first_starts), (rows, bins), pixel_size, notes)
        frame, study = (str(header.get(key) or "") for key in ("FrameOfReferenceUID", "StudyInstanceUID"))
        order = np.lexsort(index.T[::-1])
        return Acquisition(
            tuple(_window(header, window) for window in sweeps),
            rows,
            bins,
            sweeps=sweeps.__getitem__,
            counts=lambda window: frames[order[index[order, 0] == window - 1]],
            pixel_size=pixel_size,
            centre=centre,
            notes=tuple(dict.fromkeys(notes)),
            reference=DicomReference(frame, study),
        )


def _frame_index(header: Dataset, count: int) -> Array:
    """The window, rotation, head and view of each frame, counted from 0."""
    columns = []
    for name in ("EnergyWindow", "Rotation", "Detector"):
        values = numbers(header, f"{name}Vector", count)
        if not values and (number(header, f"NumberOf{name}s") or 1) > 1:
            raise InputError(f"there is no {name}Vector to tell the frames apart")
        columns.append(values or [1] * count)
    index = np.array([*columns, numbers(header, "AngularViewVector", count) or [1] * count], dtype=int).T - 1
    if index.min() < 0:
        raise InputError("the frame vectors must count from 1")
    stated = bool(header.get("AngularViewVector"))
    for key in np.unique(index[:, :3], axis=0):
        frames = np.flatnonzero((index[:, :3] == key).all(axis=1))
        views = index[frames, 3] if stated else np.arange(frames.size)
        if np.unique(views).size < views.size:
            raise InputError("several frames have the same window, head, rotation and view; is it gated or dynamic?")
        planned = number(item(header, ROTATIONS, key[1]), "NumberOfFramesInRotation")
        if views.min() and views.min() % views.size == 0 and np.ptp(views) == views.size - 1:
            views = views - views.min()  # Numbered on from the head before.
        if planned and views.max() >= planned:
            raise InputError(f"a head has a view {views.max() + 1}, but NumberOfFramesInRotation is {planned:g}")
        index[frames, 3] = views
    return index


def _check_supported(header: Dataset, passes: list[Pass]) -> list[str]:
    notes = []
    if "TRANSMISSION" in listed(header.get("ImageType")):
        raise InputError("it is a transmission scan, not an emission scan")
    for detector in (item(header, DETECTORS, head) for _, head in passes):
        collimator = _COLLIMATORS.get(str(detector.get("CollimatorType")))
        if collimator:
            raise InputError(f"it was taken with a {collimator} collimator; only parallel holes are modelled")
        if number(detector, "CenterOfRotationOffset") and "COR" not in listed(header.get("CorrectedImage")):
            notes.append("the file gives an uncorrected centre-of-rotation offset, which is not modelled")
        if abs(number(detector, "GantryDetectorTilt") or 0) > 1:
            notes.append("the file gives a detector tilt, which is not modelled")
    beds = [number(item(header, ROTATIONS, rotation), "TableTraverse") for rotation, _ in passes]
    if np.ptp([bed for bed in beds if bed is not None] or [0]) > 1:
        raise InputError("its rotations are at different bed positions; export each position on its own")
    if str(header.get("LossyImageCompression")) == "01":
        notes.append("the counts went through lossy compression, so they are no longer Poisson")
    return notes


def _starts(header: Dataset, passes: list[Pass], notes: list[str]) -> dict[Pass, float | None]:
    """A head's own start angle if it has one; else the rotation's, which is that of its first head."""
    starts: dict[Pass, float | None] = {}
    for rotation, head in passes:
        first = min(r for r, h in passes if h == head)
        leader = min(h for r, h in passes if r == rotation)
        own = number(item(header, DETECTORS, head), "StartAngle")
        begins, began = (number(item(header, ROTATIONS, r), "StartAngle") for r in (rotation, first))
        start = None
        if own is not None and rotation == first:
            start = own
        elif own is not None:
            start = None if begins is None or began is None else own + begins - began
        elif head == leader:
            start = begins
        elif (lead := starts[rotation, leader]) is not None:
            apart = dicom_placement.angle_between(item(header, DETECTORS, leader), item(header, DETECTORS, head))
            listed_start = number(_rotation_of_head(header, head, passes), "StartAngle")
            if listed_start not in (None, begins):
                start = listed_start
            elif apart is not None:
                start = lead + apart
                notes.append(f"head {head + 1} has no start angle; its image orientation puts it at {start % 360:g}")
        # Two heads cannot be in one place: such a value is a placeholder.
        taken = any(r == rotation and start == other for (r, _), other in starts.items())
        starts[rotation, head] = None if taken else start
    return starts


def _rotation_of_head(header: Dataset, head: int, passes: list[Pass]) -> Dataset:
    """Mediso lists a rotation for each head, though every frame points to the first."""
    return Dataset() if any(rotation for rotation, _ in passes) else item(header, ROTATIONS, head)


def _sweep(
    header: Dataset,
    which: Pass,
    passes: list[Pass],
    views: Array,
    start: float | None,
    options: ScanOptions,
    notes: list[str],
) -> Sweep:
    rotation = item(header, ROTATIONS, which[0])
    planned = int(number(rotation, "NumberOfFramesInRotation") or views.max() + 1)
    step = None if options.extent is not None else _step(rotation, planned)
    radii = [] if options.radius is not None else _radii(header, which, passes, planned, notes)
    if views.size < planned:
        notes.append(f"head {which[1] + 1} has {views.size} of the rotation's {planned} views")
    radii = radii[: views.max() + 1] if len(radii) == planned else radii
    return Sweep(views, start, str(rotation.get("RotationDirection") or ""), step, radii)


def _step(rotation: Dataset, views: int) -> float | None:
    step, arc = number(rotation, "AngularStep"), number(rotation, "ScanArc")
    # The step is often rounded. The arc is exact, but may span all heads, or stop at the last view.
    if arc and (not step or abs(step * views - arc) < step / 2):
        return arc / views
    return step


def _radii(header: Dataset, which: Pass, passes: list[Pass], views: int, notes: list[str]) -> list[float]:
    rotation, head = which
    heads = [h for r, h in passes if r == rotation]
    own = numbers(item(header, DETECTORS, head), "RadialPosition")
    places = (_rotation_of_head(header, head, passes), item(header, ROTATIONS, rotation))
    shared = next((radii for place in places if any(radii := numbers(place, "RadialPosition"))), [])
    if len(shared) == views * len(heads):
        shared = shared[heads.index(head) * views :][:views]
    # A single value may be only the mean of a list that is given in the other place.
    if any(own) and not (len(own) == 1 and len(set(shared)) > 1 and len(heads) == 1):
        return own
    if shared and _GE_SEQUENCE in header and str(header.get("Manufacturer")).upper().startswith("GE"):
        # One triple for each view of each head in turn; its last value is the radial offset.
        private = header[_GE_SEQUENCE].value
        triples = private_numbers(private[0], _GE_OFFSETS, "<f8") if private and not isinstance(private, bytes) else []
        if len(triples) == 3 * views * len(passes) and len(shared) in (1, views):
            offsets = np.reshape(triples, (-1, views, 3))[passes.index(which), :, 2]
            notes.append("GE's private radial offsets were added to the radius; check it, or give radius=")
            return list(np.add(shared, offsets))
        notes.append("GE's private radial offsets could not be read; if the orbit was not circular, give radius=")
    return shared


def _window(header: Dataset, window: int) -> EnergyWindow:
    entry = item(header, "EnergyWindowInformationSequence", window - 1)
    ranges = [
        (number(limits, "EnergyWindowLowerLimit") or 0.0, number(limits, "EnergyWindowUpperLimit") or 0.0)
        for limits in listed(entry.get("EnergyWindowRangeSequence"))
    ]
    return energy_window(window, ranges, str(entry.get("EnergyWindowName") or ""))
