"""The reconstructors that sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Unpack

from sirf_hmc.analysis.regions import RegionsLike
from sirf_hmc.arrays import Values
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.formulas import Quantity
from sirf_hmc.ensemble.store import Store
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import Array
from sirf_hmc.keywords import File, RunningOptions, RunOptions, SamplingOptions, only, part
from sirf_hmc.model.data_sets import DataSet, Precision
from sirf_hmc.model.objective import ObjectiveSource
from sirf_hmc.model.priors import Prior, PriorLike
from sirf_hmc.operators.pet.events import EventProjector
from sirf_hmc.operators.pet.projector import PETProjector
from sirf_hmc.operators.sirf import plain
from sirf_hmc.operators.sirf.data import image_like
from sirf_hmc.operators.sirf.pet import FastPETModel
from sirf_hmc.operators.sirf.spect import FastSPECTModel
from sirf_hmc.operators.ub.projector import UBProjector
from sirf_hmc.reconstructors.base import Reconstructor
from sirf_hmc.settings import Settings
from sirf_hmc.workflow.folder import RunFolder
from sirf_hmc.workflow.outlining import is_layered
from sirf_hmc.workflow.sample import resume, sample

if TYPE_CHECKING:
    from sirf.STIR import ImageData

_DATA_OPTIONS = ("background", "weights", "precision", "bin_mask")


class ReconstructorOptions(RunOptions, total=False):
    """The keywords of `sample`, less those that build a model from a scan."""

    engine: str | None
    mu: Values | Literal["none"] | None
    psf: Literal["none"] | None
    scatter: Literal["none"] | None
    background: Values | None
    prior: PriorLike | None
    support: File | Values | None
    initial: File | Values | None
    regions: RegionsLike | None
    outlines: RegionsLike | None
    quantities: Sequence[Quantity] | None
    weights: Values | None
    precision: Precision | None
    bin_mask: Values | None
    trust_frame: bool
    output: str | Path | None


class ResumeOptions(RunningOptions, total=False):
    """The keywords of `resume`."""

    draws: int | None
    target_ess: float | None
    prior: PriorLike | None
    precision: Precision | None


class HMCReconstructor(Reconstructor):
    """Takes the place of `OSMAPOSLReconstructor`. It samples the posterior, and the estimate is its mean.

    Args:
        **options: The keywords of `sample`. `engine` is "auto", for a built-in twin of the script's model if probes
            show that they agree; "builtin", to insist on one; or "sirf". `mu` is the model's attenuation map, whose
            body the support then follows.

    Each further run, as in a loop over frames, starts from the last one's mean, and is kept beside the first:
    `output="run"` gives run, run-2, run-3 and so on.
    """

    outputs, length = ("mean", "sd"), "draws= or target_ess="
    defaults: ClassVar[dict[str, Any]] = {}

    def __init__(self, **options: Unpack[ReconstructorOptions]) -> None:
        super().__init__(self.defaults | {name: value for name, value in options.items() if value is not None})
        only(options, ReconstructorOptions)
        self._settings = Settings.resolve(**part(self.options, SamplingOptions))
        self.problem.subsets = self._settings.subsets
        self._prior_images()
        self._ensemble: Ensemble | None = None
        self._sampled_template: Any = None
        self._resuming: dict[str, Any] | None = None
        self._unrevealed: ObjectiveSource | None = None
        self._runs = 0
        self._counted: object = None

    def _folder(self) -> Path | None:
        """Of the run that is next."""
        first = None if "output" not in self.options else Path(self.options["output"]).absolute()
        return first.with_name(f"{first.name}-{self._runs + 1}") if first and self._runs else first

    def _goes_on(self) -> bool:
        """A loop that is resumed may not have begun its later frames."""
        return self._resuming is not None and (not self._runs or RunFolder(self._folder() or "").ensemble.exists())

    def _prior_images(self) -> Mapping[str, Any]:
        layered = is_layered(self.options.get("outlines"), self.options.get("prior"), self._settings)
        return {} if layered else super()._prior_images()

    def _source(self) -> DataSet | ObjectiveSource:
        given = {name: self.options.get(name) for name in _DATA_OPTIONS}
        settings, engine, prior = self._settings, self.engine, self.options.get("prior")
        self.problem.by_views = True
        if self._goes_on() and not isinstance(self.problem.model, FastSPECTModel | FastPETModel):
            # A run goes on with the engine that it began on.
            stored = Store.open(self._folder() or "").header()["operator"]
            stored = stored.get("inner", stored)
            engine = (
                "builtin" if stored["kind"] in (PETProjector.kind, EventProjector.kind, UBProjector.kind) else "sirf"
            )
            self.problem.by_views = bool(stored.get("by_views"))
        joint = isinstance(prior, Prior) and bool(prior.blocks())
        return self._chosen(engine, joint, likelihood=settings.likelihood, epsilon=settings.epsilon, **given)

    def _solve(self, source: DataSet | ObjectiveSource) -> tuple[tuple[Array, ...], str]:
        last, self._ensemble = self._ensemble, None
        options: dict[str, Any] = self.options | {"output": self._folder()}
        counted = self.problem.objective if source.counts is None else float(source.counts.sum(dtype=float))
        if self._kernel:
            if is_layered(options.get("outlines"), options.get("prior"), self._settings):
                raise InputError("outlines= bring their own prior, in the place of a kernel; give them as regions=")
            options["prior"] = self._under_kernel(source.choose_prior(options.get("prior"), self._settings.prior))
        if self._goes_on():
            assert self._resuming is not None
            shared = {
                key: value for key, value in part(options, ResumeOptions).items() if key not in ("draws", "target_ess")
            }
            ensemble = resume(options["output"], source, **shared | self._resuming)
        else:
            # The same counts give the same draws again.
            if last is not None and last.grid == source.grid and counted != self._counted:
                options["initial"] = last.mean()
            ensemble = sample(source, **options | (self._resuming or {}))
        self._runs, self._counted = self._runs + 1, counted
        self._ensemble, self._sampled_template = ensemble, self._template
        self._unrevealed = source if source.counts is None else None
        return (ensemble.mean(), ensemble.sd()), f"{ensemble.flag}; " * (not ensemble.trusted) + "posterior "

    def resume(self, image: ImageData, **options: Unpack[ResumeOptions]) -> None:
        """As `reconstruct`, but going on with the run in the `output` folder. `draws` or `target_ess` extends it."""
        if "output" not in self.options:
            raise InputError("only a run with an output= folder can be resumed")
        self._resuming, self._runs = dict(options), self._runs - (self._result is not None)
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
                self._ensemble = ensemble = Ensemble(ensemble.store)
                ensemble.reveal(measurement)
                self._unrevealed = None
            else:
                log.warning("the reconstructor's data or model are not those that were sampled, so they are left out")
        return ensemble

    def _image(self, values: Array) -> ImageData:
        return plain.native(image_like(self._sampled_template, values))

    def get_mean(self) -> ImageData:
        return self._image(self._sampled().mean())

    def get_sd(self) -> ImageData:
        return self._image(self._sampled().sd())

    def get_quantile(self, q: float) -> ImageData:
        """The image of each voxel's quantile `q`, from 0 to 1."""
        if not isinstance(q, Real):
            raise InputError(f"a quantile must be one number from 0 to 1, not {q!r}")
        return self._image(self._sampled().quantile(q))

    def get_draw(self, draw: int, chain: int = 0) -> ImageData:
        ensemble = self._sampled()
        draws, chains = ensemble.draws_per_chain, ensemble.chains
        if draw not in range(-draws, draws) or chain not in range(chains):
            raise InputError(f"there is no draw {draw} in chain {chain}: the run has {chains} chains of {draws} draws")
        return self._image(ensemble.draws[int(chain), int(draw)])


class TemperedHMCReconstructor(HMCReconstructor):
    """Reflective HMC with parallel tempering and a flat prior, unless the keywords say otherwise."""

    defaults: ClassVar[dict[str, Any]] = {"boundary": "reflect", "replicas": 10, "prior": "flat"}
