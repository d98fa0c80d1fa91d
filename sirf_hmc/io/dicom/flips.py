"""Which way the pixels of each head's DICOM frames run."""

import numpy as np
from pydicom.dataset import Dataset
from scipy import ndimage

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.io.dicom.file import item, listed
from sirf_hmc.io.dicom.placement import frame_orientation, maker

# An anterior view. Some cameras give it to every head whatever the angle, so alone it proves no mirror.
NOMINAL = np.array([[1, 0, 0], [0, 0, -1]])
ALIGNED = 0.95  # the cosine from which two directions count as one
CLEAR = 0.3  # the correlation from which the counts are believed over a stock orientation
_FEET_FIRST_OR_PRONE = ("F-10480", "102541007", "F-10310", "1240000")


def angle_between(first: Dataset, second: Dataset) -> float | None:
    """How far the second head is ahead of the first, by their image orientations; None if they do not tell."""
    one, two = frame_orientation(first), frame_orientation(second)
    if one is None or two is None or np.allclose(one[0], two[0], atol=0.01):
        return None
    return round(_angle(two) - _angle(one), 3)


def _angle(cosines: Array) -> float:
    """The angle at which bins run along the frame's rows."""
    return float(np.degrees(np.arctan2(cosines[0, 1], -cosines[0, 0])))


def turn_frames(
    header: Dataset,
    frames: Array,
    heads: Array,
    starts: dict[int, float | None],
    notes: list[str],
    angles: Array | None = None,
) -> None:
    """Flip frames in place so that rows run to the feet, and bins as the detector sees the patient.

    `heads` and `angles` are each frame's, with NaN for an angle that is not known; `starts` are each head's.
    """
    stated = {head: frame_orientation(item(header, "DetectorInformationSequence", head)) for head in starts}
    known = {head: cosines for head, cosines in stated.items() if cosines is not None}
    if len(known) < len(stated) and _lay_otherwise(header):
        notes.append("the patient was not head first and supine, and the frames state no orientation: check it")
    agreement = {}
    for head, cosines in known.items():
        if abs(cosines[1, 2]) < ALIGNED:
            raise InputError("by ImageOrientationPatient, the frames' columns do not run along the patient")
        if cosines[1, 2] > 0:
            frames[heads == head] = frames[heads == head, ::-1]
            notes.append("the frames' rows run toward the head, and were reversed")
        if (start := starts[head]) is not None:
            agreement[head] = np.cos(np.radians(_angle(cosines) - start))
    opposite = [head for head, cosine in agreement.items() if cosine < -ALIGNED]
    stock = all(np.allclose(cosines, NOMINAL, atol=1e-3) for cosines in known.values())
    mirrored = opposite if maker(header).true_orientation or not stock else []
    if stock and angles is not None:
        for head in opposite:
            likeness = _likeness(frames, angles, heads == head, ~np.isin(heads, opposite))
            if abs(likeness) > CLEAR:
                mirrored = [other for other in mirrored if other != head] + [head] * (likeness < 0)
    for head in mirrored:
        frames[heads == head] = frames[heads == head, :, ::-1]
        whose = f"head {head + 1}'s" if len(starts) > 1 else "the"
        notes.append(f"by their image orientation {whose} frames are mirrored, and were reversed; check left and right")
    if any(cosine < ALIGNED and head not in mirrored for head, cosine in agreement.items()):
        notes.append("the image orientation and the start angle disagree; the angle was followed: check left and right")


def _likeness(frames: Array, angles: Array, these: Array, others: Array) -> float:
    """From 1, if `these` frames run the way of the `others`, to -1 if they are mirrored; 0 if nothing tells.

    What is lopsided in a view recurs in its neighbours, and with the other sign in the opposite view.
    """

    def lopsided(chosen: Array) -> tuple[Array, Array]:
        chosen = chosen & np.isfinite(angles)
        found = np.unique(angles[chosen])
        views = np.zeros((found.size, *frames.shape[1:]))
        np.add.at(views, np.searchsorted(found, angles[chosen]), np.nan_to_num(frames[chosen], posinf=0, neginf=0))
        views = ndimage.gaussian_filter(views, (0, 2, 2))
        return found, (views - views[:, :, ::-1]).reshape(found.size, frames[0].size)

    (first, one), (second, two) = lopsided(these), lopsided(others)
    cosines = np.cos(np.radians(np.subtract.outer(first, second)))
    weights = np.where(np.abs(cosines) > ALIGNED, np.sign(cosines), 0)
    scale = np.linalg.norm(one, axis=1) @ np.abs(weights) @ np.linalg.norm(two, axis=1)
    return float((weights * (one @ two.T)).sum() / scale) if scale > 0 else 0.0


def _lay_otherwise(header: Dataset) -> bool:
    posture = item(item(header, "PatientOrientationCodeSequence"), "PatientOrientationModifierCodeSequence")
    codes = (posture.get("CodeValue"), item(header, "PatientGantryRelationshipCodeSequence").get("CodeValue"))
    return listed(header.get("PatientPosition")) not in ([], ["HFS"]) or any(c in _FEET_FIRST_OR_PRONE for c in codes)
