"""The loops over a layered image's cells. A cell is one layer's concentration in one voxel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array

EMPTY, OWN, CROWDED = 0, 1, 2  # what sets a cell's share: nothing is left of it, its shape, or the room in its voxel


class Tables(NamedTuple):
    """Cells run layer by layer, guests before hosts, and the rest of the body last.

    Attributes:
        ends: Where each layer's cells begin, and the last one's end. Unsigned indices need no test for a sign.
        voxel: Each cell's place in the support.
        host: For each outline's cell, its host's cell in that voxel; -1 if there is none.
        base: Its place in `depths` at no offset; -1 if it is too deep for the surface to reach.
        strides: Each layer's steps in `depths` along z and y.
        depths: Every layer's table, end to end, in units of the ramp.
        tissue: For each voxel, the share of its room that the rest of the body fills.
    """

    ends: Array
    voxel: Array
    host: Array
    base: Array
    strides: Array
    depths: Array
    tissue: Array


@compiled(fastmath=True)
def _mix(first: float, second: float, part: float) -> float:
    return first + part * (second - first)


@compiled(fastmath=True)
def _ramp(depth: float) -> tuple[float, float]:
    """A voxel's share at this depth, and its slope."""
    rise = max(1 - abs(depth), 0.0)
    return 1 - rise * rise / 2 if depth > 0 else rise * rise / 2, rise


@compiled(fastmath=True, inline="always")
def _along(depths: Array, at: int, x: float, growth: float) -> tuple[float, float, float]:
    """A share between two entries, with its gradients by x and growth. Mixing shares, not depths, keeps the volume."""
    first, first_rise = _ramp(depths[at] + growth)
    second, second_rise = _ramp(depths[at + 1] + growth)
    return _mix(first, second, x), second - first, _mix(first_rise, second_rise, x)


@compiled(fastmath=True)
def shares(tables: Tables, offsets: Array, active: Array, wholes: Array) -> tuple[Array, Array, Array]:
    """Each cell's share of its voxel; and for outlines' cells, what sets it and the gradients of their shape's share.

    `offsets` holds each layer's place in its table (z, y, x), then its growth in ramps. The `active` layers'
    shapes are looked up afresh, and written to `wholes`.
    """
    ends, voxel, host, base, strides, depths, tissue = tables
    share, room = np.zeros(ends[-1], np.float32), np.ones_like(tissue)
    guests, state = np.zeros(ends[-2], np.float32), np.zeros(ends[-2], np.uint8)
    gradients = np.empty((ends[-2], 4), np.float32)
    for layer in range(len(offsets)):
        z, y, x, growth = offsets[layer]
        iz, iy, ix = int(np.floor(z)), int(np.floor(y)), int(np.floor(x))
        z, y, x = z - iz, y - iy, x - ix
        sz, sy = strides[layer]
        for i in range(ends[layer], ends[layer + 1]):
            if active[layer] and base[i] < 0:
                gradients[i, :] = 0
            elif active[layer]:
                at = base[i] + iz * sz + iy * sy + ix
                a, da, rise_a = _along(depths, at, x, growth)
                b, db, rise_b = _along(depths, at + sy, x, growth)
                c, dc, rise_c = _along(depths, at + sz, x, growth)
                d, dd, rise_d = _along(depths, at + sz + sy, x, growth)
                near, far = _mix(a, b, y), _mix(c, d, y)
                wholes[i] = _mix(near, far, z)
                gradients[i, 0] = far - near
                gradients[i, 1] = _mix(b - a, d - c, z)
                gradients[i, 2] = _mix(_mix(da, db, y), _mix(dc, dd, y), z)
                gradients[i, 3] = _mix(_mix(rise_a, rise_b, y), _mix(rise_c, rise_d, y), z)
            own = wholes[i] - guests[i]
            if own > 0:
                state[i] = OWN if own <= room[voxel[i]] else CROWDED
                share[i] = min(own, room[voxel[i]])
                room[voxel[i]] -= share[i]
            if host[i] >= 0:
                guests[host[i]] += wholes[i]
    for i in range(ends[-2], ends[-1]):
        share[i] = room[voxel[i]] * tissue[voxel[i]]
    return share, state, gradients


@compiled(fastmath=True)
def compose(tables: Tables, share: Array, cells: Array, gains: Array, voxels: int) -> Array:
    """The image. `gains` multiply each layer's cells."""
    image = np.zeros(voxels, cells.dtype)
    for layer in range(len(gains)):
        for i in range(tables.ends[layer], tables.ends[layer + 1]):
            image[tables.voxel[i]] += gains[layer] * share[i] * cells[i]
    return image


