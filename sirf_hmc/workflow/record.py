"""What a new run's file says of itself: its header, its constant arrays and the signature of its posterior."""

from __future__ import annotations

import os
from dataclasses import asdict

import numpy as np
import torch

from sirf_hmc import __version__
from sirf_hmc.arrays import to_numpy
from sirf_hmc.ensemble.cut import stored_systematics
from sirf_hmc.ensemble.header import BlockRecord, Header, OriginRecord
from sirf_hmc.ensemble.inputs import stored_as_piloted, stored_data_sets
from sirf_hmc.ensemble.layering import stored_layers
from sirf_hmc.ensemble.soundness import LARGE_IMAGE, draw_units
from sirf_hmc.ensemble.store import Store
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, Image
from sirf_hmc.io.files import write_files
from sirf_hmc.io.regions.structure import Structure
from sirf_hmc.io.regions.voxels import solid_of
from sirf_hmc.io.regions.writers_overlay import Row, overlay_bytes
from sirf_hmc.model.data_sets import DataSet, DataSets
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.operators.base import map_of
from sirf_hmc.operators.storage import store_operator
from sirf_hmc.physics.photopeak import soft_tissue
from sirf_hmc.pilot.count_errors import is_checked
from sirf_hmc.pilot.scatter import UNEXPLAINED
from sirf_hmc.workflow.executors import single_threaded
from sirf_hmc.workflow.folder import RunFolder
from sirf_hmc.workflow.piloting import Model, Problem

CARRIED, ALIGNED = "overlay-outlines.png", "overlay-map.png"


def signature(posterior: Posterior, start: Array) -> Array:
    """A few numbers that change if the model, the data or the prior do."""
    rng, x = np.random.default_rng(0), posterior.inside(start)
    x[: posterior.layout.voxels] *= posterior.lattice.tensor(rng.uniform(0.2, 1.0, posterior.layout.voxels))
    with single_threaded():
        energy, gradient = posterior.evaluate(x)
    probes = rng.random((4, len(x))) ** 8
    return np.array([energy, *(probes @ to_numpy((gradient * x).abs().to(torch.float64)))])


def create(store: Store, problem: Problem, model: Model, posterior: Posterior, most_draws: int) -> None:
    job, source, found, fit, regions = model.job, model.source, model.pilot, model.outlines, model.regions
    term, sensitivity = posterior.term, to_numpy(posterior.term.sensitivity)
    numbers = signature(posterior, job.start)
    if not np.isfinite(numbers).all():
        raise InputError("the likelihood or the prior is not finite at the starting image")
    records, constants = stored_data_sets(source.data_sets)
    layers, layer_arrays = (None, {}) if fit is None else stored_layers(fit, model.stated.as_drawn)
    counts = sum(float(data.measured_counts.sum(dtype=float)) for data in source.data_sets.values())
    cut, cut_arrays = stored_systematics(model.systematics)
    notes = list(dict.fromkeys(source.notes + found.notes))
    misfits = [*found.misfits, *(note for note in notes if UNEXPLAINED in note)]
    checked = isinstance(source, DataSet | DataSets) and all(map(is_checked, source.data_sets.values()))
    header = Header(
        version=__version__,
        settings=job.settings.as_dict(),
        grid=asdict(source.grid) if source.grid else None,
        operator=records[0]["operator"] if records else store_operator(None).values,
        has_precision=any(record["has_precision"] for record in records),
        data_sets=records,
        blocks=[
            BlockRecord(name=b.name, titles=b.titles, unit=b.unit, role=b.role, prior=b.prior)
            for b in posterior.layout.blocks
        ],
        prior_is_stored=job.prior.storable,
        regions=list(regions),
        layers=layers,
        activity=problem.activity and problem.activity | {"attenuation_error": model.stated.attenuation},
        cut=cut,
        added_errors=None,
        quantities=[asdict(quantity) for quantity in problem.quantities],
        notes=[note for note in notes if note not in misfits],
        reading=list(dict.fromkeys(source.reading + found.findings)),
        omissions=list(problem.omissions),
        misfits=misfits if misfits or checked else None,
        unmapped=list(found.unmapped),
        plain_means=model.plain_means,
        voxels=job.start.size,
        total_counts=counts or float(job.start @ sensitivity),
        counts_per_voxel=float(job.prior.counts_per_voxel),
        unreachable_counts=term.unreachable_counts,
        unreachable_bins=term.unreachable_bins,
        signature=numbers.tolist(),
        origin=OriginRecord(
            problem=problem.facts, data_sets=[stored_as_piloted(data) for data in problem.source.data_sets.values()]
        ),
    )
    constants |= layer_arrays | cut_arrays
    constants |= {"support": job.support, "start": job.start, "sensitivity": sensitivity}
    constants |= {} if job.initial is None else {"initial": job.initial}
    constants |= {} if found.seen is None or source.grid is None else {"seen": found.seen}
    for number, region in enumerate(regions.values()):
        constants[f"regions/{number}"] = region.voxels
        constants |= {f"touched/{number}": region.touched, f"fractions/{number}": region.fractions}
    if most_draws > job.settings.draws:
        header["most_draws"] = most_draws
    halved = job.start.size >= LARGE_IMAGE and sensitivity.dtype == np.float32
    constants |= {"draw_units": draw_units(job.start, sensitivity)} if halved else {}
    store.create(header, constants, job.settings.draws, np.float16 if halved else sensitivity.dtype)


def draw_overlays(folder: RunFolder, problem: Problem, model: Model) -> None:
    """What to check while the chains run: the carried outlines, and the tissue of a map whose place is in doubt."""
    pictures, grid = {CARRIED: problem.overlay}, problem.source.grid
    if problem.facts["shift_errors"] or model.pilot.misfits:
        mu = next(filter(None, (map_of(data.operator) for data in problem.source.data_sets.values())), None)
        if mu is not None and grid is not None and mu.values.any():
            body = Structure("the map's tissue", solid_of(mu.values > soft_tissue(mu.values) / 2, grid))
            pictures[ALIGNED] = overlay_bytes([Row("on the activity", Image(model.pilot.image, grid), body)])
    for name, picture in pictures.items():
        if picture and not os.path.lexists(folder.path / name):
            write_files({folder.path / name: picture}, overwrite=False)
