"""Attenuation maps in 1/cm on a scan's grid, from maps on other grids and from CT."""

from dataclasses import replace

import numpy as np

from sirf_hmc.errors import InputError, log, shape_text
from sirf_hmc.geometry import Array, Image, ImageGrid
from sirf_hmc.io.resample import uncovered_slices, values_on

# NIST's mass attenuation coefficients (cm²/g) times density, at these energies in keV.
ENERGIES = (50, 60, 80, 100, 150, 200, 300, 400, 500, 600)
WATER = np.array([0.2269, 0.2059, 0.1837, 0.1707, 0.1505, 0.1370, 0.1186, 0.1061, 0.09687, 0.08956])
BONE = 1.92 * np.array([0.4242, 0.3148, 0.2229, 0.1855, 0.1480, 0.1309, 0.1113, 0.09908, 0.09022, 0.08332])
CT_ENERGY = 70.0  # The effective energy of a beam of about 120 kVp.

# Soft tissue in 1/cm. The range holds half of water at 511 keV, but not water in 1/mm at any SPECT energy.
TISSUE_RANGE = (0.035, 1.0)
AIR = 0.005


def attenuation_on(image: Image, grid: ImageGrid, energy: float | None = None, frame: str = "") -> Array:
    """The map in 1/cm on `grid`, never negative. CT is converted for photons of `energy` keV."""
    if image.unit == "HU":
        mu = from_hounsfield(image.data, energy)
    else:
        _check_units(image.data)
        mu = np.where(np.isfinite(image.data) & (image.data < 0), 0, image.data)
    values = values_on(replace(image, data=mu), grid, frame, "the attenuation map")
    if not values.any() and (mu > AIR).any():
        raise InputError("the attenuation map misses the scan: only its air lies on the grid; check it, or centre=")
    missing = uncovered_slices(image, grid)
    if missing and values.any():
        message = "the attenuation map misses %d of the scan's %d slices, which get no attenuation; see rows="
        log.warning(message, missing, grid.shape[0])
    return values


def from_hounsfield(units: Array, energy: float | None) -> Array:
    """The bilinear rule: air and water mix below 0 HU, water and cortical bone above."""
    if energy is None:
        raise InputError("converting CT needs the photon energy, which the scan does not state; give energy= in keV")
    if not ENERGIES[0] <= energy <= ENERGIES[-1]:
        raise InputError(f"energy= must be {ENERGIES[0]} to {ENERGIES[-1]} keV to convert CT, not {energy:g}")
    if units.min() >= 0 and units.max() < 5:
        raise InputError("the attenuation map is labelled as CT, but its values are not Hounsfield units")
    water, bone = _at(WATER, energy), _at(BONE, energy)
    bone_units = 1000 * (_at(BONE, CT_ENERGY) / _at(WATER, CT_ENERGY) - 1)
    mu = np.maximum(units, -1000, dtype=np.float32)
    mu *= np.where(mu > 0, np.float32((bone - water) / bone_units), np.float32(water / 1000))
    mu += water
    return np.maximum(mu, 0, out=mu)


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


def _at(table: Array, energy: float) -> float:
    return float(np.exp(np.interp(np.log(energy), np.log(ENERGIES), np.log(table))))


def _check_units(data: Array) -> None:
    finite = data[np.isfinite(data)].astype(np.float32, copy=False)
    if finite.size and finite.min() < -100:
        raise InputError(
            f"the attenuation map looks like Hounsfield units (it falls to {finite.min():g}); "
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
    if tissue < TISSUE_RANGE[0]:
        raise InputError(
            f"the attenuation map looks like 1/mm (tissue is {tissue:.3g}); it must be in 1/cm: water is 0.15"
        )
    if tissue > TISSUE_RANGE[1]:
        raise InputError(
            f"the attenuation map is not in 1/cm (tissue is {tissue:.4g}, where water is 0.15); "
            "it may be in Hounsfield units, scaled integers, or an activity image"
        )
