"""The nuclides that a gamma camera or a PET scanner images, with their half-lives."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sirf_hmc.errors import InputError

DAY = 24.0


class Nuclide(NamedTuple):
    name: str
    element: str
    hours: float  # its half-life
    peaks: tuple[float, ...] = ()  # keV at which it is imaged; none if that is by bremsstrahlung

    def seen_in(self, ranges: Sequence[Sequence[float]]) -> bool:
        """Whether a photopeak window with these limits in keV can be meant for it."""
        return not self.peaks or any(0.98 * low <= peak <= 1.02 * high for peak in self.peaks for low, high in ranges)

    @property
    def rate(self) -> float:
        """Of decay, for each hour."""
        return math.log(2) / self.hours


# Half-lives as evaluated by the Decay Data Evaluation Project and the NNDC; they agree to 0.1%.
NUCLIDES = {
    one.name: one
    for one in (
        Nuclide("Ac-225", "actinium", 9.92 * DAY, (80, 218, 440)),
        Nuclide("Co-57", "cobalt", 271.8 * DAY, (122, 136)),
        Nuclide("Cu-67", "copper", 61.83, (93, 185)),
        Nuclide("Ga-67", "gallium", 3.261 * DAY, (93, 185, 300, 394)),
        Nuclide("Ho-166", "holmium", 26.81, (50, 81)),
        Nuclide("I-123", "iodine", 13.223, (28, 159)),
        Nuclide("I-131", "iodine", 8.024 * DAY, (284, 364, 637)),
        Nuclide("In-111", "indium", 2.805 * DAY, (171, 245)),
        Nuclide("Lu-177", "lutetium", 6.645 * DAY, (56, 113, 208)),
        Nuclide("Pb-203", "lead", 51.93, (72, 279)),
        Nuclide("Pb-212", "lead", 10.63, (77, 239)),
        Nuclide("Ra-223", "radium", 11.43 * DAY, (83, 154, 270, 351)),
        Nuclide("Re-186", "rhenium", 3.7186 * DAY, (61, 137)),
        Nuclide("Re-188", "rhenium", 17.005, (63, 155)),
        Nuclide("Sm-153", "samarium", 46.285, (42, 70, 103)),
        Nuclide("Tb-161", "terbium", 6.953 * DAY, (49, 75)),
        Nuclide("Tc-99m", "technetium", 6.007, (140.5,)),
        Nuclide("Tl-201", "thallium", 3.042 * DAY, (71, 135, 167)),
        Nuclide("Y-90", "yttrium", 64.05, ()),
    )
}


POSITRON_EMITTERS = {
    one.name: one
    for one in (
        Nuclide("C-11", "carbon", 20.36 / 60),
        Nuclide("Cu-64", "copper", 12.70),
        Nuclide("F-18", "fluorine", 1.8289),
        Nuclide("Ga-68", "gallium", 67.83 / 60),
        Nuclide("I-124", "iodine", 4.176 * DAY),
        Nuclide("N-13", "nitrogen", 9.967 / 60),
        Nuclide("O-15", "oxygen", 2.041 / 60),
        Nuclide("Rb-82", "rubidium", 1.265 / 60),
        Nuclide("Zr-89", "zirconium", 78.42),
    )
}


def recognised(text: str, among: Mapping[str, Nuclide] = NUCLIDES) -> Nuclide | None:
    """From a name such as "Lu-177", "177Lu" or DICOM's "^177^Lutetium". Anything else is not guessed at."""
    squeezed = re.sub(r"[\s^_-]", "", text.lower())
    for one in among.values():
        symbol, mass = one.name.lower().split("-")
        if any(squeezed in (word + mass, mass + word) for word in (symbol, one.element)):
            return one
    return None


def nuclide_named(text: object, among: Mapping[str, Nuclide] = NUCLIDES) -> Nuclide:
    found = recognised(text, among) if isinstance(text, str) else None
    if found is None:
        raise InputError(f"nuclide= must be 'none' or one of {', '.join(among)}, not {text!r}")
    return found
