"""The projectors' Triton kernels. A batch's chains take a tile one after another, so its tables are read once."""

import torch
import triton
import triton.language as tl

from sirf_hmc.operators.pet import points
from sirf_hmc.operators.simd import FACTOR_BIAS, FACTOR_SHIFT

_BIAS, _SHIFT = tl.constexpr(FACTOR_BIAS), tl.constexpr(FACTOR_SHIFT)
_PLACES, _KNOT, _VALUES = tl.constexpr(points.KNOT + 1), tl.constexpr(points.KNOT), tl.constexpr(points.ROWS)
_FIRST, _DEPTH, _LENGTH, _SPLINES = map(tl.constexpr, (points.FIRST, points.DEPTH, points.LENGTH, points.SPLINES))
# The interpreter pays for each operation and not for its size, so it takes far larger tiles.
TILE, INTERPRETED_TILE = 512, 2**15


def tile_of(values: torch.Tensor) -> int:
    return TILE if values.is_cuda else INTERPRETED_TILE


def launch(kernel: triton.JITFunction, grid: tuple[int, ...], first: torch.Tensor, *rest: object, **fixed: int) -> None:
    """On the device of its `first` argument, whichever is the thread's own."""
    with torch.cuda.device_of(first):
        kernel[grid](first, *rest, **fixed)


@triton.jit(do_not_specialize=["batch"])
def sparse_columns(
    source: tl.tensor,
    out: tl.tensor,
    starts: tl.tensor,
    columns: tl.tensor,
    weights: tl.tensor,
    owners: tl.tensor,
    factors: tl.tensor,
    sources: tl.tensor,
    rows: tl.tensor,
    batch: tl.tensor,
    HEIGHT: tl.constexpr,
    ATTENUATED: tl.constexpr,
    CODED: tl.constexpr,
    ROWS: tl.constexpr,
    LANES: tl.constexpr,
) -> None:
    """out[row, z] = Σ weight · factors[owner, z] · source[column, z], over a row's entries in a CSR matrix."""
    chain = (tl.program_id(0) % batch).to(tl.int64)
    row = (tl.program_id(0) // batch).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    z = (tl.program_id(1) * LANES + tl.arange(0, LANES))[None, :]
    first = tl.load(starts + row, row < rows, 0)
    count = tl.load(starts + row + 1, row < rows, 0) - first
    total, steps, n = tl.zeros((ROWS, LANES), tl.float32), tl.max(count, 0), 0
    while n < steps:
        live = n < count
        column = chain * sources + tl.load(columns + first + n, live, 0)
        value = tl.load(source + column[:, None] * HEIGHT + z, live[:, None], 0.0)
        if ATTENUATED:
            owner = tl.load(owners + first + n, live, 0).to(tl.int64)
            stored = tl.load(factors + owner[:, None] * HEIGHT + z, live[:, None], 0)
            if CODED:
                value *= (((stored.to(tl.int32) & 0xFFFF) << _SHIFT) + _BIAS).to(tl.float32, bitcast=True)
            else:
                value *= stored
        total += tl.load(weights + first + n, live, 0.0)[:, None] * value
        n += 1
    tl.store(out + (chain * rows + row)[:, None] * HEIGHT + z, total, (row < rows)[:, None])


@triton.jit(do_not_specialize=["size", "batch"])
def along_lines(
    image: tl.tensor,
    data: tl.tensor,
    bins: tl.tensor,
    places: tl.tensor,
    values: tl.tensor,
    rates: tl.tensor,
    centres: tl.tensor,
    taps: tl.tensor,
    mixtures: tl.tensor,
    size: tl.tensor,
    box: tl.tensor,
    batch: tl.tensor,
    HEIGHT: tl.constexpr,
    SEGMENTS: tl.constexpr,
    TAPS: tl.constexpr,
    JOSEPH: tl.constexpr,
    TIMED: tl.constexpr,
    BACKWARD: tl.constexpr,
    BINS: tl.constexpr,
) -> None:
    """Each PET bin's line integral, as `sheet_kernels` has it for one event; or its transpose, added to the image.

    The rows of `bins` are each one's first point, its count of them, its ray, its place in `rates`, and its mixture.
    """
    chain = (tl.program_id(0) % batch).to(tl.int64)
    at = (tl.program_id(0) // batch).to(tl.int64) * BINS + tl.arange(0, BINS)
    real, stride = at < size, size.to(tl.int64)
    first, count = tl.load(bins + at, real, 0).to(tl.int64), tl.load(bins + stride + at, real, 0)
    ray, tilt = tl.load(bins + 2 * stride + at, real, 0), tl.load(bins + 3 * stride + at, real, 0)
    mixture, segment = tl.load(bins + 4 * stride + at, real, 0), tilt % SEGMENTS
    rate, centre = tl.load(rates + tilt), tl.load(centres + segment)
    total, steps, n = tl.zeros((BINS,), tl.float32), tl.max(count, 0), 0
    if BACKWARD:
        amount = tl.load(data + chain * stride + at, real, 0.0)
    while n < steps:
        live = n < count
        own_places, own_values = places + (first + n) * _PLACES, values + (first + n) * _VALUES
        weight = live.to(tl.float32)
        if TIMED:
            splines, weight = mixtures + mixture + tl.load(own_places + _KNOT, live, 0), tl.zeros_like(weight)
            for k in tl.static_range(3):
                weight += tl.load(own_values + _SPLINES + k, live, 0.0) * tl.load(splines + k, live, 0.0)
        z = centre - rate * tl.load(own_values + _DEPTH, live, 0.0)
        below = tl.floor(z)
        share = z - below
        if not JOSEPH:
            ramp = tl.maximum(tl.abs(rate) * tl.load(own_values + _LENGTH, live, 0.0), 1e-6)
            share = tl.minimum(tl.maximum((share - 0.5) / ramp + 0.5, 0.0), 1.0)
        for side in tl.static_range(1 + JOSEPH):
            column = image + chain * box + tl.load(own_places + side, live, 0)
            length, before = weight * tl.load(own_values + _FIRST + side, live, 0.0), tl.zeros_like(share)
            for tap in tl.static_range(TAPS):
                now, level = tl.load(taps + segment * TAPS + tap), below.to(tl.int32) + ray + tap
                part = length * (now + share * (before - now))
                before = now
                used = (part != 0) & (level >= 0) & (level < HEIGHT)
                if BACKWARD:
                    tl.atomic_add(column + level, amount * part, used, sem="relaxed")
                else:
                    total += part * tl.load(column + level, used, 0.0)
        n += 1
    if not BACKWARD:
        tl.store(data + chain * stride + at, total, real)
