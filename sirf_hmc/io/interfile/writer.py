"""Write a header, and little-endian float32 beside it: .hv and .hs as STIR does, and .h33 as XMedCon reads it."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, Image, Scan, ScanGeometry, even_step
from sirf_hmc.io.files import one_line
from sirf_hmc.io.interfile.header import CENTRE_KEY, MIDDLE_KEY
from sirf_hmc.io.interfile.image import default_offsets
from sirf_hmc.io.orientation import turned_to
from sirf_hmc.io.vendors import OURS, STIR, Program

DATA_SUFFIXES = {".hv": ".v", ".hs": ".s", ".h33": ".i33"}
_FORMAT = ["!number format := float", "!number of bytes per pixel := 4"]


def data_file(path: Path) -> Path:
    name = path.name
    if not name.isprintable() or name != name.strip() or any(mark in name for mark in (";", "\\", ":=", "${")):
        raise InputError(f"{one_line(path)}: an Interfile name cannot hold ; \\ := ${{ or start with a blank")
    return path.with_suffix(DATA_SUFFIXES[path.suffix.lower()])


def image_files(path: Path, image: Image, description: str) -> dict[Path, bytes]:
    position = image.grid.position or "HFS"
    image = turned_to(image, position)
    grid = image.grid
    if grid.position is None:
        raise InputError("Interfile cannot hold an oblique image; write NIfTI or DICOM")
    offsets = default_offsets(grid.shape, grid.spacing) + np.array(grid.axes) @ np.subtract(
        grid.centre, grid.scan_middle
    )
    classic = path.suffix.lower() == ".h33"
    study = [
        "number of energy windows := 1",
        "!SPECT STUDY (General) :=",
        "number of detector heads := 1",
        f"!number of images/energy window := {grid.shape[0]}",
    ]
    lines = [
        *(["!imaging modality := nucmed"] if classic else []),
        f"!version of keys := {'3.3' if classic else 'STIR6.0'}",
        f"name of data file := {data_file(path).name}",
        *_comment(description),
        "!GENERAL DATA :=",
        "!GENERAL IMAGE DATA :=",
        f"!type of data := {'Tomographic' if classic else 'PET'}",
        *([f"!total number of images := {grid.shape[0]}"] if classic else []),
        *(_position(position) if grid.oriented else []),
        "imagedata byte order := LITTLEENDIAN",
        *(study if classic else ["!PET STUDY (General) :=", "!PET data type := Image"]),
        "process status := Reconstructed",
        *_FORMAT,
        "number of dimensions := 3",
    ]
    for axis, label in enumerate("xyz", 1):
        lines += [
            f"matrix axis label [{axis}] := {label}",
            f"!matrix size [{axis}] := {grid.shape[-axis]}",
            f"scaling factor (mm/pixel) [{axis}] := {grid.spacing[-axis]:.10g}",
        ]
    lines += [f"first pixel offset (mm) [{axis}] := {offsets[-axis] + 0.0:.10g}" for axis in (1, 2, 3)]
    lines += [f"; {MIDDLE_KEY} := {_listed(grid.scan_middle)}"]
    if not classic:
        lines.append("number of time frames := 1")  # XMedCon would take it for a dynamic study.
    else:
        pixels = 2 * grid.spacing[0] / (grid.spacing[1] + grid.spacing[2])
        lines += [
            "!SPECT STUDY (reconstructed data) :=",
            f"!number of slices := {grid.shape[0]}",
            f"slice thickness (pixels) := {pixels:.10g}",
            f"centre-centre slice separation (pixels) := {pixels:.10g}",
        ]
    return _files(path, lines, image.data)


def scan_files(path: Path, scan: Scan) -> dict[Path, bytes]:
    geometry = scan.geometry
    orbit = geometry.single_orbit()
    sweeps = _even_runs(np.array(geometry.angles)) if orbit is None else [orbit]
    classic = path.suffix.lower() == ".h33"
    if classic:
        # Interfile 3.3 gives every head the same number of views.
        size = math.gcd(*(len(views) for views, _ in sweeps))
        sweeps = [(part, step) for views, step in sweeps for part in views.reshape(-1, size)]
    lines = [
        f"!imaging modality := {'nucmed' if classic else 'NM'}",
        *([f"!originating system := {OURS.name}", f"conversion program := {OURS.name}"] if classic else []),
        f"name of data file := {data_file(path).name}",
        "!version of keys := 3.3",
        "!GENERAL DATA :=",
        "!GENERAL IMAGE DATA :=",
        "!type of data := Tomographic",
        *_position(geometry.position),
        "imagedata byte order := LITTLEENDIAN",
    ]
    if scan.window.energy is not None:
        lines += [
            "number of energy windows := 1",
            f"energy window lower level[1] := {scan.window.lower:.10g}",
            f"energy window upper level[1] := {scan.window.upper:.10g}",
        ]
    if any(geometry.centre):
        lines.append(f"; {CENTRE_KEY} := {_listed(geometry.centre)}")
    if geometry.middle is not None:
        lines.append(f"; {MIDDLE_KEY} := {_listed(geometry.middle)}")
    if classic or len(sweeps) > 1:
        lines += [f"!total number of images := {len(geometry.angles)}", f"number of detector heads := {len(sweeps)}"]
    for views, step in sweeps:
        lines += _sweep(geometry.take(views), step, OURS if classic else STIR)
    return _files(path, lines, scan.counts[np.concatenate([views for views, _ in sweeps])])


def _even_runs(angles: Array) -> list[tuple[Array, float]]:
    """Split the views, in their order, into equally spaced runs."""
    runs, first = [], 0
    while first < angles.size:
        stop = first + 1
        while stop < angles.size and even_step(angles[first : stop + 1]) is not None:
            stop += 1
        runs.append((np.arange(first, stop), even_step(angles[first:stop]) or -360.0))
        first = stop
    return runs


def _sweep(geometry: ScanGeometry, step: float, program: Program) -> list[str]:
    views, radii = len(geometry.angles), geometry.radii
    circular = len(set(radii)) == 1
    start = (geometry.angles[0] - program.zero) * (program.sense or 1) % 360
    return [
        "!SPECT STUDY (General) :=",
        *_FORMAT,
        f"!number of projections := {views}",
        f"!extent of rotation := {abs(step) * views:.10g}",
        "process status := acquired",
        "!SPECT STUDY (acquired data) :=",
        f"!direction of rotation := {'CCW' if step > 0 else 'CW'}",
        f"start angle := {start:.10g}",
        # XMedCon reads the radius only with these.
        *(["Centre_of_rotation := Single_value", "!X_offset := 0", "Y_offset := 0"] if program is OURS else []),
        f"orbit := {'Circular' if circular else 'Non-circular'}",
        f"Radius := {radii[0]:.10g}" if circular else f"Radii := {_listed(radii)}",
        f"!matrix size [1] := {geometry.bins}",
        f"!scaling factor (mm/pixel) [1] := {geometry.bin_size:.10g}",
        f"!matrix size [2] := {geometry.rows}",
        f"!scaling factor (mm/pixel) [2] := {geometry.row_size:.10g}",
    ]


def _position(position: str) -> list[str]:
    return [
        f"patient orientation := {'head_in' if position[0] == 'H' else 'feet_in'}",
        f"patient rotation := {'supine' if position[2] == 'S' else 'prone'}",
    ]


def _comment(text: str) -> list[str]:
    """The user's text as a comment that cannot become a key, run on, or make STIR expand a variable."""
    safe = one_line(text).replace(":=", ": =").replace("${", "$ {")
    return [f'; description: "{safe}"'] if text else []


def _listed(values: Iterable[float]) -> str:
    return "{" + ", ".join(f"{value:.10g}" for value in values) + "}"


def _files(path: Path, lines: list[str], data: Array) -> dict[Path, bytes]:
    header = "\n".join(["!INTERFILE  :=", *lines, "!END OF INTERFILE :=", ""])
    return {data_file(path): np.asarray(data, "<f4").tobytes(), path: header.encode()}
