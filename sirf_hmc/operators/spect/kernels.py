"""Numba kernels of the SPECT projector. `spect_plan` builds the tables that they read.

For one view, each column of voxels (z is contiguous) is attenuated and spread over three bins by
its exact footprint. Plane k collects what must be blurred k times by a three-point stencil; a
column is split between two planes so that its PSF variance is exact. The planes are then folded
from far to near. The stencil is symmetric, so the same steps in reverse are the exact adjoint.

Columns are cut into pieces of one length, and each view takes them in the order of their plane
and bin, so that a piece's six sums stay in registers. Only two planes are in use at a time, so
the even ones share one place in memory and the odd ones another.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array
from sirf_hmc.operators.simd import (
    WIDTH,
    add,
    item,
    load,
    load_factors,
    mul,
    mul_add,
    prefetch,
    splat,
    store,
    sub,
    zeros,
)

kernel = compiled(error_model="numpy")
# How many entries early to ask for a piece, which is in the cache, and for the tables, which are not.
AHEAD, FAR_AHEAD = 8, 32


class Tables(NamedTuple):
    """A plane is (bin, z), flat, with an empty line of z before and after its bins.

    An entry is one piece in one view. A cell holds the entries whose taps begin at one bin, and
    a band is a row of cells along one plane, of which the last two are empty.
    """

    vectors: tuple[int, ...]  # an item for each vector of a piece: kernels are compiled for its length
    views: Array  # (views, 7) planes, bins in a plane, first real bin, real bins, output offset, first and last band
    bands: Array  # (bands, 4) plane, index in that plane, first cell, one past the last cell
    cells: Array  # (cells + 1,) where each cell's entries begin
    pieces: Array  # (entries + AHEAD,) where the piece lies in the packed image
    weights: Array  # (entries, 3) the first and third taps, then the share that goes to the farther plane
    factors: Array  # (entries, piece) encoded attenuation; empty for none
    walls: Array  # (line,) ones, with a zero that stops blur from wrapping into the next bin
    plane: int
    first_row: int
    rows: int
    bin_blur: float
    row_blur: float


@kernel
def _blur(planes: Array, source: int, target: int, bins: int, t: Tables, keep: bool) -> None:
    line, zero = t.walls.size, splat(0.0)
    side, middle = splat(t.row_blur), splat(1 - 2 * t.row_blur)
    for z in range(0, line, WIDTH):
        wall = load(t.walls, z, zero)
        outer, inner = mul(wall, splat(t.bin_blur)), mul(wall, splat(1 - 2 * t.bin_blur))
        before, here = zero, zero
        for b in range(bins + 1):
            after = zero
            if b < bins:
                at = source + (b + 1) * line + z
                after = add(load(planes, at - 1, zero), load(planes, at + 1, zero))
                after = mul_add(side, after, mul(middle, load(planes, at, zero)))
            if b > 0:
                at = target + b * line + z
                total = load(planes, at, zero) if keep else zero
                store(planes, at, mul_add(outer, add(before, after), mul_add(inner, here, total)))
            before, here = here, after


@njit(inline="always")
def _clear(planes: Array, start: int, size: int) -> None:
    for at in range(start, start + size, WIDTH):
        store(planes, at, splat(0.0))


@njit(inline="always")
def _taps(weights: Array, at: int) -> tuple:
    first, third = splat(item(weights, at)), splat(item(weights, at + 1))
    return first, sub(sub(splat(1.0), first), third), third


@njit(inline="always")
def _start(t: Tables, level: int) -> int:
    return (level & 1) * t.plane


@kernel
def _spread(packed: Array, planes: Array, t: Tables, band: int, split: bool) -> None:
    zero, length = zeros(t.vectors), WIDTH * len(t.vectors)
    cells, pieces, weights, factors = t.cells, t.pieces, t.weights, t.factors
    level, at, first, stop = t.bands[band]
    near, far = _start(t, level), _start(t, level + 1)
    near0, near1, near2, far0, far1, far2 = zero, zero, zero, zero, zero, zero
    for cell in range(first, stop):
        for entry in range(item(cells, cell), item(cells, cell + 1)):
            prefetch(packed, item(pieces, entry + AHEAD), zero)
            prefetch(weights, 3 * (entry + FAR_AHEAD), splat(0.0))
            value = load(packed, item(pieces, entry), zero)
            if factors.size:
                prefetch(factors, (entry + FAR_AHEAD) * length, zero)
                value = mul(value, load_factors(factors, entry * length, zero))
            a, b, c = _taps(weights, 3 * entry)
            if split:
                part = mul(value, splat(item(weights, 3 * entry + 2)))
                far0, far1, far2 = mul_add(a, part, far0), mul_add(b, part, far1), mul_add(c, part, far2)
                value = sub(value, part)
            near0, near1, near2 = mul_add(a, value, near0), mul_add(b, value, near1), mul_add(c, value, near2)
        store(planes, near + at, add(near0, load(planes, near + at, zero)))
        if split:
            store(planes, far + at, add(far0, load(planes, far + at, zero)))
        near0, near1, near2, far0, far1, far2 = near1, near2, zero, far1, far2, zero
        at += t.walls.size


@kernel
def _collect(planes: Array, packed: Array, t: Tables, band: int, split: bool) -> None:
    zero, length = zeros(t.vectors), WIDTH * len(t.vectors)
    cells, pieces, weights, factors = t.cells, t.pieces, t.weights, t.factors
    level, at, first, stop = t.bands[band]
    near, far = _start(t, level), _start(t, level + 1)
    near1, near2, far1, far2 = zero, zero, zero, zero
    # A cell is due once its third bin has been read.
    for cell in range(first - 2, stop - 2):
        near0, near1, near2 = near1, near2, load(planes, near + at, zero)
        far0, far1, far2 = far1, far2, load(planes, far + at, zero) if split else zero
        at += t.walls.size
        if cell < first:
            continue
        for entry in range(item(cells, cell), item(cells, cell + 1)):
            prefetch(packed, item(pieces, entry + AHEAD), zero)
            prefetch(weights, 3 * (entry + FAR_AHEAD), splat(0.0))
            a, b, c = _taps(weights, 3 * entry)
            value = mul_add(c, near2, mul_add(b, near1, mul(a, near0)))
            if split:
                farther = mul_add(c, far2, mul_add(b, far1, mul(a, far0)))
                value = mul_add(splat(item(weights, 3 * entry + 2)), sub(farther, value), value)
            piece = item(pieces, entry)
            total = load(packed, piece, zero)
            if factors.size:
                prefetch(factors, (entry + FAR_AHEAD) * length, zero)
                store(packed, piece, mul_add(value, load_factors(factors, entry * length, zero), total))
            else:
                store(packed, piece, add(value, total))


@kernel
def _project_view(packed: Array, out: Array, planes: Array, t: Tables, view: int) -> None:
    line = t.walls.size
    count, bins, first_bin, real_bins, offset, first_band, stop_band = t.views[view]
    band = stop_band - 1
    for level in range(count - 1, -1, -1):
        _clear(planes, _start(t, level), (bins + 2) * line)
        while band >= first_band and t.bands[band, 0] == level:
            _spread(packed, planes, t, band, count > 1)
            band -= 1
        if level < count - 1:
            _blur(planes, _start(t, level + 1), _start(t, level), bins, t, True)
    for n in range(real_bins):
        _copy(planes, (first_bin + n + 1) * line + t.first_row, out, offset + n * t.rows, t.rows)


@kernel
def _back_project_view(data: Array, offset: int, packed: Array, planes: Array, t: Tables, view: int) -> None:
    line = t.walls.size
    count, bins, first_bin, real_bins, _, first_band, stop_band = t.views[view]
    _clear(planes, 0, (bins + 2) * line)
    for n in range(real_bins):
        _copy(data, offset + n * t.rows, planes, (first_bin + n + 1) * line + t.first_row, t.rows)
    _clear(planes, t.plane, line)
    _clear(planes, t.plane + (bins + 1) * line, line)
    band = first_band
    for level in range(count):
        if level < count - 1:
            _blur(planes, _start(t, level), _start(t, level + 1), bins, t, False)
        while band < stop_band and t.bands[band, 0] == level:
            _collect(planes, packed, t, band, count > 1)
            band += 1


@kernel
def project(packed: Array, out: Array, planes: Array, t: Tables, first: int, stop: int) -> None:
    for view in range(first, stop):
        _project_view(packed, out, planes, t, view)


@kernel
def back_project(data: Array, part: Array, planes: Array, t: Tables, first: int, stop: int) -> None:
    """Overwrite `part` with the back-projection of views `first` to `stop - 1`."""
    _clear(part, 0, part.size)
    for view in range(first, stop):
        _back_project_view(data, t.views[view, 4], part, planes, t, view)


@kernel
def poisson_gradient(
    packed: Array,
    counts: Array,
    background: Array,
    expected: Array,
    part: Array,
    planes: Array,
    t: Tables,
    first: int,
    stop: int,
) -> None:
    """Each view goes there and back while its tables are in the cache, which halves the reads from memory."""
    _clear(part, 0, part.size)
    slope = np.empty(t.views[first:stop, 3].max() * t.rows, np.float32)
    for view in range(first, stop):
        _project_view(packed, expected, planes, t, view)
        offset, size = t.views[view, 4], t.views[view, 3] * t.rows
        y, r, m = counts[offset:], background[offset:], expected[offset:]
        for i in range(size):
            m[i] += r[i]
            slope[i] = np.float32(1) - y[i] / m[i]
        _back_project_view(slope, 0, part, planes, t, view)


@njit(inline="always")
def _copy(source: Array, start: int, target: Array, at: int, size: int) -> None:
    if size < WIDTH:
        for i in range(size):
            target[at + i] = source[start + i]
    else:
        for i in range(0, size, WIDTH):
            j = min(i, size - WIDTH)
            store(target, at + j, load(source, start + j, splat(0.0)))


@kernel
def scatter(values: Array, slots: Array, out: Array) -> None:
    for i in range(slots.size):
        out[slots[i]] = values[i]


@kernel
def gather(parts: Array, slots: Array, out: Array) -> None:
    """Sum the rows of `parts` in order, into the first, and read that at `slots`."""
    size, zero = parts.shape[1], splat(0.0)
    for row in range(1, parts.shape[0]):
        for at in range(0, size, WIDTH):
            store(parts, at, add(load(parts, row * size + at, zero), load(parts, at, zero)))
    for i in range(slots.size):
        out[i] = item(parts, slots[i])
