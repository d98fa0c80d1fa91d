"""Move a script's problem onto a built-in projector, where that is shown to give the same posterior."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from sirf_hmc.arrays import to_numpy
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.anatomical import ParallelLevelSetsPrior
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.model.objective import ObjectivePrior, ObjectiveSource, prior_facts
from sirf_hmc.model.priors import LogCoshPrior, Prior, PriorLike, QuadraticPrior, RelativeDifferencePrior
from sirf_hmc.operators.sirf import plain
from sirf_hmc.operators.sirf.data import image_like
from sirf_hmc.operators.sirf.runtime import borrowed, explained
from sirf_hmc.operators.sirf.twin import LIMIT, Twin

ROUNDING = 1e-4  # the most that two computations of one gradient differ by
PRIORS: dict[str, type[Prior]] = {
    "QuadraticPrior": QuadraticPrior,
    "RelativeDifferencePrior": RelativeDifferencePrior,
    "LogcoshPrior": LogCoshPrior,
    "PLSPrior": ParallelLevelSetsPrior,
}
HIDDEN_IMAGES = "STIR hides a prior's images, so take it off the objective function and give ours as prior="


class TwinSource(DataSet):
    """Counts on a twin, with the objective function's prior, if it has one: in words, and as ours."""

    own_prior: tuple[str, Prior] | None = None

    def without_prior(self) -> TwinSource:
        twin = copy.copy(self)
        twin.own_prior = None
        return twin

    def choose_prior(self, given: PriorLike | None, default: str) -> Prior:
        if self.own_prior is None:
            return super().choose_prior(given, default)
        return ObjectivePrior.of(self.own_prior[0], given, default, self.own_prior[1])


def prior_gradient(source: ObjectiveSource, probe: Array) -> Array:
    if source.own_prior is None:
        return np.zeros_like(probe)
    with borrowed(source.threads), explained("evaluate the prior"):
        return source.objective.get_prior().get_gradient(image_like(source.template, probe)).as_array()


def _images(source: ObjectiveSource, numbers: dict[str, float], probe: Array) -> dict[str, Any]:
    """What else SIRF's prior holds. SIRF crashes when asked for a κ that was never set, so a new prior is compared."""
    theirs, image, found = source.objective.prior, image_like(source.template, probe), {}
    bare = type(theirs)()
    for key, value in numbers.items():
        getattr(bare, "set_penalisation_factor" if key == "beta" else f"set_{key}")(value)
    if "eta" in numbers:
        found = {"anatomical": theirs.get_anatomical_image().as_array(), "only_2d": theirs.get_only_2D()}
        bare.set_anatomical_image(image_like(image, found["anatomical"]))
        bare.set_only_2D(found["only_2d"])
    bare.set_up(image)
    if not np.allclose(bare.get_gradient(image).as_array(), prior_gradient(source, probe), rtol=1e-6, atol=0):
        found["kappa"] = theirs.get_kappa().as_array()
    return found


def twin_prior(source: ObjectiveSource, probe: Array) -> tuple[str, Prior] | None:
    """Our prior that equals the objective's."""
    if source.own_prior is None or (facts := prior_facts(source.objective)) is None:
        return None
    (name, numbers), hidden = facts, isinstance(source.objective, plain.Objective)
    if name not in PRIORS:
        raise InputError(f"the objective's {name} has no built-in equal")
    if hidden and name == "PLSPrior":
        raise InputError(HIDDEN_IMAGES)
    with borrowed(source.threads), explained("evaluate the prior"):
        ours = PRIORS[name](**numbers, **{} if hidden else _images(source, numbers, probe))
        energy, gradient = ours.evaluate(probe, source.grid)
        if isinstance(ours, ParallelLevelSetsPrior):  # STIR's gradient is not that of its value at the image's faces
            flat, own = (
                source.objective.get_prior().get_value(image_like(source.template, x)) for x in (0 * probe, probe)
            )
            same = abs(own - flat - energy) <= ROUNDING * (energy + ROUNDING * flat)
        else:
            wanted = prior_gradient(source, probe)
            same = np.linalg.norm(to_numpy(gradient) - wanted) <= ROUNDING * np.linalg.norm(wanted)
    if not same:
        raise InputError(f"the objective's {name} differs from the built-in one" + f"; {HIDDEN_IMAGES}" * hidden)
    return source.own_prior, ours


def _agrees(source: ObjectiveSource, probe: Array, gradient: Array, sensitivity: Array, limit: float) -> bool:
    with borrowed(source.threads), explained("evaluate the objective function"):
        found = -source.objective.gradient(image_like(source.template, probe), -1).as_array()
    penalty = prior_gradient(source, probe)
    size, change = sensitivity + np.abs(gradient) + np.abs(penalty) / 10, (found - penalty - gradient).astype(float)
    return bool(np.linalg.norm(change * probe) <= limit * np.linalg.norm(size.astype(float) * probe))


def is_the_objectives(twin: Twin, source: ObjectiveSource) -> bool:
    """Whether the objective function has the counts and the model that the twin was probed with."""
    return _agrees(source, twin.probe, twin.gradient, twin.sensitivity, ROUNDING)


def has_the_events(twin: Twin, events: DataSet, source: ObjectiveSource) -> bool:
    """The same for list mode, where SIRF's model would be slow, so the twin's own gradient is compared."""
    term = events.term(np.ones(twin.probe.shape, bool))
    gradient, sensitivity = (
        to_numpy(v).reshape(twin.probe.shape)
        for v in (term.gradient(events.operator.tensor(twin.probe.ravel())), term.sensitivity)
    )
    return _agrees(source, twin.probe, gradient, sensitivity, LIMIT)
