"""The data term of the potential, on a support. Here, and only here, a draw becomes expected counts."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.arrays import to_numpy
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.blocks import Block, Gradients, Parameters
from sirf_hmc.model.effects import Effect, WithSlopes
from sirf_hmc.model.likelihood import ChiSquare, Correlated, Likelihood, Poisson
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.restriction import Restriction, Selection

# A bin is out of reach when a uniform image sends it less than this many rounding errors of the fullest bin.
REACH = 0.01
FLOOR = 1e-25  # counts; it keeps 0/0 out of empty bins


class Measured(Protocol):
    """What a term needs of a data set."""

    operator: Operator
    counts: Array
    background: Array
    measured: Array | None
    likelihood: str
    precision: Callable[[Tensor], Tensor] | None
    effects: tuple[Effect, ...]

    @property
    def weights(self) -> Array: ...

    @property
    def measured_counts(self) -> Array: ...


class DataTerm(ABC):
    """Minus the log likelihood, as a function of the support's voxels (packed in C order) and of its `blocks`."""

    sensitivity: Tensor  # s = Pᵀ1
    unmeasured: Tensor | float = 0.0  # what the bins that are left out would have added to s
    blocks: tuple[Block, ...] = ()
    unreachable_counts: float = 0.0
    unreachable_bins: int = 0
    views: int = 1  # the most subsets that it can be split into
    cost: float = 1.0  # of its projections, over that of a chain's other work for a gradient

    @abstractmethod
    def gradients(self, x: Tensor, parameters: Parameters, with_energy: bool) -> Gradients:
        """Without `with_energy`, the energy may be NaN."""

    @abstractmethod
    def em_numerator(self, x: Tensor) -> Tensor:
        """Pᵀ(y / (Px + r)), whatever the likelihood."""

    def subsets(self, count: int) -> Sequence[DataTerm]:
        """Terms that sum to this one, and that each cost 1/`count` of it."""
        return [self]

    def starts(self) -> Parameters:
        return {block.name: torch.as_tensor(block.starts, device=self.sensitivity.device) for block in self.blocks}

    def gradient(self, x: Tensor) -> Tensor:
        """With the blocks at their starts."""
        return self.gradients(x, self.starts(), False).image

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        """The energy and its gradient, with the blocks at their starts."""
        energy, gradient, _ = self.gradients(x, self.starts(), True)
        return energy, gradient


