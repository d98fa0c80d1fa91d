"""What an earlier run holds for a new one of the same counts: its data, its regions, its settings and its pilot."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sirf_hmc.analysis.added import Added
from sirf_hmc.analysis.regions import Region
from sirf_hmc.ensemble.cut import Cut
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.inputs import restore_as_piloted
from sirf_hmc.ensemble.layering import restored_anatomy, restored_layers
from sirf_hmc.errors import InputError
from sirf_hmc.keywords import QuestionOptions, SamplingOptions, names_of, part
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.effects import restore_effect
from sirf_hmc.model.outlines import FINE, FULL
from sirf_hmc.model.systematics import Systematics
from sirf_hmc.pilot.hot_spots import HotSpot
from sirf_hmc.pilot.image import PilotImage
from sirf_hmc.pilot.outline_fit import OutlineFit, Size
from sirf_hmc.pilot.systematics import Stated
from sirf_hmc.settings import PRESETS, Settings
from sirf_hmc.workflow.piloting import Model, Problem
from sirf_hmc.workflow.problem import Builder, rebuilder, with_effects
from sirf_hmc.workflow.provenance import Provenance, provenance_of
from sirf_hmc.workflow.stretches import Job

# The settings that a pilot reads. The others only steer the chains.
MODEL_SETTINGS = (
    *("likelihood", "epsilon", "stray", "heads", "resolution", "scatter_scale"),
    *("outline_error", "start", "boundary", "mass"),
)


def settings_of(run: Ensemble, given: Mapping[str, Any]) -> dict[str, Any]:
    """The run's sampling keywords, less those that the `given` ones supersede."""
    own = part(run.settings, SamplingOptions) | {"outline_error": run.header["origin"]["problem"]["outline_error"]}
    dropped = {name for preset in PRESETS.values() for name in preset} if "preset" in given else set()
    dropped |= {"target_ess"} if "draws" in given else {"draws"} if "target_ess" in {*given, *own} else set()
    dropped |= {"draws"} if "most_draws" in run.header else set()
    dropped |= {"max_temperature", "subsets"} if "replicas" in given or "preset" in given else set()
    return {name: value for name, value in own.items() if name not in dropped}


def observations_of(run: Ensemble, settings: Settings, operator: Any, precision: Any) -> tuple[Builder, Observations]:
    """The data sets as the run's pilot was given them, and what builds them again for the chains."""
    piloted, bare = run.header["origin"]["data_sets"], Ensemble(run.store)
    if len(piloted) != len(run.header["data_sets"]):
        raise InputError("the run's data sets are damaged")
    changed = {
        name: value for name in ("likelihood", "epsilon") if (value := vars(settings)[name]) != run.settings[name]
    }
    if "likelihood" in changed and len(piloted) != 1:
        raise InputError("likelihood= can be changed only for one photopeak at one bed")
    for record, own in zip(bare.header["data_sets"], piloted, strict=True):
        record.update({"effects": record["effects"][: own["effects"]], **changed})  # type: ignore[typeddict-item]
    build = rebuilder(bare, operator, precision)
    source = build()
    if source.image_shape != run.image_shape:
        raise InputError("the operator's image shape is not the run's")
    for number, (record, own) in enumerate(zip(run.header["data_sets"], piloted, strict=True)):
        restore_as_piloted(source.data_sets[record["name"]], run.store, number, record, own)
    return build, source.with_effects({})  # which gathers the notes of several afresh


def regions_of(run: Ensemble, added: Added) -> dict[str, Region]:
    """Its own, with its outlines' fine shapes; then those that were added to it."""
    touched, fractions, found = run.store.constants("touched"), run.store.constants("fractions"), {}
    for number, (name, voxels) in enumerate(run.regions.items()):
        own, parts = touched.get(str(number), np.empty(0)), fractions.get(str(number), np.empty(0))
        sound = own.dtype.kind in "iu" and own.size and own.shape == parts.shape
        if not (sound and 0 <= own.min() <= own.max() < run.support.size):
            raise InputError("the run's regions are damaged")
        found[name] = Region(voxels, own, parts)
    if layers := run.header["layers"]:
        anatomy = restored_anatomy(run.store, layers, run.image_shape, run.grid)
        for outline in anatomy.outlines:
            values, corner = outline.patch
            index = np.nonzero(values) + FINE * corner[:, None]
            cells = np.ravel_multi_index(tuple(index), [FINE * n for n in anatomy.grid.shape])
            found[outline.name] = replace(found[outline.name], fine=(cells, values[values > 0] / FULL))
    return found | {name: Region(voxels, voxels, np.ones(voxels.size)) for name, voxels in added.regions.items()}


def provenance_for(run: Ensemble) -> Provenance | None:
    """The scan's, with no word of regions or settings. Their files may since have been edited."""
    if (old := provenance_of(run)) is None:
        return None
    dropped = {"regions", "outlines", "outlines_ct", "prior", *names_of(QuestionOptions), *names_of(SamplingOptions)}
    return replace(
        old, keywords={name: value for name, value in old.keywords.items() if name not in dropped}, whole=False
    )


def hot_spots_of(run: Ensemble) -> list[HotSpot]:
    return [HotSpot(**spot) for spot in run.header["layers"]["hot_spots"]] if run.header["layers"] else []


def stored_model(run: Ensemble, problem: Problem, settings: Settings) -> Model:
    """The run's own, for a problem that differs only in its plain regions and its quantities."""
    header, start, fit = run.header, run.store.read("inputs/start"), None
    effects = {
        record["name"]: tuple(map(restore_effect, record["effects"][own["effects"] :]))
        for record, own in zip(header["data_sets"], header["origin"]["data_sets"], strict=True)
    }
    source, none = problem.source.with_effects(effects), np.empty((0, start.size), np.float32)
    systematics = Systematics([], none, none, none.astype(np.int32), np.empty((0, 0, 2)))
    systematics = Cut(run.store, header["cut"], np.empty(0)).systematics if header["cut"] else systematics
    if layers := header["layers"]:
        sizes = {
            one["name"]: Size(one["growth"], one["growth_sd"], one["growth_by_width"]) for one in layers["outlines"]
        }
        fit = OutlineFit(
            restored_layers(run.store, header, run.image_shape, run.grid), hot_spots_of(run), sizes, systematics
        )
    prior = source.choose_prior(fit and fit.prior, run.settings["prior"]).adapted(start, run.support, source.grid)
    settings = settings.changed(prior=str(prior), outline_error=run.settings["outline_error"])
    job = Job(partial(with_effects, problem.build, effects), prior, run.support, start, settings)
    pilot = PilotImage(run.support, run.pilot, tuple(header["notes"]), tuple(header["reading"]), effects, seen=run.seen)
    pilot = pilot._replace(misfits=tuple(header["misfits"] or ()), unmapped=tuple(header["unmapped"]))
    pilot = pilot.noted(*problem.facts["notes"])
    stated = Stated(attenuation=problem.facts["map_errors"][bool(layers)], as_drawn=problem.as_drawn)
    return Model(source, job, pilot, fit, systematics, problem.regions, stated, header["plain_means"])
