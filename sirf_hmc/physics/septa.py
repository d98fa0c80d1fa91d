"""Photons in a lead collimator with hexagonal holes, and in the pad on its face.

Only one photon in ten thousand gets through, so none is left to chance. Each ray is traced through the holes, and
leaves with its chance of no collision. It is also made to collide, and half of what scatters is aimed at the crystal.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator
from scipy.stats import qmc

from sirf_hmc.collimators import Collimator
from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array
from sirf_hmc.physics import materials
from sirf_hmc.physics.interactions import coherent, compton, energy_row, inlined, transfer_row, turned
from sirf_hmc.physics.materials import ELECTRON, LOWEST, Tables

FRONT = {
    materials.ALUMINIUM: 1.0,
    materials.PVC: 1.5,
}  # mm; the pad that senses touch, as in GATE's model of GE's NM 670
STEEPEST = 6.0  # the tangent of the widest angle that is aimed at
OPAQUE = 16.0  # mean free paths
ORDERS = 4  # the most flights of one photon
ROOT3 = math.sqrt(3)
# The columns of a photon that leaves: its travel across the face, its tangents, its keV, its weight, its collisions,
# and the tangents with which it arrived.
X, Y, SLOPE_X, SLOPE_Y, ENERGY, WEIGHT, COLLISIONS, FIRST_X, FIRST_Y = range(9)


@inlined
def _in_cell(x: float, y: float, pitch: float) -> tuple[float, float]:
    """From the middle of the nearest hole."""
    height = pitch * ROOT3
    x, y = x - pitch * math.floor(x / pitch), y - height * math.floor(y / height)
    p, q = x - pitch / 2, y - height / 2
    x, y = x - pitch * (p > 0), y - height * (q > 0)
    return (p, q) if p * p + q * q < x * x + y * y else (x, y)


@inlined
def _chord(x: float, y: float, dx: float, dy: float, width: float) -> tuple[float, float]:
    """The paths at which a ray enters and leaves a hexagon around the origin. It misses if they are out of order."""
    enters, leaves = -1e9, 1e9
    for a, b in ((1.0, 0.0), (0.5, ROOT3 / 2), (-0.5, ROOT3 / 2)):
        speed = a * dx + b * dy
        at, slowness = (a * x + b * y) * math.copysign(1.0, speed), 1 / (abs(speed) + 1e-12)
        enters, leaves = max(enters, (-width / 2 - at) * slowness), min(leaves, (width / 2 - at) * slowness)
    return enters, leaves


@inlined
def _through(
    x: float, y: float, dx: float, dy: float, hole: float, pitch: float, room: float, most: float
) -> tuple[float, float]:
    """A ray's path, and the lead along it, until it has gone `room` or crossed `most` of lead."""
    path, lead = 0.0, 0.0
    while path < room:
        p, q = _in_cell(x + dx * path, y + dy * path, pitch)
        end = min(max(_chord(p, q, dx, dy, pitch)[1], 0.0) + 1e-6, room - path)
        enters, leaves = _chord(p, q, dx, dy, hole)
        enters = min(max(enters, 0.0), end)
        air = max(min(leaves, end) - enters, 0.0)
        if lead + end - air > most:
            return path + most - lead + (air if lead + enters <= most else 0.0), most
        path, lead = path + end + 1e-12, lead + end - air
    return room, lead


@inlined
def _aimed(narrow: float, radial: float, around: float) -> tuple[float, float]:
    """Two tangents. Beyond `narrow`, each octave of angle is as likely."""
    tangent = narrow * math.sqrt(math.expm1(math.log1p((STEEPEST / narrow) ** 2) * radial))
    return tangent * math.cos(2 * math.pi * around), tangent * math.sin(2 * math.pi * around)


@inlined
def _aim_density(narrow: float, dz: float) -> float:
    """That of `_aimed`, for each steradian."""
    square = 1 / (dz * dz) - 1 if dz > 0 else math.inf
    if square > STEEPEST**2 + 1e-6:
        return 0.0
    return 1 / (math.pi * math.log1p((STEEPEST / narrow) ** 2) * (narrow * narrow + square) * dz**3)


@inlined
def _unit(slope_x: float, slope_y: float) -> tuple[float, float, float]:
    dz = 1 / math.sqrt(1 + slope_x * slope_x + slope_y * slope_y)
    return dz, slope_y * dz, slope_x * dz


