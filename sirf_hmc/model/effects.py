"""What stands between a projection and the expected counts, and is not known well enough to fix."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.compiling import compiled
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.blocks import Block, Normal
from sirf_hmc.operators.base import Operator
from sirf_hmc.registry import class_of, own_kind

# (Px, r, the block's values) to the new (Px, r), in torch operations so that it can be differentiated.
Action = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
HEAD_SPREAD = 0.1  # the prior sd of a head's log sensitivity, against the first head's
SCATTER_SPREAD, RESOLUTION_SPREAD = 0.2, 0.15  # those of the log of the scatter's scale, and of the PSF's width
PEAK_SPREAD = 0.2  # the same, for a further photopeak's sensitivity
DIRECTIONS = ("axial", "transaxial")
LEAST_KEPT = 0.1


@dataclass(frozen=True)
class Effect(ABC):
    """A sampled change to a data set's expected counts.

    A subclass is a frozen dataclass of JSON values with a `kind` of its own, by which runs store it.
    """

    kind: ClassVar[str]

    @abstractmethod
    def block(self) -> Block:
        """Its parameters."""

    @abstractmethod
    def on(self, bins: Array, operator: Operator) -> Action:
        """Its action on vectors that hold these `bins`, which are flat indices into the operator's data."""


@dataclass(frozen=True)
class StrayCounts(Effect):
    """The same number of counts in every bin, whatever the image: room background, or penetration from afar.

    Args:
        level: A first guess, in counts a bin.
        error: A guess at its sd.
    """

    kind = "stray counts"
    level: float
    error: float

    def block(self) -> Block:
        return Block(self.kind, self.level, self.error, unit="counts a bin")

    def on(self, bins: Array, operator: Operator) -> Action:
        return lambda primary, background, level: (primary, background + level)


@dataclass(frozen=True)
class HeadSensitivities(Effect):
    """A factor on each head's projections. Their mean is 1, so the image is in the units of an average head.

    The background is left alone: an estimate from energy windows was measured by the same head.

    Args:
        heads: The head of each view, from 0.
        ratios: A first guess at each further head's sensitivity over the first's.
        error: A guess at their sd.
    """

    kind = "head sensitivity"
    heads: tuple[int, ...]
    ratios: tuple[float, ...]
    error: float

    def block(self) -> Block:
        penalty = _log_normal(HEAD_SPREAD)
        labels = [f"head {number + 2} over head 1" for number in range(len(self.ratios))]
        return Block(self.kind, self.ratios, self.error, penalty=penalty, labels=labels)

    def on(self, bins: Array, operator: Operator) -> Action:
        count = len(self.ratios) + 1
        if len(self.heads) != operator.data_shape[operator.view_axis] or set(self.heads) != set(range(count)):
            raise InputError(f"the head sensitivities need one of {count} heads for each view")
        heads = np.take(self.heads, np.unravel_index(bins, operator.data_shape)[operator.view_axis])
        members = operator.tensor(heads == np.arange(count)[:, None])

        def action(primary: Tensor, background: Tensor, ratios: Tensor) -> tuple[Tensor, Tensor]:
            gains = torch.cat([ratios.new_ones(1), ratios])
            return primary * ((gains / gains.mean()) @ members), background

        return action


@dataclass(frozen=True)
class PeakSensitivity(Effect):
    """A factor on a further photopeak's projections. No two peaks' calibrations agree as closely as their counts can.

    Args:
        factor: A first guess.
        error: A guess at its sd.
    """

    kind = "peak sensitivity"
    factor: float
    error: float

    def block(self) -> Block:
        return Block(self.kind, self.factor, self.error, penalty=_log_normal(PEAK_SPREAD), unit="× the stated one")

    def on(self, bins: Array, operator: Operator) -> Action:
        return lambda primary, background, factor: (primary * factor, background)


@dataclass(frozen=True)
class ScatterScale(Effect):
    """A factor on the background, since energy windows give the scatter's shape better than its amount.

    Args:
        error: A guess at the posterior sd of its logarithm.
    """

    kind = "scatter scale"
    error: float

    def block(self) -> Block:
        return Block(self.kind, 1.0, self.error, penalty=_log_normal(SCATTER_SPREAD), unit="× the estimate")

    def on(self, bins: Array, operator: Operator) -> Action:
        return lambda primary, background, factor: (primary, background * factor)


