"""`sample` and `resume`: from a scan, or from counts and an operator, to an ensemble."""

from __future__ import annotations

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
from sirf_hmc.arrays import Values
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.formulas import Quantity
from sirf_hmc.ensemble.layering import restored_layers
from sirf_hmc.ensemble.store import Store
from sirf_hmc.errors import ConvergenceWarning, InputError
from sirf_hmc.geometry import Scan
from sirf_hmc.io.scans import ScanFiles
from sirf_hmc.keywords import File, RunningOptions, SampleOptions, names_of, only
from sirf_hmc.memory import release_memory
from sirf_hmc.model.data_sets import Observations, Precision
from sirf_hmc.model.priors import PriorLike
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.pet.events import ListMode
from sirf_hmc.settings import Settings
from sirf_hmc.validation import whole_number
from sirf_hmc.workflow import outlining, record
from sirf_hmc.workflow.beds import Study
from sirf_hmc.workflow.folder import RunFolder
from sirf_hmc.workflow.forecast import announce, check_memory, foretell, say
from sirf_hmc.workflow.piloting import Model, Problem, model_of, problem_of, study_of
from sirf_hmc.workflow.problem import ModelLike, is_factory, rebuilder, without_prior
from sirf_hmc.workflow.provenance import Provenance
from sirf_hmc.workflow.results import write_results
from sirf_hmc.workflow.runner import Runner
from sirf_hmc.workflow.spec import RunSpec, resources_of
from sirf_hmc.workflow.stopping import first_draws, resize
from sirf_hmc.workflow.stretches import Job


