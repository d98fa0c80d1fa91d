"""Numba kernels of the transport in the body, which is water of varying density.

Photons are followed once, by Woodcock's method, and each collision is kept as a site. Every site is then forced toward
every view (de Jong, Slijpen and Beekman, 2001). Places are (z, y, x), in mm from the middle of the body's grid.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array
from sirf_hmc.physics.interactions import coherent, compton, energy_row, inlined, transfer_row, turned
from sirf_hmc.physics.materials import ELECTRON, Tables
from sirf_hmc.physics.response import DISTANCES

kernel = compiled(error_model="numpy", fastmath=True)
ORDERS = 12  # the most collisions of one photon
SITE = 8  # its place, its direction, its energy and its weight
PATH_STEP = 0.5  # mm of water, in the table for unscattered photons
FAINT = 1e-3  # coherent scatter under this share of Thomson's is not forced
GOLDEN = (math.sqrt(5) - 1) / 2
_, NEAR, MIDDLE, FAR = DISTANCES


class View(NamedTuple):
    """One view's tally is (across, z, lane), on a lattice of square cells whose corner is at (`left`, `top`)."""

    sin: float
    cos: float
    radius: float
    step: float  # of the paths, across and in depth
    slice: float  # and along z
    left: float
    top: float
    cell: float
    tally: tuple[int, int]  # its shape, and that of the paths; the kernels take both flat
    paths: tuple[int, int, int]


@kernel
def track(
    rng: Generator, t: Tables, density: Array, densest: float, spacing: Array, photons: Array, cutoff: float
) -> Array:
    """The sites of `photons`, which hold a place, an energy and a weight. A site's weight is for each unit of dσ/dΩ."""
    mu, binding, integral = t.mu, t.binding, t.form_integral
    nz, ny, nx = density.shape
    sites, count = np.empty((ORDERS * len(photons), SITE), np.float32), 0
    for n in range(len(photons)):
        z, y, x, energy, weight = photons[n, 0], photons[n, 1], photons[n, 2], photons[n, 3], photons[n, 4]
        dz, dy, dx = turned(rng, 1.0, 0.0, 0.0, 2 * rng.random() - 1)
        orders = 0
        while orders < ORDERS and energy >= cutoff:
            at = energy_row(energy)
            total = mu[0, at, 2]
            step = -math.log(1 - rng.random()) / (total * densest)
            z, y, x = z + dz * step, y + dy * step, x + dx * step
            k, j, i = z / spacing[0] + nz / 2, y / spacing[1] + ny / 2, x / spacing[2] + nx / 2
            if not (0 <= k < nz and 0 <= j < ny and 0 <= i < nx):
                break
            if rng.random() * densest >= density[int(k), int(j), int(i)]:
                continue
            for column, value in enumerate((z, y, x, dz, dy, dx, energy, 4 * math.pi * t.thomson[0] * weight / total)):
                sites[count, column] = value
            count, orders = count + 1, orders + 1
            absorbed = mu[0, at, 0]
            weight *= 1 - absorbed / total
            if absorbed + rng.random() * (total - absorbed) <= mu[0, at, 1]:
                energy, cos = compton(rng, binding, 0, energy)
            else:
                cos = coherent(rng, integral, 0, energy)
            dz, dy, dx = turned(rng, dz, dy, dx, cos)
    return sites[:count].copy()


@inlined
def _seen(n: int, z: float, y: float, x: float, v: View) -> tuple[int, int, int]:
    """Point n's cell in the tally, or -1; one of the two `DISTANCES` beside it; and its place in the paths.

    It takes no array, since counting the references to one would cost more than all the rest.
    """
    across, depth = y * v.sin - x * v.cos, x * v.sin + y * v.cos
    a, b, distance = (across - v.left) / v.cell, (z - v.top) / v.cell, v.radius - depth
    seen = (distance > 0) & (a >= 0) & (a < v.tally[0]) & (b >= 0) & (b < v.tally[1])
    place = min(distance / NEAR, 1 + (distance - NEAR) / (MIDDLE - NEAR), 2 + (distance - MIDDLE) / (FAR - MIDDLE), 3.0)
    size, _, slices = v.paths
    i, j = min(max(int(across / v.step + size / 2), 0), size - 1), min(max(int(depth / v.step + size / 2), 0), size - 1)
    k, dither = min(max(int(z / v.slice + slices / 2), 0), slices - 1), n * GOLDEN
    cell = int(a) * v.tally[1] + int(b) if seen else -1
    return cell, int(place + (dither - math.floor(dither))), (i * size + j) * slices + k


@kernel
def force(sites: Array, t: Tables, paths: Array, table: Array, cutoff: float, v: View, tally: Array) -> None:
    """Add what the sites scatter toward one view. `table` is (energy, distance, lane)."""
    mu, binding, form = t.mu[0, :, 2], t.binding[0], t.form[0]
    for n in range(len(sites)):
        energy, cos = sites[n, 6], sites[n, 4] * v.cos + sites[n, 5] * v.sin
        kept = 1 / (1 + energy * (1 / ELECTRON) * (1 - cos))
        if energy * kept < cutoff:
            continue
        cell, plane, ray = _seen(n, sites[n, 0], sites[n, 1], sites[n, 2], v)
        if cell < 0:
            continue
        transfer, row = transfer_row(energy, cos), energy_row(energy * kept)
        chance = kept * (kept * kept + 1 - kept * (1 - cos * cos)) * binding[transfer]
        weight = np.float32(sites[n, 7] * chance) * np.exp(np.float32(-mu[row] * paths[ray]))
        for lane in range(tally.shape[1]):
            tally[np.uint64(cell), lane] += weight * table[np.uint64(row), np.uint64(plane), lane]
        if form[transfer] > FAINT:
            row = energy_row(energy)
            weight = np.float32(sites[n, 7] * (1 + cos * cos) * form[transfer] * math.exp(-mu[row] * paths[ray]))
            for lane in range(tally.shape[1]):
                tally[np.uint64(cell), lane] += weight * table[np.uint64(row), np.uint64(plane), lane]


@kernel
def shine(decays: Array, paths: Array, table: Array, v: View, tally: Array) -> None:
    """Add what reaches one view unscattered. `decays` hold a place and a weight; `table` is (path, distance, lane)."""
    for n in range(len(decays)):
        cell, plane, ray = _seen(n, decays[n, 0], decays[n, 1], decays[n, 2], v)
        if cell >= 0:
            row, weight = min(int(paths[ray] / PATH_STEP + 0.5), len(table) - 1), decays[n, 3]
            for lane in range(tally.shape[1]):
                tally[np.uint64(cell), lane] += weight * table[np.uint64(row), np.uint64(plane), lane]
