"""Siddon's ray tracing in one transaxial plane. Every sinogram of every segment shares the result."""

import math

import numpy as np

from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array

PARALLEL = 1e-6  # the sine below which a ray runs along an axis
NUDGE = 2e-4  # voxels. Such a ray is traced on either side of itself, as it may lie on a face.


@compiled()
def chord(s: float, cos: float, sin: float, field: float, square: bool) -> tuple[float, float]:
    """The depths at which a ray enters and leaves the field of view."""
    if not square:
        half = math.sqrt(max(field * field - s * s, 0.0))
        return -half, half
    if min(abs(cos), abs(sin)) < 1e-3:
        return (-field, field) if abs(s) <= field else (0.0, 0.0)
    first, second = field / abs(sin), field / abs(cos)
    return max(-first - s * cos / sin, -second + s * sin / cos), min(first - s * cos / sin, second + s * sin / cos)


@compiled()
def along_axis(origin: float, rate: float, depth: float) -> tuple[int, int, float, float]:
    """Along one axis: the voxel at this depth, the way onward, the depth at which it ends, and that between faces."""
    index = math.floor(origin + rate * depth + 0.5)
    if abs(rate) < 1e-12:
        return index, 0, 1e30, 2e30
    way = 1 if rate > 0 else -1
    return index, way, (index + way / 2 - origin) / rate, 1 / abs(rate)


@compiled()
def trace_view(
    angle: float,
    rays: Array,
    columns: Array,
    dy: float,
    dx: float,
    square: bool,
    nodes: Array,
    node_ends: Array,
) -> tuple[Array, Array, Array, Array]:
    """The lengths of one view's lines in each column of voxels, between each pair of their `nodes`.

    Args:
        angle: In radians.
        rays: (bin, ray): the offsets, in mm.
        columns: (y, x): each column's place in the packed image, or -1.
        dy: The voxel's size, in mm.
        dx: The same.
        square: Whether the field of view is a square, and not the disc in it.
        nodes: Each bin's rising depths, end to end.
        node_ends: Where each bin's begin, and the last one's end.

    Returns:
        For each line that meets a column: its bin, first stretch, number of stretches and of crossings. Then the
        crossings in each stretch, and each crossing's column and length in mm, averaged over the rays.
    """
    ny, nx = columns.shape
    cos, sin = math.cos(angle), math.sin(angle)
    sides = 2 if min(abs(cos), abs(sin)) < PARALLEL else 1
    if sides == 2:
        cos, sin = float(round(cos)), float(round(sin))
    field = min((ny - 1) // 2 * dy, (nx - 1) // 2 * dx)
    most = sides * rays.shape[1] * (ny + nx + 2 + int(np.diff(node_ends).max()))
    lines, sizes = np.empty((len(rays), 4), np.int64), np.zeros(node_ends[-1] + len(rays), np.uint32)
    places, lengths = np.empty(most * len(rays), np.uint32), np.empty(most * len(rays), np.float32)
    stretch, column, length = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most)
    latest = np.full(ny * nx, -1)
    line = used = entries = 0
    for number in range(len(rays)):
        own, count = nodes[node_ends[number] : node_ends[number + 1]], 0
        for ray in range(sides * rays.shape[1]):
            s = rays[number, ray // sides]
            enter, leave = chord(s, cos, sin, field, square)
            if leave - enter < 1e-3 * dx:
                continue
            s += (sides - 1) * (2 * (ray % 2) - 1) * NUDGE * dx
            i, down, end_y, step_y = along_axis(s * sin / dy + ny // 2, -cos / dy, enter)
            j, over, end_x, step_x = along_axis(s * cos / dx + nx // 2, sin / dx, enter)
            # As in STIR, the voxels at both ends count whole.
            depth = max(end_y - step_y, end_x - step_x)
            k = np.searchsorted(own, depth, side="right")
            while depth < leave and 0 <= i < ny and 0 <= j < nx:
                end = min(end_y, end_x)
                while True:
                    stop = min(end, own[k]) if k < own.size else end
                    if columns[i, j] >= 0 and stop - depth > 1e-6:
                        stretch[count], column[count], length[count] = k, i * nx + j, stop - depth
                        count += 1
                    depth = stop
                    if stop == end:
                        break
                    k += 1
                if end_y < end_x:
                    i, end_y = i + down, end_y + step_y
                else:
                    j, end_x = j + over, end_x + step_x
        if not count:
            continue
        low, high = stretch[:count].min(), stretch[:count].max()
        first = opened = entries
        current = low
        for n in np.argsort(stretch[:count], kind="mergesort"):
            if stretch[n] != current:
                current, opened = stretch[n], entries
            # Rays that cross one column in one stretch share an entry.
            if latest[column[n]] < opened:
                latest[column[n]] = entries
                places[entries], lengths[entries] = columns[column[n] // nx, column[n] % nx], 0
                sizes[used + current - low] += 1
                entries += 1
            lengths[latest[column[n]]] += length[n] / (sides * rays.shape[1])
        lines[line] = number, low, high - low + 1, entries - first
        line, used = line + 1, used + high - low + 1
    return lines[:line].copy(), sizes[:used].copy(), places[:entries].copy(), lengths[:entries].copy()