@compiled(error_model="numpy")
def _collide(
    rng: Generator, t: Tables, material: int, narrow: float, energy: float, dz: float, dy: float, dx: float
) -> tuple[float, float, float, float, float]:
    """The energy, the direction and the factor on the weight of the photon that leaves a collision."""
    absorbed, incoherent, total = t.mu[material, energy_row(energy)]
    edge, chance, alpha, first, second = t.fluorescence[material]
    glowing = absorbed * chance * (energy > edge)
    lasting = glowing + total - absorbed
    kind, aim = rng.random() * lasting - glowing + absorbed, rng.random() < 0.5
    if aim:
        slope_x, slope_y = _aimed(narrow, rng.random(), rng.random())
        z, y, x = _unit(slope_x, slope_y)
        cos = min(z * dz + y * dy + x * dx, 1.0)
    else:
        cos = 2 * rng.random() - 1
        if kind >= absorbed:
            cos = (
                compton(rng, t.binding, material, energy)[1]
                if kind < incoherent
                else coherent(rng, t.form_integral, material, energy)
            )
        z, y, x = turned(rng, dz, dy, dx, cos)
    transfer, kept = transfer_row(energy, cos), 1 / (1 + energy / ELECTRON * (1 - cos))
    if kind < absorbed:
        energy, density = first if rng.random() < alpha else second, 1 / (4 * math.pi)
    elif kind < incoherent:
        shape = kept * (kept * kept + 1 - kept * (1 - cos * cos)) * t.binding[material, transfer]
        energy, density = energy * kept, t.thomson[material] * shape / (incoherent - absorbed)
    else:
        density = t.thomson[material] * (1 + cos * cos) * t.form[material, transfer] / (total - incoherent)
    return energy, z, y, x, lasting / total * 2 * density / (density + _aim_density(narrow, z) + 1e-30)


@compiled(error_model="numpy")
def _trace(
    rng: Generator, t: Tables, front: Array, collimator: tuple[float, float, float], even: Array, start: float
) -> Array:
    """Material 0 is lead, and the others are the `front`'s. `even` holds four evenly spread numbers for each ray."""
    hole, septum, length = collimator
    pitch, narrow, pad = hole + septum, hole / length / 2, front * t.mu[1:, energy_row(start), 2]
    out, count, depths = np.empty((2 * ORDERS * len(even), 9)), 0, pad.sum()
    for n in range(2 * len(even)):
        radial, around, x0, y0 = even[n // 2]
        slope_x, slope_y = _aimed(narrow, radial, around)
        (dz, dy, dx), energy = _unit(slope_x, slope_y), start
        x0, y0, passing = x0 * pitch, y0 * pitch * ROOT3, math.exp(-depths / dz)
        x, y, depth, weight = x0, y0, 0.0, 1 / (4 * math.pi * _aim_density(narrow, dz) * len(even))
        if n % 2:
            material = 1 if rng.random() * depths < pad[0] else 2
            energy, dz, dy, dx, factor = _collide(rng, t, material, narrow, energy, dz, dy, dx)
            weight *= (1 - passing) * factor * (dz > 0)
        else:
            weight *= passing
        for order in range(n % 2, ORDERS):
            if not weight or energy < LOWEST:
                break
            lead, room = t.mu[0, energy_row(energy), 2], abs((length * (dz > 0) - depth) / dz)
            thickness = lead * _through(x, y, dx, dy, hole, pitch, room, OPAQUE / lead)[1]
            free = -math.log(1 - rng.random() * -math.expm1(-OPAQUE))
            if thickness < OPAQUE - 1e-6:
                if dz > 0:
                    place = x + dx * room - x0, y + dy * room - y0, dx / dz, dy / dz
                    out[count] = (*place, energy, weight * math.exp(-thickness), float(order), slope_x, slope_y)
                    count += 1
                # The deepest collisions are the rarest, and the likeliest to be seen.
                free = thickness * rng.random()
                weight *= thickness * math.exp(-free)
            elif order and rng.random() > 0.25:  # Few of these get out, so a quarter stand for all.
                break
            elif order:
                weight *= 4
            path = _through(x, y, dx, dy, hole, pitch, room, free / lead)[0]
            x, y, depth = x + dx * path, y + dy * path, depth + dz * path
            energy, dz, dy, dx, factor = _collide(rng, t, 0, narrow, energy, dz, dy, dx)
            weight *= factor
    return out[:count].copy()


def collimated(collimator: Collimator, energy: float, rays: int = 60_000) -> Array:
    """The photons that leave its back, weighted for one from an isotropic source. The collimator is endless."""
    # The same rays at every energy make ratios between energies precise.
    even = qmc.Halton(4, scramble=False).random(rays)
    lead_and_pad, sizes = materials.tables(materials.LEAD, *FRONT), tuple(map(float, collimator))
    return _trace(np.random.default_rng(0), lead_and_pad, np.array(list(FRONT.values())), sizes, even, float(energy))
