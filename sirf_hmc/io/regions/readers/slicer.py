"""3D Slicer's segmentations (.seg.nrrd): named labels, in several layers where they overlap."""

import re
from dataclasses import replace
from pathlib import Path

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Image
from sirf_hmc.io import nrrd
from sirf_hmc.io.regions.labels import structures_of
from sirf_hmc.io.regions.naming import tidy
from sirf_hmc.io.regions.structure import Nothing, Structure
from sirf_hmc.io.regions.voxels import solid_of

NAME = "3D Slicer segmentation"

files = nrrd.files


def recognises(path: Path, start: bytes) -> bool:
    return nrrd.looks_like_nrrd(start) and re.search(rb"\nSegment[0-9]+_\w+:=", start) is not None


def read(path: Path) -> list[Structure]:
    layers, grid, header = nrrd.read_layers(path)
    if any("Fractional" in header.get(f"Segmentation_{key}Representation", "") for key in ("Master", "Source")):
        raise InputError("it is a fractional labelmap; save it from 3D Slicer as a binary one")
    numbers = sorted({int(found[1]) for key in header if (found := re.match(r"Segment([0-9]{1,9})_", key))})
    # Before Slicer 4.11, each segment had a layer of its own, and no label.
    shared = any(f"Segment{n}_LabelValue" in header for n in numbers)
    unclaimed = {
        (index, found.label): found
        for index, layer in enumerate(layers if shared else ())
        for found in structures_of(Image(layer, grid))
    }
    labelled, structures = dict(unclaimed), []
    for place, n in enumerate(numbers):
        name = tidy(header.get(f"Segment{n}_Name", ""))
        layer = _whole(header.get(f"Segment{n}_Layer", "0" if shared else str(place)))
        label = _whole(header.get(f"Segment{n}_LabelValue", str(place + 1)))
        if layer >= len(layers):
            raise InputError(f'segment "{name}" is in layer {layer}, but the file has {len(layers)} from 0')
        if shared:
            unclaimed.pop((layer, label), None)
            solid = labelled[layer, label].solid if (layer, label) in labelled else Nothing()
        else:
            solid = solid_of(layers[layer] > 0, grid)
        structures.append(Structure(name or str(label), solid, label=label, named=bool(name)))
    note = ("the segmentation holds labels that no segment names; they go by their numbers",)
    return structures + [replace(found, notes=note) for found in unclaimed.values()]


def _whole(text: str) -> int:
    if not re.fullmatch("[0-9]{1,9}", text):
        raise InputError("a segment's Layer or LabelValue is not a whole number")
    return int(text)
