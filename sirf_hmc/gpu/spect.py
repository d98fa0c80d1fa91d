"""The SPECT projectors on a device. A kernel spreads attenuated columns over planes, and matrices blur those."""

from __future__ import annotations

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.geometry import Array
from sirf_hmc.gpu.linear import Columns, Entries, Map, floats, indices, summed
from sirf_hmc.operators.spect.attenuation import attenuation_codes
from sirf_hmc.operators.spect.projector import SPECTProjector
from sirf_hmc.operators.spect.shadows import Shadows
from sirf_hmc.operators.spect.tails import Tails
from sirf_hmc.operators.ub.projector import UBProjector

LANES = 32  # a column's height is a multiple of this


def _spread(matrix: Columns, slots: Array, height: int, device: torch.device) -> Map:
    """From voxels, which have these `slots` in the matrix's columns, to its rows."""
    places, size = indices(slots, device), matrix.shape[1] * height
    return lambda x: matrix(summed(x, places, size).view(len(x), -1, height))


def _blur(along: Tensor, across: Tensor) -> Map:
    """From (plane, u, view, z) to (bin, view, row). `along` is (plane, z, row), and `across` (bin, plane · u)."""

    def blurred(planes: Tensor) -> Tensor:
        batch = len(planes)
        rows = planes.reshape(batch, len(along), -1, along.shape[1]) @ along
        return torch.bmm(across.expand(batch, -1, -1), rows.view(batch, across.shape[1], -1))

    return blurred


def _passes(weight: float, count: int, offsets: Array) -> Array:
    """What a point sends to these offsets, after each number of passes of the stencil below `count`."""
    stencils = np.zeros((count, 2 * count + 1))
    stencils[0, count] = 1
    for level in range(1, count):
        stencils[level] = np.convolve(stencils[level - 1], [weight, 1 - 2 * weight, weight], "same")
    return stencils.take(offsets + count, axis=1, mode="clip")


def _core(model: SPECTProjector, support: Array, device: torch.device) -> Map:
    scan, shadows = model.geometry, Shadows(model.geometry, model.grid, model.psf, support, model.open_ends)
    z, column = np.nonzero(support[:, shadows.ys, shadows.xs])
    views = [shadows.in_view(view) for view in range(len(scan.angles))]
    seen, height = [np.flatnonzero(view.seen) for view in views], math.ceil((z[-1] - z[0] + 1) / LANES) * LANES
    firsts = np.concatenate([view.first[view.seen] for view in views])
    low, width = int(firsts.min()), int(np.ptp(firsts)) + 3
    levels = max(int(view.level[view.seen].max(initial=0)) for view in views) + 1 + (shadows.passes > 0)
    parts, owner = [], 0
    for number, (view, own) in enumerate(zip(views, seen, strict=True)):
        first, before, after, level, far, _ = (values[own] for values in view)
        taps, sides = np.array([before, 1 - before - after, after]), np.array([1 - far, far])
        rows = (level.astype(int) + np.arange(2)[:, None, None]) * width + first - low + np.arange(3)[:, None]
        weights, owners = taps * sides[:, None], owner + np.arange(own.size)
        parts.append(Entries(*np.broadcast_arrays(rows * len(views) + number, own, weights, owners)))
        owner += own.size
    codes, slices = None, range(z[0], z[0] + height)
    if model.mu is not None and model.mu.any():
        pieces = np.column_stack([shadows.ys, shadows.xs, 0 * shadows.xs])
        codes = attenuation_codes(model.mu, model.grid, scan, slices, pieces, seen, height, model.threads)
    matrix = Columns(parts, (levels * width * len(views), shadows.ys.size), codes, device)

    def from_slices(numbers: Array) -> Array:
        return _passes(shadows.blurs[1], levels, np.arange(scan.rows) - numbers[:, None])

    along = from_slices(np.array(slices))
    along[:, 0] += from_slices(np.arange(-shadows.above, 0)).sum(axis=1)
    along[:, z[-1] - z[0]] += from_slices(scan.rows + np.arange(shadows.below)).sum(axis=1)
    across = _passes(shadows.blurs[0], levels, np.arange(scan.bins)[:, None] - low - np.arange(width))
    across = across.swapaxes(0, 1).reshape(scan.bins, -1) * (model.response.core if model.response else 1)
    spread = _spread(matrix, column * height + z - z[0], height, device)
    blur = _blur(floats(along, device), floats(across, device))
    return lambda x: blur(spread(x))


