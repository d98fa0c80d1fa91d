"""Test the intervals on repeated simulated scans: their coverage, and simulation-based calibration."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, Unpack

import numpy as np

from sirf_hmc import defaults
from sirf_hmc.analysis.calibration import Calibration, Repeat, scored
from sirf_hmc.analysis.quantities import evaluate
from sirf_hmc.analysis.regions import Region, RegionsLike, as_mask, as_outline
from sirf_hmc.arrays import Values, non_negative, to_numpy
from sirf_hmc.ensemble.formulas import FORMULAS, Quantity
from sirf_hmc.ensemble.stored import Regions
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.keywords import CalibrationOptions, DaskClient, SamplingOptions, only, part
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.model.effects import Effect
from sirf_hmc.model.layer_prior import LayeredPrior
from sirf_hmc.model.priors import GammaPrior, PriorLike, as_prior
from sirf_hmc.operators.base import Operator
from sirf_hmc.settings import Settings
from sirf_hmc.validation import whole_number
from sirf_hmc.workflow.executors import InlineExecutor, Resources, pack, unpack
from sirf_hmc.workflow.folder import PLAN_VERSION, STATE_VERSION, RunFolder, read_json, write_json
from sirf_hmc.workflow.outlining import is_layered
from sirf_hmc.workflow.problem import is_factory
from sirf_hmc.workflow.progress import Bar
from sirf_hmc.workflow.questions import asked_quantities, asked_regions, checked_quantities
from sirf_hmc.workflow.sample import sample

PLAN = "calibration-plan.json"
LAYERED = {"model": 4}  # earlier releases had another model of layers, and other scans of abdomens


class Experiment(Protocol):
    @property
    def settings(self) -> Settings: ...

    def repeat(self, number: int, device: str | None = None) -> Repeat: ...


@dataclass(frozen=True, eq=False)
class _Experiment:
    """With no `truth`, each repeat draws its own from the gamma prior."""

    operator: Any
    truth: Array | None
    expected: Array | None
    background: Array
    support: Any
    regions: Regions
    quantities: tuple[Quantity, ...]
    prior: Any
    settings: Settings
    weights: Array | None = None
    bin_mask: Array | None = None
    effects: tuple[Effect, ...] = ()
    outlines: Mapping[str, Region] = field(default_factory=dict)
    concentrations: Mapping[str, float] = field(default_factory=dict)

    def repeat(self, number: int, device: str | None = None) -> Repeat:
        rng = np.random.default_rng([self.settings.seed, number])
        operator = self.operator() if is_factory(self.operator) else self.operator
        truth, expected = self.truth, self.expected
        if truth is None:
            truth = self.support * rng.gamma(self.prior.shape, 1 / self.prior.rate, self.support.shape)
        if expected is None:
            expected = _expected(operator, truth, self.background)
        settings: dict[str, Any] = self.settings.as_dict() | {"prior": self.prior, "seed": int(rng.integers(2**32))}
        masks = {name: as_mask(voxels, truth.shape) for name, voxels in self.regions.items()}
        drawn = {name: as_outline(own, truth.shape, operator.grid) for name, own in self.outlines.items()}
        likelihood = self.settings.likelihood, self.settings.epsilon, self.weights
        ensemble = sample(
            DataSet(
                operator,
                rng.poisson(expected),
                self.background,
                *likelihood,
                bin_mask=self.bin_mask,
                effects=self.effects,
            ),
            support=self.support,
            regions={name: mask for name, mask in masks.items() if name not in drawn},
            outlines=drawn or None,
            psf="none",
            mu="none",
            mu_error=0,
            workers=1,
            device=device,
            progress=False,
            warn=False,
            **settings,
        )
        rows = {}
        for quantity, answer in zip(self.quantities, evaluate(ensemble, self.quantities), strict=True):
            sizes, means = map(list, zip(*(self._true(truth, name) for name in quantity.regions), strict=True))
            means += [truth[ensemble.support].mean(dtype=float)] * (quantity.kind == "density")
            rows[quantity.name] = scored(answer, float(FORMULAS[quantity.kind].value(sizes[0], *means)))
        return Repeat(ensemble.converged, rows)

    def _true(self, truth: Array, name: str) -> tuple[float, float]:
        """A region's volume in voxels, and its mean."""
        if name not in self.outlines:
            return self.regions[name].size, truth.flat[self.regions[name]].mean(dtype=float)
        own = self.outlines[name]
        mean = float(np.average(truth.flat[own.touched], weights=own.fractions))
        return own.fractions.sum(), self.concentrations.get(name, mean)

    def signature(self, operator: Operator) -> dict[str, Any]:
        """What must not change between a calibration and its resumption."""
        digest = hashlib.sha256()
        extras: list[Any] = [values for values in (self.weights, self.bin_mask, *self.effects) if values is not None]
        extras += [part for own in self.outlines.values() for part in own.fine or ()] + list(
            self.concentrations.values()
        )
        for values in (self.truth, self.support, self.background, *self.regions.values(), *extras):
            digest.update(values.tobytes() if isinstance(values, np.ndarray) else repr(values).encode())
        probe = np.random.default_rng(0).random(operator.image_shape) ** 8
        numbers = [float(operator.forward(probe).double().square().sum())]
        numbers += [] if self.expected is None else [float(np.square(self.expected).sum())]
        names = [quantity.name for quantity in self.quantities]
        # The first plans had none of these settings, so each counts only once it is changed.
        later = ("shared_warmup", "subsets", "stray", "heads", "resolution", "scatter_scale", "outline_error")
        unchanged = {name for name in later if vars(self.settings)[name] == vars(exact_settings({}))[name]}
        settings = {name: value for name, value in self.settings.as_dict().items() if name not in unchanged}
        exact = {"inputs": digest.hexdigest(), "quantities": names, "settings": settings}
        return {"exact": json.loads(json.dumps(exact)), "close": numbers} | (
            LAYERED if self.prior == LayeredPrior.name else {}
        )


