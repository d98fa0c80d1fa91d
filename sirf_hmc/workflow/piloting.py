"""From a run's keywords to what was read, and from that to the whole probability model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sirf_hmc.analysis.regions import Region
from sirf_hmc.arrays import non_negative, to_numpy
from sirf_hmc.ensemble.formulas import Quantity
from sirf_hmc.ensemble.header import ActivityRecord, ProblemRecord, SurfaceRecord
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import SUPPORTS, Array, Image, Scan
from sirf_hmc.io import read_image
from sirf_hmc.io.resample import values_on
from sirf_hmc.keywords import ActivityOptions, AlignmentOptions, ModelOptions, part
from sirf_hmc.memory import release_memory
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.systematics import Systematics
from sirf_hmc.optimize.solvers import sgd, uniform_image
from sirf_hmc.pilot.image import PilotImage, pilot_image
from sirf_hmc.pilot.outline_fit import OutlineFit
from sirf_hmc.pilot.systematics import Stated, of_image
from sirf_hmc.settings import checked
from sirf_hmc.workflow import outlining, safeguards
from sirf_hmc.workflow.activity import own_activity
from sirf_hmc.workflow.alignment import Alignment, aligned
from sirf_hmc.workflow.beds import Study, read_study
from sirf_hmc.workflow.carrying import Carried, ct_of
from sirf_hmc.workflow.executors import single_threaded
from sirf_hmc.workflow.files import is_file, is_none, read_support
from sirf_hmc.workflow.forecast import say, tell
from sirf_hmc.workflow.placing import Asked
from sirf_hmc.workflow.problem import (
    Builder,
    builder,
    calibrated,
    is_factory,
    with_effects,
    with_view_gains,
    without_prior,
)
from sirf_hmc.workflow.questions import checked_quantities
from sirf_hmc.workflow.scatter import modelled
from sirf_hmc.workflow.spec import RunSpec
from sirf_hmc.workflow.stretches import Job

HIDDEN_BACKGROUND = "The objective function hides any scatter and randoms, so they are taken as exact."


@dataclass(frozen=True, eq=False)
class Problem:
    """The counts with their forward model and scatter, and what is asked of them.

    Attributes:
        build: Makes the `source` again, and in another process if it is `portable`.
        study: The files that were read; None if the caller brought the model.
        frame: The frame of reference that further files must be in; empty if any will do.
        omissions: What the model lacks, which every row must say.
        facts: All else that the files told.
        as_drawn: The outlines that were given as regions.
        overlay: A PNG of those that were carried from another CT.
    """

    build: Builder
    portable: bool
    source: Observations
    study: Study | None
    activity: ActivityRecord | None
    frame: str
    regions: Mapping[str, Region]
    quantities: Sequence[Quantity]
    omissions: tuple[str, ...]
    facts: ProblemRecord
    as_drawn: tuple[str, ...] = ()
    overlay: bytes = b""


class _Placed(NamedTuple):
    regions: dict[str, Region]
    surfaces: dict[str, SurfaceRecord]
    notes: list[str]
    cautions: tuple[str, ...] = ()
    alignment: Alignment = Alignment()
    overlay: bytes = b""


@dataclass(frozen=True, eq=False)
class Model:
    """All that the pilot reconstruction fixes.

    Attributes:
        source: With its sampled effects.
        job: With the prior and the support.
        regions: Those that follow an edge have become outlines.
        plain_means: Whether the caller chose the prior, so that a region on an edge keeps its plain mean.
        told: The notes and cautions that were said before a slow pilot.
    """

    source: Observations
    job: Job
    pilot: PilotImage
    outlines: OutlineFit | None
    systematics: Systematics
    regions: Mapping[str, Region]
    stated: Stated
    plain_means: bool
    told: tuple[str, ...] = ()


def study_of(spec: RunSpec) -> Study | None:
    """The scan's files, with no scatter yet; None if the caller brings the model."""
    checked(AlignmentOptions, "align", spec["align"])
    if is_file(spec["scan"]) or isinstance(spec["scan"], Scan):
        if spec["counts"] is not None:
            raise InputError("a scan holds its own counts; give its model by keywords, such as mu= and psf=")
        study = read_study(spec["scan"], spec.given)
        if not study.lone and spec.settings.likelihood != "poisson":
            raise InputError("several photopeaks or beds need the Poisson likelihood")
        parts = [one for bed in study.beds for one in bed]
        has_psf = all(one.files.has_psf(one.scan) for one in parts)
        safeguards.require_physics(spec.given, all(one.files.mu is not None for one in parts), has_psf)
        safeguards.check_sensitivities(study)
        return study
    files = (name for name in ("background", "bin_mask") if is_file(spec[name]))
    for name in (*part(spec.given, ModelOptions), *part(spec.given, AlignmentOptions), *files):
        if not (name in ("mu", "psf", "scatter", "align") and is_none(spec[name])):
            raise InputError(f"this {name}= needs a scan in the operator's place, as in sample(scan, {name}=...)")
    return None


