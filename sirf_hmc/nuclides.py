"""The nuclides that a gamma camera images, with their half-lives."""

import math
import re
from typing import NamedTuple

from sirf_hmc.errors import InputError

DAY = 24.0


class Nuclide(NamedTuple):
    name: str
    element: str
    hours: float  # its half-life

    @property
    def rate(self) -> float:
        """Of decay, for each hour."""
        return math.log(2) / self.hours


# Half-lives as evaluated by the Decay Data Evaluation Project and the NNDC; they agree to 0.1%.
NUCLIDES = {
    one.name: one
    for one in (
        Nuclide("Ac-225", "actinium", 9.92 * DAY),
        Nuclide("Co-57", "cobalt", 271.8 * DAY),
        Nuclide("Cu-67", "copper", 61.83),
        Nuclide("Ga-67", "gallium", 3.261 * DAY),
        Nuclide("Ho-166", "holmium", 26.81),
        Nuclide("I-123", "iodine", 13.223),
        Nuclide("I-131", "iodine", 8.024 * DAY),
        Nuclide("In-111", "indium", 2.805 * DAY),
        Nuclide("Lu-177", "lutetium", 6.645 * DAY),
        Nuclide("Pb-203", "lead", 51.93),
        Nuclide("Pb-212", "lead", 10.63),
        Nuclide("Ra-223", "radium", 11.43 * DAY),
        Nuclide("Re-186", "rhenium", 3.7186 * DAY),
        Nuclide("Re-188", "rhenium", 17.005),
        Nuclide("Sm-153", "samarium", 46.285),
        Nuclide("Tb-161", "terbium", 6.953 * DAY),
        Nuclide("Tc-99m", "technetium", 6.007),
        Nuclide("Tl-201", "thallium", 3.042 * DAY),
        Nuclide("Y-90", "yttrium", 64.05),
    )
}


def recognised(text: str) -> Nuclide | None:
    """From a name such as "Lu-177", "177Lu" or DICOM's "^177^Lutetium". Anything else is not guessed at."""
    squeezed = re.sub(r"[\s^_-]", "", text.lower())
    for one in NUCLIDES.values():
        symbol, mass = one.name.lower().split("-")
        if any(squeezed in (word + mass, mass + word) for word in (symbol, one.element)):
            return one
    return None


def nuclide_named(text: object) -> Nuclide:
    found = recognised(text) if isinstance(text, str) else None
    if found is None:
        raise InputError(f"nuclide= must be 'none' or one of {', '.join(NUCLIDES)}, not {text!r}")
    return found