def exact_settings(options: Mapping[str, Any], prior: str | None = None) -> Settings:
    """A simulation's outlines are exact, and so by default they have no error."""
    return Settings.resolve(**{"outline_error": 0.0} | part(options, SamplingOptions), prior=prior)


def _expected(operator: Operator, truth: Array, background: Array) -> Array:
    own = 0 if operator.background is None else operator.background
    return np.maximum(to_numpy(operator.forward(truth)).astype(float), 0) + background + own


def _run_repeat(packed: bytes, number: int, device: str | None) -> Repeat:
    return unpack(packed).repeat(number, device)


def calibrate(
    operator: Operator | Callable[[], Operator],
    truth: Values | None,
    regions: RegionsLike | None = None,
    quantities: Sequence[Quantity] = (),
    *,
    repeats: int = defaults.REPEATS,
    expected: Values | None = None,
    background: Values = 0,
    support: Values | str = defaults.SUPPORT,
    prior: PriorLike | None = None,
    weights: Values | None = None,
    bin_mask: Values | None = None,
    effects: Sequence[Effect] = (),
    outlines: RegionsLike | None = None,
    concentrations: Mapping[str, float] | None = None,
    output: str | Path | None = None,
    executor: Executor | DaskClient | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    device: str | None = None,
    progress: bool = True,
    **options: Unpack[CalibrationOptions],
) -> Calibration:
    """Simulate scans of a known image, sample each, and see how often the intervals hold the truth.

    Args:
        operator: The forward model, or a function that builds it in each worker.
        truth: The image. With None, each repeat draws its own on the `support` from a proper gamma `prior`, and
            the ranks test the sampler itself.
        regions: As for `sample`. Each one's mean is tested.
        quantities: Ratios and the like, to test too.
        repeats: The number of scans.
        expected: Replaces the projection of the truth, say with one from a finer grid.
        background: Expected counts that do not depend on the image.
        support: As for `sample`; and so are `prior`, `weights`, `bin_mask` and those from `executor` on.
        effects: What each repeat samples beside the image.
        outlines: As for `sample`. Each one's concentration is tested.
        concentrations: The true ones, by name, if `expected` comes from an image with sharper edges than `truth`.
        output: A folder. Called again with it, a calibration goes on where it stopped.
        **options: The keywords of `sample` for regions and for sampling.

    Returns:
        Each quantity's coverage, bias and ranks.
    """
    only(options, CalibrationOptions)
    chosen, resources = exact_settings(options), Resources(executor, scheduler, workers, device)
    layered = is_layered(outlines, prior, chosen)
    penalty = LayeredPrior.name if layered else as_prior(unnamed_prior(chosen, output) if prior is None else prior)
    whole_number("repeats", repeats, 2)
    built = operator if isinstance(operator, Operator) else operator()
    found = asked_regions(regions, options, built.image_shape, built.grid, built.frame, outlines=outlines)
    drawn = {name: region for name, region in found.items() if region.fine}
    for name in (name for name in concentrations or () if name not in drawn):
        raise InputError(f"concentrations= names {name!r}, which is not an outline")
    named = {name: region.voxels for name, region in found.items()}
    if not named:
        raise InputError("calibration needs regions: give regions=, sphere= or box=")
    quantities = checked_quantities(asked_quantities(quantities, options), named)
    if not isinstance(support, str):
        support = non_negative(support, built.image_shape, "the support") != 0
    if truth is None:
        if not (isinstance(penalty, GammaPrior) and penalty.rate > 0 and chosen.likelihood == "poisson"):
            raise InputError("ranks need the Poisson likelihood and a proper prior, such as gamma:shape=2,rate=0.5")
        support = np.ones(built.image_shape, bool) if isinstance(support, str) else support
    else:
        truth = non_negative(truth, built.image_shape, "the phantom")
    experiment = _Experiment(
        operator,
        truth,
        None if expected is None else non_negative(expected, built.data_shape, "the expected counts"),
        non_negative(background, built.data_shape, "the background"),
        support,
        named,
        tuple({q.name: q for q in (*(Quantity("mean", (name,)) for name in named), *quantities)}.values()),
        penalty,
        chosen.changed(prior=str(penalty)),
        None if weights is None else non_negative(weights, built.data_shape, "the weights"),
        None if bin_mask is None else to_numpy(bin_mask),
        tuple(effects),
        drawn,
        dict(concentrations or {}),
    )
    if not (built.thread_safe or is_factory(operator) or resources.external):
        resources = Resources(workers=1, device=device)  # a SIRF model cannot be sent to another process
    return repeated(
        experiment, lambda: experiment.signature(built), repeats, output, resources, progress, truth is None
    )


