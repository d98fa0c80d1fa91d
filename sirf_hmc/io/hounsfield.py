"""CT numbers: recognising them, and turning them and densities into attenuation."""

from dataclasses import dataclass, replace

import numpy as np

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, Image
from sirf_hmc.physics.materials import BONE, WATER, Material, attenuation

ENERGIES = 50, 600  # keV; the range over which a CT is converted
CT_ENERGY = 69.0  # The effective energy of a beam of about 120 kVp.

PADDING = -1200.0  # Noise does not take air this low, so lower values only fill the space outside the field.
DENSITY = "g/dm3"  # The unit of a density map.


@dataclass(frozen=True, eq=False)
class CTImage(Image):
    """A CT whose file states the `diameter` of its reconstruction circle, in mm."""

    diameter: float | None = None


def recognised(image: Image) -> Image:
    """`image`, marked as a CT if it states no unit and its values peak at those of air and of soft tissue."""
    if image.unit:
        return image
    sample = image.data[tuple(slice(None, None, 1 + n // 100) for n in image.shape)]
    edges = (-1100, -900, -700, -500, -200, 200)
    air, _, between, _, tissue = np.histogram(sample[np.isfinite(sample)].astype(float), edges)[0]
    if air < max(0.005 * sample.size, 2 * between) or tissue <= 0.001 * sample.size:
        return image
    note = "the image states no unit; it was taken as a CT, since its values are those of air and tissue in HU"
    return replace(image, unit="HU", notes=(*image.notes, note))


def from_hounsfield(units: Array, energy: float | None) -> Array:
    """The bilinear rule: air and water mix below 0 HU, water and cortical bone above."""
    energy = _checked(energy, "a CT's Hounsfield units")
    if units.min() >= 0 and units.max() < 5:
        raise InputError("the attenuation map is labelled as CT, but its values are not Hounsfield units")
    water, bone = _at(WATER, energy), _at(BONE, energy)
    bone_units = 1000 * (_at(BONE, CT_ENERGY) / _at(WATER, CT_ENERGY) - 1)
    mu = np.maximum(units, -1000, dtype=np.float32)
    for plane in np.atleast_2d(mu):  # A slice at a time, since a CT is large.
        plane *= np.where(plane > 0, np.float32((bone - water) / bone_units), np.float32(water / 1000))
    mu += water
    return np.maximum(mu, 0, out=mu)


def from_density(density: Array, energy: float | None) -> Array:
    """Water of this density (g/dm³), in 1/cm."""
    return density * np.float32(_at(WATER, _checked(energy, "densities")) / 1000)


def _checked(energy: float | None, what: str) -> float:
    if energy is None:
        raise InputError(
            f"converting {what} needs the photon energy, which the scan does not state; give energy= in keV"
        )
    if not ENERGIES[0] <= energy <= ENERGIES[-1]:
        raise InputError(f"energy= must be {ENERGIES[0]} to {ENERGIES[-1]} keV to convert {what}, not {energy:g}")
    return energy


def _at(material: Material, energy: float) -> float:
    """In 1/cm."""
    return 10 * attenuation(material, energy)
