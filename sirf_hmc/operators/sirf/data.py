"""SIRF's images and SPECT data to and from our grids and geometries."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from sirf_hmc.arrays import non_negative
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import POSITIONS, Array, Image, ImageGrid, Scan, ScanGeometry, vector
from sirf_hmc.io import read_scan, write_scan
from sirf_hmc.io.attenuation import attenuation_on
from sirf_hmc.io.interfile.image import default_offsets
from sirf_hmc.operators.sirf import plain
from sirf_hmc.operators.sirf.runtime import borrowed, explained, is_a, require, stir


def grid_of(image: Any) -> ImageGrid:
    """The grid that `read_image` gives for this image once SIRF has written it."""
    image = require(image, "ImageData", "the image")
    shape, spacing = tuple(image.dimensions()), vector(image.voxel_sizes())
    to_patient = np.array(image.transf_matrix(), float)
    directions = np.sign(to_patient[:3, 2::-1].T).round()
    position = next((key for key, axes in POSITIONS.items() if np.array_equal(axes, directions)), "HFS")
    shift = directions @ to_patient[:3, 3] - default_offsets(shape, spacing)
    shift[np.abs(shift) < 1e-3] = 0
    axes = POSITIONS[position]
    # STIR takes an unknown position as HFS, so only the others are known to have been stated.
    return ImageGrid(shape, spacing, vector(shift @ np.array(axes)), axes, anchored=False, oriented=position != "HFS")


def off_axis(grid: ImageGrid) -> float:
    """How far an image's origin lies from the scanner's axis, in mm; 0 if that is only rounding."""
    distance = float(np.linalg.norm(np.array(grid.axes[1:]) @ grid.centre))
    return distance * (distance > 0.01 * min(grid.spacing))


def require_grid(image: Any, grid: ImageGrid, name: str) -> None:
    """Refuse an `ImageData` whose voxels are not those of `grid`."""
    own = grid_of(image)
    if own.shape != grid.shape or not np.allclose(own.spacing, grid.spacing, rtol=1e-4):
        raise InputError(f"{name} has {own} but the image has {grid}; use zoom_image_as_template")
    found, wanted = (np.array(one.axes) @ one.centre for one in (own, grid))
    if not np.allclose(found, wanted, atol=0.01 * min(grid.spacing)):
        raise InputError(f"{name} does not have the image's origin; use zoom_image_as_template")
    if own.oriented and grid.oriented and own.axes != grid.axes:
        raise InputError(f"{name} is of a patient lying {own.position}, but the image is {grid.position}")


def image_like(template: Any, values: Array) -> Any:
    """A new `ImageData` with the template's geometry."""
    image = plain.adopted(template).get_uniform_copy(0)
    image.fill(np.ascontiguousarray(values, np.float32))
    return image


def attenuation_of(mu: Any, grid: ImageGrid) -> Array | None:
    """`mu` (1/cm; an `ImageData`, an `Image` or an array) on `grid`."""
    if mu is None:
        return None
    if np.isscalar(mu):
        raise InputError("mu must be a map, in 1/cm")
    if is_a(mu, "ImageData"):
        require_grid(mu, grid, "mu")
        mu = Image(mu.as_array(), grid)
    return non_negative(attenuation_on(mu, grid) if isinstance(mu, Image) else mu, grid.shape, "mu")


def spect_templates(geometry: ScanGeometry, of_stir: bool = False) -> tuple[Any, Any]:
    """An `AcquisitionData` and an `ImageData` of zeros for a SPECT scan whose views are equally spaced, in order."""
    orbit = geometry.single_orbit()
    if orbit is None or (np.diff(orbit[0]) != 1).any():
        raise InputError("SIRF needs the views equally spaced on one orbit; use the built-in projector")
    # SIRF can make SPECT data only from a file.
    with tempfile.TemporaryDirectory() as folder, borrowed(), explained("read the scan's geometry"):
        path = Path(folder) / "template.hs"
        write_scan(path, Scan(np.zeros(geometry.shape, np.float32), geometry))
        if of_stir:
            return plain.spect_templates(path, geometry.grid.shape, geometry.grid.spacing)
        data = stir().AcquisitionData(str(path)).get_uniform_copy(0)
    image = stir().ImageData()
    image.initialise(geometry.grid.shape, geometry.grid.spacing)
    image.set_modality("NM")
    return data, image


def geometry_of(data: Any) -> ScanGeometry:
    """The geometry of a SPECT `AcquisitionData`. SIRF reveals the radii only in a header, so one is written."""
    data = require(data, "AcquisitionData", "the data template")
    if data.modality != "NM":
        raise InputError(f"this needs SPECT data, but the template's modality is {data.modality}")
    with tempfile.TemporaryDirectory() as folder, borrowed(), explained("write the template's geometry"):
        path = Path(folder) / "template.hs"
        data.get_uniform_copy(1).write(str(path))
        return read_scan(path).geometry


def to_views(values: Array) -> Array:
    """SIRF's SPECT array (1, row, view, bin) as (view, row, bin)."""
    return np.ascontiguousarray(values[0].swapaxes(0, 1))


def from_views(values: Array) -> Array:
    return np.ascontiguousarray(values.swapaxes(0, 1)[None], np.float32)
