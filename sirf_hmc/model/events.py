"""The Poisson term of a list of PET events."""

from __future__ import annotations

import copy
import math
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from sirf_hmc.arrays import blocks_of, dot
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.blocks import Gradients, Parameters
from sirf_hmc.model.effects import Effect, Resolution
from sirf_hmc.model.terms import Measured, ProjectedTerm
from sirf_hmc.operators.pet.events import EventProjector
from sirf_hmc.operators.pet.sheets import ListPlan

BOXES = 1 / 6  # voxels²; the blur that the voxels' own size adds, and a scanner does not


def _narrowed(taps: Array) -> Array:
    """With `BOXES` less variance, or with none. A power of a Gaussian is a narrower one."""
    squares = (np.arange(taps.size) - taps.size // 2) ** 2

    def raised(power: float) -> Array:
        own = (taps.astype(float) / taps.max()) ** power
        return own / own.sum()

    wanted, highest = raised(1) @ squares - BOXES, 1e3
    power = (
        brentq(lambda p: raised(p) @ squares - wanted, 1, highest) if raised(highest) @ squares < wanted else highest
    )
    return raised(power) * taps.sum()


def _widened(operator: EventProjector, effect: Resolution, ratios: Array) -> list[Array]:
    """The image's filters, as `Resolution` leaves them for `ratios` of 1 or more. Events have no neighbours to blur."""
    amounts = (ratios[[0, 1, 1]] ** 2 - 1) * effect.sigma**2 / np.square(operator.grid.spacing) / 2
    pairs = zip(operator.projector.filters, amounts, strict=True)
    return [np.convolve(_narrowed(taps), [own, 1 - 2 * own, own]).astype(np.float32) for taps, own in pairs]


def as_affected(operator: EventProjector, effects: tuple[Effect, ...]) -> EventProjector:
    """With its filters at the stated resolution, which is the one effect that a list can have."""
    if not effects:
        return operator
    if len(effects) > 1 or not isinstance(effects[0], Resolution) or effects[0].mode != "cut":
        raise InputError("a list of events can have no sampled effect, such as resolution='fit'")
    return operator.with_filters(_widened(operator, effects[0], np.ones(2)))


class EventTerm(ProjectedTerm):
    """U = s·x - Σ y log m, less a constant. The sum is over the bins with counts that the support reaches."""

    projector: ListPlan

    def __init__(self, data: Measured, projector: ListPlan, lost: Array, name: str) -> None:
        plain = copy.copy(data)
        plain.effects = ()
        super().__init__(plain, projector, lost, name)
        assert projector.sensitivities is not None
        self._data, self.sensitivity = data, projector.sensitivities
        blocks = (effect.block() for effect in data.effects)
        self.cut_blocks = tuple(replace(block, name=f"{name}: {block.name}") if name else block for block in blocks)
        self.held = {block.name: data.operator.tensor(block.starts) for block in self.cut_blocks}

    @classmethod
    def of(cls, data: Measured, support: Array, threads: int | None, name: str = "") -> EventTerm:
        assert isinstance(data.operator, EventProjector)
        projector = as_affected(data.operator, data.effects).restrict(support, threads)
        lost = data.background == 0
        lost[projector.bins] = False
        term = cls(data, projector, np.empty(0, int), name)
        term.unreachable_counts, term.unreachable_bins = (
            float(data.counts.sum(dtype=float, where=lost)),
            int(lost.sum()),
        )
        return term

    def expected(self, x: Tensor, parameters: Parameters | None = None) -> Tensor:
        projector, effects, operator = self.projector, self._data.effects, self._data.operator
        for block, effect in zip(self.cut_blocks, effects, strict=True):
            if parameters and block.name in parameters:
                assert isinstance(operator, EventProjector)
                assert isinstance(effect, Resolution)
                projector = projector.refiltered(_widened(operator, effect, parameters[block.name].numpy()))
        return projector.forward(x).add_(self.background)

    def gradients(self, x: Tensor, parameters: Parameters, with_energy: bool) -> Gradients:
        expected, gradient = self.projector.poisson_gradient(x, self.counts, self.background)
        if not with_energy:
            return Gradients(math.nan, gradient)
        logs = (expected[at].double().log_().mul_(self.counts[at]).sum() for at in blocks_of(len(expected)))
        return Gradients(dot(self.sensitivity.numpy(), x.numpy()) - math.fsum(logs), gradient)

    def curvatures(self, expected: Tensor) -> Tensor:
        """As observed. Over the bins that happen to hold counts, 1 / m would leave most of it out."""
        return torch.div(self.counts, expected.clamp(min=1e-3 * float(expected.mean())).square_())
