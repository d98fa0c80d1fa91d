"""Numba kernels for time of flight, Joseph's method and lists of events. `sheets` builds the tables that they read.

All the sinograms of one view and bin lie in one sheet through the image, which has a column for each of the line's
points. At a point, every ray of a segment lies the same fraction of the way between two slices, so all of them read
the column in one vector operation. A line with only a few events traces just those, to the same result.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array
from sirf_hmc.operators.pet.kernels import BACKWARD, FORWARD, POISSON
from sirf_hmc.operators.pet.points import DEPTH, FIRST, KNOT, LENGTH, ROWS, SECOND, SPLINES, Lines, trace
from sirf_hmc.operators.simd import WIDTH, add, item, load, mul, mul_add, splat, store, sub, zeros

VECTORS = 2
CHUNK = VECTORS * WIDTH
BATCH = 24  # points whose columns fit in the first cache together
EVENT_COST = 60  # an event traced alone costs as much as so many rays of a sheet
kernel = compiled(fastmath={"contract"}, error_model="numpy")
inlined = njit(inline="always", error_model="numpy")


class Tables(NamedTuple):
    """A line's results lie in rows, one for each timing bin, that hold each segment's rays in turn.

    Attributes:
        joseph: Whether a ray is interpolated between slices.
        timed: Whether there is time of flight.
        height: Of the packed image's columns.
        margin: The zeros before a column of the sheet.
        stride: From one column of the sheet to the next.
        row: The length of a row.
        segments: Each one's place in a row, its rays, and the rays in a sinogram.
        owners: The segment of each place in a row.
        taps: (segment, tap): the weights of a sinogram's rays, and then a zero.
        centres: The slice of each segment's first ray at depth 0.
        rates: (bin, segment): the slices that a ray falls for each mm of depth.
        weights: As in `timing.Mixture`, like the next three.
    """

    joseph: bool
    timed: bool
    height: int
    margin: int
    stride: int
    row: int
    segments: Array
    owners: Array
    taps: Array
    centres: Array
    rates: Array
    weights: Array
    obliquities: Array
    bands: Array
    reaches: Array


class _Work(NamedTuple):
    places: Array
    values: Array
    read: Array
    written: Array
    splines: Array
    results: Array
    starts: Array
    shares: Array
    mixed: Array


@kernel
def _aligned(size: int) -> Array:
    space = np.zeros(size + WIDTH, np.float32)
    return space[-np.int64(space.ctypes.data // 4) % WIDTH :][:size]


@inlined
def _work(lines: Lines, t: Tables) -> _Work:
    places, values = np.zeros((2, KNOT + 1, lines.most), np.int32), np.zeros((2, ROWS, lines.most), np.float32)
    sheets = _aligned(BATCH * t.stride), _aligned(BATCH * t.stride)
    rows = _aligned(len(t.reaches) * t.row), _aligned(len(t.bands) * t.row)
    most = max(lines.most, BATCH)
    own = np.empty(most, np.int32), np.empty(most, np.float32), np.ones(most, np.float32)
    return _Work(places, values, sheets[0], sheets[1], rows[0], rows[1], own[0], own[1], own[2])


@inlined
def _between(joseph: bool, centre: float, rate: float, depth: float, length: float) -> tuple[Any, Any]:
    """The slice below a ray at a point, and the share of the point that goes to the slice above."""
    z, half = centre - rate * depth, np.float32(0.5)
    below = np.float32(math.floor(z))
    ramp: Any = np.float32(1) if joseph else max(abs(rate) * length, np.float32(1e-6))
    return np.int32(below), min(max((z - below - half) / ramp + half, np.float32(0)), np.float32(1))


@inlined
def _batch(places: Array, most: int, first: int, count: int) -> int:
    """How many points from the `first` on are taken together. They lie between the same knots."""
    size, knots = 1, KNOT * most + first
    while size < min(BATCH, count - first) and item(places, knots + size) == item(places, knots):
        size += 1
    return size


@kernel
def _project(t: Tables, number: int, count: int, image: Array, w: _Work) -> None:
    """From the points of a line at this bin `number` to its results."""
    places, values, sheet, _, splines, results, starts, shares, _ = w
    segments, centres, rates, taps, weights = t.segments, t.centres, t.rates, t.taps, t.weights
    like, most, first = zeros((0, 0)), places.shape[2], 0
    low, high = places[0, KNOT, 0], places[0, KNOT, count - 1] + 1 + 2 * t.timed
    splines[low * t.row : high * t.row] = 0
    while first < count:
        size, knot, under = _batch(places, most, first, count), places[0, KNOT, first], SPLINES * most + first
        for n in range(first, first + size):
            one, other = splat(item(values, FIRST * most + n)), splat(item(values, SECOND * most + n))
            for z in range(0, t.height, CHUNK):
                column = mul(one, load(image, item(places, n) + z, like))
                if t.joseph:
                    column = mul_add(other, load(image, item(places, most + n) + z, like), column)
                store(sheet, (n - first) * t.stride + t.margin + z, column)
        for segment in range(len(segments)):
            centre, rate = centres[segment], rates[number, segment]
            for n in range(size):
                depth, length = item(values, DEPTH * most + first + n), item(values, LENGTH * most + first + n)
                below, shares[n] = _between(t.joseph, centre, rate, depth, length)
                starts[n] = below + n * t.stride + t.margin
            for ray in range(0, segments[segment, 1], CHUNK):
                at, a, b, c = knot * t.row + segments[segment, 0] + ray, like, like, like
                for n in range(size):
                    lower, upper = (
                        load(sheet, item(starts, n) + ray, like),
                        load(sheet, item(starts, n) + ray + 1, like),
                    )
                    value = mul_add(splat(item(shares, n)), sub(upper, lower), lower)
                    if t.timed:
                        a = mul_add(splat(item(values, under + n)), value, a)
                        b = mul_add(splat(item(values, under + most + n)), value, b)
                        c = mul_add(splat(item(values, under + 2 * most + n)), value, c)
                    else:
                        a = add(a, value)
                store(splines, at, add(load(splines, at, like), a))
                if t.timed:
                    store(splines, at + t.row, add(load(splines, at + t.row, like), b))
                    store(splines, at + 2 * t.row, add(load(splines, at + 2 * t.row, like), c))
        first += size
    for segment in range(len(segments)):
        tilt, start = t.obliquities[number, segment], segments[segment, 0]
        for at in range(start, start + segments[segment, 1], CHUNK):
            for spline in range(low, high * (segments[segment, 2] > 1)):
                total = like
                for tap in range(segments[segment, 2]):
                    total = mul_add(splat(taps[segment, tap]), load(splines, spline * t.row + at + tap, like), total)
                store(splines, spline * t.row + at, total)
            for timing in range(len(t.bands)):
                total, own = like, (tilt * len(t.bands) + timing) * len(t.reaches)
                for spline in range(max(low, item(t.bands, 2 * timing)), min(high, item(t.bands, 2 * timing + 1))):
                    total = mul_add(splat(item(weights, own + spline)), load(splines, spline * t.row + at, like), total)
                store(results, timing * t.row + at, total)


@kernel
def _back_project(t: Tables, number: int, count: int, image: Array, w: _Work) -> None:
    """The transpose of `_project`, added to the image."""
    places, values, _, sheet, splines, results, starts, shares, _ = w
    segments, centres, rates, taps, weights = t.segments, t.centres, t.rates, t.taps, t.weights
    like, most, first = zeros((0, 0)), places.shape[2], 0
    low, high = places[0, KNOT, 0], places[0, KNOT, count - 1] + 1 + 2 * t.timed
    for spline in range(low, high):
        base, timings = spline * t.row, range(t.reaches[spline, 0], t.reaches[spline, 1])
        for segment in range(len(segments)):
            own, start = t.obliquities[number, segment] * len(t.bands) * len(t.reaches) + spline, segments[segment, 0]
            for at in range(start, start + segments[segment, 1], CHUNK):
                total = like
                for timing in timings:
                    weight = splat(item(weights, own + timing * len(t.reaches)))
                    total = mul_add(weight, load(results, timing * t.row + at, like), total)
                store(splines, base + at, total)
        # Downward, so that a chunk reads the one before it while that is still unchanged.
        for segment in range(len(segments) - 1, -1, -1):
            start = base + segments[segment, 0]
            for at in range(start + segments[segment, 1] * (segments[segment, 2] > 1) - CHUNK, start - 1, -CHUNK):
                total = like
                for tap in range(segments[segment, 2]):
                    total = mul_add(splat(taps[segment, tap]), load(splines, at - tap, like), total)
                store(splines, at, total)
    while first < count:
        size, knot, under = _batch(places, most, first, count), places[0, KNOT, first], SPLINES * most + first
        for n in range(size):
            for z in range(0, t.height, CHUNK):
                store(sheet, n * t.stride + t.margin + z, like)
        for segment in range(len(segments)):
            centre, rate = centres[segment], rates[number, segment]
            for n in range(size):
                depth, length = item(values, DEPTH * most + first + n), item(values, LENGTH * most + first + n)
                below, shares[n] = _between(t.joseph, centre, rate, depth, length)
                starts[n] = below + n * t.stride + t.margin
            for ray in range(0, segments[segment, 1], CHUNK):
                # A slice takes from the ray above it and from the one before that.
                at, step = knot * t.row + segments[segment, 0] + ray, t.row * t.timed
                a, b, c = load(splines, at, like), load(splines, at + step, like), load(splines, at + 2 * step, like)
                da, db = sub(load(splines, at - 1, like), a), sub(load(splines, at + step - 1, like), b)
                dc = sub(load(splines, at + 2 * step - 1, like), c)
                for n in range(size):
                    share, place = splat(item(shares, n)), item(starts, n) + ray
                    if t.timed:
                        total = mul_add(splat(item(values, under + n)), mul_add(share, da, a), load(sheet, place, like))
                        total = mul_add(splat(item(values, under + most + n)), mul_add(share, db, b), total)
                        total = mul_add(splat(item(values, under + 2 * most + n)), mul_add(share, dc, c), total)
                    else:
                        total = add(mul_add(share, da, a), load(sheet, place, like))
                    store(sheet, place, total)
        for n in range(first, first + size):
            for side in range(1 + t.joseph):
                weight, place = splat(item(values, (FIRST + side) * most + n)), item(places, side * most + n)
                for z in range(0, t.height, CHUNK):
                    column = load(sheet, (n - first) * t.stride + t.margin + z, like)
                    store(image, place + z, mul_add(weight, column, load(image, place + z, like)))
        first += size


@inlined
def _event(t: Tables, number: int, count: int, image: Array, w: _Work, slot: int, back: bool, amount: float) -> Any:
    """One result alone; or, if `back`, its transpose for this `amount`."""
    places, values, total = w.places, w.values, np.float32(0)
    timing, ray = divmod(slot, t.row)
    segment = t.owners[ray]
    centre, rate, taps = t.centres[segment], t.rates[number, segment], t.segments[segment, 2]
    own, ray = (t.obliquities[number, segment] * len(t.bands) + timing) * len(t.reaches), ray - t.segments[segment, 0]
    first, starts, shares, mixed = 0, w.starts, w.shares, w.mixed
    if t.timed:  # only the points under this timing bin's splines
        knots = places[0, KNOT, :count]
        first, count = np.searchsorted(knots, t.bands[timing, 0] - 2), np.searchsorted(knots, t.bands[timing, 1])
    points = range(np.uint64(first), np.uint64(count))
    # Each loop is short and has no branch, so that it runs on vectors or at least in a pipeline.
    depths, lengths = values[0, DEPTH], values[0, LENGTH]
    for n in points:
        starts[n], shares[n] = _between(t.joseph, centre, rate, depths[n], lengths[n])
    if t.timed:
        a, b, c = values[0, SPLINES], values[0, SPLINES + 1], values[0, SPLINES + 2]
        for n in points:
            at = own + places[0, KNOT, n]
            mixed[n] = a[n] * item(t.weights, at) + b[n] * item(t.weights, at + 1) + c[n] * item(t.weights, at + 2)
    before, height = np.float32(0), np.uint64(t.height)
    for tap in range(taps + 1):
        now = t.taps[segment, tap]
        for side in range(1 + t.joseph):
            columns, parts = places[0, side], values[0, FIRST + side]
            for n in points:
                z = np.uint64(starts[n] + ray + tap)
                part = mixed[n] * parts[n] * (now + shares[n] * (before - now)) * np.float32(z < height)
                place = np.uint64(columns[n]) + min(z, height - np.uint64(1))
                if back:
                    image[place] += amount * part
                else:
                    total += part * image[place]
        before = now
    return total


@kernel
def listed(
    lines: Lines,
    t: Tables,
    mode: int,
    own: Array,
    ends: Array,
    slots: Array,
    factors: Array,
    image: Array,
    data: Array,
    counts: Array,
    background: Array,
    empty: float,
    back: Array,
) -> None:
    """As `kernels.run`, on chosen bins: those of each of its `own` lines lie between its `ends`.

    `slots` are their places among a line's results. In the last mode, `back` += Pᵀ(`empty` - y / m).
    """
    w, one = _work(lines, t), np.float32(empty)
    results = w.results
    for line in range(own.size):
        count, number = trace(lines, own[line], w.places, w.values), own[line] % len(lines.rays)
        first, last = np.uint64(ends[line]), np.uint64(ends[line + 1])
        alone = count == 0 or (last - first) * EVENT_COST < t.row
        if mode != BACKWARD:
            if alone:
                for n in range(first, last):
                    results[slots[n]] = _event(t, number, count, image, w, np.int64(slots[n]), False, np.float32(0))
            else:
                _project(t, number, count, image, w)
            for n in range(first, last):
                data[n] = factors[n] * results[slots[n]] + (background[n] if mode == POISSON else np.float32(0))
        if mode == FORWARD:
            continue
        if not alone:
            results[:] = 0
        for n in range(first, last):
            results[slots[n]] = factors[n] * (data[n] if mode == BACKWARD else one - counts[n] / data[n])
        if alone:
            for n in range(first, last):
                _event(t, number, count, back, w, np.int64(slots[n]), True, results[slots[n]])
        else:
            _back_project(t, number, count, back, w)


@kernel
def whole(
    lines: Lines,
    t: Tables,
    mode: int,
    own: Array,
    cells: Array,
    sinograms: Array,
    obliquity: Array,
    factors: Array,
    timing_stride: int,
    image: Array,
    data: Array,
) -> None:
    """On every bin of its `own` lines: `data` += P `image`, or `image` += Pᵀ `data`.

    `sinograms` are each one's place in a row, its segment, and where it begins in `factors` and in `data`. There a
    line's bins lie `cells` further on.
    """
    w = _work(lines, t)
    results = w.results
    for line in range(own.size):
        count, number = trace(lines, own[line], w.places, w.values), own[line] % len(lines.rays)
        if count == 0:
            continue
        if mode == FORWARD:
            _project(t, number, count, image, w)
        for n in range(len(sinograms)):
            slot, at = sinograms[n, 0], sinograms[n, 3] + cells[line]
            factor = obliquity[number, sinograms[n, 1]]
            if factors.size:
                factor *= item(factors, sinograms[n, 2] + own[line])
            for timing in range(len(t.bands)):
                if mode == FORWARD:
                    data[np.uint64(at + timing * timing_stride)] += factor * item(results, slot + timing * t.row)
                else:
                    results[np.uint64(slot + timing * t.row)] = factor * item(data, at + timing * timing_stride)
        if mode == BACKWARD:
            _back_project(t, number, count, image, w)
