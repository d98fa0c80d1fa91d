"""What each maker's DICOM projections mean by their position, with the evidence for it.

"PyTomography" is its table of vendor rules, `io/_vendors.py` at commit 2b57edb, and the reader that applies them.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple


class Stated(NamedTuple):
    """What a file says of the plane across the patient, in mm."""

    x: float  # of ImagePositionPatient
    y: float
    half_width: float  # from the middle of the first bin to the middle of the frame
    table_height: float


@dataclass(frozen=True)
class Vendor:
    """One maker's habits.

    Attributes:
        name: As it is shown in notes.
        pattern: Matches the start of the Manufacturer element, in upper case.
        axis: The rotation axis's (x, y) in the patient. None follows the standard, where the position is the first
            pixel of a head's first frame.
        rule: `axis` in words.
        evidence: Why the rule is believed.
        verified: Whether that evidence includes a real scan which lines up with its CT.
        true_orientation: Whether each head's ImageOrientationPatient is known to describe its first frame. Elsewhere
            an anterior view may be a stock value.
        radial_offsets: The private sequence, and the element in it, with each view's offset from the radius.
        registration: The private group, creator and element of a 4x4 matrix from the scan's frame to its CT's.
    """

    name: str
    pattern: str
    axis: Callable[[Stated], tuple[float, float]] | None
    rule: str
    evidence: str
    verified: bool = False
    true_orientation: bool = False
    radial_offsets: tuple[int, int] | None = None
    registration: tuple[int, str, int] | None = None


GE = Vendor(
    "GE",
    r"GE\b|GEMS|GE_|GENERAL ELECTRIC",
    lambda at: (at.x + at.half_width, at.y + at.half_width),
    "the volume's first voxel",
    "Two beds of a real Discovery 670 study, which start on opposite sides, state the same x and y and their own "
    "orientations, and line up with the CT by this rule. PyTomography has the same rule, and the radial offsets.",
    verified=True,
    true_orientation=True,
    radial_offsets=(0x00551022, 0x0013101E),
)
SIEMENS = Vendor(
    "Siemens",
    "SIEMENS",
    lambda at: (at.x, -at.table_height),
    "the top of the rotation axis, which lies at the table's height",
    "PyTomography, which checked the rule on a Symbia T2 phantom scan, and the matrix against Siemens' own "
    "reconstructions of that scan and of four Symbia T6 studies.",
    verified=True,
    true_orientation=True,
    registration=(0x0043, "SIEMENS MED NM", 0x02),
)
MEDISO = Vendor(
    "Mediso",
    "MEDISO",
    lambda at: (at.x + at.half_width, 0.0),
    "the volume's first column, with the rotation axis at y = 0",
    "PyTomography, which has the rule and a rotation item for each head's radii, but no data to check them on.",
)
PHILIPS = Vendor(
    "Philips",
    "PHILIPS|ADAC",
    None,
    "the first frame's first pixel",
    "No habit is known: PyTomography recognises the name, and has no rule for it. The standard is followed.",
)
STANDARD = Vendor("the standard", "", None, "the first frame's first pixel", "DICOM's NM Detector module.")

VENDORS = (GE, SIEMENS, MEDISO, PHILIPS, STANDARD)


def vendor_of(manufacturer: str) -> Vendor:
    """The row for a file's Manufacturer; `STANDARD` if there is none."""
    return next(vendor for vendor in VENDORS if re.match(vendor.pattern, manufacturer.strip().upper()))
