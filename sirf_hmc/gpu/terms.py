"""A data set's term on a device: its projector, its effects and its likelihood, for a batch of draws."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.gpu.linear import Map, floats, indices
from sirf_hmc.gpu.pet import PETProjection
from sirf_hmc.gpu.spect import spect_projection, spectub_projection
from sirf_hmc.model.blocks import Parameters
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.model.detector_blur import LEAST_KEPT, DetectorBlur
from sirf_hmc.model.effects import (
    Action,
    Effect,
    HeadSensitivities,
    PeakSensitivity,
    Resolution,
    ScatterScale,
    StrayCounts,
)
from sirf_hmc.model.events import as_affected
from sirf_hmc.model.likelihood import ChiSquare, Likelihood, Poisson
from sirf_hmc.model.terms import ProjectedTerm
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.pet.events import EventProjector
from sirf_hmc.operators.pet.projector import PETProjector
from sirf_hmc.operators.placed import Placed
from sirf_hmc.operators.spect.projector import SPECTProjector
from sirf_hmc.operators.ub.projector import UBProjector


def _placed(model: Placed, support: Array, bins: Array, device: torch.device) -> Map:
    seen, sources, weights = model.seen_of(support)
    places = list(np.unravel_index(bins, model.data_shape))
    gains = floats(model.gains[places[model.view_axis]], device)
    if model.margins[0]:
        places[1] = places[1] + model.margins[0]
    inner = projection(model.inner, seen, np.ravel_multi_index(tuple(places), model.inner.data_shape), device)
    voxels, shares = indices(sources.ravel(), device), floats(weights, device)
    return lambda x: inner((x.index_select(1, voxels).view(-1, *shares.shape) * shares).sum(dim=1)) * gains


def _events(model: EventProjector, support: Array, bins: Array, device: torch.device) -> Map:
    return PETProjection(model.projector, support, model.bins[bins], device)


PROJECTIONS: dict[type, Callable[..., Map]] = {
    SPECTProjector: spect_projection,
    UBProjector: spectub_projection,
    PETProjector: PETProjection,
    EventProjector: _events,
    Placed: _placed,
}


def projection(operator: Operator, support: Array, bins: Array, device: torch.device) -> Map:
    """P from a batch of the support's voxels to these flat `bins`."""
    if type(operator) not in PROJECTIONS:
        raise InputError("only the built-in projectors have GPU kernels")
    return PROJECTIONS[type(operator)](operator, support, bins, device)


def _heads(effect: HeadSensitivities, bins: Array, operator: Operator, device: torch.device) -> Action:
    members = floats(effect.members(bins, operator), device)

    def action(primary: Tensor, background: Tensor, ratios: Tensor) -> tuple[Tensor, Tensor]:
        gains = torch.cat([ratios.new_ones(len(ratios), 1), ratios], dim=1)
        return primary * (gains / gains.mean(dim=1, keepdim=True) @ members), background

    return action


def _resolution(effect: Resolution, bins: Array, operator: Operator, device: torch.device) -> Action:
    layout = operator.detector_layout()
    assert layout is not None
    blur = DetectorBlur(layout, operator.data_shape, bins)
    sides, boxes, pixels = indices(blur.sides.T, device), floats(layout.boxes, device), floats(layout.pixels, device)
    factors, inverse = (floats(own, device) for own in blur.factors or (1, 1))

    def action(primary: Tensor, background: Tensor, ratios: Tensor) -> tuple[Tensor, Tensor]:
        amounts, p = ((ratios**2 - 1) * effect.sigma**2 - boxes) / (2 * pixels**2), primary * inverse
        pairs = p.index_select(1, sides.view(-1)).view(len(p), 2, 2, -1).sum(dim=2)
        blurred = p + (amounts[..., None] * (pairs - 2 * p[:, None])).sum(dim=1)
        return torch.maximum(blurred, float(LEAST_KEPT) * p) * factors, background

    return action


def _action(effect: Effect, bins: Array, operator: Operator, device: torch.device) -> Action:
    if type(effect) in (StrayCounts, PeakSensitivity, ScatterScale):  # these hold no tables, and broadcast
        return effect.on(bins, operator)
    if type(effect) is HeadSensitivities:
        return _heads(effect, bins, operator, device)
    if type(effect) is Resolution:
        return _resolution(effect, bins, operator, device)
    raise InputError(f'the effect "{effect.kind}" is written for the CPU')


class DeviceTerm:
    """The same as the `term` of this `data`. Its energy may differ by a constant."""

    def __init__(self, data: DataSet, term: ProjectedTerm, support: Array, device: torch.device) -> None:
        if data.precision is not None:
            raise InputError("a full precision is applied on the CPU")
        operator, bins, effects, self._sensitivity = data.operator, term.projector.bins, data.effects, None
        if isinstance(operator, EventProjector):
            operator, effects, self._sensitivity = as_affected(operator, effects), (), term.sensitivity.to(device)
        self.project = projection(operator, support, bins, device)
        self._counts, self._background = term.counts.to(device), term.background.to(device)
        self._likelihood: Likelihood = Poisson(self._counts)
        if isinstance(term.likelihood, ChiSquare):
            self._likelihood = ChiSquare(term.likelihood.counts.to(device), term.weights.to(device).mul)
        self._held = {name: values.to(device)[None] for name, values in term.held.items()}
        pairs = zip(term.all_blocks, effects, strict=True)
        self._actions = {block.name: _action(effect, bins, operator, device) for block, effect in pairs}

    def __call__(self, x: Tensor, parameters: Parameters, wanted: list[int]) -> tuple[Tensor, list[float]]:
        """For each draw, a stand-in that has the energy's gradient; and the energies of the `wanted` ones."""
        primary, background, values = self.project(x), self._background, self._held | dict(parameters)
        for name, action in self._actions.items():
            primary, background = action(primary, background, values[name].float())
        expected = primary + background
        fixed = expected.detach()
        if self._sensitivity is None:
            energies = [self._likelihood.energy(fixed[n]) for n in wanted]
            return (expected * self._likelihood.slope(fixed)).sum(dim=1), energies
        totals = (x * self._sensitivity).sum(dim=1, dtype=torch.float64)
        energies = [float(totals[n].detach() - (fixed[n].double().log() * self._counts).sum()) for n in wanted]
        return totals - (expected * (self._counts / fixed)).sum(dim=1), energies
