"""The reconstructors that sample."""

from __future__ import annotations

import inspect
from numbers import Real
from typing import Any, ClassVar

from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import Array
from sirf_hmc.model.measurement import Measurement
from sirf_hmc.model.objective import ObjectiveSource
from sirf_hmc.model.priors import as_prior
from sirf_hmc.operators.sirf.data import image_like
from sirf_hmc.reconstructors.base import Reconstructor
from sirf_hmc.workflow.sample import resume, sample
from sirf_hmc.workflow.settings import Settings

_DATA_OPTIONS = ("background", "weights", "precision")


def _keywords(function: Any) -> list[str]:
    return [name for name, item in inspect.signature(function).parameters.items() if item.kind is item.KEYWORD_ONLY]


class HMCReconstructor(Reconstructor):
    """Samples the posterior; the estimate is its mean. The keywords are those of `sample`."""

    outputs, length = ("mean", "sd"), "draws= or target_ess="
    defaults: ClassVar[dict[str, Any]] = {}

    def __init__(self, **options: Any) -> None:
        super().__init__(self.defaults | {name: value for name, value in options.items() if value is not None})
        named = _keywords(sample)
        self._settings = Settings.resolve(**{key: value for key, value in self.options.items() if key not in named})
        as_prior(self.options.get("prior", "flat"))
        self._ensemble: Ensemble | None = None
        self._sampled_template: Any = None
        self._resuming: dict[str, Any] | None = None
        self._unrevealed: ObjectiveSource | None = None

    def _source(self) -> Measurement | ObjectiveSource:
        given = {name: self.options.get(name) for name in _DATA_OPTIONS}
        settings = self._settings
        return self.problem.source(self._template, likelihood=settings.likelihood, epsilon=settings.epsilon, **given)

    def _solve(self, source: Measurement | ObjectiveSource) -> tuple[tuple[Array, ...], str]:
        self._ensemble = None
        if self._resuming is None:
            ensemble = sample(source, **self.options)
        else:
            shared = {key: value for key, value in self.options.items() if key in _keywords(resume)}
            shared = {key: value for key, value in shared.items() if key not in ("draws", "target_ess")}
            ensemble = resume(self.options["output"], source, **shared | self._resuming)
        self._ensemble, self._sampled_template = ensemble, self._template
        self._unrevealed = source if source.counts is None else None
        caution = "INEXACT boundary; " * (not ensemble.exact) + "NOT CONVERGED; " * (not ensemble.converged)
        return (ensemble.mean(), ensemble.sd()), caution + "posterior "

    def resume(self, image: Any, **options: Any) -> None:
        """As `reconstruct`, but going on with the run in the `output` folder. `draws` or `target_ess` extends it."""
        if "output" not in self.options:
            raise InputError("only a run with an output= folder can be resumed")
        self._resuming = options
        try:
            self.reconstruct(image)
        finally:
            self._resuming = None

    def _sampled(self) -> Ensemble:
        if self._ensemble is None:
            raise InputError("nothing has been sampled yet: call reconstruct(image) or process() first")
        return self._ensemble

    def get_ensemble(self) -> Ensemble:
        """The last run. If it came from an objective function alone, its data and model may be given afterwards."""
        ensemble = self._sampled()
        if self._unrevealed is not None and self.problem.revealed:
            measurement = self.problem.measurement(self._sampled_template)
            if self._unrevealed.agrees_with(measurement):
                self._ensemble = ensemble = Ensemble(ensemble.store, measurement.operator)
                ensemble.counts, ensemble.background = measurement.counts, measurement.background
                self._unrevealed = None
            else:
                log.warning("the reconstructor's data or model are not those that were sampled, so they are left out")
        return ensemble

    def _image(self, values: Array) -> Any:
        return image_like(self._sampled_template, values)

    def get_mean(self) -> Any:
        return self._image(self._sampled().mean())

    def get_sd(self) -> Any:
        return self._image(self._sampled().sd())

    def get_quantile(self, q: float) -> Any:
        """The image of each voxel's quantile `q`, from 0 to 1."""
        if not isinstance(q, Real):
            raise InputError(f"a quantile must be one number from 0 to 1, not {q!r}")
        return self._image(self._sampled().quantile(q))

    def get_draw(self, draw: int, chain: int = 0) -> Any:
        ensemble = self._sampled()
        draws, chains = ensemble.draws_per_chain, ensemble.chains
        if draw not in range(-draws, draws) or chain not in range(chains):
            raise InputError(f"there is no draw {draw} in chain {chain}: the run has {chains} chains of {draws} draws")
        return self._image(ensemble.draws[int(chain), int(draw)])


class TemperedHMCReconstructor(HMCReconstructor):
    """Reflective HMC with parallel tempering and a flat prior, unless the keywords say otherwise."""

    defaults: ClassVar[dict[str, Any]] = {"boundary": "reflect", "replicas": 10, "prior": "flat"}