def repeated(
    experiment: Experiment,
    signature: Callable[[], dict[str, Any]],
    repeats: int,
    output: str | Path | None,
    resources: Resources,
    progress: bool,
    from_prior: bool = False,
) -> Calibration:
    """Run the repeats that `output` does not hold yet."""
    folder = None if output is None else RunFolder(output)
    if folder:
        folder.require_free()
    with folder.locked() if folder else nullcontext():
        done = _load(folder, signature(), repeats) if folder else {}
        _run(experiment, [n for n in range(repeats) if n not in done], done, folder, resources, progress)
        result = Calibration.of([done[n] for n in range(repeats)], experiment.settings.as_dict(), from_prior)
        if folder:
            write_json(folder.path / "calibration.json", result.as_dict())
    return result


def unnamed_prior(settings: Settings, output: str | Path | None) -> str:
    """The default prior. But a calibration that began under an earlier default goes on under that."""
    if output is not None and settings.prior == defaults.PRIOR and (plan := RunFolder(output).state / PLAN).exists():
        began = read_json(plan, PLAN_VERSION)["exact"]["settings"]["prior"]
        if any(began in (name, str(as_prior(name))) for name in defaults.EARLIER_PRIORS):
            return str(began)
    return settings.prior


def _load(folder: RunFolder, signature: dict[str, Any], repeats: int) -> dict[int, Repeat]:
    plan = folder.state / PLAN
    if plan.exists():
        old = read_json(plan, PLAN_VERSION)
        same = old["exact"] == signature["exact"] and len(old["close"]) == len(signature["close"])
        if not (same and np.allclose(old["close"], signature["close"], rtol=1e-5, atol=0)):
            raise InputError(f"{folder.path} holds a calibration with other inputs or settings; choose another folder")
    elif (folder.path / "calibration.json").exists():
        raise InputError(f"{folder.path / 'calibration.json'} would be overwritten; choose another folder")
    else:
        write_json(plan, {"format_version": PLAN_VERSION, **signature})
    paths = {number: folder.state / f"repeat-{number}.json" for number in range(repeats)}
    stored = {number: read_json(path) for number, path in paths.items() if path.exists()}
    if len(stored) < repeats and read_json(plan, PLAN_VERSION).get("model") != signature.get("model"):
        raise InputError(
            f"{folder.path} holds {len(stored)} repeats under an earlier release's model, so it cannot be "
            "extended; ask for no more than those, or choose another folder"
        )
    return {number: Repeat(values["converged"], values["rows"]) for number, values in stored.items()}


def _run(
    experiment: Experiment,
    numbers: list[int],
    done: dict[int, Repeat],
    folder: RunFolder | None,
    resources: Resources,
    progress: bool,
) -> None:
    if not numbers:
        return
    bar = Bar(desc="repeats", total=len(numbers) + len(done), initial=len(done), disable=not progress, mininterval=5)
    with resources.processes(len(numbers)) as executor, bar:
        here = isinstance(executor, InlineExecutor)
        packed = b"" if here else pack(experiment)
        running: dict[Future, int] = {}
        while numbers or running:
            while numbers and len(running) < (1 if here else 256):
                number = numbers.pop(0)
                task = (experiment.repeat,) if here else (_run_repeat, packed)
                running[executor.submit(*task, number, resources.device)] = number
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                number = running.pop(future)
                done[number] = future.result()
                if folder:
                    values = {"format_version": STATE_VERSION, **done[number]._asdict()}
                    write_json(folder.state / f"repeat-{number}.json", values)
                bar.update()
