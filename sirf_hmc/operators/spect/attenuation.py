"""The attenuation factors of the SPECT projector, computed once for each view."""

import math

import numpy as np

from sirf_hmc.geometry import Array
from sirf_hmc.operators.simd import FACTOR_BIAS, FACTOR_SHIFT
from sirf_hmc.operators.spect.kernels import kernel


@kernel
def _add_bilinear(volume: Array, i: float, j: float, weight: float, out: Array) -> None:
    """out += weight · volume[i, j, :], with zeros around the volume."""
    i0, j0 = math.floor(i), math.floor(j)
    for a in range(max(i0, 0), min(i0 + 2, volume.shape[0])):
        for b in range(max(j0, 0), min(j0 + 2, volume.shape[1])):
            share = np.float32(weight * (1 - abs(i - a)) * (1 - abs(j - b)))
            for z in range(out.size):
                out[z] += share * volume[a, b, z]


@kernel
def attenuate(
    mu: Array,
    dy: float,
    dx: float,
    reach: float,
    angle: float,
    radius: float,
    pieces: Array,
    codes: Array,
) -> None:
    """Encode exp(-∫μ), from each voxel's centre to the collimator, for one view.

    `mu` is (y, x, z) in 1/mm and `pieces` holds (y, x, first z). Rays are summed on a lattice
    that turns with the detector and covers a disc of radius `reach`, then read off at the voxels.
    """
    ny, nx, nz = mu.shape
    sin, cos, step = math.sin(angle), math.cos(angle), min(dy, dx)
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
                _add_bilinear(mu, y + (ny - 1) / 2, x + (nx - 1) / 2, step, sample)
            for z in range(nz):
                paths[i, j, z] = running[z] + np.float32(0.5) * sample[z]
                running[z] += sample[z]
    factor = np.zeros(nz, np.float32)
    bits = factor.view(np.int32)
    for piece in range(pieces.shape[0]):
        y, x = (pieces[piece, 0] - (ny - 1) / 2) * dy, (pieces[piece, 1] - (nx - 1) / 2) * dx
        depth_index = min(max((x * sin + y * cos) / step + middle, 0.0), size - 1.0)
        sample[:] = 0
        _add_bilinear(paths, (y * sin - x * cos) / step + middle, depth_index, 1.0, sample)
        for lane in range(codes.shape[1]):
            z = min(max(pieces[piece, 2] + lane, 0), nz - 1)
            factor[z] = np.exp(-min(sample[z], np.float32(21)))
            codes[piece, lane] = (bits[z] - FACTOR_BIAS + (1 << (FACTOR_SHIFT - 1))) >> FACTOR_SHIFT
