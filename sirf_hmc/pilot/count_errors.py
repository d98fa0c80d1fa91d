"""The cut parameters of the forward model, each with what one sd of it adds to the expected counts."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage
from torch import Tensor

from sirf_hmc.arrays import LARGE, to_numpy
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ScatterError, Vector
from sirf_hmc.model.data_sets import DataSet, Observations
from sirf_hmc.model.systematics import CutParameter
from sirf_hmc.operators.base import Operator, map_of, scan_of
from sirf_hmc.operators.pet.events import EventProjector, randoms_floor
from sirf_hmc.operators.pet.projector import PETProjector
from sirf_hmc.operators.placed import INNER, Placed, slab
from sirf_hmc.operators.sirf.operator import SIRFOperator
from sirf_hmc.operators.storage import restore_operator, store_operator
from sirf_hmc.pilot.fisher import Changes, Counts, Fisher
from sirf_hmc.pilot.whole_body import ESTIMATED

GIVEN = ScatterError(0.05, 0.0)  # for a background of unknown origin
# Stated priors for a PET background. Scatter is simulated and then scaled to the sinogram's tails, and randoms come
# from singles rates or a delayed window.
PET_SCATTER, PET_RANDOMS = 0.1, 0.05
# A data sheet's formula is some 5% off a measured width, and a centimetre of the orbit's radius moves it by 4%.
WIDTH_ERROR = 0.07
LIMB_ERROR = 0.25  # in the log of its attenuation; a centimetre all round an arm is about as much
MAP_STEP = 0.02  # in the log of the map's scale
SECTORS, PATCH, MISFIT_SDS = 8, 40.0, 3.0  # of the orbit; mm on the detector; and the least excess over noise
Errors = Iterator[tuple[CutParameter, Changes]]


def width_errors(fisher: Fisher) -> Errors:
    """The skin's edge and the image's prior each pull a sampled width by a tenth, so the counts cannot measure it."""
    changes = {
        name: WIDTH_ERROR * own.by_block(block.name, slice(None))
        for name, own in fisher.sets.items()
        for block in own.term.cut_blocks
        if block.role == "resolution"
    }
    if changes:
        yield CutParameter("PSF width", "resolution", WIDTH_ERROR, "log"), changes


def scatter_errors(source: Observations, fisher: Fisher, layered: bool) -> Errors:
    """Bins beside the body would pin a sampled factor, and carry the estimate's misfit there to those behind organs.

    Beds share their errors, and each photopeak has its own. A caller's background is exact, unless there are outlines.
    """
    peaks: dict[str, dict[str, ScatterError]] = defaultdict(dict)
    for name in fisher.sets:
        data = source.data_sets[name]
        error = data.scatter_error or (GIVEN if layered and scan_of(data.operator) else None)
        if error and data.background.any():
            peaks[re.sub(r"^bed \d+(, )?", "", name)][name] = error
    for peak, errors in peaks.items():
        for kind in ("amount", "shape"):
            sds = {name: getattr(error, kind) for name, error in errors.items()}
            if any(sds.values()):
                changes = {name: sd * _scatter(fisher.sets[name], kind) for name, sd in sds.items()}
                title = f"{peak}: " * bool(peak) + f"scatter's {kind}"
                yield CutParameter(title, "scatter", float(np.mean(list(sds.values()))), "of the scatter"), changes


def is_pet(data: DataSet) -> bool:
    operator = data.operator.inner if isinstance(data.operator, Placed) else data.operator
    return (
        operator.is_pet if isinstance(operator, SIRFOperator) else isinstance(operator, PETProjector | EventProjector)
    )


def background_errors(source: Observations, fisher: Fisher) -> Errors:
    """A script gives PET's scatter and randoms as one sum, so the part that is flat is taken for the randoms."""
    scatter, randoms = {}, {}
    for name, own in fisher.sets.items():
        data, bins = source.data_sets[name], own.term.projector.bins
        if not (is_pet(data) and data.background.any()):
            continue
        if isinstance(data.operator, EventProjector):
            floor = data.operator.randoms()[bins]
        else:
            floor = randoms_floor(data.background)[bins // data.counts[0, 0].size % data.counts.shape[1]]
        flat = own.term.background.minimum(own.term.background.new_tensor(floor))
        randoms[name], scatter[name] = PET_RANDOMS * flat, PET_SCATTER * (own.term.background - flat)
    for title, sd, changes in (("scatter", PET_SCATTER, scatter), ("randoms", PET_RANDOMS, randoms)):
        if any(change.sum() > 1e-4 * fisher.sets[name].term.background.sum() for name, change in changes.items()):
            yield CutParameter(f"amount of {title}", "scatter", sd, f"of the {title}"), changes


def _scatter(counts: Counts, kind: str) -> Tensor:
    """All of it once more; or all of it moved to where the unscattered counts lie."""
    scatter = counts.term.background
    return scatter if kind == "amount" else counts.primary * (scatter.sum() / counts.primary.sum()) - scatter


def map_errors(source: Observations, fisher: Fisher, support: Array, sd: float) -> Errors:
    if not sd:
        return
    changes = {}
    for name, own in fisher.sets.items():
        if (denser := source.data_sets[name].operator.with_attenuation(math.exp(MAP_STEP))) is not None:
            logs = _log_ratios(own, denser, fisher.image, support).clip(-1, 0)
            changes[name] = own.primary * own.primary.new_tensor(logs * sd / MAP_STEP)
    if not changes or len(changes) < len(source.data_sets):
        raise InputError("mu_error= needs an attenuation map, on a built-in projector")
    yield CutParameter("attenuation map's scale", "attenuation", sd, "log"), changes


def map_shifts(source: Observations, fisher: Fisher, support: Array, shifts: Sequence[Vector]) -> Errors:
    for number, shift in enumerate(shifts, 1):
        assert source.grid is not None
        steps, changes = np.linalg.solve(source.grid.affine[:3, :3], shift), {}
        for name, own in fisher.sets.items():
            values, arrays = store_operator(source.data_sets[name].operator)
            maps = {key: mu for key, mu in arrays.items() if key.split()[-1] == "mu"}
            maps = {key: ndimage.shift(mu, steps, order=1, mode="nearest") for key, mu in maps.items()}
            logs = _log_ratios(own, restore_operator(values, {**arrays, **maps}, source.grid), fisher.image, support)
            changes[name] = own.primary * own.primary.new_tensor(logs.clip(-1, 1))
        title = "attenuation map's place" + f" ({number} of {len(shifts)})" * (len(shifts) > 1)
        yield CutParameter(title, "attenuation", math.hypot(*shift), "mm"), changes


def limb_errors(source: Observations, fisher: Fisher, support: Array) -> Errors:
    """Tissue outside the CT's field was only estimated."""
    changes = {}
    for name, own in fisher.sets.items():
        data = source.data_sets[name]
        if (attenuation := map_of(data.operator)) is None or not any(ESTIMATED in note for note in data.notes):
            continue
        values, arrays = store_operator(data.operator)
        denser = attenuation.values * np.where(attenuation.field, 1, math.exp(LIMB_ERROR)).astype(np.float32)
        maps = {"mu": denser}
        if isinstance(data.operator, Placed):
            maps[f"{INNER}mu"] = slab(denser, data.operator.offset, data.operator.inner.image_shape[0])
        logs = _log_ratios(own, restore_operator(values, {**arrays, **maps}, source.grid), fisher.image, support)
        changes[name] = own.primary * own.primary.new_tensor(logs.clip(-1, 0))
    if changes:
        yield CutParameter("tissue outside the map's field", "attenuation", LIMB_ERROR, "log"), changes


def _log_ratios(own: Counts, other: Operator, image: Array, support: Array) -> Array:
    """Of an image's projections by another operator, over those by a data set's own."""
    x, projector, whole = own.primary.new_tensor(image), other.restrict(support), np.zeros(math.prod(other.data_shape))
    whole[projector.bins] = to_numpy(projector.forward(x))
    before, after = to_numpy(own.term.projector.forward(x)), whole[own.term.projector.bins]
    return np.log((after.clip(0) + 1e-20) / (before.clip(0) + 1e-20))


def is_checked(data: DataSet) -> bool:
    """Whether its residuals can be summed over patches of a detector. The largest sinograms would not fit in memory."""
    sinograms = data.counts.ndim == 4 and data.operator.view_axis == 2 and data.counts.size <= LARGE
    listed = isinstance(data.operator, EventProjector)
    return listed or scan_of(data.operator) is not None or (sinograms and data.grid is not None)


def _patches(data: DataSet, bins: Array) -> tuple[Array, Array]:
    """Each bin's sector of the orbit, and its patch. Sinograms are (timing bin, sinogram, view, bin)."""
    index = np.unravel_index(bins, data.counts.shape)
    if (scan := scan_of(data.operator)) is not None:
        (view, row, place), turns, pixels = index, np.asarray(scan.angles) / 360 % 1, (scan.row_size, scan.bin_size)
    else:
        assert data.grid is not None
        layout, (_, row, view, place), views = data.operator.detector_layout(), index, data.counts.shape[2]
        turns, pixels = np.arange(views) / views, layout.pixels if layout else data.grid.spacing[:2]
    sector = (turns * SECTORS).astype(int)[view] % SECTORS
    across = [(steps * size // PATCH).astype(int) for steps, size in zip((row, place), pixels, strict=True)]
    return sector, np.ravel_multi_index((sector, *across), (SECTORS, *(steps.max() + 1 for steps in across)))


def misfits(source: Observations, fisher: Fisher, support: Array) -> Errors:
    """Where residuals exceed the noise, each sector of the orbit may be wrong by as much again, either way.

    That is the sandwich estimate of Liang and Zeger (Biometrika 73, 1986), with the sectors as its clusters.
    """
    checked = {name: data for name in fisher.sets if is_checked(data := source.data_sets[name])}
    if not checked:
        return
    # What a further fit would remove is the pilot's misfit, and not the model's.
    further = fisher.descended(np.sum([own.misfit() for own in fisher.sets.values()], axis=0))
    changes: list[dict[str, Tensor]] = [{} for _ in range(SECTORS)]
    wholes, wrong = np.zeros(SECTORS), np.zeros(SECTORS)
    for name, data in checked.items():
        own = fisher.sets[name]
        binned = data.binned()
        seen = own if binned is data else Counts(binned.term(support), own.primary.new_tensor(fisher.image), {})
        sector, patch = _patches(binned, seen.term.projector.bins)
        expected = to_numpy(seen.expected).astype(float)
        wholes += np.bincount(sector, expected, SECTORS)
        residuals = np.bincount(patch, to_numpy(seen.term.counts - seen.expected - seen.forward(further)))
        # A patch that expects next to nothing is far from normal, and has no weight in any row.
        totals = np.bincount(patch, expected)
        used = totals > MISFIT_SDS**2
        relative = used * residuals / np.maximum(totals, 1)
        chi_square = float(relative @ residuals) / max(used.sum(), 1)
        if chi_square > 1 + MISFIT_SDS * math.sqrt(2 / max(used.sum(), 1)):
            relative *= math.sqrt(1 - 1 / chi_square)
            wrong += np.bincount(sector, np.abs(relative[patch]) * expected, SECTORS)
            if isinstance(data.operator, EventProjector):
                cells = data.operator.cells[own.term.projector.bins]
                sector, patch, expected = sector[cells], patch[cells], to_numpy(own.expected)
            excess = relative[patch] * expected
            for number in np.unique(sector):
                changes[number][name] = own.primary.new_tensor(excess * (sector == number))
    for number, found in enumerate(changes):
        if found:
            share = float(wrong[number] / wholes[number])
            yield CutParameter(f"misfit in sector {number + 1} of {SECTORS}", "misfit", share, "of its counts"), found
