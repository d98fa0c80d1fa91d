"""Move a script's problem onto a built-in projector, where that is shown to give the same posterior."""

from __future__ import annotations

from typing import Any

import numpy as np

from sirf_hmc.arrays import to_numpy
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.model.objective import ObjectivePrior, ObjectiveSource
from sirf_hmc.model.priors import LogCoshPrior, Prior, PriorLike, QuadraticPrior, RelativeDifferencePrior
from sirf_hmc.operators.sirf.data import image_like
from sirf_hmc.operators.sirf.runtime import borrowed, explained
from sirf_hmc.operators.sirf.twin import Twin

ROUNDING = 1e-4  # the most that two computations of one gradient differ by
PRIORS: dict[str, tuple[type[Prior], tuple[str, ...]]] = {
    "QuadraticPrior": (QuadraticPrior, ()),
    "RelativeDifferencePrior": (RelativeDifferencePrior, ("gamma", "epsilon")),
    "LogcoshPrior": (LogCoshPrior, ("scalar",)),
}


class TwinSource(DataSet):
    """Counts on a twin, with the objective function's prior, if it has one: in words, and as ours."""

    own_prior: tuple[str, Prior] | None = None

    def choose_prior(self, given: PriorLike | None, default: str) -> Prior:
        if self.own_prior is None:
            return super().choose_prior(given, default)
        return ObjectivePrior.of(self.own_prior[0], given, default, self.own_prior[1])


def prior_gradient(source: ObjectiveSource, probe: Array) -> Array:
    if source.own_prior is None:
        return np.zeros_like(probe)
    with borrowed(source.threads), explained("evaluate the prior"):
        return source.objective.get_prior().get_gradient(image_like(source.template, probe)).as_array()


def twin_prior(source: ObjectiveSource, probe: Array) -> tuple[str, Prior] | None:
    """Our prior with the gradient of the objective's."""
    if source.own_prior is None:
        return None
    theirs = getattr(source.objective, "prior", None)
    if type(theirs).__name__ not in PRIORS:
        raise InputError(f"the {source.own_prior.partition(':')[0]} has no built-in equal")
    kind, keys = PRIORS[type(theirs).__name__]
    assert theirs is not None
    numbers: dict[str, Any] = {key: getattr(theirs, f"get_{key}")() for key in keys}
    numbers["beta"] = theirs.get_penalisation_factor()
    wanted, bare = prior_gradient(source, probe), type(theirs)()
    bare.set_penalisation_factor(numbers["beta"])
    for key in keys:
        getattr(bare, f"set_{key}")(numbers[key])
    with borrowed(source.threads), explained("evaluate the prior"):
        image = image_like(source.template, probe)
        bare.set_up(image)
        # SIRF crashes when asked for a κ that was never set. A prior that differs from a new one has it.
        if not np.allclose(bare.get_gradient(image).as_array(), wanted, rtol=1e-6, atol=0):
            numbers["kappa"] = theirs.get_kappa().as_array()
    ours = kind(**numbers)
    if not np.linalg.norm(to_numpy(ours.evaluate(probe, source.grid)[1]) - wanted) <= ROUNDING * np.linalg.norm(wanted):
        raise InputError(f"the {source.own_prior.partition(':')[0]} differs from the built-in one")
    return source.own_prior, ours


def is_the_objectives(twin: Twin, source: ObjectiveSource) -> bool:
    """Whether the objective function has the counts and the model that the twin was probed with."""
    with borrowed(source.threads), explained("evaluate the objective function"):
        found = -source.objective.gradient(image_like(source.template, twin.probe), -1).as_array()
    penalty = prior_gradient(source, twin.probe)
    size = twin.sensitivity + np.abs(twin.gradient) + np.abs(penalty) / 10
    change = (found - penalty - twin.gradient).astype(float)
    return bool(np.linalg.norm(change * twin.probe) <= ROUNDING * np.linalg.norm(size.astype(float) * twin.probe))
