"""`sample` and `resume`: from a scan, or from counts and an operator, to an ensemble."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from sirf_hmc import defaults
from sirf_hmc.analysis.regions import RegionsLike
from sirf_hmc.arrays import Values, to_numpy
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.formulas import Quantity
from sirf_hmc.ensemble.layering import restored_layers
from sirf_hmc.ensemble.store import Store
from sirf_hmc.errors import ConvergenceWarning, InputError
from sirf_hmc.geometry import Array, Scan
from sirf_hmc.io.scans import ScanFiles
from sirf_hmc.keywords import (
    ActivityOptions,
    File,
    ModelOptions,
    RunningOptions,
    SampleOptions,
    SamplingOptions,
    only,
    part,
)
from sirf_hmc.model.data_sets import Observations, Precision
from sirf_hmc.model.priors import PriorLike, as_prior
from sirf_hmc.operators.base import Operator
from sirf_hmc.optimize.solvers import sgd, uniform_image
from sirf_hmc.optimize.survey import Survey, survey
from sirf_hmc.validation import number_between, whole_number
from sirf_hmc.workflow import outlining, record
from sirf_hmc.workflow.activity import own_activity
from sirf_hmc.workflow.beds import Study, read_study
from sirf_hmc.workflow.executors import Resources, single_threaded
from sirf_hmc.workflow.files import is_file, read_support
from sirf_hmc.workflow.folder import RunFolder
from sirf_hmc.workflow.forecast import announce, check_memory, forecast, say
from sirf_hmc.workflow.problem import Model, builder, calibrated, is_factory, rebuilder, with_effects, with_view_gains
from sirf_hmc.workflow.provenance import Provenance
from sirf_hmc.workflow.questions import asked_quantities, asked_regions, checked_quantities
from sirf_hmc.workflow.results import write_results
from sirf_hmc.workflow.runner import Runner, resize
from sirf_hmc.workflow.scatter import modelled, sensitivity_remarks
from sirf_hmc.workflow.settings import Settings
from sirf_hmc.workflow.stretches import Job


def sample(
    operator: ScanFiles | Scan | Model,
    counts: Values | None = None,
    *,
    background: File | Values | None = None,
    prior: PriorLike | None = None,
    support: File | Values = defaults.SUPPORT,
    regions: RegionsLike | None = None,
    outlines: RegionsLike | None = None,
    quantities: Sequence[Quantity] = (),
    weights: Values | None = None,
    precision: Precision | None = None,
    bin_mask: File | Values | None = None,
    trust_frame: bool = False,
    output: str | Path | RunFolder | None = None,
    **options: Unpack[SampleOptions],
) -> Ensemble:
    """Sample the images that fit the counts, and say whether the chains converged.

    Args:
        operator: A scan: its file, folder or files, or a `Scan`; or the files of several beds. Or an `Operator`,
            with `counts`; or a mapping from names to `DataSet`s; or a function of no arguments that builds one of
            these two in each worker.
        counts: With an operator: an array, or a `Scan`, which brings its scatter estimate and its dead bins.
        background: Expected counts, added to the scan's scatter estimate and to the operator's own term.
        prior: A `Prior`, its name such as "gamma:0.5", or a torch function of the image.
        support: The voxels to sample: "auto", "body", "all", a mask or its file.
        regions: What the verdict judges: files, label images, masks, spheres and boxes, alone, listed or named.
        outlines: Edges at which the activity may jump, in the same forms. Each is a region too, whose mean is the
            concentration in the structure.
        quantities: Ratios and the like of those regions. The verdict and `target_ess` cover them too.
        weights: The diagonal of W, for the χ² likelihood.
        precision: The whole of W, for the same.
        bin_mask: Zero in bins to leave out, beside those found dead.
        trust_frame: Accept a map, regions or a support from another DICOM frame of reference than the scan's.
        output: A folder in which the run is kept with its results, and from which it can be resumed.
        **options: The keywords that `sirf_hmc.keywords` lists. Each is an option of the command line too.

    Returns:
        The draws, with their verdict: in Bq/mL with a `sensitivity`, else in counts a view for an unattenuated voxel.
    """
    only(options, SampleOptions)
    settings, resources = Settings.resolve(**part(options, SamplingOptions)), _resources(options)
    layered = outlining.is_layered(outlines, prior, settings)
    chosen = None if prior is None or layered else as_prior(prior)
    asked = asked_quantities(quantities, options)
    folder = output if isinstance(output, RunFolder | None) else RunFolder(output)
    if folder:
        folder.require_free()
    given: dict[str, Any] = {"background": background, "bin_mask": bin_mask, "trust_frame": trust_frame or None}
    study, provenance = _study(operator, counts, {**options, **given}, settings), None
    scan, activity = (counts, None) if study is None else (study.first.scan, study.activity)
    if folder and isinstance(scan, Scan):
        given |= {"scan": operator, "prior": prior, "support": support, "regions": regions, "outlines": outlines}
        given |= {"quantities": quantities or None, "weights": weights, "precision": precision}
        running = part(options, RunningOptions)
        provenance = Provenance.of(given | {k: v for k, v in options.items() if k not in running}, scan)
        provenance = provenance if study is None else replace(provenance, acquired=study.acquired())
    with _new_run(folder, provenance):
        said, doubts = list[str](), list[str]()
        if study is not None:
            study = modelled(study, resources.cores, settings.seed)
            if folder and provenance:
                _save(replace(provenance, acquired=study.acquired()), folder)  # it now knows of the scatter
            said, doubts = sensitivity_remarks(
                study, study.activity.record["sensitivity"] if study.activity.record else []
            )
            operator, scan, background, bin_mask = study.factory(), study.first.scan if study.lone else None, None, None
        data = {"counts": scan, "background": background, "weights": weights, "precision": precision}
        build = builder(operator, settings, trust_frame, **data, bin_mask=bin_mask)
        source = build()
        if study is None and part(options, ActivityOptions):
            activity = own_activity(source, counts, part(options, ActivityOptions))
            gains = activity.record["gains"] if activity.record else ()
            build, source = partial(calibrated, build, gains), with_view_gains(source, gains)
        penalty = source.choose_prior(chosen, settings.prior)
        if layered:
            outlining.check_source(source, settings)
        frame = "" if trust_frame else source.reference.frame
        said += activity.notes if activity else ()
        named = asked_regions(regions, options, source.image_shape, source.grid, frame, said, outlines)
        asked = checked_quantities(asked, named)
        keep = np.zeros(source.image_shape, bool)
        for region in named.values():
            keep.flat[region.touched if region.fine else region.voxels] = True
        peaks = study.further_peaks if study else []
        found, start = _first_look(source, read_support(support), keep, frame, settings, resources, layered, peaks)
        found = found._replace(notes=(*found.notes, *doubts, *said), findings=(*found.findings, *said))
        build, source = partial(with_effects, build, found.effects), source.with_effects(found.effects)
        if layered and start.size > outlining.SLOW:
            say("Fitting the layers first, which can take a few minutes.", options.get("progress", True))
        fit = outlining.fitted(source, named, found, settings, resources.cores) if layered else None
        if fit is not None:
            penalty = fit.prior
            found = found._replace(notes=(*found.notes, *outlining.cautions(source)))
        penalty = penalty.adapted(start, found.support, source.grid)
        job = Job(build, penalty, found.support, start, replace(settings, prior=str(penalty)))
        store = Store(folder.ensemble.resolve() if folder else None)
        runner = Runner(job, source, store, folder, resources, is_factory(operator), options.get("progress", True))
        expected = forecast(runner.worker.posterior, settings, runner.worker.posterior.inside(start), runner.lanes)
        check_memory(expected)
        record.create(
            store, job, source, runner.worker.posterior, found, named, asked, fit, activity.record if activity else None
        )
        announce(expected, settings, options.get("time_budget"), runner.progress)
        return _finish(runner, source, options)


def resume(
    output: str | Path | RunFolder,
    operator: Model | Mapping[str, Operator] | None = None,
    *,
    draws: int | None = None,
    target_ess: float | None = None,
    prior: PriorLike | None = None,
    precision: Precision | Mapping[str, Precision] | None = None,
    **options: Unpack[RunningOptions],
) -> Ensemble:
    """Go on with a run, to the same draws as if it had never stopped, and bring all its results up to date.

    Args:
        output: The run's folder.
        operator: The model, if the file could not store it, as with SIRF's.
        draws: Extends the run to this many in all, for each chain.
        target_ess: Extends it until every region and quantity has this many effective draws.
        prior: The run's own, if the file could not store it: a function, a class of yours, or one with a κ image.
        precision: The run's own, if it had one.
        **options: Those of `sample` that do not change the draws, such as `workers`.

    Returns:
        All the draws, with their verdict.
    """
    only(options, RunningOptions)
    folder, resources = output if isinstance(output, RunFolder) else RunFolder(output), _resources(options)
    if (provenance := Provenance.read(folder)) is not None:
        provenance.check_unchanged(folder.ensemble.exists())
        if provenance.whole and not folder.ensemble.exists():
            goals = {name: value for name, value in (("draws", draws), ("target_ess", target_ess)) if value is not None}
            keywords: dict[str, Any] = {**provenance.keywords, **goals, **options}
            return sample(keywords.pop("scan", None), output=folder, **keywords)
        provenance.set_outputs(folder)
    Store.open(folder.path)
    with folder.locked():
        old = Ensemble(folder.path)
        only(old.settings, Settings, *Settings.__bases__)
        settings = Settings(**old.settings)
        if draws is not None and whole_number("draws", draws, 1) < old.planned_draws:
            raise InputError(f"draws is the total for each chain, and the run already has {old.planned_draws}")
        if draws is not None or target_ess is not None:
            settings = replace(settings, draws=draws or old.planned_draws, target_ess=target_ess)
        if prior is None and not old.header["prior_is_stored"]:
            raise InputError("the run's prior is not stored with it: pass it as prior=")
        if operator is None and settings.prior.startswith("objective's"):
            raise InputError("the run's prior is its objective function's, so resume it from its SIRF script")
        build = rebuilder(old, operator, precision)
        source = build()
        if old.header["layers"]:
            outlining.is_layered((), prior, settings)
            prior = restored_layers(old.store, old.header, old.image_shape, old.grid)
        penalty = source.choose_prior(prior, settings.prior)
        if source.image_shape != old.image_shape:
            raise InputError("the operator's image shape is not the run's, so the run cannot go on")
        start = old.store.read("inputs/start")
        penalty = penalty.adapted(start, old.support, source.grid)
        job = Job(build, penalty, old.support, start, settings)
        # A stored SIRF model goes on in worker processes, as it began.
        portable = operator is None or is_factory(operator)
        runner = Runner(job, source, old.store, folder, resources, portable, options.get("progress", True))
        posterior = runner.worker.posterior
        now, then = record.signature(posterior, job.start), np.array(old.header["signature"])
        same = now.shape == then.shape and np.allclose(now, then, rtol=1e-5, atol=0)
        # Format 1 could name a prior without its parameters.
        if settings.prior not in (str(penalty), penalty.name) or not same:
            raise InputError("the model, data or prior differ from those that the run began with, so it cannot go on")
        if settings != Settings(**old.settings):
            resize(old.store, settings.draws, target_ess=settings.target_ess)
        expected = forecast(posterior, settings, posterior.inside(job.start), runner.lanes, runner.iterations)
        if expected.seconds:
            announce(expected, settings, options.get("time_budget"), runner.progress)
        return _finish(runner, source, options)


def _resources(options: Mapping[str, Any]) -> Resources:
    if options.get("time_budget") is not None:
        number_between("time_budget", options["time_budget"], 0, math.inf)
    return Resources(options.get("executor"), options.get("scheduler"), options.get("workers"))


def _study(first: Any, counts: Values | None, keywords: Mapping[str, Any], settings: Settings) -> Study | None:
    """None if the caller brings the model."""
    if is_file(first) or isinstance(first, Scan):
        if counts is not None:
            raise InputError("a scan holds its own counts; give its model by keywords, such as mu= and psf=")
        study = read_study(first, keywords)
        if not study.lone and settings.likelihood != "poisson":
            raise InputError("several photopeaks or beds need the Poisson likelihood")
        return study
    for name in (*part(keywords, ModelOptions), *(n for n in ("background", "bin_mask") if is_file(keywords[n]))):
        raise InputError(f"this {name}= needs a scan in the operator's place, as in sample(scan, {name}=...)")
    return None


@contextmanager
def _new_run(folder: RunFolder | None, provenance: Provenance | None) -> Iterator[None]:
    """Hold the folder. The request is saved before any slow step, so that a kill at any moment can be resumed."""
    if folder is None:
        yield
        return
    existed = folder.path.exists()
    with folder.locked():
        folder.require_free()
        if provenance is None:
            Provenance.forget(folder)
        else:
            _save(provenance, folder)
        try:
            yield
        except InputError:
            if not folder.ensemble.exists():
                folder.discard(existed)
            raise


def _save(provenance: Provenance, folder: RunFolder) -> None:
    provenance.save(folder)
    provenance.set_outputs(folder)


def _first_look(
    source: Observations,
    support: Values | str,
    keep: Array,
    frame: str,
    settings: Settings,
    resources: Resources,
    layered: bool,
    peaks: Sequence[str],
) -> tuple[Survey, Array]:
    """The survey, and the optimiser's image on its support."""
    with single_threaded():
        allowed: dict[str, Any] = {"stray": settings.stray, "heads": settings.heads}
        allowed |= {"blur": settings.resolution, "scatter": settings.scatter_scale, "layered": layered, "peaks": peaks}
        found = survey(source, support, keep, threads=resources.cores, frame=frame, **allowed)
        start = found.image[found.support]
        if settings.start == "sgd":
            term = source.term(found.support, resources.cores)
            bins = sum(data.counts.size for data in source.data_sets.values()) or start.size
            start = to_numpy(sgd(term.evaluate, uniform_image(term), bins).x)
    return found, start


def _finish(runner: Runner, source: Observations, options: Mapping[str, Any]) -> Ensemble:
    runner.run(options.get("time_budget"))
    del runner.worker  # its tables are as large as those that the report lays out
    ensemble = Ensemble(runner.store, {name: data.operator for name, data in source.data_sets.items()})
    if runner.folder:
        write_results(ensemble, runner.folder, options.get("report", True))
    if options.get("warn", True) and not ensemble.converged:
        warnings.warn(str(ensemble.verdict), ConvergenceWarning, stacklevel=3)
    return ensemble
