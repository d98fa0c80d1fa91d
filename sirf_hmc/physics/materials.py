"""Photon cross-sections, from xraylib (Schoonjans and others, 2011), as tables that the kernels read."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import xraylib
from numpy.typing import ArrayLike

from sirf_hmc.geometry import Array

ELECTRON = 510.999  # keV
ELECTRON_RADIUS = 2.81794e-12  # mm
AVOGADRO, FINE_STRUCTURE = 6.02214e23, 1 / 137.036
ENERGY_STEP, LOWEST, HIGHEST = 0.5, 15.0, 2700.0  # keV
LIBRARY_LIMIT = 790.0  # keV; xraylib's tables end at 800
# A scattering's momentum transfer is given as E sin(θ/2), in keV. Beyond the table an electron is as good as free.
TRANSFER_STEP, TRANSFERS = 0.05, 4000


class Material(NamedTuple):
    """A name in NIST's list of compounds, or each element's symbol and share of the mass; and its density in g/cm³."""

    name: str | tuple[tuple[str, float], ...]
    density: float


# As ICRU's report 44 has it, which xraylib's list lacks.
_CORTICAL = {
    "H": 0.034,
    "C": 0.155,
    "N": 0.042,
    "O": 0.435,
    "Na": 0.001,
    "Mg": 0.002,
    "P": 0.103,
    "S": 0.003,
    "Ca": 0.225,
}
WATER = Material("Water, Liquid", 1.0)
BONE = Material(tuple(_CORTICAL.items()), 1.92)
LEAD = Material((("Pb", 1.0),), 11.35)
ALUMINIUM = Material((("Al", 1.0),), 2.699)
SODIUM_IODIDE = Material("Sodium Iodide", 3.667)
PVC = Material("Polyvinyl Chloride", 1.3)
PHOTOMULTIPLIERS = Material("Glass, Pyrex", 0.66 * 2.23)  # with the light guide, as one slab (Rault and others, 2011)


class Tables(NamedTuple):
    """Each array's first axis runs over materials."""

    mu: Array  # (energy, 3) in 1/mm, cumulative: photoelectric, with Compton, and with coherent scatter
    binding: Array  # (transfer,) the incoherent scattering function, for each electron
    form: Array  # (transfer,) the squared form factor, for each electron
    form_integral: Array  # (transfer,) its integral over the squared transfer
    thomson: Array  # half the squared electron radius, times the electrons in a mm³
    fluorescence: Array  # the K edge, the chance of an X-ray above it, the share of Kα, and the energies of Kα and Kβ


def _elements(material: Material) -> dict[int, float]:
    """Each one's share of the mass."""
    if not isinstance(material.name, str):
        return {xraylib.SymbolToAtomicNumber(symbol): share for symbol, share in material.name}
    compound = xraylib.GetCompoundDataNISTByName(material.name)
    return dict(zip(compound["Elements"], compound["massFractions"], strict=True))


def attenuation(material: Material, energy: float) -> float:
    """In 1/mm, for a narrow beam of `energy` keV."""
    total = sum(share * xraylib.CS_Total(element, float(energy)) for element, share in _elements(material).items())
    return total * material.density / 10


def klein_nishina(energy: ArrayLike) -> Array:
    """A free electron's total cross-section, in mm²."""
    k = np.asarray(energy) / ELECTRON
    log = np.log1p(2 * k)
    shape = (1 + k) / k**2 * (2 * (1 + k) / (1 + 2 * k) - log / k) + log / (2 * k) - (1 + 3 * k) / (1 + 2 * k) ** 2
    return 2 * math.pi * ELECTRON_RADIUS**2 * shape


def _pair_production(element: int, energy: Array) -> Array:
    """In cm²/g, by Maximon's series (1968) for the Born approximation, which is a fifth too low for lead."""
    k = np.maximum(energy / ELECTRON, 2)
    series = np.polyval([29 / 960, 11 / 60, 23 / 40, 1 / 2, 1], (2 * k - 4) / (2 + k + 2 * np.sqrt(2 * k)))
    atom = FINE_STRUCTURE * (element * ELECTRON_RADIUS / 10) ** 2 * 2 * math.pi / 3 * (1 - 2 / k) ** 3 * series
    return atom * AVOGADRO / xraylib.AtomicWeight(element)


def energies() -> Array:
    """Those of the tables' rows."""
    return np.maximum(np.arange(0, HIGHEST, ENERGY_STEP), LOWEST)


def row(energy: ArrayLike) -> Array:
    return np.rint(np.asarray(energy) / ENERGY_STEP).astype(int)


def _mass_coefficients(element: int) -> Array:
    """(energy, process) in cm²/g. Past the library's end each goes on as it was going, and a pair is an absorption."""
    every = energies()
    known, beyond = every[every <= LIBRARY_LIMIT], every[every > LIBRARY_LIMIT]
    processes = xraylib.CS_Photo, xraylib.CS_Compt, xraylib.CS_Rayl
    table = np.array([[process(element, energy) for process in processes] for energy in known.tolist()])
    powers = np.log(table[-1] / table[-200]) / np.log(known[-1] / known[-200])
    falls = (beyond[:, None] / known[-1]) ** powers
    falls[:, 1] = klein_nishina(beyond) / klein_nishina(known[-1])
    return np.concatenate([table, table[-1] * falls + np.outer(_pair_production(element, beyond), [1, 0, 0])])


def _fluorescence(element: int) -> list[float]:
    if xraylib.EdgeEnergy(element, xraylib.K_SHELL) < LOWEST:
        return [math.inf, 0, 0, 0, 0]
    chance = (1 - 1 / xraylib.JumpFactor(element, xraylib.K_SHELL)) * xraylib.FluorYield(element, xraylib.K_SHELL)
    lines = [xraylib.LineEnergy(element, line) for line in (xraylib.KA_LINE, xraylib.KB_LINE)]
    return [xraylib.EdgeEnergy(element, xraylib.K_SHELL), chance, xraylib.RadRate(element, xraylib.KA_LINE), *lines]


@cache
def _table(material: Material, bound: bool) -> tuple[Array, ...]:
    shares = _elements(material)
    atoms = {z: share * material.density / 1000 * AVOGADRO / xraylib.AtomicWeight(z) for z, share in shares.items()}
    electrons = sum(z * count for z, count in atoms.items())
    mu = np.sum([share * material.density / 10 * _mass_coefficients(z) for z, share in shares.items()], axis=0)
    transfers = (np.arange(TRANSFERS) + 0.5) * TRANSFER_STEP
    binding, form = np.ones(TRANSFERS), np.zeros(TRANSFERS)
    if bound:
        waves = (transfers / xraylib.KEV2ANGST).tolist()
        binding = np.array([sum(n * xraylib.SF_Compt(z, x) for z, n in atoms.items()) for x in waves]) / electrons
        form = np.array([sum(n * xraylib.FF_Rayl(z, x) ** 2 for z, n in atoms.items()) for x in waves]) / electrons
        binding[-1], form[-1] = 1, 0
    else:
        mu[:, 1], mu[:, 2] = electrons * klein_nishina(energies()), 0
    thomson = np.array(ELECTRON_RADIUS**2 / 2 * electrons)
    return mu.cumsum(axis=1), binding, form, np.cumsum(form * transfers), thomson, np.array(_fluorescence(max(shares)))


def tables(*materials: Material, bound: bool = True) -> Tables:
    """Without `bound`, electrons are free and there is no coherent scatter."""
    return Tables(*map(np.stack, zip(*(_table(material, bound) for material in materials), strict=True)))