def problem_of(spec: RunSpec, study: Study | None) -> Problem:
    operator, activity, notes, cautions = spec["scan"], None, list[str](), list[str]()
    data = {name: spec[name] for name in ("counts", "background", "weights", "precision", "bin_mask")}
    placed = None
    if study is not None:
        study, placed = _placed(spec, study)
        release_memory()
        study = modelled(study, spec.resources.cores, spec.settings.seed)
        operator, activity = study.factory(), study.activity
        notes, cautions = safeguards.sensitivity_remarks(
            study, activity.record["sensitivity"] if activity.record else []
        )
        data |= {"counts": study.first.scan if study.lone else None, "background": None, "bin_mask": None}
    build = builder(operator, spec.settings, bool(spec["trust_frame"]), **data)
    source = build()
    if spec.layered and outlining.has_prior(source):
        build, source, cautions = partial(without_prior, build), source.without_prior(), [outlining.SET_ASIDE]
    if study is None and not source.data_sets and spec.settings.scatter_scale != "none":
        cautions.append(HIDDEN_BACKGROUND)
    if study is None:
        safeguards.require_physics(spec.given, *(not safeguards.lacks(source, one) for one in ("attenuation", "PSF")))
    if study is None and any((options := part(spec.given, ActivityOptions)).values()):
        activity = own_activity(source, spec["counts"], options)
        gains = activity.record["gains"] if activity.record else ()
        build, source = partial(calibrated, build, gains), with_view_gains(source, gains)
    frame = "" if spec["trust_frame"] else source.reference.frame
    notes += activity.notes if activity else ()
    if placed is None:
        asked, read = Asked.of(spec.given, source.image_shape, source.grid), list[str]()
        placed = _Placed(asked.resolved(frame, read), asked.surfaces, read)
    regions, notes, cautions = placed.regions, notes + placed.notes, cautions + list(placed.cautions)
    record, omitted = activity and activity.record, tuple(safeguards.omissions(source, spec.given))
    calibrated_record = record if record and record["unit"] else None
    stated = "sensitivity_error" in spec.given
    facts = ProblemRecord(
        notes=notes,
        cautions=cautions,
        support=spec["support"] if isinstance(spec["support"], str) and spec["support"] in SUPPORTS else "mask",
        peaks=study.further_peaks if study else [],
        map_errors=_map_errors(spec, source, study, record),
        doubts=safeguards.calibration_doubts(study, calibrated_record, {}, stated) if calibrated_record else {},
        ideal=is_none(spec["psf"]),
        outline_error=spec.settings.outline_error,
        surfaces=placed.surfaces,
        shift=placed.alignment.shift,
        shift_errors=list(placed.alignment.errors),
    )
    quantities = checked_quantities(spec.quantities, regions)
    data_read = build, is_factory(operator), source, study, record, frame
    return Problem(*data_read, regions, quantities, omitted, facts, overlay=placed.overlay)


def _placed(spec: RunSpec, study: Study) -> tuple[Study, _Placed]:
    """The regions and the map, where the activity shows them."""
    (_, files, scan), carried, alignment = study.first, Carried([]), Alignment()
    asked, frame, notes = Asked.of(spec.given, study.grid.shape, study.grid), files.frame(scan), list[str]()
    if "outlines_ct" in spec.given:
        cts = ct_of(spec["outlines_ct"], "outlines_ct="), ct_of(files.mu, "mu=")
        asked, carried = asked.carried(*cts, files.trust_frame)
        del cts  # they are large
    regions = asked.resolved(frame, notes)
    if spec["align"] != "none":
        own = {name for name, surface in asked.surfaces.items() if surface["origin"] == "activity"}
        drawn = {name: region for name, region in regions.items() if region.fine and name not in own}
        study, alignment = aligned(study, drawn, spec.resources.cores)
    if any(alignment.shift):
        regions = asked.shifted(alignment.shift).resolved(frame, notes := [])
    said = [*notes, *carried.notes, *alignment.notes], (*carried.cautions, *alignment.cautions)
    return study, _Placed(regions, asked.surfaces, *said, alignment, carried.overlay)


def _map_errors(
    spec: RunSpec, source: Observations, study: Study | None, activity: ActivityRecord | None
) -> tuple[float, float]:
    """The map has an error by default only in a run that measures amounts: one in becquerels, or with outlines."""
    if "mu_error" in spec.given:
        return (activity["attenuation_error"] if activity else 0.0,) * 2
    usual = safeguards.map_error(source, study)
    return usual if activity and activity["unit"] else 0.0, usual