def _tails(tails: Tails, device: torch.device) -> Map:
    (views, columns, height), planes = tails.factors.shape, tails.mix.shape[1]
    (plane, place), (far, right) = np.divmod(np.moveaxis(tails.places, 2, 0).astype(float), 1)
    view, column = np.indices((views, columns))
    parts = [
        Entries(
            (((plane + behind) * tails.width + place + beside) * views + view).astype(int),
            column,
            (far if behind else 1 - far) * (right if beside else 1 - right),
            view * columns + column,
        )
        for behind, beside in itertools.product((0, 1), repeat=2)
    ]
    matrix = Columns(parts, (planes * tails.width * views, columns), tails.factors.astype(np.float32), device)
    spread, mix = _spread(matrix, tails.cells, height, device), tails.mix.to(device)
    blur = _blur((tails.along @ tails.to_rows).to(device), floats((tails.across.numpy() @ tails.to_bins).T, device))
    return lambda x: blur(torch.bmm(mix.expand(len(x), -1, -1), spread(x).view(len(x), planes, -1)))


def spect_projection(model: SPECTProjector, support: Array, bins: Array, device: torch.device) -> Map:
    view, row, place = np.unravel_index(bins, model.data_shape)
    wanted = indices((place * model.data_shape[0] + view) * model.data_shape[1] + row, device)
    core = _core(model, support, device)
    if model.response is None:
        return lambda x: core(x).flatten(1).index_select(1, wanted)
    tails = _tails(Tails(model.response, model.geometry, model.grid, model.mu, support), device)
    return lambda x: (core(x) + tails(x)).flatten(1).index_select(1, wanted)


def _within(sizes: Array) -> Array:
    """Each item's number in its group, for groups of these sizes."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def spectub_projection(model: UBProjector, support: Array, bins: Array, device: torch.device) -> Map:
    """There is a plane for each number of rows that a stencil steps along z."""
    plan, parts, line, owner = model.restrict(support), [], 0, 0
    height, lines = plan.height, plan.bins.size // plan.rows
    for view, own in plan.tables:
        owners, last = np.repeat(np.arange(view.reaches.size), view.reaches), _within(view.reaches)
        owners, last = np.repeat(owners, view.sizes), np.repeat(last, view.sizes)
        # A bin takes the column as blurred by every step up to its own last one.
        entry, steps = np.repeat(np.arange(last.size), last + 1), _within(last + 1)
        owners, places, count = owners[entry], view.places[entry] // height - 1, own.size // plan.rows
        scales = view.row_weights[(np.cumsum(view.reaches) - view.reaches)[owners] + steps]
        weights = scales * view.weights[entry] * ((places >= 0) & (places < count))
        parts.append(Entries(steps * lines + line + places, view.columns[owners] // height, weights, owner + owners))
        line, owner = line + count, owner + view.columns.size
    codes = np.concatenate([view.codes for view, _ in plan.tables])
    planes = max(int(view.reaches.max()) for view, _ in plan.tables)
    matrix = Columns(parts, (planes * lines, plan.size // height), codes if codes.size else None, device)
    apart = np.abs(np.arange(height)[:, None] - np.arange(plan.rows))
    spread, along = _spread(matrix, plan.slots, height, device), floats(apart == np.c_[:planes][..., None], device)
    places = np.full(math.prod(model.data_shape), -1)
    places[plan.bins] = np.arange(plan.bins.size)
    wanted, reached = indices(places[bins].clip(0), device), floats(places[bins] >= 0, device)

    def projected(x: Tensor) -> Tensor:
        rows = (spread(x).view(len(x), planes, lines, height) @ along).sum(dim=1)
        return rows.flatten(1).index_select(1, wanted) * reached

    return projected
