"""Numba kernels of the SPECT projector. `spect_plan` builds the tables that they read.

For one view, each column of voxels (z is contiguous) is attenuated and spread over three bins by
its exact footprint. Plane k collects what must be blurred k times by a three-point stencil; a
column is split between two planes so that its PSF variance is exact. The planes are then folded
from far to near. The stencil is symmetric, so the same steps in reverse are the exact adjoint.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from sirf_hmc.geometry import Array
from sirf_hmc.operators.simd import (
    FACTOR_BIAS,
    FACTOR_SHIFT,
    WIDTH,
    item,
    load,
    load_factors,
    mul,
    mul_add,
    splat,
    store,
)

kernel = njit(cache=True, nogil=True, error_model="numpy")
UNSEEN = -(2**31)


class Tables(NamedTuple):
    """A plane is (bin, z), flat, with an empty line of z before and after its bins."""

    starts: Array  # (columns + 1,) where each column begins in the packed image
    targets: Array  # (views, columns) index of the column's first tap in the planes, or UNSEEN
    weights: Array  # (views, columns, 6) three taps in the nearer plane, then three in the farther
    factors: Array  # (views · packed size,) encoded attenuation; empty for none
    views: Array  # (views, 5) planes, bins in a plane, first real bin, real bins, output offset
    walls: Array  # (line,) ones, with a zero that stops blur from wrapping into the next bin
    origin: int  # where the first plane begins, placed so that the columns fall on cache lines
    plane: int
    first_row: int
    rows: int
    bin_blur: float
    row_blur: float


@kernel
def _blur(planes: Array, source: int, target: int, bins: int, t: Tables, add: bool) -> None:
    line = t.walls.size
    side, middle = splat(t.row_blur), splat(1 - 2 * t.row_blur)
    for z in range(0, line, WIDTH):
        wall = load(t.walls, z)
        outer, inner = mul(wall, splat(t.bin_blur)), mul(wall, splat(1 - 2 * t.bin_blur))
        before, here = splat(0.0), splat(0.0)
        for b in range(bins + 1):
            after = splat(0.0)
            if b < bins:
                at = source + (b + 1) * line + z
                after = mul(middle, load(planes, at))
                after = mul_add(side, load(planes, at - 1), mul_add(side, load(planes, at + 1), after))
            if b > 0:
                at = target + b * line + z
                total = load(planes, at) if add else splat(0.0)
                store(planes, at, mul_add(outer, after, mul_add(inner, here, mul_add(outer, before, total))))
            before, here = here, after


@njit(inline="always")
def _clear(planes: Array, start: int, size: int) -> None:
    for at in range(start, start + size, WIDTH):
        store(planes, at, splat(0.0))


@njit(inline="always")
def _taps(weights: Array, at: int) -> tuple:
    return splat(item(weights, at)), splat(item(weights, at + 1)), splat(item(weights, at + 2))


@kernel
def project(packed: Array, out: Array, planes: Array, t: Tables, first: int, stop: int) -> None:
    line, plane, starts, factors = t.walls.size, t.plane, t.starts, t.factors
    targets, weights, attenuated, columns = t.targets, t.weights, factors.size > 0, starts.size - 1
    for view in range(first, stop):
        count, bins, first_bin, real_bins, offset = t.views[view]
        for k in range(count):
            _clear(planes, t.origin + k * plane, (bins + 2) * line)
        for column in range(columns):
            entry = view * columns + column
            at = np.int64(item(targets, entry))
            if at == UNSEEN:
                continue
            a, b, c = _taps(weights, 6 * entry)
            d, e, f = _taps(weights, 6 * entry + 3)
            voxel, end = item(starts, column), item(starts, column + 1)
            while voxel < end:
                value = load(packed, voxel)
                if attenuated:
                    value = mul(value, load_factors(factors, view * packed.size + voxel))
                store(planes, at, mul_add(a, value, load(planes, at)))
                store(planes, at + line, mul_add(b, value, load(planes, at + line)))
                store(planes, at + 2 * line, mul_add(c, value, load(planes, at + 2 * line)))
                if count > 1:
                    behind = at + plane
                    store(planes, behind, mul_add(d, value, load(planes, behind)))
                    store(planes, behind + line, mul_add(e, value, load(planes, behind + line)))
                    store(planes, behind + 2 * line, mul_add(f, value, load(planes, behind + 2 * line)))
                at += WIDTH
                voxel += WIDTH
        for k in range(count - 1, 0, -1):
            _blur(planes, t.origin + k * plane, t.origin + (k - 1) * plane, bins, t, True)
        for n in range(real_bins):
            _copy(planes, t.origin + (first_bin + n + 1) * line + t.first_row, out, offset + n * t.rows, t.rows)


@kernel
def back_project(data: Array, packed: Array, planes: Array, t: Tables, first: int, stop: int) -> None:
    """Overwrite `packed` with the back-projection of views `first` to `stop - 1`."""
    line, plane, starts, factors = t.walls.size, t.plane, t.starts, t.factors
    targets, weights, attenuated, columns = t.targets, t.weights, factors.size > 0, starts.size - 1
    _clear(packed, 0, packed.size)
    for view in range(first, stop):
        count, bins, first_bin, real_bins, offset = t.views[view]
        _clear(planes, t.origin, (bins + 2) * line)
        for n in range(real_bins):
            _copy(data, offset + n * t.rows, planes, t.origin + (first_bin + n + 1) * line + t.first_row, t.rows)
        for k in range(1, count):
            base = t.origin + k * plane
            _clear(planes, base, line)
            _clear(planes, base + (bins + 1) * line, line)
            _blur(planes, base - plane, base, bins, t, False)
        for column in range(columns):
            entry = view * columns + column
            at = np.int64(item(targets, entry))
            if at == UNSEEN:
                continue
            a, b, c = _taps(weights, 6 * entry)
            d, e, f = _taps(weights, 6 * entry + 3)
            voxel, end = item(starts, column), item(starts, column + 1)
            while voxel < end:
                value = mul_add(b, load(planes, at + line), mul(a, load(planes, at)))
                value = mul_add(c, load(planes, at + 2 * line), value)
                if count > 1:
                    behind = at + plane
                    value = mul_add(e, load(planes, behind + line), mul_add(d, load(planes, behind), value))
                    value = mul_add(f, load(planes, behind + 2 * line), value)
                factor = load_factors(factors, view * packed.size + voxel) if attenuated else splat(1.0)
                store(packed, voxel, mul_add(value, factor, load(packed, voxel)))
                at += WIDTH
                voxel += WIDTH


@njit(inline="always")
def _copy(source: Array, start: int, target: Array, at: int, size: int) -> None:
    if size < WIDTH:
        for i in range(size):
            target[at + i] = source[start + i]
    else:
        for i in range(0, size, WIDTH):
            j = min(i, size - WIDTH)
            store(target, at + j, load(source, start + j))


@kernel
def scatter(values: Array, slots: Array, out: Array) -> None:
    for i in range(slots.size):
        out[slots[i]] = values[i]


@kernel
def gather(parts: Array, slots: Array, out: Array) -> None:
    """Sum the rows of `parts` in order, into the first, and read that at `slots`."""
    size = parts.shape[1]
    for row in range(1, parts.shape[0]):
        for at in range(0, size, WIDTH):
            store(parts, at, mul_add(splat(1.0), load(parts, row * size + at), load(parts, at)))
    for i in range(slots.size):
        out[i] = item(parts, slots[i])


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
    mu: Array, dy: float, dx: float, reach: float, angle: float, radius: float,
    columns: Array, starts: Array, codes: Array,
) -> None:  # fmt: skip
    """Encode exp(-∫μ), from each voxel's centre to the collimator, for one view.

    `mu` is (y, x, z) in 1/mm and `columns` holds (y, x, first z). Rays are summed on a lattice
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
    for column in range(columns.shape[0]):
        y, x = (columns[column, 0] - (ny - 1) / 2) * dy, (columns[column, 1] - (nx - 1) / 2) * dx
        depth_index = min(max((x * sin + y * cos) / step + middle, 0.0), size - 1.0)
        sample[:] = 0
        _add_bilinear(paths, (y * sin - x * cos) / step + middle, depth_index, 1.0, sample)
        for slot in range(starts[column], starts[column + 1]):
            z = min(max(columns[column, 2] + slot - starts[column], 0), nz - 1)
            factor[z] = np.exp(-min(sample[z], np.float32(21)))
            codes[slot] = (bits[z] - FACTOR_BIAS + (1 << (FACTOR_SHIFT - 1))) >> FACTOR_SHIFT
