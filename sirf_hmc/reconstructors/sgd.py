"""The reconstructor that finds one image, by the paper's Adam recipe."""

from __future__ import annotations

import numpy as np

from sirf_hmc import defaults
from sirf_hmc.arrays import Values, to_numpy
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import Array
from sirf_hmc.model.data_sets import DataSet, Precision
from sirf_hmc.model.objective import ObjectiveSource
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.model.priors import PriorLike, as_prior
from sirf_hmc.optimize.solvers import sgd, uniform_image
from sirf_hmc.pilot.image import pilot_image
from sirf_hmc.reconstructors.base import Reconstructor
from sirf_hmc.validation import whole_number


class SGDReconstructor(Reconstructor):
    """Minimises U from a uniform image, for `iterations` or until it settles. It gives no error bars.

    Its other keywords are those of `sample` with the same names.
    """

    outputs, length = ("sgd",), "iterations="

    def __init__(
        self,
        *,
        iterations: int | None = None,
        prior: PriorLike = "flat",
        support: Values | str = "all",
        likelihood: str = defaults.LIKELIHOOD,
        epsilon: float = defaults.EPSILON,
        background: Values | None = None,
        weights: Values | None = None,
        precision: Precision | None = None,
        bin_mask: Values | None = None,
        engine: str = "auto",
    ) -> None:
        super().__init__({"prior": prior, "support": support, "engine": engine})
        self._prior = penalty = as_prior(prior)
        if penalty.blocks():
            raise InputError(f"the prior {penalty} is for sampling: it has parameters of its own")
        if not penalty.has_peak:
            raise InputError(f"the prior {penalty} is for sampling: its density peaks where quiet voxels vanish")
        self._iterations = None if iterations is None else whole_number("iterations", iterations, 1)
        self._data_options = {
            "likelihood": likelihood,
            "epsilon": epsilon,
            "background": background,
            "weights": weights,
            "precision": precision,
            "bin_mask": bin_mask,
        }

    def _source(self) -> DataSet | ObjectiveSource:
        return self._chosen(self.engine, False, **self._data_options)

    def _solve(self, source: DataSet | ObjectiveSource) -> tuple[tuple[Array, ...], str]:
        support = pilot_image(source, self.options["support"]).support
        posterior = Posterior(source, self._under_kernel(source.choose_prior(self._prior, "flat")), support)
        start = uniform_image(posterior.term)
        bins = len(start) if source.counts is None else source.counts.size
        solution = sgd(posterior.evaluate, start, bins, self._iterations)
        if self._iterations is None and not solution.settled:
            log.warning("SGD had not settled after %d steps; give iterations= to run for longer", solution.iterations)
        image = np.zeros(source.image_shape)
        image[support] = to_numpy(posterior.image(solution.x))
        return (image,), ""
