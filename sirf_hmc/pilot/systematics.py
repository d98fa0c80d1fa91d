"""Gather a run's cut parameters, with the pilot reconstruction's response to each."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sirf_hmc.geometry import Array, Vector
from sirf_hmc.model.blocks import Role
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.systematics import CutParameter, Systematics
from sirf_hmc.pilot import count_errors
from sirf_hmc.pilot.fisher import Changes, Fisher
from sirf_hmc.pilot.linearised import Growth, Linearised

STRENGTH_ERROR = 1.5  # the sd of the log of the prior's strength, as no one strength suits all tissue
LEAST_SIZE_ERROR = 0.04  # mm; on a 2 mm grid, even a perfect outline misses its volume by about what this growth adds
# Per mm of depth, in the log. A medulla or a dead core that the counts do not resolve leaves the rim hotter than the
# prior allows, and the surroundings take the excess.
PROFILE_ERROR, DEEPEST = 0.015, 15.0  # activity further in than so many mm is not mistaken for the surroundings'


class Stated(NamedTuple):
    """The errors that a run allows for.

    Attributes:
        scatter: Whether it has one.
        outline: An sd in mm.
        attenuation: That of the log of the map's scale.
        calibration: Those of the log of the calibration, by name.
        as_drawn: Outlines that were given as regions, and so may have been drawn with a margin.
        surfaces: A further sd in mm for some outlines, which were carried from another CT or drawn on the activity.
        map_shifts: One sd of each error of the map's place, in mm along the patient's axes.
    """

    scatter: bool = True
    outline: float = 0.0
    attenuation: float = 0.0
    calibration: Mapping[str, float] = {}
    as_drawn: tuple[str, ...] = ()
    surfaces: Mapping[str, float] = {}
    map_shifts: tuple[Vector, ...] = ()

    def surface(self, name: str) -> float:
        return math.hypot(self.outline, self.surfaces.get(name, 0.0))

    def calibrations(self) -> list[CutParameter]:
        return [CutParameter(name, "calibration", sd, "log") for name, sd in self.calibration.items()]


def _of_counts(
    source: Observations, fisher: Fisher, support: Array, stated: Stated, layered: bool
) -> count_errors.Errors:
    return itertools.chain(
        count_errors.width_errors(fisher),
        count_errors.scatter_errors(source, fisher, layered) if stated.scatter else (),
        count_errors.background_errors(source, fisher) if stated.scatter else (),
        count_errors.map_errors(source, fisher, support, stated.attenuation),
        count_errors.map_shifts(source, fisher, support, stated.map_shifts),
        count_errors.limb_errors(source, fisher, support),
        count_errors.misfits(source, fisher, support),
    )


def _solved(
    errors: count_errors.Errors, fisher: Fisher, solve: Callable[[Changes], Array]
) -> tuple[list[CutParameter], list[Array]]:
    parameters = []

    def changes() -> Iterator[Changes]:
        for parameter, own in errors:
            parameters.append(parameter)
            yield own

    return parameters, fisher.each(solve, changes())


def _relative(change: Array, whole: Array) -> Array:
    return (change / np.where(whole > 1e-12 * whole.max(initial=0), whole, np.inf)).astype(np.float32)


def of_image(source: Observations, support: Array, image: Array, stated: Stated, threads: int) -> Systematics:
    """For a run with no layers. `image` is the pilot's, on the support."""
    parameters, rows = list[CutParameter](), list[Array]()
    # Sinograms can be very large, and most have no error to respond to.
    sets = source.data_sets.values()
    estimated = stated.scatter and any(count_errors.is_pet(one) and one.background.any() for one in sets)
    if stated.attenuation or estimated or any(one.scatter_error or count_errors.is_checked(one) for one in sets):
        term = source.term(support, threads)
        fisher = Fisher(source, term, image, term.starts(), threads)
        errors = _of_counts(source, fisher, support, stated, False)
        parameters, rows = _solved(errors, fisher, lambda changes: _relative(fisher.relaxed(changes), fisher.image))
    parameters += stated.calibrations()
    none, shared = np.empty((0, image.size), np.float32), np.array(rows, np.float32).reshape(-1, image.size)
    return Systematics(parameters, shared, none, none.astype(np.int32), np.empty((len(parameters), 0, 2)))


def of_layers(
    source: Observations, model: Linearised, growth: Growth | None, sizes: Array, support: Array, stated: Stated
) -> Systematics:
    """`growth` is None if the outlines cannot move. `sizes` are the sds of their surfaces, in mm."""
    layers, prior, fisher = model.field.layers, model.field.prior, model.fisher
    errors, count = _of_counts(source, fisher, support, stated, True), layers.count
    parameters, shared = _solved(errors, fisher, lambda own: model.amounts * model.relaxed(fisher.by_counts(own))[0])
    profiles = [np.log(prior.start), *[-np.clip(layers.depths(), 0, DEEPEST)] * (growth is not None)]
    pulls = fisher.each(model.pulled, profiles)
    parameters.append(CutParameter("prior's strength", "smoothness", STRENGTH_ERROR, "log"))
    shared.append(STRENGTH_ERROR * pulls[0])
    images = np.array([_relative(model.image(change), fisher.image) for change in shared])
    sums = [np.column_stack([layers.sums(change)[:-1], np.zeros(count)]) for change in shared]
    local, owners = [], []
    if growth is not None:
        # A voxel follows the smallest outline that reaches it.
        owner, drawn = np.full(fisher.image.size, count), prior.cells.layer < count
        np.minimum.at(owner, prior.cells.voxel[drawn], prior.cells.layer[drawn])
        trend = pulls[1]
        kinds: list[tuple[str, Role, Array, str, Array, Array]] = [
            ("size", "outline", np.hypot(sizes, LEAST_SIZE_ERROR), "mm", growth.amounts, growth.shares),
            ("profile", "smoothness", np.full(count, PROFILE_ERROR), "log per mm", trend, np.zeros_like(trend)),
        ]
        for title, role, sds, unit, amounts, shares in kinds:
            local.append(np.append(sds, 0)[owner] * _relative(model.image(amounts), fisher.image))
            owners.append(len(parameters) + owner % count)
            named = zip(prior.anatomy.names, sds.tolist(), strict=True)
            parameters += [CutParameter(f"{title} ({name})", role, sd, unit) for name, sd in named]
            own = np.column_stack([layers.sums(amounts), layers.sums(shares)])[:-1]
            sums += list(sds[:, None, None] * _by_surface(own, [shape.host for shape in prior.anatomy.shapes]))
    parameters += stated.calibrations()
    sums += [np.zeros((count, 2))] * len(stated.calibrations())
    wholes = np.column_stack([layers.sums(model.amounts), layers.sums(model.field.held.share)])[:-1]
    return Systematics(
        parameters,
        images,
        np.array(local, np.float32).reshape(-1, fisher.image.size),
        np.array(owners, np.int32).reshape(-1, fisher.image.size),
        np.array(sums) / np.maximum(wholes, 1e-30),
    )


def _by_surface(changes: Array, hosts: list[int]) -> Array:
    """(surface, layer, 2), from each layer's change when all surfaces change. What a guest gains, its host loses."""
    parts, wholes = np.zeros((len(hosts), len(hosts), 2)), changes.copy()
    for layer, host in enumerate(hosts):
        parts[layer, layer] = wholes[layer]
        if host >= 0:
            parts[layer, host] = -wholes[layer]
            wholes[host] += wholes[layer]
    return parts
