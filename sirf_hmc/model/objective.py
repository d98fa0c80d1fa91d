"""A SIRF objective function as a source of energies: enough to sample, with no counts or model in sight."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.model.anatomical import KernelPrior
from sirf_hmc.model.blocks import Block, Gradients, Parameters
from sirf_hmc.model.data_sets import DataSet, Observations
from sirf_hmc.model.lattice import Lattice
from sirf_hmc.model.priors import FlatPrior, JointPenalty, Penalty, Prior, PriorLike, as_prior
from sirf_hmc.model.terms import DataTerm
from sirf_hmc.operators.sirf import plain
from sirf_hmc.operators.sirf.data import grid_of
from sirf_hmc.operators.sirf.flight import check_flight
from sirf_hmc.operators.sirf.operator import COST, REPEAT_LIMIT
from sirf_hmc.operators.sirf.runtime import borrowed, explained, require, set_up, set_up_afresh, stir
from sirf_hmc.operators.sirf.spect import is_ours, mirror_notes

if TYPE_CHECKING:
    from sirf.STIR import AcquisitionModel, ImageData, ObjectiveFunction, ScanData

MISMATCH_LIMIT = 1e-4  # of the counts; float32 rounding gives under 1e-5
BRIGHT = 2.0**30  # a voxel value at which y/m vanishes
EMPTY = 1e-15  # outside the support; with ε = 0, STIR's relative difference of two zeros is NaN
NAME = "the objective function"


@dataclass(frozen=True, eq=False)
class ObjectivePrior(Prior):
    """The objective's `own` prior, and whatever is `added` to it. Its value holds the first, unless a `twin` does."""

    name = "objective"
    own: str
    added: Prior
    twin: Prior | None = None

    @classmethod
    def of(cls, own: str, given: PriorLike | None, default: str, twin: Prior | None = None) -> Prior:
        if isinstance(given, KernelPrior):  # a kernel goes over every prior
            held = isinstance(given.inner, ObjectivePrior)
            return given if held else replace(given, coefficients=cls(own, given.inner, twin))
        # On resuming, `default` is the text of the run's own ObjectivePrior.
        return cls(own, as_prior((default.partition(" + ")[2] or "flat") if given is None else given), twin)

    def __str__(self) -> str:
        return self.own if isinstance(self.added, FlatPrior) else f"{self.own} + {self.added}"

    def on(self, lattice: Lattice) -> Penalty | JointPenalty | None:
        added, own = self.added.on(lattice), None if self.twin is None else self.twin.on(lattice)
        if added is None or own is None:
            return added or own
        assert isinstance(own, Penalty)
        assert isinstance(added, Penalty)
        return Penalty(lambda x: own.energy(x) + added.energy(x), lambda x: own.gradient(x).add_(added.gradient(x)))

    def blocks(self) -> tuple[Block, ...]:
        return self.added.blocks()

    def adapted(self, image: Array, support: Array, grid: ImageGrid | None) -> Prior:
        return replace(self, added=self.added.adapted(image, support, grid))

    @property
    def storable(self) -> bool:
        return self.added.storable

    @property
    def counts_per_voxel(self) -> float:
        return self.added.counts_per_voxel


