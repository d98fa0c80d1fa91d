"""Where DICOM projections lie in the patient: which way their pixels run, and their centre."""

import numpy as np
from pydicom.dataset import Dataset

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, Vector, vector
from sirf_hmc.io.dicom.file import item, listed, number, numbers, orientation

# An anterior view. Some cameras give it to the first head whatever the angle, so it proves no mirror.
NOMINAL = np.array([[1, 0, 0], [0, 0, -1]])
_FEET_FIRST_OR_PRONE = ("F-10480", "102541007", "F-10310", "1240000")


def angle_between(first: Dataset, second: Dataset) -> float | None:
    """How far the second head is ahead of the first, by their image orientations; None if they do not tell."""
    one, two = orientation(first), orientation(second)
    if one is None or two is None or np.allclose(one[0], two[0], atol=0.01):
        return None
    return round(_angle(two) - _angle(one), 3)


def _angle(cosines: Array) -> float:
    """The angle at which bins run along the frame's rows."""
    return float(np.degrees(np.arctan2(cosines[0, 1], -cosines[0, 0])))


def turn_frames(
    header: Dataset, frames: Array, heads: Array, starts: dict[int, float | None], notes: list[str]
) -> None:
    """Flip frames in place so that rows run to the feet, and bins as the detector sees the patient."""
    stated = {head: orientation(item(header, "DetectorInformationSequence", head)) for head in starts}
    known = {head: cosines for head, cosines in stated.items() if cosines is not None}
    if len(known) < len(stated) and _lay_otherwise(header):
        notes.append("the patient was not head first and supine, and the frames state no orientation: check it")
    agreement = []
    for head, cosines in known.items():
        if abs(cosines[1, 2]) < 0.95:
            raise InputError("by ImageOrientationPatient, the frames' columns do not run along the patient")
        if cosines[1, 2] > 0:
            frames[heads == head] = frames[heads == head, ::-1]
            notes.append("the frames' rows run toward the head, and were reversed")
        if (start := starts[head]) is not None:
            agreement.append(np.cos(np.radians(_angle(cosines) - start)))
    opposite = len(agreement) == len(starts) and max(agreement) < -0.95
    if opposite and not np.allclose(known[min(known)], NOMINAL, atol=1e-3):
        frames[:] = frames[:, :, ::-1].copy()
        notes.append("by their image orientation the frames are mirrored, and were reversed; check left and right")
    elif agreement and min(agreement) < 0.95:
        notes.append("the image orientation and the start angle disagree; the angle was followed: check left and right")


def _lay_otherwise(header: Dataset) -> bool:
    posture = item(item(header, "PatientOrientationCodeSequence"), "PatientOrientationModifierCodeSequence")
    codes = (posture.get("CodeValue"), item(header, "PatientGantryRelationshipCodeSequence").get("CodeValue"))
    return listed(header.get("PatientPosition")) not in ([], ["HFS"]) or any(c in _FEET_FIRST_OR_PRONE for c in codes)


def scan_centre(
    header: Dataset, heads: list[int], shape: tuple[int, int], pixel_size: tuple[float, float], notes: list[str]
) -> Vector:
    """The patient position of the point where the rotation axis meets the middle row."""
    half_height, half_width = (np.array(shape) - 1) / 2 * pixel_size
    maker = str(header.get("Manufacturer")).upper()
    middles, rows = [], []
    for detector in (item(header, "DetectorInformationSequence", head) for head in heads):
        corner, cosines = np.array(numbers(detector, "ImagePositionPatient", 3)), orientation(detector)
        if not corner.size:
            continue
        down = half_height * (NOMINAL if cosines is None else cosines)[1]
        if maker.startswith("SIEMENS"):
            notes.append("the image position was read as Siemens writes it, as the volume's corner; see centre=")
            return vector(corner + (half_width, half_width, 0) + down)
        if maker.startswith("GE") and corner[1] == 0:
            notes.append("the image position was read as GE writes it, with the table height; see centre=")
            height = number(item(header, "RotationInformationSequence"), "TableHeight") or 0.0
            return vector(corner + (0, -height, 0) + down)
        if cosines is not None:
            middles.append(corner + half_width * cosines[0] + down)
            rows.append(cosines[0])
    if not middles:
        notes.append("the scan has no position in the patient; to align a CT or NIfTI image with it, give centre=")
        return 0.0, 0.0, 0.0
    # A frame may be placed at the detector's face, so only its position across the view and along the
    # patient is trusted. What that leaves open is settled by the mean.
    mean = np.mean(middles, axis=0)
    across = np.einsum("ij,ij->i", rows, middles - mean)
    return vector(np.round(mean + np.linalg.lstsq(np.array(rows), across, rcond=0.1)[0], 6) + 0.0)
