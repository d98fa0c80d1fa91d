"""Where DICOM projections lie in the patient, by the standard or by their maker's habit."""

from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from sirf_hmc.geometry import Array, Vector, vector
from sirf_hmc.io.acquisition import axis_point
from sirf_hmc.io.dicom.file import item, number, numbers, orientation, private_numbers
from sirf_hmc.io.vendors import STANDARD, Stated, Vendor, vendor_of

DOWN = np.array([0.0, 0.0, -1.0])
SLIGHT_TILT = 1.5  # degrees; this moves a point 100 mm from the middle row by under 3 mm


class Registration(NamedTuple):
    """A rigid move from the scan's own frame to its CT's."""

    matrix: Array
    turn: float  # degrees to add to each view's angle


def maker(header: Dataset) -> Vendor:
    return vendor_of(str(header.get("Manufacturer") or ""))


def frame_orientation(detector: Dataset) -> Array | None:
    """None also for that of a transverse slice, which no projection has: XMedCon writes it for all."""
    cosines = orientation(detector)
    return None if cosines is None or np.allclose(np.abs(cosines), np.eye(3)[:2], atol=1e-6) else cosines


def scan_centre(
    header: Dataset, heads: list[int], shape: tuple[int, int], pixel_size: tuple[float, float], notes: list[str]
) -> Vector:
    """The point where the rotation axis meets the middle row; the origin if the file does not say."""
    half_height, half_width = (np.array(shape) - 1) / 2 * pixel_size
    vendor, middles, across = maker(header), [], []
    height = number(item(header, "RotationInformationSequence"), "TableHeight")
    for detector in (item(header, "DetectorInformationSequence", head) for head in heads):
        corner, cosines = np.array(numbers(detector, "ImagePositionPatient", 3)), frame_orientation(detector)
        if not corner.size:
            continue
        edge = corner + half_height * (DOWN if cosines is None else cosines[1])
        if vendor.axis is not None:
            stated = Stated(corner[0], corner[1], half_width, height or 0.0)
            x, y = vendor.axis(stated)
            doubt = "" if vendor.verified else "; no real scan has confirmed this, so check it, or give centre="
            notes.append(f"the image position was read as {vendor.name} writes it, as {vendor.rule}{doubt}")
            if height is None and vendor.axis(stated._replace(table_height=1.0)) != (x, y):
                notes.append("the table's height is missing, so the scan may lie too high or low: give centre=")
            return vector(np.round((x, y, edge[2]), 6) + 0.0)
        if cosines is not None:
            middles.append(edge + half_width * cosines[0])
            across.append(cosines[0])
            if vendor is not STANDARD or not corner[:2].any():
                notes.append(
                    f"the image position was read by the standard, as {vendor.rule}, which this camera may not "
                    "follow; check it, or give centre="
                )
    if not middles:
        notes.append("the scan has no position in the patient; to align a CT or NIfTI image with it, give centre=")
        return 0.0, 0.0, 0.0
    return axis_point(np.array(middles), np.array(across))


def registration(header: Dataset, notes: list[str]) -> Registration | None:
    """The camera's own alignment of the scan with its CT, if the maker stores one and it moves anything."""
    vendor = maker(header)
    if vendor.registration is None:
        return None
    group, creator, element = vendor.registration
    if creator not in header.private_creators(group):
        return None
    tag = header.private_block(group, creator).get_tag(element)
    if tag not in header:
        return None
    matrix = _rigid(private_numbers(header, tag, "<f8"))
    matrix = _rigid(private_numbers(header, tag, "<f4")) if matrix is None else matrix
    if matrix is None:
        notes.append(f"{vendor.name}'s registration to the CT is not a rigid 4x4 matrix, and was not applied")
        return None
    if np.allclose(matrix, np.eye(4), atol=1e-6):
        return None
    # The angle rises from the back to the left, which is against the sense from x to y.
    turn = -float(np.degrees(np.arctan2(matrix[1, 0], matrix[0, 0])))
    tilt = float(np.degrees(np.arccos(np.clip(matrix[2, 2], -1, 1))))
    advice = ": check the scan against the CT" if tilt > SLIGHT_TILT else ""
    notes.append(
        f"{vendor.name}'s registration to the CT was applied, which turns the views by {turn + 0.0:.2f} degrees; "
        f"its tilt of {tilt:.2f} degrees is not modelled{advice}"
    )
    return Registration(matrix, turn)


def _rigid(values: list[float]) -> Array | None:
    if len(values) != 16 or max(map(abs, values)) > 1e5:
        return None
    for matrix in (np.reshape(values, (4, 4)), np.reshape(values, (4, 4)).T):
        turn = matrix[:3, :3]
        if np.allclose(matrix[3], (0, 0, 0, 1), atol=1e-6) and np.allclose(turn @ turn.T, np.eye(3), atol=1e-3):
            return matrix if np.linalg.det(turn) > 0 else None
    return None
