"""What SIMIND's Interfile headers keep in comments and side files."""

import re
from pathlib import Path

from sirf_hmc.errors import InputError
from sirf_hmc.io.files import first_bytes
from sirf_hmc.io.interfile.data import find_beside
from sirf_hmc.io.interfile.header import Header, decode
from sirf_hmc.io.limits import MAX_HEADER_BYTES


def wrote(header: Header) -> bool:
    # Converters to STIR keep the system's name, but turn the angles and write a live radius in mm.
    converted = header.word("number format") == "float"
    return "simind" in header.word("originating system") and not converted


def orbit_file(header: Header) -> Path | None:
    entry = header.one(";non-uniform orbit file") or header.one("non-uniform orbit file")
    named = entry and entry.text.lower() != "none" and header.word("orbit") != "circular"
    return find_beside(header, entry) if entry and named else None


def radii(header: Header) -> list[float] | None:
    """The orbit in mm. The orbit file is in cm, as was the header's radius before version 8."""
    path = orbit_file(header)
    if path is not None:
        lines = decode(first_bytes(path, MAX_HEADER_BYTES)).splitlines()
        try:
            return [10 * float(line.split()[0]) for line in lines if line.strip()]
        except ValueError:
            raise InputError("each line of the orbit file must start with a radius in cm; give radius=") from None
    if header.word("orbit") == "noncircular":
        return None
    live = header.number("radius")
    radius = header.number(";radius") if live is None else live
    version = re.search("[0-9]{1,3}", header.word("program version"))
    if radius is None or (version is None and live is None):
        return None
    in_cm = live is None and version is not None and int(version[0]) < 8
    return [10 * radius if in_cm else radius]
