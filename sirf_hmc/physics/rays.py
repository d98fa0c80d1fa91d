"""Line integrals of a map toward the detector, for one view."""

import math

import numpy as np

from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array

kernel = compiled(error_model="numpy")


@kernel
def add_bilinear(volume: Array, i: float, j: float, weight: float, out: Array) -> None:
    """out += weight · volume[i, j, :], with zeros around the volume."""
    i0, j0 = math.floor(i), math.floor(j)
    for a in range(max(i0, 0), min(i0 + 2, volume.shape[0])):
        for b in range(max(j0, 0), min(j0 + 2, volume.shape[1])):
            share = np.float32(weight * (1 - abs(i - a)) * (1 - abs(j - b)))
            for z in range(out.size):
                out[z] += share * volume[a, b, z]


@kernel
def ray_sums(values: Array, dy: float, dx: float, step: float, reach: float, angle: float, radius: float) -> Array:
    """(across, depth, z): the integral of `values`, which are (y, x, z), from each point to the collimator.

    The points lie `step` apart on a lattice that turns with the detector, and covers a disc of radius `reach`.
    """
    ny, nx, nz = values.shape
    sin, cos = math.sin(angle), math.cos(angle)
    half = math.ceil(reach / step) + 1
    # Whole or half steps, as the voxels have, so that views along the axes need no interpolation.
    size = 2 * half + nx % 2
    middle = (size - 1) / 2
    paths = np.zeros((size, size, nz), np.float32)
    running, sample = np.zeros(nz, np.float32), np.zeros(nz, np.float32)
    for i in range(size):
        u = (i - middle) * step
        running[:] = 0
        for j in range(size - 1, -1, -1):
            depth = (j - middle) * step
            sample[:] = 0
            if depth < radius:
                y, x = (u * sin + depth * cos) / dy, (depth * sin - u * cos) / dx
                add_bilinear(values, y + (ny - 1) / 2, x + (nx - 1) / 2, step, sample)
            for z in range(nz):
                paths[i, j, z] = running[z] + np.float32(0.5) * sample[z]
                running[z] += sample[z]
    return paths
