"""From a run's keywords to what was read, and from that to the whole probability model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sirf_hmc.analysis.regions import Region
from sirf_hmc.arrays import to_numpy
from sirf_hmc.ensemble.formulas import Quantity
from sirf_hmc.ensemble.header import ActivityRecord
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, Scan
from sirf_hmc.keywords import ActivityOptions, ModelOptions, part
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.systematics import Systematics
from sirf_hmc.optimize.solvers import sgd, uniform_image
from sirf_hmc.pilot.image import PilotImage, pilot_image
from sirf_hmc.pilot.outline_fit import OutlineFit
from sirf_hmc.pilot.systematics import Stated, of_image
from sirf_hmc.workflow import outlining
from sirf_hmc.workflow.activity import own_activity
from sirf_hmc.workflow.beds import Study, read_study
from sirf_hmc.workflow.executors import single_threaded
from sirf_hmc.workflow.files import is_file, read_support
from sirf_hmc.workflow.forecast import say
from sirf_hmc.workflow.problem import Builder, builder, calibrated, is_factory, with_effects, with_view_gains
from sirf_hmc.workflow.questions import asked_regions, checked_quantities
from sirf_hmc.workflow.scatter import modelled, sensitivity_remarks
from sirf_hmc.workflow.spec import RunSpec
from sirf_hmc.workflow.stretches import Job


@dataclass(frozen=True, eq=False)
class Problem:
    """The counts with their forward model and scatter, and what is asked of them.

    Attributes:
        build: Makes the `source` again, and in another process if it is `portable`.
        study: The files that were read; None if the caller brought the model.
        frame: The frame of reference that further files must be in; empty if any will do.
        notes: How the files were read.
        cautions: What in them is suspect.
    """

    build: Builder
    portable: bool
    source: Observations
    study: Study | None
    activity: ActivityRecord | None
    frame: str
    regions: Mapping[str, Region]
    quantities: Sequence[Quantity]
    notes: tuple[str, ...]
    cautions: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Model:
    """All that the pilot reconstruction fixes. `source` has its sampled effects, and `job` its prior and support."""

    source: Observations
    job: Job
    pilot: PilotImage
    outlines: OutlineFit | None
    systematics: Systematics


def study_of(spec: RunSpec) -> Study | None:
    """The scan's files, with no scatter yet; None if the caller brings the model."""
    if is_file(spec["scan"]) or isinstance(spec["scan"], Scan):
        if spec["counts"] is not None:
            raise InputError("a scan holds its own counts; give its model by keywords, such as mu= and psf=")
        study = read_study(spec["scan"], spec.given)
        if not study.lone and spec.settings.likelihood != "poisson":
            raise InputError("several photopeaks or beds need the Poisson likelihood")
        return study
    for name in (*part(spec.given, ModelOptions), *(n for n in ("background", "bin_mask") if is_file(spec[n]))):
        raise InputError(f"this {name}= needs a scan in the operator's place, as in sample(scan, {name}=...)")
    return None


def problem_of(spec: RunSpec, study: Study | None) -> Problem:
    operator, activity, notes, cautions = spec["scan"], None, list[str](), list[str]()
    data = {name: spec[name] for name in ("counts", "background", "weights", "precision", "bin_mask")}
    if study is not None:
        study = modelled(study, spec.resources.cores, spec.settings.seed)
        operator, activity = study.factory(), study.activity
        notes, cautions = sensitivity_remarks(study, activity.record["sensitivity"] if activity.record else [])
        data |= {"counts": study.first.scan if study.lone else None, "background": None, "bin_mask": None}
    build = builder(operator, spec.settings, bool(spec["trust_frame"]), **data)
    source = build()
    if study is None and (options := part(spec.given, ActivityOptions)):
        activity = own_activity(source, spec["counts"], options)
        gains = activity.record["gains"] if activity.record else ()
        build, source = partial(calibrated, build, gains), with_view_gains(source, gains)
    frame = "" if spec["trust_frame"] else source.reference.frame
    notes += activity.notes if activity else ()
    regions = asked_regions(
        spec["regions"], spec.given, source.image_shape, source.grid, frame, notes, spec["outlines"]
    )
    asked = regions, checked_quantities(spec.quantities, regions), tuple(notes), tuple(cautions)
    return Problem(build, is_factory(operator), source, study, activity and activity.record, frame, *asked)


def model_of(spec: RunSpec, problem: Problem) -> Model:
    settings, cores, fit = spec.settings, spec.resources.cores, None
    prior = problem.source.choose_prior(spec.prior, settings.prior)
    if spec.layered:
        outlining.check_source(problem.source, settings)
    activity: Mapping[str, Any] = problem.activity or {}
    errors = (activity.get(f"{name}_error", 0) for name in ("attenuation", "calibration"))
    stated = Stated(settings.scatter_scale != "none", settings.outline_error, *errors)
    with single_threaded():
        pilot, start = _pilot(spec, problem)
        source = problem.source.with_effects(pilot.effects)
        if spec.layered:
            if start.size > outlining.SLOW:
                say("Fitting the layers first, which can take a few minutes.", spec["progress"] is not False)
            fit = outlining.fitted(source, problem.regions, pilot, stated, cores)
            prior, pilot = fit.prior, pilot._replace(notes=(*pilot.notes, *outlining.cautions(source)))
        systematics = fit.systematics if fit else of_image(source, pilot.support, start, stated, cores)
    prior = prior.adapted(start, pilot.support, source.grid)
    build = partial(with_effects, problem.build, pilot.effects)
    return Model(
        source, Job(build, prior, pilot.support, start, settings.changed(prior=str(prior))), pilot, fit, systematics
    )


def _pilot(spec: RunSpec, problem: Problem) -> tuple[PilotImage, Array]:
    """With the optimiser's image on its support."""
    source, settings, cores = problem.source, spec.settings, spec.resources.cores
    keep = np.zeros(source.image_shape, bool)
    for region in problem.regions.values():
        keep.flat[region.touched if region.fine else region.voxels] = True
    pilot = pilot_image(
        source,
        read_support(spec["support"]),
        keep,
        threads=cores,
        frame=problem.frame,
        stray=settings.stray,
        heads=settings.heads,
        blur=settings.resolution,
        scatter=settings.scatter_scale,
        layered=spec.layered,
        peaks=problem.study.further_peaks if problem.study else [],
    )
    start = pilot.image[pilot.support]
    if settings.start == "sgd":
        term = source.term(pilot.support, cores)
        bins = sum(data.counts.size for data in source.data_sets.values()) or start.size
        start = to_numpy(sgd(term.evaluate, uniform_image(term), bins).x)
    notes, findings = (*pilot.notes, *problem.cautions, *problem.notes), (*pilot.findings, *problem.notes)
    return pilot._replace(notes=notes, findings=findings), start
