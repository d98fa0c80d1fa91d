"""Where each segment's rays lie along the scanner's axis, and at which depths they change slice."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.operators.pet.geometry import PETGeometry


class Axial(NamedTuple):
    """Some of the kernels' `Tables`, with what else follows from them.

    Attributes:
        sinograms: Those that can meet the support, in the order of a line's bins.
        obliquity: (bin, those sinograms): a ray's length over that of its shadow in a slice.
        nodes: Each bin's depths at which any segment changes slice, end to end.
        node_ends: Where each bin's begin.
        room: For one line's rays, with the zeros around each segment's.
    """

    sinograms: Array
    obliquity: Array
    nodes: Array
    node_ends: Array
    room: int
    tables: dict[str, Array]


def rays_in_a_sinogram(geometry: PETGeometry, grid: ImageGrid) -> list[int]:
    """For each segment."""
    steps = [geometry.axial_step(segment) for segment in geometry.segments]
    counts = [round(step / grid.spacing[0]) for step in steps]
    for step, count in zip(steps, counts, strict=True):
        if not 0 < count <= 64 or abs(step / grid.spacing[0] - count) > 1e-3:
            raise InputError(
                f"the slices of {grid.spacing[0]:g} mm must divide the {step:g} mm between sinograms a whole "
                "number of times"
            )
    return counts


class Stack(NamedTuple):
    """A segment's sinograms that can meet the support. Each is a weighted sum of rays that lie a slice apart.

    Attributes:
        segment: Its number.
        sinograms: Their numbers among all.
        step: The rays from one to the next.
        weights: Of a sinogram's rays.
        centre: The slice of the first ray at depth 0, from the support's first.
        stray: The most slices that a ray rises from there.
    """

    segment: int
    sinograms: Array
    step: int
    weights: Array
    centre: float
    stray: float

    @property
    def rays(self) -> int:
        return (self.sinograms.size - 1) * self.step + self.weights.size


def near_bins(geometry: PETGeometry, reach: float) -> Array:
    return np.abs(geometry.offsets()) < reach + 2 * np.abs(geometry.offsets(1) - geometry.offsets())


def stacks_of(
    geometry: PETGeometry, grid: ImageGrid, offset: float, slices: range, reach: float, joseph: bool = False
) -> list[Stack]:
    """The support lies in these `slices`, within `reach` mm of the axis. The image's middle is at `offset` mm."""
    rates, inside = geometry.slopes() / grid.spacing[0], near_bins(geometry, reach)  # slices for each mm of depth
    stacks, before, width = [], 0, 1.0 if joseph else 0.5
    for number, (segment, step) in enumerate(zip(geometry.segments, rays_in_a_sinogram(geometry, grid), strict=True)):
        centre = round((grid.shape[0] - segment.sinograms * step) / 2 - offset / grid.spacing[0], 4) - slices.start
        weights, stray = np.full(step, 1 / step), float(np.abs(rates[inside, number]).max(initial=0)) * reach
        if joseph:
            weights, centre = np.ones(1), centre + (step - 1) / 2
        elif segment.lowest == -segment.highest and (part := centre % 1):
            weights, centre = np.convolve(weights, [1 - part, part]), math.floor(centre)
        low = max(math.ceil((-stray - width - centre - len(weights) + 1) / step), 0)
        high = min(math.floor((len(slices) - 1 + stray + width - centre) / step) + 1, segment.sinograms)
        if low < high:
            stacks.append(Stack(number, before + np.arange(low, high), step, weights, centre + low * step, stray))
        before += segment.sinograms
    if not stacks:
        raise InputError("the support lies beyond the scanner's rings")
    return stacks


def laid_out(
    geometry: PETGeometry, grid: ImageGrid, offset: float, slices: range, reach: float, height: int, chunk: int
) -> Axial:
    tilts, inside = geometry.slopes(), near_bins(geometry, reach)
    rates, stacks, rows, room = tilts / grid.spacing[0], stacks_of(geometry, grid, offset, slices, reach), [], 0
    for stack in stacks:
        margin = math.ceil(abs(stack.centre) + stack.stray) + 2
        rows.append((stack.sinograms.size, stack.step, stack.weights.size, stack.rays, room + margin))
        room += 2 * margin + max(stack.rays, height) + chunk
    numbers, sinograms, _, taps, centres, _ = zip(*stacks, strict=True)
    kept = list(numbers)
    segments = np.array(rows)
    each = [
        _changes(own * seen, np.array(centres), reach, segments[:, 4])
        for own, seen in zip(rates[:, kept], inside, strict=True)
    ]
    nodes, counts, pieces, turn_counts, turns = zip(*each, strict=True)
    tables = {
        "segments": segments,
        "taps": np.array([np.pad(own, (0, segments[:, 2].max() - own.size)) for own in taps], np.float32),
        "piece_ends": _ends(np.concatenate(counts)),
        "pieces": np.concatenate(pieces),
        "turn_ends": _ends(np.concatenate(turn_counts)),
        "turn_starts": _ends([own.size for own in turn_counts]),
        "turns": np.concatenate(turns),
    }
    obliquity = np.repeat(np.sqrt(1 + tilts[:, kept] ** 2), segments[:, 0], axis=1).astype(np.float32)
    return Axial(
        np.concatenate(sinograms), obliquity, np.concatenate(nodes), _ends([n.size for n in nodes]), room, tables
    )


def _ends(counts: Array | list[int]) -> Array:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def _changes(rates: Array, centres: Array, reach: float, firsts: Array) -> tuple[Array, ...]:
    """For one bin: the nodes; each segment's number of pieces, and those; each stretch's number of turns, and those."""
    starts, stops = (np.floor(centres + side * reach * rates + 0.5).astype(np.int64) for side in (1, -1))
    counts = np.abs(stops - starts) + 1
    segment = np.repeat(np.arange(rates.size), counts)
    way = np.sign(stops - starts)[segment]
    slices = starts[segment] + way * (np.arange(segment.size) - _ends(counts)[segment])
    turning = slices != stops[segment]
    own, leaving, way = segment[turning], slices[turning], way[turning]
    # Mirror segments turn at the same depths, and rounding lets them share a node.
    nodes, node = np.unique(((centres[own] - leaving - way / 2) / rates[own]).round(6), return_inverse=True)
    ends = np.full(segment.size, nodes.size + 1)
    ends[turning] = node + 1
    turns = np.column_stack([firsts[own] - leaving, firsts[own] - leaving - way])[np.argsort(node, kind="stable")]
    return nodes, counts, np.column_stack([ends, slices]), np.bincount(node + 1, minlength=nodes.size + 1), turns
