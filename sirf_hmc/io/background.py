"""Read expected background counts that belong to a scan."""

from typing import Any

import numpy as np

from sirf_hmc.errors import InputError, shape_text
from sirf_hmc.geometry import Array, Scan
from sirf_hmc.io.files import PathLike, about
from sirf_hmc.io.reading import read_scan

ANGLE_TOLERANCE = 0.05  # Degrees.


def read_background(path: PathLike, scan: Scan, **options: Any) -> Array:
    """The file's views in the order of `scan`. `options` are `read_scan`'s: pass the scan's own overrides."""
    wanted = scan.geometry
    other = read_scan(path, **{**options, "radius": wanted.radii[0]})  # The orbit plays no part.
    found = other.geometry
    with about(path):
        if found.shape != wanted.shape:
            raise InputError(f"the background is {shape_text(found.shape)} but the scan {shape_text(wanted.shape)}")
        sizes = [(g.row_size, g.bin_size) for g in (found, wanted)]
        if not np.allclose(sizes[0], sizes[1], rtol=1e-3):
            raise InputError(
                "the background's pixels are {:g}x{:g} mm but the scan's {:g}x{:g}".format(*np.ravel(sizes))
            )
        if found.position != wanted.position and "HFS" not in (found.position, wanted.position):
            raise InputError(f"the background's patient position is {found.position} but the scan's {wanted.position}")
        unused, order = np.array(found.angles), []
        for angle in wanted.angles:
            matches = np.flatnonzero(np.abs((unused - angle + 180) % 360 - 180) <= ANGLE_TOLERANCE)
            if not matches.size:
                raise InputError(f"the background has no view at {angle:g} degrees, where the scan has one")
            order.append(matches[0])
            unused[matches[0]] = np.nan
    return other.counts[order]
