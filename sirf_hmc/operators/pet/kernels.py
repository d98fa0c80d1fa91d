"""Numba kernels of the PET projector. `plan` builds the tables that they read.

All the sinograms of one view and bin lie over one transaxial line. A tilted ray changes slice at the same depths
whatever its height, and those depths, for all segments, cut the line into stretches. So the image is summed along the
line once, for all slices at a time (z is contiguous), and the running sum is kept at the end of each stretch. A ray's
part in one slice is then a difference of two sums. The result is that of tracing every ray, with no interpolation.

Backward, the sum over all segments of the rays that pass through each slice is carried along the line, and mended
wherever a segment changes slice.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array
from sirf_hmc.operators.simd import WIDTH, add, item, load, mul_add, splat, store, sub, zeros

FORWARD, BACKWARD, POISSON = range(3)
kernel = compiled(fastmath={"contract"}, error_model="numpy")
inlined = njit(inline="always", error_model="numpy")


class Tables(NamedTuple):
    """A ray is one voxel thick, and a sinogram is a weighted sum of neighbouring rays.

    Attributes:
        like: One item for each vector in a chunk of slices.
        height: Of the packed image's columns, in whole chunks.
        lines: Each one's bin, first stretch, number of stretches, and places in `sizes`, `places` and `factors`.
        sizes: The crossings in each stretch.
        places: Each crossing's column in the packed image.
        lengths: And its length.
        factors: Each bin's sensitivity and obliquity, line by line.
        segments: Each one's sinograms, rays between them, taps, rays in all, and the place of its first ray.
        taps: (segment, tap): the rays' weights.
        piece_ends: For each bin and segment, where its pieces begin. In a piece a ray stays in one slice.
        pieces: Each one's last stretch plus one, and the slice of its first ray.
        turn_ends: For each bin's stretches, from `turn_starts`, where the turns before it begin.
        turn_starts: See above.
        turns: The place of the ray in slice 0 before and after each change of slice.
    """

    like: tuple[int, ...]
    height: int
    lines: Array
    sizes: Array
    places: Array
    lengths: Array
    factors: Array
    segments: Array
    taps: Array
    piece_ends: Array
    pieces: Array
    turn_ends: Array
    turn_starts: Array
    turns: Array


@inlined
def _first_piece(t: Tables, number: int, segment: int, stretch: int) -> int:
    at = number * len(t.segments) + segment
    low, high = t.piece_ends[at], t.piece_ends[at + 1] - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if item(t.pieces, 2 * middle) > stretch else (middle + 1, high)
    return low


@inlined
def _project(t: Tables, line: int, image: Array, sums: Array, rays: Array) -> None:
    number, first, count, sized, placed, _ = t.lines[line]
    like, chunk = zeros(t.like), len(t.like) * WIDTH
    stride = t.height + chunk  # zeros between the rows stand for the slices beyond both ends
    for z in range(0, t.height, chunk):
        total, entry = like, placed
        for stretch in range(count):
            end = entry + np.int64(item(t.sizes, sized + stretch))
            for n in range(entry, end):
                total = mul_add(splat(item(t.lengths, n)), load(image, np.int64(item(t.places, n)) + z, like), total)
            entry = end
            store(sums, (stretch + 1) * stride + chunk + z, total)
    for segment in range(len(t.segments)):
        start = _first_piece(t, number, segment, first)
        for ray in range(0, t.segments[segment, 3], chunk):
            total, piece, before = like, start, 0
            while before < count:
                after, z = min(item(t.pieces, 2 * piece) - first, count), ray + item(t.pieces, 2 * piece + 1)
                if -chunk < z < t.height:
                    at = chunk + z
                    total = add(
                        total, sub(load(sums, after * stride + at, like), load(sums, before * stride + at, like))
                    )
                piece, before = piece + 1, after
            store(rays, t.segments[segment, 4] + ray, total)


@inlined
def _back_project(t: Tables, line: int, rays: Array, image: Array, starts: Array) -> None:
    number, first, count, sized, placed, _ = t.lines[line]
    like, turns = zeros(t.like), t.turn_starts[number] + first
    for segment in range(len(t.segments)):
        starts[segment] = t.segments[segment, 4] - t.pieces[_first_piece(t, number, segment, first), 1]
    for z in range(0, t.height, len(t.like) * WIDTH):
        total, entry = like, placed
        for start in starts:
            total = add(total, load(rays, start + z, like))
        turn = item(t.turn_ends, turns + 1)
        for stretch in range(count):
            last = item(t.turn_ends, turns + stretch + 1)
            for n in range(turn, last):
                before, after = item(t.turns, 2 * n) + z, item(t.turns, 2 * n + 1) + z
                total = add(total, sub(load(rays, after, like), load(rays, before, like)))
            turn, end = last, entry + np.int64(item(t.sizes, sized + stretch))
            for n in range(entry, end):
                at = np.int64(item(t.places, n)) + z
                store(image, at, mul_add(splat(item(t.lengths, n)), total, load(image, at, like)))
            entry = end


@inlined
def _to_bins(t: Tables, rays: Array, values: Array) -> None:
    at = 0
    for segment in range(len(t.segments)):
        count, step, taps, _, first = t.segments[segment]
        out, own = values[at : at + count], rays[first:]
        if taps == 1:
            for n in range(count):
                out[n] = own[n]
        else:
            for n in range(count):
                total = np.float32(0)
                for tap in range(taps):
                    total += t.taps[segment, tap] * item(own, n * step + tap)
                out[n] = total
        at += count


@inlined
def _to_rays(t: Tables, values: Array, rays: Array) -> None:
    at = 0
    for segment in range(len(t.segments)):
        count, step, taps, size, first = t.segments[segment]
        own, out = values[at : at + count], rays[first : first + size]
        if taps == 1:
            for n in range(count):
                out[n] = own[n]
        else:
            out[:] = 0
            for n in range(count):
                for tap in range(taps):
                    out[n * step + tap] += t.taps[segment, tap] * own[n]
        at += count


@kernel
def run(
    t: Tables,
    mode: int,
    low: int,
    high: int,
    image: Array,
    data: Array,
    counts: Array,
    background: Array,
    back: Array,
    sums: Array,
    room: int,
) -> None:
    """On these lines: `data` = P `image`; or `back` += Pᵀ `data`; or `data` = m and `back` += Pᵀ(1 - y / m)."""
    size = t.segments[:, 0].sum()
    values, starts = np.empty(size, np.float32), np.empty(len(t.segments), np.int64)
    traced, rays = np.zeros(room, np.float32), np.zeros(room, np.float32)
    for line in range(low, high):
        own, factors = data[line * size : (line + 1) * size], t.factors[t.lines[line, 5] : t.lines[line, 5] + size]
        if mode == BACKWARD:
            for n in range(size):
                values[n] = factors[n] * own[n]
        else:
            _project(t, line, image, sums, traced)
            _to_bins(t, traced, values)
        if mode == FORWARD:
            for n in range(size):
                own[n] = factors[n] * values[n]
            continue
        if mode == POISSON:
            y, r = counts[line * size : (line + 1) * size], background[line * size : (line + 1) * size]
            for n in range(size):
                own[n] = factors[n] * values[n] + r[n]
            for n in range(size):
                values[n] = factors[n] * (np.float32(1) - y[n] / own[n])
        _to_rays(t, values, rays)
        _back_project(t, line, rays, back, starts)


@kernel
def blur(source: Array, taps: Array, axis: int, slices: int, out: Array) -> None:
    """A symmetric filter along an axis of (y, x, z), with zeros around the image and beyond its `slices`."""
    ny, nx, nz = source.shape
    half, size = taps.size // 2, nx * nz
    rows, results = source.reshape(ny, size), out.reshape(ny, size)
    # A column is too short for a vector loop, so each tap takes a whole row. Along z a mask keeps the columns apart.
    masks = np.ones((taps.size if axis == 2 else 1, size), np.float32)
    for tap in range(taps.size * (axis == 2)):
        for z in range(nz):
            masks[tap, z::nz] = z < slices and 0 <= z + tap - half < slices
    for i in range(ny):
        results[i] = 0
        for tap in range(taps.size):
            row, shift = i + (tap - half) * (axis == 0), (tap - half) * (nz * (axis == 1) + (axis == 2))
            if 0 <= row < ny and abs(shift) < size:
                first, weight = max(-shift, 0), np.float32(taps[tap])
                own, other, mask = results[i, first:], rows[row, max(shift, 0) :], masks[tap * (axis == 2), first:]
                for n in range(size - abs(shift)):
                    own[n] += weight * mask[n] * other[n]


@kernel
def scatter(values: Array, slots: Array, out: Array) -> None:
    for n in range(values.size):
        out[slots[n]] = values[n]
