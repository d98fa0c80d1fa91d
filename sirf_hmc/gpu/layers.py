"""A layered image and its prior on a device, for a batch of draws. `model.layered` is the same on the CPU."""

from __future__ import annotations

import itertools

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from sirf_hmc.gpu.linear import Map, floats, indices, product, summed
from sirf_hmc.model.blocks import Parameters
from sirf_hmc.model.layer_prior import OVERSHOOT, SHIFT, LayerField
from sirf_hmc.model.layered import LayeredPosterior


def _wholes(field: LayerField, device: torch.device) -> Map:
    """From the moving layers' shifts to the share that each outline cell's own shape has of its voxel."""
    layers, tables, moving = field.layers, field.layers.tables, field.prior.moving
    ranks = np.full(layers.count, -1)
    ranks[moving] = np.arange(moving.size)
    ranks = ranks[layers.cells.layer[: tables.base.size]]
    own = np.flatnonzero((ranks >= 0) & (tables.base >= 0))
    rise = np.maximum(1 - np.abs(tables.depths), 0) ** 2 / 2
    table, held = floats(np.where(tables.depths > 0, 1 - rise, rise), device), floats(field.held.whole, device)
    strides = np.column_stack([tables.strides, np.ones(layers.count, int)])[moving]
    corners = tables.base[own] + (np.array(list(itertools.product((0, 1), repeat=3))) @ strides.T)[:, ranks[own]]
    cells, rank, bases, steps = (floats(v, device, np.int64) for v in (own, ranks[own], corners, strides))
    to_table, middles, limit = (
        floats(v, device, float) for v in (layers.to_table, layers.middles[moving], layers.limit)
    )

    def wholes(shifts: Tensor) -> Tensor:
        # An index out of range would end the process's use of the GPU, and a trajectory can bring any number.
        offsets = (shifts.reshape(len(shifts), -1, 3) @ to_table - middles).nan_to_num().clamp(-limit, limit)
        below = offsets.detach().floor()
        at = (below.long() * steps).sum(dim=2).index_select(1, rank)
        values = table.index_select(0, (at[:, None] + bases).view(-1)).view(len(shifts), 8, -1)
        for part in (offsets - below).float().index_select(1, rank).unbind(dim=2):
            first, second = values.chunk(2, dim=1)
            values = first + part[:, None] * (second - first)
        return held.expand(len(shifts), -1).index_copy(1, cells, values[:, 0])

    return wholes


def _shares(field: LayerField, device: torch.device) -> Map:
    """From those to every cell's share. A cell has its shape less its guests', in the room that earlier cells leave."""
    tables, size = field.layers.tables, field.layers.tables.base.size
    guests, every = np.flatnonzero(tables.host >= 0), np.arange(tables.voxel.size)
    hosting = product(
        scipy.sparse.coo_array((np.ones(guests.size), (tables.host[guests], guests)), (size, size)), device
    )
    voxels = scipy.sparse.csr_array((np.ones(every.size), (every, tables.voxel)))
    earlier = product(scipy.sparse.tril(voxels @ voxels[:size].T, -1), device)
    tissue = floats(tables.tissue[tables.voxel[size:]], device)

    def shares(wholes: Tensor) -> Tensor:
        own = (wholes - hosting(wholes)).relu()
        room, rest = (1 - earlier(own)).clamp(min=0).split([size, len(tissue)], dim=1)
        return torch.cat([torch.where(own <= room, own, room), rest * tissue], dim=1)

    return shares


class DeviceLayers:
    def __init__(self, posterior: LayeredPosterior, device: torch.device) -> None:
        field, layers, rest = posterior.field, posterior.layers, posterior.rest
        self._sizes, self._rest, self._voxels = [posterior.size, layers.count], rest, layers.voxels
        self._level, self._tail, self._held = (
            float(field.levels[-1]),
            float(field.tail),
            floats(field.held.share, device),
        )
        if field.prior.moving.size:
            self._wholes, self._shares = _wholes(field, device), _shares(field, device)
        self._starts = {name: floats(field.prior.starts[name], device, float) for name in posterior.shears}
        self._shear = floats(posterior.shear, device)
        self._layer, self._voxel, self._neighbours, self._weak, self._pieces = (
            indices(values, device)
            for values in (layers.cells.layer[:rest], layers.cells.voxel, layers.neighbours.T, field.weak, field.pieces)
        )
        self._weights, self._ceilings, self._offsets, self._pins = (
            floats(values, device) for values in (field.weights.T, field.ceilings, field.offsets, field.pins[2])
        )
        self._piece_count = int(field.pieces.max()) + 1

    def __call__(self, leading: Tensor, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """From the coordinates before the blocks, the images and the prior's energies."""
        cells, levels = leading.split(self._sizes, dim=1)
        inner, rest = cells[:, : self._rest], cells[:, self._rest :]
        energy = cells.double().log().sum(dim=1) + (levels.double() / self._tail + levels.double().log() / 2).sum(dim=1)
        if self._starts:
            logs = torch.cat([(parameters[name] / start).log() for name, start in self._starts.items()], dim=1)
            rest = rest * (logs.float() @ self._shear).exp()
        share = self._shares(self._wholes(parameters[SHIFT])) if SHIFT in parameters else self._held
        concentrations = torch.cat([inner * levels.index_select(1, self._layer), rest * self._level], dim=1)
        image = summed(share * concentrations, self._voxel, self._voxels)
        return image, energy + self._roughness(torch.cat([inner, rest], dim=1).double().log())

    def _roughness(self, logs: Tensor) -> Tensor:
        excess = (logs.index_select(1, self._weak) - self._ceilings).relu() / OVERSHOOT
        logs = logs + self._offsets
        steps = logs[:, None] - logs.index_select(1, self._neighbours.view(-1)).view(len(logs), 3, -1)
        pinned = summed(logs * self._pins, self._pieces, self._piece_count)
        return ((self._weights * steps**2).sum(dim=(1, 2)) + (excess**2).sum(dim=1) + (pinned**2).sum(dim=1)) / 2
