"""The attenuation factors of the SPECT projector, computed once for each view."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from sirf_hmc.geometry import Array, ImageGrid, ScanGeometry
from sirf_hmc.operators.simd import FACTOR_BIAS, FACTOR_SHIFT
from sirf_hmc.operators.spect.kernels import kernel
from sirf_hmc.physics.rays import add_bilinear, ray_sums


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

    `mu` is (y, x, z) in 1/mm and `pieces` holds (y, x, first z). The map lies within `reach` of the axis.
    """
    ny, nx, nz = mu.shape
    sin, cos, step = math.sin(angle), math.cos(angle), min(dy, dx)
    paths, sample = ray_sums(mu, dy, dx, step, reach, angle, radius), np.zeros(nz, np.float32)
    size = len(paths)
    middle = (size - 1) / 2
    factor = np.zeros(nz, np.float32)
    bits = factor.view(np.int32)
    for piece in range(pieces.shape[0]):
        y, x = (pieces[piece, 0] - (ny - 1) / 2) * dy, (pieces[piece, 1] - (nx - 1) / 2) * dx
        depth_index = min(max((x * sin + y * cos) / step + middle, 0.0), size - 1.0)
        sample[:] = 0
        add_bilinear(paths, (y * sin - x * cos) / step + middle, depth_index, 1.0, sample)
        for lane in range(codes.shape[1]):
            z = min(max(pieces[piece, 2] + lane, 0), nz - 1)
            factor[z] = np.exp(-min(sample[z], np.float32(21)))
            codes[piece, lane] = (bits[z] - FACTOR_BIAS + (1 << (FACTOR_SHIFT - 1))) >> FACTOR_SHIFT


def attenuation_codes(
    mu: Array,
    grid: ImageGrid,
    geometry: ScanGeometry,
    slices: range,
    pieces: Array,
    seen: list[Array],
    length: int,
    threads: int | None = None,
) -> Array:
    """For the `pieces` that are `seen` in each view in turn. A piece is (y, x, its first of the `slices`)."""
    per_mm = (np.moveaxis(mu.take(slices, axis=0, mode="clip"), 0, -1) / 10).astype(np.float32, "C")
    _, y, x = grid.offsets()
    _, dy, dx = grid.spacing
    reach = float(np.hypot(y, x)[0][mu.any(axis=0)].max()) + max(dy, dx)
    ends = np.cumsum([own.size for own in seen])
    codes = np.empty((ends[-1], length), np.uint16)

    def fill(angle: float, radius: float, own: Array, out: Array) -> None:
        attenuate(per_mm, dy, dx, reach, math.radians(angle), radius, pieces[own], out)

    with ThreadPoolExecutor(threads or torch.get_num_threads()) as pool:
        list(pool.map(fill, geometry.angles, geometry.radii, seen, np.split(codes, ends[:-1])))
    return codes
