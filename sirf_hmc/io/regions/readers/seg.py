"""DICOM segmentations: binary, fractional and label maps."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pydicom
from pydicom.dataset import Dataset
from pydicom.pixels import get_decoder, iter_pixels
from pydicom.uid import UID, SegmentationStorage

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.io.dicom.file import guarded, item, items, number, numbers, orientation
from sirf_hmc.io.limits import MAX_VALUES, check_size
from sirf_hmc.io.regions import slabs
from sirf_hmc.io.regions.dicom import is_of_class, name_in, whole
from sirf_hmc.io.regions.structure import Nothing, Solid, Structure
from sirf_hmc.io.regions.voxels import occupied, solid_of

NAME = "DICOM SEG"
_LABEL_MAP_STORAGE = "1.2.840.10008.5.1.4.1.1.66.7"


class _Layout(NamedTuple):
    affine: Array  # From (depth in mm, row, column, 1) to patient coordinates.
    edges: Array  # Each plane's two depths.
    places: Array  # Each frame's plane, first row and first column.


class _Patch(NamedTuple):
    place: Array
    values: Array


def recognises(path: Path, start: bytes) -> bool:
    return is_of_class(path, start, "SEG", SegmentationStorage, _LABEL_MAP_STORAGE)


def read(path: Path) -> list[Structure]:
    with guarded():
        data = pydicom.dcmread(path, force=True)
        if not isinstance(data.get("PixelData"), bytes):
            raise InputError("the segmentation has no pixel data: it is cut short, or holds surfaces")
        segments = {whole(segment, "SegmentNumber"): segment for segment in items(data, "SegmentSequence")}
        if len(segments) < len(items(data, "SegmentSequence")):
            raise InputError("two of its segments have one SegmentNumber, so their frames cannot be told apart")
        segments.pop(0, None)  # A label map's background.
        layout, notes = _layout(data), list[str]()
        owners = _owners(data, list(segments))
        solids = _by_highdicom(path, list(segments), layout, owners) or _by_frames(data, layout, owners)
        if data.get("SegmentationType") == "FRACTIONAL":
            notes.append("the segmentation's values were taken as fractions of a voxel; each mask is 0.5 and above")
        frame, structures = str(data.get("FrameOfReferenceUID") or ""), []
        for label in sorted({*segments, *solids}):
            segment = segments.get(label, Dataset())
            name = name_in(segment, "SegmentLabel") or name_in(segment, "SegmentDescription")
            solid = solids.get(label, Nothing())
            structures.append(Structure(name or str(label), solid, frame, label, tuple(notes), bool(name)))
        return structures


def _by_highdicom(path: Path, labels: list[int], layout: _Layout, owners: list[int] | None) -> dict[int, Solid]:
    """Nothing if highdicom refuses, as it does files that lack a required element or have uneven slices."""
    import highdicom  # Slow to load.

    solids = {}
    try:
        segmentation = highdicom.seg.segread(path)
        geometry = segmentation.get_volume_geometry()
        # It fills the whole volume for each segment, and makes a slice as thick as the gap to the next.
        if geometry is None or np.prod(geometry.spatial_shape, dtype=float) * len(labels) > MAX_VALUES / 4:
            return {}
        thickness = layout.edges[:, 1] - layout.edges[:, 0]
        if not np.allclose(thickness, geometry.spacing[0], rtol=0.01) or not set(owners or ()) <= set(labels):
            return {}
        for label in labels:
            volume = segmentation.get_volume(segment_numbers=[label])
            values = volume.array[..., 0]
            values = values.astype(np.float32 if values.dtype.kind == "f" else bool)
            solids[label] = solid_of(values, ImageGrid.from_affine(values.shape, volume.affine))
    except Exception:  # It has no one class for these. A damaged file fails again frame by frame.
        return {}
    return solids


def _by_frames(data: Dataset, layout: _Layout, owners: list[int] | None) -> dict[int, Solid]:
    patches: dict[int, list[_Patch]] = {}
    for index, frame in enumerate(_frames(data)):
        for label, values in _segments_in(frame, owners[index] if owners else None, data):
            if window := occupied(values):
                place = layout.places[index] + (0, window[0].start, window[1].start)
                patches.setdefault(label, []).append(_Patch(place, values[window].copy()))
    return {label: _joined(own, layout) for label, own in patches.items()}


def _frames(data: Dataset) -> Iterator[Array]:
    """One at a time: a hundred segments on a CT's grid would not fit in memory."""
    count, shape = _count(data), (whole(data, "Rows"), whole(data, "Columns"))
    size, syntax = shape[0] * shape[1], data.file_meta.get("TransferSyntaxUID")
    if isinstance(syntax, UID) and syntax.is_compressed:
        if not get_decoder(syntax).is_available:
            raise InputError(f"decoding {syntax.name} needs a plugin: pip install pylibjpeg[all] python-gdcm")
        yield from iter_pixels(data)
        return
    stored, bits = np.frombuffer(data.PixelData, np.uint8), whole(data, "BitsAllocated")
    if bits not in (1, 8, 16):
        raise InputError(f"its pixels have {bits} bits, where a segmentation has 1, 8 or 16")
    if stored.size < (needed := -(-count * size * bits // 8)):
        raise InputError(f"it has {stored.size} bytes of pixel data but its header describes {needed}")
    for index in range(count):
        # A frame of single bits may start in the middle of a byte.
        first, skipped = divmod(index * size * bits, 8)
        piece = stored[first : first + -(-(skipped + size * bits) // 8)]
        if bits == 1:
            yield np.unpackbits(piece, bitorder="little")[skipped : skipped + size].reshape(shape)
        else:
            yield piece.view(f"{'<' if data.original_encoding[1] else '>'}u{bits // 8}").reshape(shape)


def _segments_in(frame: Array, owner: int | None, data: Dataset) -> Iterator[tuple[int, Array]]:
    if owner is None:
        yield from ((int(label), frame == label) for label in np.unique(frame) if label)
    elif data.get("SegmentationType") == "FRACTIONAL":
        yield owner, np.minimum(frame / np.float32(number(data, "MaximumFractionalValue") or 255), 1)
    else:
        yield owner, frame > 0


def _joined(patches: list[_Patch], layout: _Layout) -> Solid:
    low = np.min([patch.place for patch in patches], axis=0)
    high = np.max([patch.place + (1, *patch.values.shape) for patch in patches], axis=0)
    check_size(tuple((high - low).tolist()), "a segment")
    slices = np.zeros(high - low, patches[0].values.dtype)
    for place, values in patches:
        plane, row, column = place - low
        part = slices[plane, row : row + values.shape[0], column : column + values.shape[1]]
        np.maximum(part, values, out=part)
    stack, depth, step = slabs.evenly_stacked(slices, layout.edges[low[0] : high[0]])
    shift = np.diag([step, 1.0, 1.0, 1.0])
    shift[:3, 3] = (depth, *low[1:])
    return solid_of(stack, ImageGrid.from_affine(stack.shape, layout.affine @ shift))


def _count(data: Dataset) -> int:
    return int(number(data, "NumberOfFrames") or 1)


def _group(data: Dataset, frame: int, name: str) -> Dataset:
    own = item(item(data, "PerFrameFunctionalGroupsSequence", frame), name)
    return own or item(item(data, "SharedFunctionalGroupsSequence"), name)


def _owners(data: Dataset, labels: list[int]) -> list[int] | None:
    """Each frame's segment; None for a label map, whose values say."""
    if data.get("SegmentationType") == "LABELMAP":
        return None
    groups = (_group(data, frame, "SegmentIdentificationSequence") for frame in range(_count(data)))
    owners = [int(number(group, "ReferencedSegmentNumber") or 0) for group in groups]
    if not all(owners) and len(labels) != 1:
        raise InputError("its frames do not say which segment they belong to (ReferencedSegmentNumber)")
    return [owner or labels[0] for owner in owners]


def _layout(data: Dataset) -> _Layout:
    check_size((whole(data, "Rows"), whole(data, "Columns")), "a frame")
    if not 1 <= _count(data) <= max(len(items(data, "PerFrameFunctionalGroupsSequence")), 1):
        raise InputError("it does not say where each of its frames lies (PerFrameFunctionalGroupsSequence)")
    corners, lattices = [], []
    for frame in range(_count(data)):
        corner = numbers(_group(data, frame, "PlanePositionSequence"), "ImagePositionPatient", 3)
        cosines = orientation(_group(data, frame, "PlaneOrientationSequence"))
        measures = _group(data, frame, "PixelMeasuresSequence")
        spacing = numbers(measures, "PixelSpacing", 2)
        if not corner or cosines is None or not spacing or min(spacing) <= 0:
            raise InputError("its frames lack a position, orientation or pixel size, so it cannot be placed")
        corners.append(corner)
        lattices.append(cosines[::-1] * np.array(spacing)[:, None])
    if np.ptp(lattices, axis=0).max() > 1e-3:
        raise InputError("its frames differ in orientation or pixel size")
    normal = np.cross(*lattices[0])
    normal /= np.linalg.norm(normal)
    depths, rows, columns = np.linalg.solve(np.array([normal, *lattices[0]]).T, (np.array(corners) - corners[0]).T)
    planes, which = slabs.planes_of(depths)
    shifts, slant = np.column_stack([rows, columns]), np.zeros(2)
    if np.abs(shifts - np.rint(shifts)).max() > 0.05 and len(planes) > 1:
        # With a tilted gantry, each slice lies a little to the side of the last.
        slant = depths @ shifts / (depths @ depths)
        shifts -= np.outer(depths, slant)
    if np.abs(shifts - np.rint(shifts)).max() > 0.25:
        raise InputError("its frames are shifted against each other by parts of a pixel")
    affine = np.eye(4)
    affine[:3] = np.transpose([normal + slant @ lattices[0], *lattices[0], corners[0]])
    return _Layout(affine, _edges(planes, measures), np.column_stack([which, np.rint(shifts).astype(int)]))


def _edges(planes: Array, measures: Dataset) -> Array:
    """Empty frames may be left out, so the distance between frames is not always the slices' spacing."""
    spacing, thickness = (abs(number(measures, key) or 0) for key in ("SpacingBetweenSlices", "SliceThickness"))
    found = slabs.usual_step(planes)
    for stated in (spacing, thickness):
        if not stated:
            continue
        gaps = np.diff(planes) / stated
        fits = np.allclose(gaps, np.maximum(np.rint(gaps), 1), rtol=0.01, atol=0.02)
        # Thin slices may have been taken with gaps between them; then no two frames are one thickness apart.
        if not found or (fits and (stated == spacing or len(planes) < 3 or gaps.min() < 1.5)):
            return slabs.slab_edges(planes, stated, gaps < 1.5)
    if not found:
        raise InputError("it gives no SpacingBetweenSlices or SliceThickness, so its slices' thickness is unknown")
    return slabs.slab_edges(planes, found, slabs.neighbours(planes, found))
