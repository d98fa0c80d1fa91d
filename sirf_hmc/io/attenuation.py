"""Attenuation maps in 1/cm on a scan's grid, from maps on other grids and from CT."""

import math
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np

from sirf_hmc.errors import InputError, log, shape_text
from sirf_hmc.geometry import Array, Image, ImageGrid
from sirf_hmc.io.field import ct_field, cut_slices
from sirf_hmc.io.hounsfield import DENSITY, from_density, from_hounsfield, recognised
from sirf_hmc.io.resample import mask_on, uncovered_slices, values_on

# Soft tissue in 1/cm. The range holds half of water at 511 keV, but not water in 1/mm at any SPECT energy.
TISSUE_RANGE = (0.035, 1.0)
AIR = 0.005
TRUNCATED = "tissue outside it is taken as air, so activity in those slices reads low"
_BODY_UNITS = -400  # HU; above lung and foam, below fat.
_BODY_MU = 0.06  # 1/cm; the same, from 50 to 600 keV.


class AttenuationMap(NamedTuple):
    """A map on a scan's grid.

    Attributes:
        values: Attenuation in 1/cm, never negative.
        field: True where the map has data: inside its box and, for a CT, its reconstruction circle.
        notes: How it was read.
        cautions: What may bias the answer.
    """

    values: Array
    field: Array
    notes: tuple[str, ...]
    cautions: tuple[str, ...]

    @classmethod
    def whole(cls, mu: Array) -> "AttenuationMap":
        """One that was given on the grid itself."""
        return cls(mu.astype(np.float32), np.ones(mu.shape, bool), (), ())

    @property
    def truncated(self) -> bool:
        """Whether the body leaves its field."""
        return any(TRUNCATED in caution for caution in self.cautions)


def attenuation_map(
    image: Image,
    grid: ImageGrid,
    energy: float | None = None,
    frame: str = "",
    *,
    scale: float | None = None,
) -> AttenuationMap:
    """Bring an attenuation map, a density map or a CT onto a grid.

    Args:
        image: A map in 1/cm, a density in g/dm³, or a CT in Hounsfield units.
        grid: The scan's grid.
        energy: The photons' energy in keV, for a CT or a density.
        frame: The scan's DICOM frame of reference. An empty one is not checked.
        scale: The factor that takes a scaled map's values to 1/cm.

    Returns:
        The values and the field on `grid`, with notes and cautions, which are left to the caller to show.
    """
    image = recognised(image)
    mu, notes = _in_per_cm(image, energy, scale)
    values = values_on(replace(image, data=mu), grid, frame, "the attenuation map")
    if not values.any() and (mu > AIR).any():
        raise InputError("the attenuation map misses the scan: only its air lies on the grid; check it, or centre=")
    is_ct = image.unit == "HU"
    tissue = Image(image.data > _BODY_UNITS if is_ct else mu > _BODY_MU, image.grid)
    del mu  # As large as the CT.
    field = ct_field(image) if is_ct else np.ones(image.shape, bool)
    cautions = []
    # A map that fills the grid to its sides, as a made-up one may, leaves out nothing that the grid could hold.
    if cut := cut_slices(tissue, field, grid, -np.inf if is_ct else 0.75):
        cautions.append(
            f"the body leaves the {'CT' if is_ct else 'attenuation map'}'s field of view in {cut} of the scan's "
            f"{grid.shape[0]} slices; {TRUNCATED}"
        )
    return AttenuationMap(values, mask_on(Image(field, image.grid), grid), (*image.notes, *notes), tuple(cautions))


def attenuation_on(image: Image, grid: ImageGrid, energy: float | None = None, frame: str = "") -> Array:
    """The values of `attenuation_map`, with a warning for each caution and for slices that the map misses.

    Args:
        image: A map in 1/cm, a density in g/dm³, or a CT in Hounsfield units.
        grid: The scan's grid.
        energy: The photons' energy in keV, for a CT or a density.
        frame: The scan's DICOM frame of reference. An empty one is not checked.

    Returns:
        The map in 1/cm on `grid`, never negative.
    """
    found = attenuation_map(image, grid, energy, frame)
    for caution in found.cautions:
        log.warning("%s", caution)
    missing = uncovered_slices(image, grid)
    if missing and found.values.any():
        message = "the attenuation map misses %d of the scan's %d slices, which get no attenuation; see rows="
        log.warning(message, missing, grid.shape[0])
    return found.values