class ObjectiveSource(Observations):
    """U is minus the value of a Poisson `objective`, over all its subsets and with its prior.

    It is set up on `image_template`. Pass it to `sample` or `resume` in place of an operator.
    The objective's `data` and `model`, if known, only decide what to warn about.
    """

    grid: ImageGrid
    # STIR 6.3 gives a list-mode value with the wrong sign, and without the expected total. The check finds which.
    inverted = False
    keeps_prior = True

    def __init__(
        self,
        objective: ObjectiveFunction,
        image_template: ImageData,
        data: ScanData | None = None,
        model: AcquisitionModel | None = None,
        *,
        checked: bool = True,
    ) -> None:
        objective = require(objective, "PoissonLogLikelihoodWithLinearModelForMean", "the objective function")
        image_template, data = require(image_template, "ImageData", "the image"), plain.adopted(data)
        self.grid = grid_of(image_template)
        self.image_shape, self.objective = self.grid.shape, objective
        self.template = image_template.get_uniform_copy(0)
        pet = _is_pet(objective, image_template, data)
        if pet:
            self.template.set_modality("PT")  # or STIR warns that it is unknown
        self.threads = set_up(objective.set_up, self.template, NAME)
        first_sensitivity = partial(objective.get_subset_sensitivity, 0)
        if not first_sensitivity().as_array().any():
            self.threads = set_up_afresh(objective.set_up, self.template, NAME, first_sensitivity)
        own, template = parts_of(objective)
        is_set_up = template is not None and not isinstance(own, plain.Model)
        data = data if template is None else template
        if own is not None and not is_set_up and data is not None and pet and data.dimensions()[0] > 1:
            set_up(partial(own.set_up, data), self.template, NAME)
        check_flight(own, self.template, data if pet else None)
        self._inspect(checked)
        self._revealed: dict[str, DataSet] = {}
        self.notes = () if pet or is_ours(model) else mirror_notes(self.template)

    def renewed(self, checked: bool = True) -> ObjectiveSource:
        """For an objective that may have been changed in place, such as by a new penalisation factor."""
        twin = copy.copy(self)
        twin._inspect(checked)
        return twin

    def without_prior(self) -> ObjectiveSource:
        twin = copy.copy(self)
        twin.keeps_prior = False
        return twin

    def _inspect(self, checked: bool) -> None:
        self.own_prior = describe_prior(self.objective)
        if checked:
            with explained(f"evaluate {NAME}"):
                try:
                    self._check()
                except InputError:
                    if not is_list_mode(self.objective):
                        raise
                    self.inverted = not self.inverted
                    self._check()

    def term(self, support: Array, threads: int | None = None) -> ObjectiveTerm:
        return ObjectiveTerm(self, support, min(self.threads, threads or self.threads))

    def choose_prior(self, given: PriorLike | None, default: str) -> Prior:
        if self.own_prior is None or not self.keeps_prior:
            return super().choose_prior(given, default)
        return ObjectivePrior.of(self.own_prior, given, default)

    def _check(self) -> None:
        """The value must be repeatable, and change along a path as the gradient says.

        A wrong adjoint fails this, and so do STIR's two caps on y/m, which differ between the value and the gradient.
        """
        term = self.term(np.ones(self.image_shape, bool))
        seen = term.sensitivity > 1e-6 * term.sensitivity.max()
        x = seen.float().clamp_(min=EMPTY)
        for _ in range(5):
            x = x * (x * term.em_numerator(x)).sum() / (x * term.sensitivity).sum()
        if not (x.isfinite().all() and x.any()):
            raise InputError("the objective function has no counts that its model reaches, or is not finite")
        x = x * torch.from_numpy(np.random.default_rng(0).uniform(0.9, 1.1, x.shape)).float()
        x = x.clamp_(min=EMPTY)
        step = 0.05 * x * torch.from_numpy(np.random.default_rng(1).random(x.shape)).float()
        self._probe, self._numerator = x, term.em_numerator(x)
        (low, first), (high, last), middle = term.evaluate(x), term.evaluate(x + step), term.gradient(x + step / 2)
        size = term.sensitivity + first.abs()
        if not (np.isfinite([low, high]).all() and size.isfinite().all()):
            raise InputError("the objective function is NaN or infinite; check its data, normalisation and prior")
        if not (term.gradient(x) - first).abs().max() <= REPEAT_LIMIT * size.max():
            raise InputError("the objective function is not repeatable: two equal calls give different gradients")
        simpson = float(((first + 4 * middle + last).double() * step).sum()) / 6
        mismatch = abs(high - low - simpson) / float((size.double() * step).sum())
        if not mismatch <= MISMATCH_LIMIT:
            raise InputError(
                f"the objective function's value and gradient disagree by {mismatch:.1e}, as happens with counts in "
                "dead bins or very large sensitivities; use set_input and set_acquisition_model in its place"
            )

    def agrees_with(self, measurement: DataSet) -> bool:
        """Whether these counts and this model were the objective's when this source was made."""
        if measurement.image_shape != self.image_shape:
            return False
        other = measurement.term(np.ones(self.image_shape, bool)).em_numerator(self._probe)
        return bool(((other - self._numerator) * self._probe).norm() <= 1e-4 * (self._numerator * self._probe).norm())

    def reveal(self, measurement: DataSet) -> None:
        """Keep the counts and the model with the run, for the analyses that need them."""
        self.operator, self.counts, self.background = measurement.operator, measurement.counts, measurement.background
        self.notes, self.reading = measurement.notes, measurement.reading
        self._revealed = {"": measurement}

    @property
    def data_sets(self) -> Mapping[str, DataSet]:
        return self._revealed


def is_list_mode(objective: Any) -> bool:
    return "ListMode" in type(plain.native(objective)).__name__


def _is_pet(objective: Any, image: Any, data: Any) -> bool:
    """False also where nothing says. Images often carry no modality."""
    if getattr(data, "modality", "PT") != "PT" or image.modality == "NM":
        return False
    if data is not None or image.modality == "PT" or is_list_mode(objective):
        return True
    template = parts_of(objective)[1]
    return template is not None and template.modality == "PT"