def sample(
    operator: ScanFiles | Scan | ModelLike,
    counts: Values | ListMode | None = None,
    *,
    background: File | Values | None = None,
    prior: PriorLike | None = None,
    support: File | Values = defaults.SUPPORT,
    initial: File | Values | None = None,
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
        counts: With an operator: an array, or a `Scan`, which brings its scatter estimate and its dead bins. With
            a `PETProjector`, also a `ListMode`.
        background: Expected counts, added to the scan's scatter estimate and to the operator's own term.
        prior: A `Prior`, its name such as "gamma:0.5", or a torch function of the image.
        support: The voxels to sample: "auto", "body", "all", a mask or its file.
        initial: An image or its file, such as the last frame's mean, from which the chains begin once it is scaled to
            these counts. The posterior does not depend on it. With outlines, they begin from their own fit.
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
    data = {
        "counts": counts,
        "background": background,
        "weights": weights,
        "precision": precision,
        "bin_mask": bin_mask,
    }
    asked = {
        "prior": prior,
        "support": support,
        "initial": initial,
        "regions": regions,
        "outlines": outlines,
        "quantities": quantities or None,
    }
    spec = RunSpec.of(output, scan=operator, trust_frame=trust_frame or None, **data, **asked, **options)
    study = study_of(spec)
    with _new_run(spec, study):
        problem = problem_of(spec, study)
        model = model_of(spec, problem)
        runner, source = begun(spec, problem, model), model.source
        del problem, model  # the file now holds what the pilot found
        return finished(runner, source, options)


def resume(
    output: str | Path | RunFolder,
    operator: ModelLike | Mapping[str, Operator] | None = None,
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
    folder, resources = output if isinstance(output, RunFolder) else RunFolder(output), resources_of(options)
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
        if old.header["layers"] and old.header["added_errors"]:
            raise InputError(
                "this run began under an earlier release's model of outlines, so it can be read but cannot go on; "
                "sample again in a new folder"
            )
        settings = Settings(**old.settings)
        if draws is not None and whole_number("draws", draws, 1) < old.planned_draws:
            raise InputError(f"draws is the total for each chain, and the run already has {old.planned_draws}")
        if draws is not None or target_ess is not None:
            settings = settings.changed(draws=draws or old.planned_draws, target_ess=target_ess)
        if prior is None and not old.header["prior_is_stored"]:
            raise InputError("the run's prior is not stored with it: pass it as prior=")
        if operator is None and settings.prior.startswith("objective's"):
            raise InputError("the run's prior is its objective function's, so resume it from its SIRF script")
        build = rebuilder(old, operator, precision)
        source = build()
        if old.header["layers"]:
            outlining.is_layered((), prior, settings)
            build, source = partial(without_prior, build), source.without_prior()
            prior = restored_layers(old.store, old.header, old.image_shape, old.grid)
        penalty = source.choose_prior(prior, settings.prior)
        if source.image_shape != old.image_shape:
            raise InputError("the operator's image shape is not the run's, so the run cannot go on")
        start = old.store.read("inputs/start")
        penalty = penalty.adapted(start, old.support, source.grid)
        job = Job(build, penalty, old.support, start, settings, old.initial)
        # A stored SIRF model goes on in worker processes, as it began.
        portable = operator is None or is_factory(operator)
        runner = Runner(job, source, old.store, folder, resources, portable, options.get("progress", True))
        posterior = runner.worker.posterior
        now, then = record.signature(posterior, job.start), np.array(old.header["signature"])
        same = now.shape == then.shape and np.allclose(now, then, rtol=1e-5, atol=0)
        # Format 1 could name a prior without its parameters.
        if settings.prior not in (str(penalty), penalty.name) or not same:
            raise InputError("the model, data or prior differ from those that the run began with, so it cannot go on")
        if draws is not None or target_ess is not None:
            resize(old.store, settings.draws, target_ess=settings.target_ess)
        if (expected := runner.forecast()).seconds:
            say(runner.device_line, runner.progress)
            announce(expected, old.store.header(), options.get("time_budget"), runner.progress)
        return finished(runner, source, options)


@contextmanager
def _new_run(spec: RunSpec, study: Study | None) -> Iterator[None]:
    """Hold the folder. The request is saved before any slow step, so that a kill at any moment can be resumed."""
    folder, scan = spec.folder, spec["counts"] if study is None else study.first.scan
    if folder is None:
        yield
        return
    provenance = None
    if isinstance(scan, Scan):
        lasting = {name: value for name, value in spec.given.items() if name not in names_of(RunningOptions)}
        provenance = Provenance.of(lasting, scan)
    with holding(folder, provenance, study):
        yield


@contextmanager
def holding(folder: RunFolder, provenance: Provenance | None, study: Study | None = None) -> Iterator[None]:
    """Lock a new run's folder, and leave nothing there if the input is refused."""
    existed = folder.path.exists()
    with folder.locked():
        folder.require_free()
        if provenance is None:
            Provenance.forget(folder)
        _save(provenance, study, folder)
        try:
            yield
        except InputError:
            if not folder.ensemble.exists():
                folder.discard(existed)
            raise


def _save(provenance: Provenance | None, study: Study | None, folder: RunFolder) -> None:
    if provenance is not None:
        provenance = replace(provenance, acquired=study.acquired()) if study else provenance
        provenance.save(folder)
        provenance.set_outputs(folder)


def begun(spec: RunSpec, problem: Problem, model: Model) -> Runner:
    """With its file made."""
    folder, usual = spec.folder, model.job.settings
    bins = sum(data.counts.size for data in model.source.data_sets.values())
    settings = usual.changed(draws=first_draws(usual, spec.given, model.job.start.size, bins))
    model = replace(model, job=(job := replace(model.job, settings=settings)))
    if folder:
        _save(Provenance.read(folder), problem.study, folder)  # it now knows of the scatter
    release_memory()
    store = Store(folder.ensemble.resolve() if folder else None)
    runner = Runner(job, model.source, store, folder, spec.resources, problem.portable, spec["progress"] is not False)
    posterior = runner.worker.posterior
    check_memory(settings, posterior.quantum)
    record.create(store, problem, model, posterior, usual.draws)
    if folder:
        record.draw_overlays(folder, problem, model)
    foretell(store.header(), (*problem.source.told, *model.told), runner.progress)
    say(runner.device_line, runner.progress)
    announce(runner.forecast(), store.header(), spec["time_budget"], runner.progress)
    return runner


def finished(runner: Runner, source: Observations, options: Mapping[str, Any]) -> Ensemble:
    release_memory()
    runner.run(options.get("time_budget"))
    del runner.worker  # its tables are as large as those that the report lays out
    release_memory()
    ensemble = Ensemble(runner.store, {name: data.operator for name, data in source.data_sets.items()})
    if runner.folder:
        write_results(ensemble, runner.folder, options.get("report", True))
    if options.get("warn", True) and not ensemble.trusted:
        warnings.warn(str(ensemble.verdict), ConvergenceWarning, stacklevel=3)
    return ensemble
