"""Tell which program wrote an Interfile scan."""

from sirf_hmc.io import vendors
from sirf_hmc.io.interfile import simind
from sirf_hmc.io.interfile.header import Header, squeeze


def program_of(header: Header) -> vendors.Program:
    """A converter overrules the system that it names as the origin. A camera's name alone names no program."""

    def said(*keys: str) -> str:
        return " ".join(squeeze(entry.text) for key in keys for entry in header.all(key))

    converter, origin = said("conversion program"), said("originating system")
    if "stir" in said("conversion program", "version of keys"):
        return vendors.STIR
    if origin == squeeze(vendors.OURS.name) or converter == squeeze(vendors.OURS.name):
        return vendors.OURS
    if "medcon" in converter:
        return vendors.MEDCON
    if simind.wrote(header):
        return vendors.SIMIND
    if "gatesimulation" in said("data description") or origin == "gate" or converter == "gate":
        return vendors.GATE
    # Interfile 3.3 would have "nucmed" and "short float".
    if said("imaging modality") == "nm" and header.word("number format") == "float" and not converter:
        return vendors.STIR
    return vendors.OTHER_PROGRAM if converter and "simind" not in origin else vendors.NO_PROGRAM