@compiled(fastmath=True)
def pull_back(
    tables: Tables,
    share: Array,
    state: Array,
    gradients: Array,
    active: Array,
    cells: Array,
    gains: Array,
    by_image: Array,
    out: Array,
) -> Array:
    """From a derivative by the image, add that by the log cells to `out`; return those by the offsets and log gain."""
    ends, voxel, host = tables.ends, tables.voxel, tables.host
    by_room, by_own = np.zeros_like(by_image), np.zeros(ends[-2], by_image.dtype)
    by_layer = np.zeros((len(gains) - 1, 5))
    for i in range(ends[-2], ends[-1]):
        pull = gains[-1] * by_image[voxel[i]]
        out[i] += pull * share[i] * cells[i]
        by_room[voxel[i]] = pull * cells[i] * tables.tissue[voxel[i]]
    for layer in range(len(gains) - 2, -1, -1):
        z = y = x = growth = level = 0.0
        for i in range(ends[layer], ends[layer + 1]):
            pull = gains[layer] * by_image[voxel[i]]
            out[i] += pull * share[i] * cells[i]
            level += pull * share[i] * cells[i]
            if state[i] == OWN:
                by_own[i] = pull * cells[i] - by_room[voxel[i]]
            elif state[i] == CROWDED:
                by_room[voxel[i]] = pull * cells[i]
            if active[layer]:
                by_whole = by_own[i] - (by_own[host[i]] if host[i] >= 0 else 0.0)
                z += by_whole * gradients[i, 0]
                y += by_whole * gradients[i, 1]
                x += by_whole * gradients[i, 2]
                growth += by_whole * gradients[i, 3]
        for column, total in enumerate((z, y, x, growth, level)):
            by_layer[layer, column] = total
    return by_layer


def runs_of(neighbours: Array, paired: Array) -> Array:
    """(run, 4): an axis, a first cell, a count, and the one step from each of those cells to its next neighbour."""
    runs = []
    for axis, steps in enumerate(((neighbours - np.arange(len(paired))[:, None]) * paired).T):
        # A cell with no neighbour has no weight, so along x one run takes them all.
        steps = np.append(np.ones(steps.size - 1, int), 0) if steps.max() == 1 else steps
        first = np.flatnonzero(np.diff(steps, prepend=-1))
        own = np.column_stack([np.full(first.size, axis), first, np.diff(first, append=steps.size), steps[first]])
        runs.append(own[own[:, 3] > 0])
    return np.concatenate(runs).astype(np.uint32)


@compiled(fastmath=True)
def roughness(values: Array, runs: Array, weights: Array) -> Array:
    """The derivative of ½ Σ w (v - v')² over the `runs_of` pairs. `weights` are (axis, cell)."""
    out, pulls = np.zeros_like(values), np.empty_like(values)
    for run in range(len(runs)):
        own, first, count, step = weights[runs[run, 0]], np.uint64(runs[run, 1]), np.uint64(runs[run, 2]), runs[run, 3]
        other = first + np.uint64(step)
        for i in range(count):
            pulls[i] = own[first + i] * (values[first + i] - values[other + i])
            out[first + i] += pulls[i]
        for i in range(count):
            out[other + i] -= pulls[i]
    return out


@compiled(fastmath=True)
def pin(values: Array, runs: Array, piece: Array, weights: Array, out: Array) -> float:
    """½ Σ (Σ w v)² over pieces, whose derivative is added to `out`. Each of the `runs` of cells lies in one piece."""
    sums = np.zeros(piece.max() + 1)
    for run in range(len(piece)):
        total = 0.0
        for i in range(np.uint32(runs[run]), np.uint32(runs[run + 1])):
            total += weights[i] * values[i]
        sums[piece[run]] += total
    for run in range(len(piece)):
        total = sums[piece[run]]
        for i in range(np.uint32(runs[run]), np.uint32(runs[run + 1])):
            out[i] += total * weights[i]
    return float((sums * sums).sum()) / 2


@compiled(fastmath=True)
def combined(weights: Array, rows: Array) -> Array:
    """weights @ rows. For this and the next, NumPy would start threads of its own, which fight the chains for cores."""
    out = np.zeros(rows.shape[1], rows.dtype)
    for row in range(len(rows)):
        for i in range(out.size):
            out[i] += weights[row] * rows[row, i]
    return out


@compiled(fastmath=True)
def products(rows: Array, values: Array) -> Array:
    """rows @ values."""
    out = np.zeros(len(rows))
    for row in range(len(rows)):
        total = 0.0
        for i in range(values.size):
            total += rows[row, i] * values[i]
        out[row] = total
    return out
