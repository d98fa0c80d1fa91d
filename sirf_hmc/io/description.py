"""Say what was understood of a file, without naming the patient."""

from pathlib import Path
from typing import Any

import numpy as np

from sirf_hmc.geometry import Array, EnergyWindow
from sirf_hmc.io.acquisition import ScanOptions, assemble
from sirf_hmc.io.files import PathLike, about
from sirf_hmc.io.reading import identify, open_scan, read_image
from sirf_hmc.io.windows import photopeaks


def describe(path: PathLike, **options: Any) -> dict[str, Any]:
    """A JSON-safe account of a scan or an image. `options` are those of `read_scan`."""
    with about(path):
        form, kind = identify(Path(path))
        if kind == "scan":
            return {"kind": kind, "format": form, **_scan(Path(path), options)}
    image = read_image(path)
    grid = image.grid
    return {
        "kind": kind,
        "format": form,
        "shape": list(grid.shape),
        "voxel_size_mm": list(grid.spacing),
        "centre_mm": list(grid.centre),
        "axes": [list(axis) for axis in grid.axes],
        "position": grid.position if grid.oriented else None,
        "patient_coordinates": grid.anchored,
        "unit": image.unit,
        "values": _summary(image.data),
    }


def _scan(path: Path, options: dict[str, Any]) -> dict[str, Any]:
    acquisition = open_scan(path, ScanOptions(**options))
    peaks = photopeaks(acquisition.windows)
    undecided = options.get("window") is None and len(peaks) > 1
    if undecided:
        options = {**options, "window": peaks[0].number, "scatter": None}
    scan = assemble(acquisition, ScanOptions(**options))
    geometry, notes = scan.geometry, list(scan.notes)
    if undecided:
        notes = [*acquisition.notes, f"the photopeak is not clear: give window= (window {peaks[0]} is shown)"]
    orbit = geometry.single_orbit()
    return {
        "shape": list(geometry.shape),
        "views": len(geometry.angles),
        "rows": geometry.rows,
        "bins": geometry.bins,
        "heads": len(acquisition.sweeps(scan.window.number)),
        "pixel_size_mm": [geometry.row_size, geometry.bin_size],
        "start_angle": geometry.angles[orbit[0][0] if orbit else 0],
        "direction": orbit and ("CCW" if orbit[1] > 0 else "CW"),
        "extent": orbit and round(abs(orbit[1]) * len(geometry.angles), 6),
        "radius_mm": [min(geometry.radii), max(geometry.radii)],
        "angles": list(geometry.angles),
        "radii_mm": list(geometry.radii),
        "position": geometry.position,
        "centre_mm": list(geometry.centre),
        "window": None if undecided else scan.window.number,
        "windows": [_window(w, w in peaks, acquisition.counts(w.number)) for w in scan.windows],
        "counts": _summary(scan.counts),
        "background": None if scan.background is None else _summary(scan.background),
        "notes": notes,
    }


def _window(window: EnergyWindow, peak: bool, counts: Array) -> dict[str, Any]:
    ranges = [list(limits) for limits in window.ranges]
    return {"number": window.number, "ranges_kev": ranges, "photopeak": peak, "total": _summary(counts)["total"]}


def _summary(data: Array) -> dict[str, Any]:
    finite = data[np.isfinite(data)]
    with np.errstate(all="ignore"):
        total = float(finite.sum(dtype=float))
    return {
        "total": total if np.isfinite(total) else None,
        "min": float(finite.min()) if finite.size else None,
        "max": float(finite.max()) if finite.size else None,
        "whole_numbers": bool((finite == np.rint(finite)).all()),
        "not_finite": data.size - finite.size,
    }
