"""What stands between a projection and the expected counts, and is not known well enough to fix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.blocks import Block
from sirf_hmc.operators.base import Operator
from sirf_hmc.registry import class_of, own_kind

# (Px, r, the block's values) to the new (Px, r), in torch operations so that it can be differentiated.
Action = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
HEAD_SPREAD = 0.1  # the prior sd of a head's log sensitivity, against the first head's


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
        def penalty(ratios: Tensor) -> Tensor:
            return (ratios.log() + (ratios.log() / HEAD_SPREAD) ** 2 / 2).sum()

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
