"""A transaxial line as a list of points, by the method of Siddon (Med. Phys. 12, 1985) or Joseph (IEEE TMI 1, 1982).

A point reads one or two columns of voxels. Tracing costs little beside what is done with a line's sinograms, so it is
done afresh each time, and a plan holds no table of it.
"""

import math
from typing import NamedTuple

import numpy as np

from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array
from sirf_hmc.operators.pet.tracing import NUDGE, PARALLEL, along_axis, chord

# The rows of a line's values: its columns' weights, where it lies, its length, and the three splines over it.
FIRST, SECOND, DEPTH, LENGTH, SPLINES, ROWS = 0, 1, 2, 3, 4, 7
KNOT = 2  # the row of its places that follows those of its columns
kernel = compiled(error_model="numpy")


class Lines(NamedTuple):
    """What tracing needs.

    Attributes:
        joseph: Whether to interpolate in each plane of voxels, and not to measure each crossing.
        square: Whether Siddon's field of view is a square, and not the disc in it.
        angles: Of the views.
        rays: (bin, ray): the offsets, in mm.
        columns: (y, x): each column's place in the packed image, or -1.
        dy: The voxel's size, in mm.
        dx: The same.
        reach: No column lies further from the axis.
        longest: A longer crossing is cut up, so that no ray changes slice twice in one.
        per_mm: The timing splines' knots; 0 with no time of flight.
        middle: The knot at depth 0.
        most: Points on a line.
    """

    joseph: bool
    square: bool
    angles: Array
    rays: Array
    columns: Array
    dy: float
    dx: float
    reach: float
    longest: float
    per_mm: float
    middle: int
    most: int


@kernel
def _siddon(t: Lines, cos: float, sin: float, offsets: Array, places: Array, values: Array) -> int:
    (ny, nx), count = t.columns.shape, 0
    sides = 2 if min(abs(cos), abs(sin)) < PARALLEL else 1
    if sides == 2:
        cos, sin = float(round(cos)), float(round(sin))
    field, share = min((ny - 1) // 2 * t.dy, (nx - 1) // 2 * t.dx), 1 / (sides * offsets.size)
    for ray in range(sides * offsets.size):
        s = offsets[ray // sides]
        enter, leave = chord(s, cos, sin, field, t.square)
        half = math.sqrt(max(t.reach**2 - s * s, 0.0))
        enter, leave = max(enter, -half), min(leave, half)
        if leave - enter < 1e-3 * t.dx:
            continue
        s += (sides - 1) * (2 * (ray % 2) - 1) * NUDGE * t.dx
        i, down, end_y, step_y = along_axis(s * sin / t.dy + ny // 2, -cos / t.dy, enter)
        j, over, end_x, step_x = along_axis(s * cos / t.dx + nx // 2, sin / t.dx, enter)
        depth = max(end_y - step_y, end_x - step_x)
        while depth < leave and 0 <= i < ny and 0 <= j < nx:
            end = min(end_y, end_x)
            if t.columns[i, j] >= 0 and end - depth > 1e-6:
                parts = 1 if end - depth <= t.longest else math.ceil((end - depth) / t.longest)
                length = end - depth if parts == 1 else (end - depth) / parts
                for part in range(parts):
                    places[0, count] = places[1, count] = t.columns[i, j]
                    values[FIRST, count], values[SECOND, count], values[LENGTH, count] = length * share, 0, length
                    values[DEPTH, count] = depth + (part + 0.5) * length
                    # As in STIR, a voxel's time of flight is that of its centre.
                    values[SPLINES, count] = (j - nx // 2) * t.dx * sin - (i - ny // 2) * t.dy * cos
                    count += 1
            depth = end
            if end_y < end_x:
                i, end_y = i + down, end_y + step_y
            else:
                j, end_x = j + over, end_x + step_x
    return count


@kernel
def _joseph(t: Lines, cos: float, sin: float, offsets: Array, places: Array, values: Array) -> int:
    by_rows, count = abs(cos) >= abs(sin), 0
    columns = t.columns if by_rows else t.columns.T
    (planes, across), (step, other) = columns.shape, (t.dy, t.dx) if by_rows else (t.dx, t.dy)
    rate, drift = (-cos, sin) if by_rows else (sin, -cos)
    weight = step / abs(rate) / offsets.size
    for s in offsets:
        start, side = (s * sin, s * cos) if by_rows else (s * cos, s * sin)
        half = math.sqrt(max(t.reach**2 - s * s, 0.0)) * abs(rate)
        low, high = math.ceil((start - half) / step) + planes // 2, math.floor((start + half) / step) + planes // 2
        for plane in range(max(low, 0), min(high + 1, planes)):
            depth = ((plane - planes // 2) * step - start) / rate
            place = (side + depth * drift) / other + across // 2
            near = math.floor(place)
            first = columns[plane, near] if 0 <= near < across else -1
            second = columns[plane, near + 1] if -1 <= near < across - 1 else -1
            if first >= 0 or second >= 0:
                places[0, count], places[1, count] = max(first, 0), max(second, 0)
                values[FIRST, count] = (first >= 0) * weight * (1 + near - place)
                values[SECOND, count] = (second >= 0) * weight * (place - near)
                values[DEPTH, count] = values[SPLINES, count] = depth
                count += 1
    return count


@kernel
def trace(t: Lines, line: int, places: Array, values: Array) -> int:
    """Put the points of a line, which is a view's bin, in `places[0]` and `values[0]`, knot by knot. Count them."""
    view, number = divmod(line, len(t.rays))
    cos, sin, timed = math.cos(t.angles[view]), math.sin(t.angles[view]), int(t.per_mm > 0)
    found, own = places[timed], values[timed]
    if t.joseph:
        count = _joseph(t, cos, sin, t.rays[number], found, own)
    else:
        count = _siddon(t, cos, sin, t.rays[number], found, own)
    if not timed:
        return count
    starts = np.zeros(2 * t.middle + 2, np.int32)
    for n in range(count):
        place = own[SPLINES, n] * t.per_mm + t.middle
        found[KNOT, n] = int(place)
        own[SPLINES, n] = place - found[KNOT, n]
        starts[found[KNOT, n] + 1] += 1
    for knot in range(1, starts.size):
        starts[knot] += starts[knot - 1]
    for n in range(count):
        at, part = starts[found[KNOT, n]], own[SPLINES, n]
        starts[found[KNOT, n]] += 1
        for row in range(KNOT + 1):
            places[0, row, at] = found[row, n]
        for row in range(SPLINES):
            values[0, row, at] = own[row, n]
        values[0, SPLINES, at] = (1 - part) * (1 - part) / 2
        values[0, SPLINES + 1, at] = 0.5 + part * (1 - part)
        values[0, SPLINES + 2, at] = part * part / 2
    return count