def check_covers(mu: Array, body_mask: Array) -> None:
    """Refuse a map that is air over most of the body. A map of zeros asks for no attenuation, and passes."""
    mu, body = np.asarray(mu), np.asarray(body_mask, bool)
    if mu.shape != body.shape:
        raise InputError(f"the attenuation map is {shape_text(mu.shape)} but the body is {shape_text(body.shape)}")
    if not (mu.any() and body.any()):
        return
    missed = float(np.mean(mu[body] <= min(AIR, mu.max() / 10)))
    if missed > 0.5:
        raise InputError(
            f"the attenuation map misses the body: it is air in {missed:.0%} of it; "
            "check that it belongs to this scan, and see centre= and rows="
        )
    if missed > 0.25:
        log.warning("the attenuation map is air in %.0f%% of the body; check their alignment", 100 * missed)


def _in_per_cm(image: Image, energy: float | None, scale: float | None) -> tuple[Array, list[str]]:
    """The values in 1/cm on the image's own grid, and what was done to them."""
    if scale is not None and not (isinstance(scale, Real) and 0 < scale < math.inf):
        raise InputError(f"mu_scale= must be a positive number, not {scale!r}")
    if scale is not None and image.unit in ("HU", DENSITY):
        raise InputError(f"mu_scale= is for a map stored as a multiple of 1/cm, and this one is in {image.unit}")
    if image.unit == "HU":
        return from_hounsfield(image.data, energy), [f"the CT was converted to attenuation at {energy:g} keV"]
    mu, notes = image.data, []
    if image.unit == DENSITY:
        mu = from_density(mu, energy)
        notes.append(f"the map's densities were taken as water at {energy:g} keV")
    elif scale is not None:
        with np.errstate(over="ignore", invalid="ignore"):  # Non-finite values are refused when resampled.
            mu = mu * float(scale)
        notes.append(f"the attenuation map was multiplied by {scale:g}")
    _check_units(mu, scale or 1.0)
    return np.where(np.isfinite(mu) & (mu < 0), 0, mu), notes


def _check_units(data: Array, scale: float) -> None:
    finite = data[np.isfinite(data)].astype(np.float32, copy=False)
    if finite.size and finite.min() < -100:
        raise InputError(
            f"the attenuation map falls to {finite.min():g}, yet lacks the air and tissue of Hounsfield units; "
            "give the CT as a DICOM series, or convert it to 1/cm"
        )
    positive = finite[finite > 0]
    if not positive.size:
        if finite.any():
            raise InputError("the attenuation map has negative values and no positive ones; it must be in 1/cm")
        return
    # Weighted by value, so that noise in air and a few voxels of metal both count for little.
    ordered = np.sort(positive[:: 1 + positive.size // 10**6])
    totals = np.cumsum(ordered, dtype=float)
    tissue = float(ordered[np.searchsorted(totals, totals[-1] / 2)])
    if TISSUE_RANGE[0] <= tissue <= TISSUE_RANGE[1]:
        return
    factor = scale * 10.0 ** round(math.log10(0.15 / tissue))
    if tissue < TISSUE_RANGE[0]:
        raise InputError(
            f"the attenuation map looks like 1/mm (tissue is {tissue:.3g}); it must be in 1/cm, where water is 0.15: "
            f"mu_scale= multiplies the stored values, so try mu_scale={factor:g}"
        )
    raise InputError(
        f"the attenuation map is not in 1/cm (tissue is {tissue:.4g}, where water is 0.15); it may be an activity "
        f"image, or scaled: mu_scale= multiplies it, so give mu_scale={factor:g} if it is stored times {1 / factor:g}"
    )