def parts_of(objective: Any) -> tuple[Any, Any]:
    """Its model, and the data that this was set up on; each None if SIRF will not give it."""
    if isinstance(objective, plain.Objective):
        return objective.parts()
    if not isinstance(objective, stir().PoissonLogLikelihoodWithLinearModelForMeanAndProjData):
        return None, None
    # SIRF's C layer hands out the model, although its Python layer does not.
    model, template = stir().AcquisitionModel(), None
    try:
        model.handle = stir().parms.parameter_handle(objective.handle, objective.name, "acquisition_model")
    except stir().error:
        return None, None
    with suppress(stir().error):  # the model was never set up on its own
        found = model.range_geometry()
        template = found if found.modality else None
    return model, template


def prior_facts(objective: Any) -> tuple[str, dict[str, float]] | None:
    """The name of the objective's prior, and its numbers; None if it has none, or one of zero weight."""
    if isinstance(objective, plain.Objective):
        return objective.prior_facts()
    try:
        numbers = {"beta": objective.get_prior().get_penalisation_factor()}
    except stir().error:
        return None
    prior = getattr(objective, "prior", None)
    numbers |= {key: getattr(prior, f"get_{key}")() for key in plain.NUMBERS if hasattr(prior, f"get_{key}")}
    return ("prior" if prior is None else type(prior).__name__, numbers) if numbers["beta"] else None


def describe_prior(objective: Any) -> str | None:
    if (facts := prior_facts(objective)) is None:
        return None
    return f"objective's {facts[0]}:" + ",".join(f"{key}={value:.7g}" for key, value in facts[1].items())


class ObjectiveTerm(DataTerm):
    cost = COST
    _subsets: Sequence[int] = (-1,)  # which sums over them all

    def __init__(self, source: ObjectiveSource, support: Array, threads: int) -> None:
        self._objective, self._support, self._threads = source.objective, support, threads
        self._inverted, self._penalised = source.inverted, source.own_prior is not None
        self._unwanted = self._penalised and not source.keeps_prior
        self._image, self._out = source.template.get_uniform_copy(0), source.template.get_uniform_copy(0)
        self._values = np.full(support.shape, EMPTY, np.float32)
        # STIR's stored sensitivity lacks the bins that SPECTUB drops on its first pass. On a uniform
        # image the priors have no gradient, which leaves s - Pᵀ(y/m).
        with borrowed(threads):
            self._image.fill(BRIGHT)
            self.sensitivity = (self._gradient() + self._numerator()).clamp_(min=0)
        self.views = self._objective.get_num_subsets()

    def subsets(self, count: int) -> list[ObjectiveTerm]:
        """The objective's own subsets, dealt out. SIRF gives only the whole value, so the first part has all of it."""
        parts = [copy.copy(self) for _ in range(count)]
        for number, part in enumerate(parts):
            part._subsets, part.views = range(number, self.views, count), 1
        return parts

    def _fill(self, x: Tensor) -> None:
        self._values[self._support] = x.numpy()
        self._image.fill(self._values)

    def _packed(self) -> Tensor:
        return torch.from_numpy(self._out.as_array()[self._support])

    def _gradient(self) -> Tensor:
        total = torch.zeros(int(self._support.sum()))
        for subset in self._subsets:
            self._objective.gradient(self._image, subset, self._out)
            total -= self._packed()
        if self._unwanted:
            share = 1 if self._subsets[0] < 0 else len(self._subsets) / self._objective.get_num_subsets()
            own = self._objective.get_prior().get_gradient(self._image).as_array()[self._support]
            total -= share * torch.from_numpy(own)
        return total

    def _numerator(self) -> Tensor:
        total = torch.zeros(int(self._support.sum()))
        for subset in range(self._objective.get_num_subsets()):
            self._objective.get_backprojection_of_acquisition_ratio(self._image, subset, self._out)
            total += self._packed()
        return total

    def gradients(self, x: Tensor, parameters: Parameters, with_energy: bool) -> Gradients:
        with borrowed(self._threads):
            self._fill(x)
            energy = math.nan if not with_energy else 0.0 if self._subsets[0] > 0 else self._energy(x)
            return Gradients(energy, self._gradient())

    def _energy(self, x: Tensor) -> float:
        value = self._objective.value(self._image)
        needed = self._unwanted or (self._inverted and self._penalised)
        penalty = self._objective.get_prior().get_value(self._image) if needed else 0.0
        whole = value + 2 * penalty + float(self.sensitivity.double() @ x.double()) if self._inverted else -value
        return whole - penalty * self._unwanted

    def em_numerator(self, x: Tensor) -> Tensor:
        with borrowed(self._threads):
            self._fill(x)
            return self._numerator()
