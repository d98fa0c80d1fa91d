"""The reconstructor that finds one image, by the paper's Adam recipe."""

from __future__ import annotations

from typing import Any

import numpy as np

from sirf_hmc.arrays import to_numpy
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import Array
from sirf_hmc.model.measurement import Measurement
from sirf_hmc.model.objective import ObjectiveSource
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.model.priors import GammaPrior, LogQuadraticPrior, as_prior
from sirf_hmc.optimize.solvers import sgd, uniform_image
from sirf_hmc.optimize.survey import survey
from sirf_hmc.reconstructors.base import Reconstructor
from sirf_hmc.workflow.settings import whole_number


class SGDReconstructor(Reconstructor):
    """Minimises U from a uniform image, for `iterations` or until it settles. It gives no error bars."""

    outputs, length = ("sgd",), "iterations="

    def __init__(
        self,
        *,
        iterations: int | None = None,
        prior: Any = "flat",
        support: Any = "all",
        likelihood: str = "poisson",
        epsilon: float = 1.0,
        background: Any = None,
        weights: Any = None,
        precision: Any = None,
    ) -> None:
        super().__init__({"prior": prior, "support": support})
        self._prior = penalty = as_prior(prior)
        if isinstance(penalty, LogQuadraticPrior) or (isinstance(penalty, GammaPrior) and penalty.shape < 1):
            raise InputError(f"the prior {penalty} is for sampling: its density peaks where quiet voxels vanish")
        self._iterations = None if iterations is None else whole_number("iterations", iterations, 1)
        self._data_options = {
            "likelihood": likelihood,
            "epsilon": epsilon,
            "background": background,
            "weights": weights,
            "precision": precision,
        }

    def _source(self) -> Measurement | ObjectiveSource:
        return self.problem.source(self._template, **self._data_options)

    def _solve(self, source: Measurement | ObjectiveSource) -> tuple[tuple[Array, ...], str]:
        support = survey(source, self.options["support"]).support
        posterior = Posterior(source, self._prior, support)
        start = uniform_image(posterior.fit)
        bins = len(start) if source.counts is None else source.counts.size
        solution = sgd(posterior.evaluate, start, bins, self._iterations)
        if self._iterations is None and not solution.settled:
            log.warning("SGD had not settled after %d steps; give iterations= to run for longer", solution.iterations)
        image = np.zeros(source.image_shape)
        image[support] = to_numpy(solution.x)
        return (image,), ""
