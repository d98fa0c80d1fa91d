"""Activity that has no outline. A smooth prior would pull it down, so each spot is untied from its layer."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sirf_hmc.geometry import Array
from sirf_hmc.model.layer_prior import NARROWEST, LayerField
from sirf_hmc.model.layers import Layers

HOT, PLAINLY_HOT = 2.2, 3.0  # times its layer's median: to be set free, and at its peak to be listed too
FEW, MANY = 30.0, 90.0  # counts per mL of the rest of the body
# Of its peak: the part of a spot that is untied, with few counts and with many. Few counts widen the fit's spot.
CORE = (0.3, 0.25)
APART = 0.6  # of its peak: a spot must stand apart from hotter ones down to this
RUNG = 1.25  # the ratio between the levels that are tried
SPIKE = 1.3  # the most that a cell may exceed the blurred fit
SMALLEST = 800.0  # mm³; no camera resolves less, and a cell or two set free would only soak up noise
FEWEST_COUNTS = 30.0  # beyond that median, to be listed


class HotSpot(NamedTuple):
    """Activity with no outline of its own.

    Attributes:
        position: Of its peak, in patient coordinates (mm).
        contrast: Its peak over its layer's median, in the pilot.
        share: Its part of the image's counts.
        within: The outline that it lies in; empty if none.
        touches: The outlines whose surfaces it lies against.
    """

    position: list[float]
    contrast: float
    share: float
    within: str
    touches: list[str]


def contrasts(fitted: LayerField, even: Array) -> Array:
    """Each cell of a fit, `even` once despiked, over its layer's median; 0 where the layer has next to no share."""
    prior, layer = fitted.prior, fitted.prior.cells.layer
    seen = fitted.cell_counts > 0.1 * prior.start * fitted.cell_sensitivity
    each = [seen & (layer == number) for number in range(fitted.layers.count + 1)]
    return seen * even / np.take([np.median(prior.start[own]) if own.any() else np.inf for own in each], layer)


def by_counts(fitted: LayerField, contrast: Array, ends: tuple[float, float]) -> float:
    """A value between the one for few counts and the one for many."""
    prior = fitted.prior
    counts = (prior.start * fitted.cell_sensitivity)[(prior.cells.layer == fitted.layers.count) & (contrast > 0)]
    density = 1000 * np.median(counts) / math.prod(prior.anatomy.grid.spacing) if counts.size else MANY
    return float(np.interp(density, (FEW, MANY), ends))


def hot_spots(fitted: LayerField, contrast: Array) -> tuple[Array, list[HotSpot]]:
    """Each cell's spot, from 1 or else 0; and the spots to list, largest first."""
    layers, prior, counts = fitted.layers, fitted.prior, fitted.cell_counts
    anatomy, layer = prior.anatomy, prior.cells.layer
    names, seen = [*anatomy.names, ""], contrast > 0
    spots, listed = _cores(layers.links, contrast, by_counts(fitted, contrast, CORE)), []
    hot = np.flatnonzero(spots)
    for own in (hot[spots[hot] == spot] for spot in range(1, spots.max() + 1)):
        peak = own[(contrast[own] * counts[own]).argmax()]
        if contrast[peak] > PLAINLY_HOT and (counts[own] * (1 - 1 / contrast[own])).sum() >= FEWEST_COUNTS:
            beside = np.isin(prior.cells.voxel, prior.cells.voxel[own[contrast[own] > contrast[peak] / 2]])
            listed.append(
                HotSpot(
                    (anatomy.grid.affine @ (*layers.places[:, peak], 1))[:3].round(1).tolist(),
                    float(contrast[peak]),
                    float(counts[own].sum() / counts.sum()),
                    names[layer[peak]],
                    [names[n] for n in np.unique(layer[seen & beside]) if n != layer[peak] and names[n]],
                )
            )
    spots[np.bincount(spots)[spots] * math.prod(anatomy.grid.spacing) < SMALLEST] = 0
    return spots, sorted(listed, key=lambda spot: -spot.share)


def despiked(layers: Layers, concentrations: Array) -> Array:
    """A fit can gather a very hot lesion into a voxel or two. Untied at that size, it would read low."""
    pooled = layers.blurred(concentrations, NARROWEST)
    return np.clip(concentrations, pooled, SPIKE * pooled)


def _cores(links: csr_array, contrast: Array, core: float) -> Array:
    """Each cell's spot, from 1. A patient's hot tissue is mostly one piece, so peaks are followed down from the top.

    A fit's spot is already wider than the true one. In a wider one still, activity spreads and reads high.
    """
    spots, steps = np.zeros(contrast.size, int), math.log(max(contrast.max(), HOT) / HOT, RUNG)
    for level in HOT * RUNG ** np.arange(int(steps), -1, -1):
        hot = np.flatnonzero(contrast > level)
        pieces = connected_components(links[hot][:, hot], directed=False)[1]
        order = np.argsort(pieces, kind="stable")
        for own in np.split(hot[order], np.flatnonzero(np.diff(pieces[order])) + 1) if hot.size else ():
            peak, held = contrast[own].max(), np.setdiff1d(spots[own], 0)
            if held.size == 1 or (not held.size and level <= max(APART * peak, HOT)):
                spots[own[contrast[own] > core * peak]] = held[0] if held.size else spots.max() + 1
    return spots
