"""What stands between a projection and the expected counts, and is not known well enough to fix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.blocks import Block, Normal, differentiated
from sirf_hmc.model.detector_blur import DetectorBlur
from sirf_hmc.operators.base import Operator
from sirf_hmc.registry import class_of, own_kind

# (Px, r, the block's values) to the new (Px, r), in torch operations so that it can be differentiated.
Action = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
HEAD_SPREAD = 0.1  # the prior sd of a head's log sensitivity, against the first head's
SCATTER_SPREAD, RESOLUTION_SPREAD = 0.2, 0.15  # those of the log of the scatter's scale, and of the PSF's width
PEAK_SPREAD = 0.2  # the same, for a further photopeak's sensitivity
DIRECTIONS = ("axial", "transaxial")


@dataclass(frozen=True)
class WithSlopes:
    """An action that brings its own derivatives. On a small scan, torch's would cost as much as the projections.

    `back` takes the action's arguments and the gradients by its two results, and gives those by its three arguments.
    """

    action: Action
    back: Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], tuple[Tensor, ...]]

    def __call__(self, primary: Tensor, background: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        return self.action(primary, background, values)

    @classmethod
    def of(cls, action: Action) -> WithSlopes:
        def back(*given: Tensor) -> tuple[Tensor, ...]:
            def paired(*arguments: Tensor) -> Tensor:
                primary, background = action(*arguments)
                return (primary * given[3] + background * given[4]).sum()

            return differentiated(paired, *given[:3])[1]

        return action if isinstance(action, cls) else cls(action, back)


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
        return Block(self.kind, self.level, self.error, unit="counts a bin", role="stray")

    def on(self, bins: Array, operator: Operator) -> Action:
        return WithSlopes(
            lambda primary, background, level: (primary, background + level),
            lambda p, r, level, by_p, by_r: (by_p, by_r, by_r.sum()[None]),
        )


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
        return Block(self.kind, self.ratios, self.error, penalty=penalty, labels=labels, role="heads")

    def members(self, bins: Array, operator: Operator) -> Array:
        """(head, bin): whether it is that head's."""
        count = len(self.ratios) + 1
        if len(self.heads) != operator.data_shape[operator.view_axis] or set(self.heads) != set(range(count)):
            raise InputError(f"the head sensitivities need one of {count} heads for each view")
        heads = np.take(self.heads, np.unravel_index(bins, operator.data_shape)[operator.view_axis])
        return heads == np.arange(count)[:, None]

    def on(self, bins: Array, operator: Operator) -> Action:
        members = operator.tensor(self.members(bins, operator))
        count = len(members)

        def gains(ratios: Tensor) -> Tensor:
            return torch.cat([ratios.new_ones(1), ratios]) * (count / (1 + ratios.sum()))

        def back(p: Tensor, r: Tensor, ratios: Tensor, by_p: Tensor, by_r: Tensor) -> tuple[Tensor, ...]:
            own, by_gains = gains(ratios), (members * (p * by_p)).sum(dim=1)
            return by_p * (own @ members), by_r, own[0] * (by_gains[1:] - own @ by_gains / count)

        return WithSlopes(lambda primary, background, ratios: (primary * (gains(ratios) @ members), background), back)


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
        penalty = _log_normal(PEAK_SPREAD)
        return Block(self.kind, self.factor, self.error, penalty=penalty, unit="× the stated one", role="photopeak")

    def on(self, bins: Array, operator: Operator) -> Action:
        return WithSlopes(
            lambda primary, background, factor: (primary * factor, background),
            lambda p, r, factor, by_p, by_r: (by_p * factor, by_r, (p * by_p).sum()[None]),
        )


@dataclass(frozen=True)
class ScatterScale(Effect):
    """A factor on the background, since energy windows give the scatter's shape better than its amount.

    Args:
        error: A guess at the posterior sd of its logarithm.
    """

    kind = "scatter scale"
    error: float

    def block(self) -> Block:
        penalty = _log_normal(SCATTER_SPREAD)
        return Block(self.kind, 1.0, self.error, penalty=penalty, unit="× the estimate", role="scatter")

    def on(self, bins: Array, operator: Operator) -> Action:
        return WithSlopes(
            lambda primary, background, factor: (primary, background * factor),
            lambda p, r, factor, by_p, by_r: (by_p, by_r * factor, (r * by_r).sum()[None]),
        )


@dataclass(frozen=True)
class Resolution(Effect):
    """The PSF's width over the stated one, at the axis of rotation, along rows and along bins.

    The projection is blurred or sharpened by its own second differences. The blur that the voxels' own size adds,
    and a scanner does not, is taken off.

    Args:
        sigma: The stated PSF's σ at the axis, in mm.
        error: A guess at each ratio's posterior sd.
        mode: "sampled" or "cut".
    """

    kind = "resolution"
    sigma: float
    error: float
    mode: str = field(default="sampled", repr=False)  # a stored calibration holds a digest of the repr

    def block(self) -> Block:
        penalty, unit = _log_normal(RESOLUTION_SPREAD), "× the stated width"
        return Block(self.kind, (1.0, 1.0), self.error, "positive", penalty, DIRECTIONS, unit, "resolution", self.mode)

    def on(self, bins: Array, operator: Operator) -> Action:
        layout, shape = operator.detector_layout(), operator.data_shape
        if layout is None:
            raise InputError("the resolution can be sampled only for a model whose geometry is known")
        blur = DetectorBlur(layout, shape, bins)
        pixels, boxes = np.asarray(layout.pixels), np.asarray(layout.boxes)

        def amounts(ratios: Tensor) -> Array:
            with np.errstate(all="ignore"):
                return ((ratios.numpy() ** 2 - 1) * self.sigma**2 - boxes) / (2 * pixels**2)

        def action(primary: Tensor, background: Tensor, ratios: Tensor) -> tuple[Tensor, Tensor]:
            return torch.from_numpy(blur.forward(primary.numpy(), amounts(ratios))), background

        def back(p: Tensor, r: Tensor, ratios: Tensor, by_p: Tensor, by_r: Tensor) -> tuple[Tensor, ...]:
            by_primary, by_amounts = blur.back(p.numpy(), amounts(ratios), by_p.contiguous().numpy())
            return (
                torch.from_numpy(by_primary),
                by_r,
                ratios * torch.from_numpy(by_amounts * (self.sigma / pixels) ** 2),
            )

        return WithSlopes(action, back)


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