def model_of(spec: RunSpec, problem: Problem) -> Model:
    settings, cores, fit = spec.settings, spec.resources.cores, None
    prior, regions = problem.source.choose_prior(spec.prior, settings.prior), problem.regions
    if spec.layered:
        outlining.check_source(problem.source, spec["outline_error"])
    told: tuple[str, ...] = ()
    chooses = spec.prior is None and outlining.may_have_layers(problem.source, settings, problem.facts["ideal"])
    with single_threaded():
        pilot, start = _pilot(spec, problem, regions, spec.layered)
        if problem.activity and problem.activity["unit"] and problem.source.grid:
            safeguards.check_total(problem.activity, start, math.prod(problem.source.grid.spacing))
        promoted = outlining.on_edges(problem.source, regions, pilot.image) if chooses else {}
        regions, layered = {**regions, **promoted}, spec.layered or bool(promoted)
        if promoted:
            pilot, start = _pilot(spec, problem, regions, layered)
            pilot = pilot.noted(outlining.promotion(promoted))
        source, stated = problem.source.with_effects(pilot.effects), _stated(spec, problem, pilot, layered)
        stated = stated._replace(as_drawn=(*problem.as_drawn, *promoted))
        if layered:
            if start.size > outlining.SLOW:
                notes, told = (*source.reading, *pilot.findings), (*problem.omissions, *source.notes, *pilot.notes)
                tell(
                    notes,
                    [line for line in told if line not in (*notes, *pilot.misfits)],
                    spec["progress"] is not False,
                    pilot.misfits,
                )
                say("Fitting the layers first, which can take a few minutes.", spec["progress"] is not False)
            release_memory()
            fit = outlining.fitted(source, regions, pilot, stated, cores)
            prior, pilot = fit.prior, pilot._replace(notes=(*pilot.notes, *outlining.cautions(source)))
        systematics = fit.systematics if fit else of_image(source, pilot.support, start, stated, cores)
    prior = prior.adapted(start, pilot.support, source.grid)
    settings = settings.changed(prior=str(prior), outline_error=stated.outline)
    job = Job(
        partial(with_effects, problem.build, pilot.effects),
        prior,
        pilot.support,
        start,
        settings,
        None if layered else _initial(spec, source, pilot.support, start),
    )
    return Model(source, job, pilot, fit, systematics, regions, stated, not chooses, told)


def _initial(spec: RunSpec, source: Observations, support: Array, start: Array) -> Array | None:
    """With the pilot's total, and with its values wherever the given image has none."""
    if (given := spec["initial"]) is None:
        return None
    given = read_image(given) if is_file(given) else given
    if isinstance(given, Image) and source.grid is not None:
        given = values_on(given, source.grid, "", "the initial image")
    own = non_negative(given, support.shape, "the initial image")[support]
    return np.where(own > 0, own * (start[own > 0].sum() / (own.sum() or 1)), start)


def _stated(spec: RunSpec, problem: Problem, pilot: PilotImage, layered: bool) -> Stated:
    activity, facts, doubts = problem.activity, problem.facts, {}
    if activity and activity["unit"]:
        doubts = safeguards.calibration_doubts(None, activity, pilot.effects, True) | facts["doubts"]
    outline = spec.settings.outline_error if layered and problem.source.grid else 0.0
    surfaces = {name: surface["sd"] for name, surface in facts["surfaces"].items()}
    stated = Stated(spec.settings.scatter_scale != "none", outline, facts["map_errors"][layered], doubts)
    return stated._replace(surfaces=surfaces, map_shifts=tuple(facts["shift_errors"]))


def _pilot(spec: RunSpec, problem: Problem, regions: Mapping[str, Region], layered: bool) -> tuple[PilotImage, Array]:
    """With the optimiser's image on its support."""
    source, settings, cores = problem.source, spec.settings, spec.resources.cores
    release_memory()
    keep = np.zeros(source.image_shape, bool)
    for region in regions.values():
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
        layered=layered,
        peaks=problem.facts["peaks"],
    )
    start = pilot.image[pilot.support]
    if settings.start == "sgd":
        term = source.term(pilot.support, cores)
        bins = sum(data.counts.size for data in source.data_sets.values()) or start.size
        start = to_numpy(sgd(term.evaluate, uniform_image(term), bins).x)
    surfaces = {name: own for name, own in problem.facts["surfaces"].items() if name in regions and regions[name].fine}
    cautions = (*pilot.notes, *problem.facts["cautions"], *outlining.origins(surfaces))
    return pilot._replace(notes=cautions).noted(*problem.facts["notes"]), start
