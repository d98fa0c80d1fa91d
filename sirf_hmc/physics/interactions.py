"""What happens to a photon at one collision. The kernels for the body and for the camera's head both inline these."""

import math

import numpy as np
from numba import njit
from numpy.random import Generator

from sirf_hmc.geometry import Array
from sirf_hmc.physics.materials import ELECTRON, ENERGY_STEP, TRANSFER_STEP, TRANSFERS

inlined = njit(inline="always")


@inlined
def energy_row(energy: float) -> int:
    return int(energy * (1 / ENERGY_STEP) + 0.5)


@inlined
def transfer_row(energy: float, cos: float) -> int:
    return min(int(energy * (1 / TRANSFER_STEP) * math.sqrt(max(0.5 - 0.5 * cos, 0.0))), TRANSFERS - 1)


@inlined
def compton(rng: Generator, binding: Array, material: int, energy: float) -> tuple[float, float]:
    """The energy and the cosine after it, by Butcher and Messel's method (1960), thinned for the electrons' binding."""
    k = energy / ELECTRON
    least = 1 / (1 + 2 * k)
    first, second = -math.log(least), (1 - least * least) / 2
    while True:
        if rng.random() * (first + second) < first:
            kept = math.exp(-first * rng.random())
        else:
            kept = math.sqrt(least * least + (1 - least * least) * rng.random())
        cos = 1 - (1 - kept) / (kept * k)
        if (
            rng.random()
            < (1 - kept * (1 - cos * cos) / (1 + kept * kept)) * binding[material, transfer_row(energy, cos)]
        ):
            return energy * kept, cos


@inlined
def coherent(rng: Generator, integral: Array, material: int, energy: float) -> float:
    """The cosine after it."""
    whole = integral[material, transfer_row(energy, -1.0)]
    while True:
        transfer = (np.searchsorted(integral[material], whole * rng.random()) + rng.random()) * TRANSFER_STEP
        cos = max(1 - 2 * (transfer / energy) ** 2, -1.0)
        if 2 * rng.random() < 1 + cos * cos:
            return cos


@inlined
def turned(rng: Generator, a: float, b: float, c: float, cos: float) -> tuple[float, float, float]:
    """A unit vector at this cosine to (a, b, c), at a random azimuth."""
    sin, azimuth = math.sqrt(max(1 - cos * cos, 0.0)), 2 * math.pi * rng.random()
    p, q, across = sin * math.cos(azimuth), sin * math.sin(azimuth), math.sqrt(b * b + c * c)
    if across < 1e-9:
        return math.copysign(1.0, a) * cos, p, q
    return a * cos - across * p, b * cos + (a * b * p - c * q) / across, c * cos + (a * c * p + b * q) / across
