"""One image with no error bar, by MLEM or SGD."""

from __future__ import annotations

from typing import Any

import numpy as np

from sirf_hmc.arrays import to_numpy
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import Array
from sirf_hmc.model.measurement import Measurement
from sirf_hmc.operators.base import Operator
from sirf_hmc.optimize.solvers import mlem, sgd, uniform_image
from sirf_hmc.optimize.survey import ITERATIONS, survey


def reconstruct(
    operator: Operator,
    counts: Any,
    method: str = "mlem",
    iterations: int | None = None,
    *,
    background: Any = None,
    support: Any = "all",
    likelihood: str | None = None,
    epsilon: float = 1.0,
) -> Array:
    """Run `iterations`, or follow the paper's stopping rule. SGD fits χ² unless `likelihood` is "poisson"."""
    if method not in ("mlem", "sgd"):
        raise InputError(f"the method must be mlem or sgd, not {method!r}")
    if method == "mlem" and likelihood not in (None, "poisson"):
        raise InputError("MLEM fits the Poisson likelihood only; use the sgd method for chi2")
    if iterations is not None and iterations < 1:
        raise InputError(f"iterations must be 1 or more, not {iterations}")
    measurement = Measurement(operator, counts, background, likelihood or "chi2", epsilon)
    automatic = isinstance(support, str) and support != "all"
    mask = survey(measurement, support, iterations=ITERATIONS * automatic).support
    fit, bins = measurement.fit(mask), measurement.counts.size
    if fit.unreachable_counts:
        log.warning(f"{fit.unreachable_counts:g} counts in {fit.unreachable_bins} bins are out of the model's reach.")
    solution = (
        mlem(fit, bins, iterations) if method == "mlem" else sgd(fit.evaluate, uniform_image(fit), bins, iterations)
    )
    if iterations is None:
        log.info(f"{'Settled' if solution.settled else 'Still changing'} after {solution.iterations} iterations.")
    image = np.zeros(operator.image_shape, to_numpy(solution.x).dtype)
    image[mask] = to_numpy(solution.x)
    return image
