"""What a calibration can be run on. Each function gives keywords for `calibrate`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage

from sirf_hmc import defaults
from sirf_hmc.analysis.added import Added, all_regions
from sirf_hmc.analysis.projection import Projection
from sirf_hmc.analysis.regions import as_mask, as_outline
from sirf_hmc.arrays import to_numpy
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.formulas import Quantity
from sirf_hmc.ensemble.layering import restored_anatomy
from sirf_hmc.errors import InputError
from sirf_hmc.keywords import SamplingOptions, names_of
from sirf_hmc.model.layer_prior import LayeredPrior
from sirf_hmc.model.priors import GammaPrior, as_prior
from sirf_hmc.operators.pet.events import EventProjector
from sirf_hmc.simulation.phantoms import PHANTOMS
from sirf_hmc.simulation.scans import head_geometry, simulate
from sirf_hmc.validation import number_between, whole_number
from sirf_hmc.workflow.files import ModelFiles
from sirf_hmc.workflow.problem import is_factory
from sirf_hmc.workflow.projection import around
from sirf_hmc.workflow.questions import asked_regions

Keywords = dict[str, Any]


def from_phantom(
    name: str, counts: float = 5e5, voxel_size: float = defaults.PHANTOM_VOXEL_SIZE, views: int = defaults.PHANTOM_VIEWS
) -> Keywords:
    """A built-in phantom with its own regions and ratios, projected from a grid three times finer."""
    geometry = head_geometry(number_between("voxel_size", voxel_size, 1.9, 25), whole_number("views", views, 2))
    simulation = simulate(PHANTOMS[name](), geometry, number_between("counts", counts, 0, 1e12), refine=3)
    quantities = [Quantity("ratio", pair) for pair in simulation.phantom.ratios]
    quantities += [Quantity("binding_ratio", pair) for pair in simulation.phantom.binding_ratios]
    return {
        "operator": simulation.operator(),
        "truth": simulation.truth.data,
        "expected": simulation.expected,
        "regions": simulation.regions,
        "quantities": quantities,
    }


def from_run(run: Ensemble | str | Path, smoothing: float = 1.0) -> Keywords:
    """A run's model, regions and settings. The truth is its mean, smoothed by σ = `smoothing` voxels.

    A layered mean is smooth already, and keeps its edges.
    """
    ensemble = run if isinstance(run, Ensemble) else Ensemble(run)
    if len(ensemble.data_sets) > 1 or ensemble.header["has_precision"]:
        raise InputError("a run with several data sets, or with a precision, cannot be simulated again")
    if isinstance(ensemble.operator, EventProjector):
        raise InputError("a run on a list of events keeps no background for its empty bins; calibrate its PETProjector")
    own, data = ensemble.operator.background, next(iter(ensemble.data_sets.values()))
    layers, drawn = ensemble.header["layers"], {}
    truth = (
        scipy.ndimage.gaussian_filter(ensemble.unpack(ensemble.conditional.moments[0]), 0 if layers else smoothing)
        * ensemble.support
    )
    masks = {name: as_mask(voxels, ensemble.image_shape) for name, voxels in all_regions(ensemble).items()}
    if layers and ensemble.outlines:
        outlines = restored_anatomy(ensemble.store, layers, ensemble.image_shape, ensemble.grid).outlines
        drawn = {
            "outlines": {o.name: o.structure(ensemble.grid) if ensemble.grid else masks[o.name] for o in outlines},
            "concentrations": {name: ensemble.watched[name].mean for name in ensemble.outlines},
        }
    return (
        ensemble.settings
        | drawn
        | {
            "operator": ensemble.operator,
            "truth": truth,
            "expected": Projection(ensemble).expected(truth[ensemble.support]).reshape(data.counts.shape)
            if data.effects
            else None,
            "weights": data.own_weights,
            "bin_mask": data.measured,
            "effects": data.effects,
            "background": np.maximum(ensemble.background - (0 if own is None else own), 0),
            "support": ensemble.support,
            "regions": {name: mask for name, mask in masks.items() if name not in ensemble.outlines},
            "quantities": [*ensemble.quantities, *Added.read(ensemble).quantities],
        }
    )


def from_image(image: str | Path, model: ModelFiles, counts: float | None = None) -> Keywords:
    """An activity image in a scan's geometry, scaled to `counts` if that is given."""
    scan, truth, factory, scatter = around(model, image)
    if counts is not None:
        total = (to_numpy(factory().forward(truth)) + scatter).sum(dtype=float)
        gain = number_between("counts", counts, 0, math.inf) / (total or 1)
        truth, scatter = truth * gain, scatter * gain
    background = scatter + (0 if scan.background is None else scan.background)
    return {
        "operator": factory,
        "truth": truth,
        "background": background,
        "bin_mask": scan.measured,
        "regions": {},
        "quantities": [],
    }


def customised(subject: Keywords, specs: dict[str, Any], quantities: list[Quantity], settings: Keywords) -> Keywords:
    """Add regions (`specs` are the keywords of `sample` for them), quantities and settings."""
    operator = subject["operator"]() if is_factory(subject["operator"]) else subject["operator"]
    shape, grid = operator.image_shape, operator.grid
    found = asked_regions(specs.get("regions"), specs, shape, grid, operator.frame, outlines=specs.get("outlines"))
    regions = subject["regions"] | {name: as_mask(one.voxels, shape) for name, one in found.items() if not one.fine}
    if drawn := {name: as_outline(one, shape, grid) for name, one in found.items() if one.fine}:
        subject = subject | {"outlines": subject.get("outlines", {}) | drawn, "prior": None}
    if "preset" in settings:
        subject = {key: value for key, value in subject.items() if key not in (*names_of(SamplingOptions), "prior")}
    return subject | settings | {"regions": regions, "quantities": subject["quantities"] + quantities}


def for_ranks(subject: Keywords) -> Keywords:
    """Keep the phantom's body and mean level, and draw the voxels from a gamma prior."""
    truth = subject["truth"]
    body = truth > 0.01 * truth.mean()
    prior = subject.get("prior", defaults.PRIOR)
    if subject.get("outlines") or prior == LayeredPrior.name:
        raise InputError("ranks draw each voxel from a gamma prior, which outlines cannot go with")
    if str(as_prior(prior)) in [str(as_prior(name)) for name in (defaults.PRIOR, *defaults.EARLIER_PRIORS)]:
        prior = GammaPrior(2.0, 2 / float(truth[body].mean()))
    for mask in subject["regions"].values():
        body = body | mask
    return subject | {"truth": None, "expected": None, "support": body, "prior": prior}