class ProjectedTerm(DataTerm):
    """The term of one data set. `counts`, `weights`, `background` and `expected` follow `projector.bins`."""

    def __init__(self, data: Measured, projector: Restriction, lost: Array, name: str) -> None:
        """`lost` lists the bins whose counts no image can explain."""
        self._data, self._lost, self._name = data, lost, name
        self.projector = projector
        operator, bins = data.operator, projector.bins
        counts, background = data.counts.ravel(), data.background.ravel()
        self.counts = operator.tensor(counts[bins])
        if lost.size:
            self.counts[torch.from_numpy(np.isin(bins, lost, kind="table"))] = 0
        self.background = operator.tensor(background[bins]).clamp_(min=FLOOR)
        self.likelihood: Likelihood = Poisson(self.counts)
        if data.precision is not None:
            whole = operator.tensor(counts), data.precision, operator.tensor(background)
            self.likelihood = Correlated(*whole, torch.as_tensor(bins, device=operator.device))
        elif data.likelihood == "chi2":
            self.likelihood = ChiSquare(operator.tensor(counts[bins]), self.weights.mul)
        self._actions = [WithSlopes.of(effect.on(bins, operator)) for effect in data.effects]
        blocks = (effect.block() for effect in data.effects)
        self.all_blocks = [replace(block, name=f"{name}: {block.name}") if name else block for block in blocks]
        self.blocks = tuple(block for block in self.all_blocks if block.mode == "sampled")
        self.cut_blocks = tuple(block for block in self.all_blocks if block.mode != "sampled")
        self.held = {block.name: operator.tensor(block.starts) for block in self.cut_blocks}
        self.views = projector.views if data.precision is None else 1
        self.cost = projector.views * projector.view_cost

    @cached_property
    def weights(self) -> Tensor:
        return self._data.operator.tensor(self._data.weights.ravel()[self.projector.bins])

    @classmethod
    def of(cls, data: Measured, support: Array, threads: int | None, name: str = "") -> ProjectedTerm:
        operator = data.operator
        projector = whole = operator.restrict(support, threads)
        measured = np.ones(data.counts.size, bool) if data.measured is None else data.measured.ravel()
        if data.effects or data.measured is not None:
            # Bins that only the background reaches are a constant, unless an effect changes it.
            beyond = measured & bool(data.effects)
            beyond[projector.bins] = False
            projector = Selection(projector, measured, np.flatnonzero(beyond), operator.device)
        primary = projector.forward(operator.tensor(np.ones(int(support.sum()))))
        if not primary.isfinite().all() or (primary.numel() and primary.min() < -1e-6 * primary.max()):
            raise InputError("the forward model gives negative or non-finite counts for a uniform image")
        background = data.background.ravel()
        for effect in data.effects:
            background = background.copy()
            before = operator.tensor(background[projector.bins]), operator.tensor(effect.block().starts)
            background[projector.bins] = to_numpy(effect.on(projector.bins, operator)(primary, *before)[1])
        # Counts that nothing can explain would make the Poisson energy infinite for every image.
        counts, reach = data.measured_counts.ravel(), to_numpy(primary)
        beyond_reach = np.ones(measured.size, bool)
        beyond_reach[projector.bins] = reach <= REACH * torch.finfo(operator.dtype).eps * reach.max(initial=0)
        lost = np.flatnonzero(beyond_reach & (background == 0) & (counts > 0))
        del primary, reach
        term = cls(data, projector, lost, name)
        if not term.counts.any():
            raise InputError("the forward model reaches none of the counts from inside the support")
        term.unreachable_counts, term.unreachable_bins = float(counts[lost].sum(dtype=float)), lost.size
        term.sensitivity = projector.adjoint(torch.ones_like(term.counts))
        if data.measured is not None:
            term.unmeasured = whole.adjoint(operator.tensor(~measured[whole.bins]))
        return term

    def subsets(self, count: int) -> list[ProjectedTerm]:
        return [type(self)(self._data, part, self._lost, self._name) for part in self.projector.subsets(count)]

    def _affected(self, x: Tensor, parameters: Parameters) -> tuple[Tensor, list[tuple[Tensor, Tensor, Tensor]]]:
        """The expected counts, and what each action was given."""
        primary, background, given = self.projector.forward(x), self.background, []
        values = self.held | dict(parameters)
        for action, block in zip(self._actions, self.all_blocks, strict=True):
            given.append((primary, background, values[block.name].to(primary.dtype)))
            primary, background = action(*given[-1])
        return primary + background, given

    def expected(self, x: Tensor, parameters: Parameters | None = None) -> Tensor:
        """The expected counts of a draw. The blocks are at their starts unless `parameters` are given."""
        parameters = self.starts() if parameters is None else parameters
        return self._affected(x, parameters)[0]

    def gradients(self, x: Tensor, parameters: Parameters, with_energy: bool) -> Gradients:
        by_block = {}
        if self.all_blocks:
            expected, given = self._affected(x, parameters)
            by_primary = by_background = self.likelihood.slope(expected)
            for action, block, own in reversed(list(zip(self._actions, self.all_blocks, given, strict=True))):
                by_primary, by_background, slope = action.back(*own, by_primary, by_background)
                by_block[block.name] = slope.double()
            gradient = self.projector.adjoint(by_primary)
        else:
            expected, gradient = self.likelihood.gradient(self.projector, x, self.background)
        energy = self.likelihood.energy(expected) if with_energy else math.nan
        return Gradients(energy, gradient, by_block)

    def gradient(self, x: Tensor) -> Tensor:
        return (
            super().gradient(x) if self.all_blocks else self.likelihood.gradient(self.projector, x, self.background)[1]
        )

    def curvatures(self, expected: Tensor) -> Tensor:
        """The energy's, by each bin's expected counts, on average over the noise."""
        return (
            1 / expected.clamp(min=1e-3 * float(expected.mean()))
            if isinstance(self.likelihood, Poisson)
            else self.weights
        )

    def em_numerator(self, x: Tensor) -> Tensor:
        expected = self.projector.forward(x).add_(self.background)
        return self.projector.adjoint(torch.div(self.counts, expected, out=expected))


class SummedTerm(DataTerm):
    """The term of several data sets."""

    def __init__(self, terms: Sequence[DataTerm]) -> None:
        self.terms = terms
        self.blocks = tuple(block for term in terms for block in term.blocks)
        self.unreachable_counts = sum(term.unreachable_counts for term in terms)
        self.unreachable_bins = sum(term.unreachable_bins for term in terms)
        self.unmeasured = sum(term.unmeasured for term in terms)
        self.views = min(term.views for term in terms)
        self.cost = sum(term.cost for term in terms)

    @cached_property
    def sensitivity(self) -> Tensor:  # type: ignore[override]
        return torch.stack([term.sensitivity for term in self.terms]).sum(dim=0)

    def subsets(self, count: int) -> list[SummedTerm]:
        return [SummedTerm(parts) for parts in zip(*(term.subsets(count) for term in self.terms), strict=True)]

    def gradients(self, x: Tensor, parameters: Parameters, with_energy: bool) -> Gradients:
        parts = [term.gradients(x, parameters, with_energy) for term in self.terms]
        by_block = {name: slope for part in parts for name, slope in part.parameters.items()}
        return Gradients(sum(part.energy for part in parts), torch.stack([p.image for p in parts]).sum(dim=0), by_block)

    def em_numerator(self, x: Tensor) -> Tensor:
        return torch.stack([term.em_numerator(x) for term in self.terms]).sum(dim=0)


def projected_terms(names: Iterable[str], term: DataTerm) -> dict[str, ProjectedTerm]:
    """Each data set's own, by its name. An objective function has none."""
    parts = term.terms if isinstance(term, SummedTerm) else [term]
    return {name: part for name, part in zip(names, parts, strict=False) if isinstance(part, ProjectedTerm)}
