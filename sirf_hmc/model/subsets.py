"""The potential's gradient, estimated from one subset of the views at a time."""

from __future__ import annotations

import math
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from sirf_hmc.geometry import Array
from sirf_hmc.model.blocks import Gradients, Parameters
from sirf_hmc.model.terms import DataTerm


class Whole(Protocol):
    """The posterior whose data term is split."""

    def parts(self, vector: Tensor) -> tuple[Tensor, Parameters]: ...

    def total(self, data: Callable[..., Gradients], vector: Tensor, with_energy: bool) -> tuple[float, Tensor]: ...


def _weighted(parts: Sequence[Gradients], weights: Sequence[float], energy: float = math.nan) -> Gradients:
    image = parts[0].image * weights[0]
    for part, weight in zip(parts[1:], weights[1:], strict=True):
        image.add_(part.image, alpha=weight)
    pairs = list(zip(parts, weights, strict=True))
    others = {
        name: torch.stack([w * part.parameters[name] for part, w in pairs]).sum(dim=0) for name in parts[0].parameters
    }
    return Gradients(energy, image, others)


class SubsetGradients:
    """Subset m gives M [∇Uₘ(x) - ∇Uₘ(x₀)] + ∇U(x₀) for the data, with the prior's whole gradient."""

    def __init__(self, posterior: Whole, terms: Sequence[DataTerm], reference: Tensor) -> None:
        # The posterior keeps this, and a cycle would keep both in memory after the run.
        self._posterior: Whole = weakref.proxy(posterior)
        self._terms, self.reference = terms, reference
        anchors = [term.gradients(*posterior.parts(reference), False) for term in terms]
        whole = _weighted(anchors, [1] * len(terms))
        self._offsets = [_weighted([whole, anchor], [1, -len(terms)]) for anchor in anchors]
        # A trajectory begins at the last one's end, or at its start if that was rejected.
        self._ends: deque[tuple[Tensor, list[Gradients]]] = deque(maxlen=2)

    def __len__(self) -> int:
        return len(self._terms)

    def gradient(self, number: int, x: Tensor) -> Tensor:
        def estimate(image: Tensor, parameters: Parameters, with_energy: bool) -> Gradients:
            own = self._terms[number].gradients(image, parameters, with_energy)
            offset = self._offsets[number]
            others = {name: offset.parameters[name] + len(self) * slope for name, slope in own.parameters.items()}
            return Gradients(own.energy, torch.add(offset.image, own.image, alpha=len(self), out=own.image), others)

        return self._posterior.total(estimate, x, False)[1]

    def _all(self, x: Tensor) -> list[Gradients]:
        found = next((parts for known, parts in list(self._ends) if torch.equal(known, x)), None)
        if found is None:
            found = [term.gradients(*self._posterior.parts(x), True) for term in self._terms]
        if not (self._ends and self._ends[-1][1] is found):
            self._ends.append((x, found))
        return found

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        parts = self._all(x)
        whole = _weighted(parts, [1] * len(self), sum(part.energy for part in parts))
        return self._posterior.total(lambda *_: whole, x, True)

    def blend(self, shares: Array, x: Tensor) -> Tensor:
        mixed = _weighted([*self._all(x), *self._offsets], [*(len(self) * shares).tolist(), *shares.tolist()])
        return self._posterior.total(lambda *_: mixed, x, False)[1]
