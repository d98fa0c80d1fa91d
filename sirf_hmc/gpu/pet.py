"""The PET projector on a device, for any list of bins. Its lines are traced once, on the CPU."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.geometry import Array
from sirf_hmc.gpu import kernels
from sirf_hmc.gpu.linear import WithAdjoint, floats, indices, summed
from sirf_hmc.operators.pet.points import KNOT, ROWS, Lines, trace
from sirf_hmc.operators.pet.projector import PETProjector
from sirf_hmc.operators.pet.sheets import Sheets

PART = 2**22  # bins or points that are laid out at a time


def _traced(lines: Lines, numbers: Array) -> tuple[Array, Array, Array]:
    """Each line's count of points; and the places and the values of each point."""
    places, values = np.zeros((2, KNOT + 1, lines.most), np.int32), np.zeros((2, ROWS, lines.most), np.float32)
    counts, own_places, own_values = [], [], []
    for number in numbers:
        counts.append(trace(lines, number, places, values))
        own_places.append(places[0, :, : counts[-1]].T.copy())
        own_values.append(values[0, :, : counts[-1]].T.copy())
    return np.array(counts), np.concatenate(own_places), np.concatenate(own_values)


class PETProjection:
    """From a batch of the support's voxels to these flat `bins`."""

    def __init__(self, model: PETProjector, support: Array, bins: Array, device: torch.device) -> None:
        sheets = Sheets(model, np.ascontiguousarray(support, bool), model.threads)
        tables, packing, scanner = sheets.tables, sheets.packing, model.scanner
        self._tables, self._shape, self._slots = tables, packing.shape, indices(packing.slots, device)
        self._filters = []
        for taps, axis in packing.filters:
            places = np.arange(self._shape[axis])
            matrix = np.pad(taps, 1).take(places[:, None] - places + taps.size // 2 + 1, mode="clip")
            real = places < (len(packing.slices) if axis == 2 else places.size)
            self._filters.append((floats(matrix * real * real[:, None], device), axis + 1))

        lines, splines = scanner.views * scanner.bins, len(tables.reaches)
        used = np.flatnonzero(np.bincount(bins % lines))
        # For each line, where its points at each knot begin.
        starts, total, parts = np.zeros((lines, splines + 1), np.int64), 0, []
        for numbers in np.array_split(used, min(1 + used.size * sheets.lines.most // PART, used.size)):
            counts, places, values = _traced(sheets.lines, numbers)
            order = np.arange(numbers.size) * (splines + 1)
            keys = np.repeat(order, counts) + places[:, KNOT]
            starts[numbers] = total + np.searchsorted(keys, order[:, None] + np.arange(splines + 1))
            parts.append((floats(places, device, np.int32), floats(values, device)))
            total += keys.size
        self._points = [torch.cat(own) for own in zip(*parts, strict=True)]
        self._arrays = [floats(own, device) for own in (tables.rates, tables.centres, tables.taps, tables.weights)]
        laid = [self._laid_out(sheets, starts, own) for own in np.array_split(bins, 1 + bins.size // PART)]
        self._bins = torch.cat([floats(own, device, np.int32) for own, _ in laid], dim=1)
        self._factors = torch.cat([floats(own, device) for _, own in laid])

    def _laid_out(self, sheets: Sheets, starts: Array, bins: Array) -> tuple[Array, Array]:
        """What the kernel reads for each bin, and its factor."""
        t, (timing, sinogram, view, number) = self._tables, np.unravel_index(bins, sheets.scanner.shape)
        slots, line = sheets.slots[sinogram], view * sheets.scanner.bins + number
        segment, timing = t.owners[slots], timing * t.timed
        # A point lies under the splines from its knot to the second after it.
        first, stop = starts[line, np.maximum(t.bands[timing, 0] - 2, 0)], starts[line, t.bands[timing, 1]]
        mixture = (t.obliquities[number, segment] * len(t.bands) + timing) * len(t.reaches)
        rows = first, (stop - first) * (slots >= 0), slots - t.segments[segment, 0], number * len(t.centres) + segment
        factors = sheets.obliquity[number, segment]
        if sheets.factors.size:
            factors *= sheets.factors.take(bins, mode="wrap")
        return np.array([*rows, mixture], np.int32), factors

    def __call__(self, x: Tensor) -> Tensor:
        image = summed(x, self._slots, math.prod(self._shape)).view(-1, *self._shape)
        for matrix, axis in self._filters:
            image = (image.movedim(axis, -1) @ matrix).movedim(-1, axis)
        return WithAdjoint.apply(image, self._forward, self._adjoint) * self._factors

    def _forward(self, image: Tensor) -> Tensor:
        data = image.new_empty(len(image), len(self._factors))
        self._run(image, data, False)
        return data

    def _adjoint(self, data: Tensor) -> Tensor:
        image = data.new_zeros(len(data), *self._shape)
        self._run(image, data, True)
        return image

    def _run(self, image: Tensor, data: Tensor, backward: bool) -> None:
        t, (batch, size), tile = self._tables, data.shape, kernels.tile_of(image) // 4
        kernels.launch(
            kernels.along_lines,
            (batch * math.ceil(size / tile),),
            image,
            *(data, self._bins, *self._points, *self._arrays, size, math.prod(self._shape), batch),
            HEIGHT=t.height,
            SEGMENTS=len(t.centres),
            TAPS=t.taps.shape[1],
            JOSEPH=int(t.joseph),
            TIMED=bool(t.timed),
            BACKWARD=backward,
            BINS=tile,
        )