@dataclass(frozen=True)
class Resolution(Effect):
    """The PSF's width over the stated one, at the axis of rotation, along rows and along bins.

    The projection is blurred or sharpened by its own second differences. The blur that the voxels' own size adds,
    and a scanner does not, is taken off.

    Args:
        sigma: The stated PSF's σ at the axis, in mm.
        error: A guess at each ratio's posterior sd.
    """

    kind = "resolution"
    sigma: float
    error: float

    def block(self) -> Block:
        penalty = _log_normal(RESOLUTION_SPREAD)
        return Block(self.kind, (1.0, 1.0), self.error, penalty=penalty, labels=DIRECTIONS, unit="× the stated width")

    def on(self, bins: Array, operator: Operator) -> Action:
        layout, shape = operator.detector_layout(), operator.data_shape
        if layout is None:
            raise InputError("the resolution can be sampled only for a model whose geometry is known")
        pixels, boxes = operator.tensor(layout.pixels), operator.tensor(layout.boxes)
        factors = None if layout.factors is None else operator.tensor(layout.factors.ravel()[bins])
        index, own = np.full(math.prod(shape), -1, np.int32), np.arange(bins.size, dtype=np.int32)
        index[bins] = own if factors is None else np.where(factors.numpy() > 0, own, -1)
        tables = []
        for axis, starts in zip(layout.axes, (layout.starts, ()), strict=True):
            stride, opens = math.prod(shape[axis + 1 :]), np.isin(np.arange(shape[axis] + 1), (0, *starts, shape[axis]))
            place = bins // stride % shape[axis]
            ends = (stride, opens[place + 1]), (-stride, opens[place])
            sides = np.array([np.where(end, -1, index.take(bins + step, mode="clip")) for step, end in ends])
            tables.append(np.where((sides < 0) | (index[bins] < 0), own, sides).astype(np.uint32))
        inverse = None if factors is None else torch.where(factors > 0, 1 / factors, 0)

        def action(primary: Tensor, background: Tensor, ratios: Tensor) -> tuple[Tensor, Tensor]:
            amounts = ((ratios**2 - 1) * self.sigma**2 - boxes) / (2 * pixels**2)
            if inverse is None:
                return _Blur.apply(primary, amounts, *tables), background
            return _Blur.apply(primary * inverse, amounts, *tables) * factors, background

        return action


class _Blur(torch.autograd.Function):
    """p + Σ θ ∂²p, held above `LEAST_KEPT` · p: sharpening would take the far tails below zero."""

    @staticmethod
    def forward(ctx: Any, primary: Tensor, amounts: Tensor, rows: Array, bins: Array) -> Tensor:
        ctx.inputs = primary.detach().numpy(), amounts.detach().numpy(), rows, bins
        return torch.from_numpy(_blurred(*ctx.inputs))

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, Tensor, None, None]:
        by_primary, by_amounts = _blurred_back(*ctx.inputs, slope.contiguous().numpy())
        return torch.from_numpy(by_primary), torch.from_numpy(by_amounts), None, None


@compiled(fastmath=True, inline="always")
def _curvature(p: Array, sides: Array, i: int) -> float:
    """0 in a bin that lacks a neighbour: the projection does not level off at the detector's edge."""
    return 0.0 if sides[0, i] == i or sides[1, i] == i else p[sides[0, i]] + p[sides[1, i]] - p[i] - p[i]


@compiled(fastmath=True)
def _blurred(p: Array, amounts: Array, rows: Array, bins: Array) -> Array:
    out = np.empty_like(p)
    for i in range(p.size):
        out[i] = max(
            p[i] + amounts[0] * _curvature(p, rows, i) + amounts[1] * _curvature(p, bins, i), LEAST_KEPT * p[i]
        )
    return out


@compiled(fastmath=True)
def _blurred_back(p: Array, amounts: Array, rows: Array, bins: Array, slope: Array) -> tuple[Array, Array]:
    out, down, over, first, second = np.empty_like(p), np.zeros_like(p), np.zeros_like(p), 0.0, 0.0
    for i in range(p.size):
        along, across = _curvature(p, rows, i), _curvature(p, bins, i)
        if p[i] + amounts[0] * along + amounts[1] * across < LEAST_KEPT * p[i]:
            out[i] = LEAST_KEPT * slope[i]
            continue
        out[i] = slope[i]
        down[i] = 0 if rows[0, i] == i or rows[1, i] == i else amounts[0] * slope[i]
        over[i] = 0 if bins[0, i] == i or bins[1, i] == i else amounts[1] * slope[i]
        first += slope[i] * along
        second += slope[i] * across
    for i in range(p.size):
        out[i] += down[rows[0, i]] + down[rows[1, i]] - down[i] - down[i]
        out[i] += over[bins[0, i]] + over[bins[1, i]] - over[i] - over[i]
    return out, np.array([first, second]).astype(p.dtype)


def _log_normal(spread: float) -> Normal:
    return Normal(0.0, spread**-2, logs=True)


def store_effect(effect: Effect) -> dict[str, Any]:
    if not own_kind(type(effect)):
        raise InputError(f"the effect {type(effect).__name__} needs a kind of its own, by which the run can store it")
    return {"kind": effect.kind, **asdict(effect)}


def restore_effect(record: Mapping[str, Any]) -> Effect:
    cls = class_of(Effect, str(record.get("kind")))  # type: ignore[type-abstract]
    if cls is None:
        raise InputError(f'the run\'s effect "{record.get("kind")}" is not defined here: import its class')
    try:
        effect = cls(**{key: tuple(v) if isinstance(v, list) else v for key, v in record.items() if key != "kind"})
        effect.block()
    except (TypeError, ValueError):
        raise InputError(f'the run\'s effect "{cls.kind}" is damaged') from None
    return effect
