"""A first fit of a layered image: where the outlines lie, which edges they miss, and whether their sizes fit."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from sirf_hmc.arrays import to_numpy
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.blocks import Block
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.effects import Resolution
from sirf_hmc.model.layered import SHIFT, LayeredPosterior, LayeredPrior, Unsettled
from sirf_hmc.model.layers import Cells, Layers
from sirf_hmc.model.outlines import Anatomy
from sirf_hmc.optimize.faint_spots import faint_spots
from sirf_hmc.optimize.hot_spots import HotSpot, by_counts, contrasts, despiked, hot_spots
from sirf_hmc.optimize.responses import Size, responses

HELD_ITERATIONS, FIRST_ITERATIONS, ITERATIONS = 15, 50, 25
# The first fit is this much stiffer than the prior. A peak gains by fitting noise, and would move outlines to do so.
STIFF = 2.0
SOFT = 0.5  # and the next one this much softer, so that a faint spot can show
SHARP = 0.5  # mm; a shift that the counts fix better than this, given all else, is held
SEARCH, REACH = 10.0, 4.0  # mm that a surface can move: in the first fit, and afterwards from where that left it
ROUGH = 5.0  # mm; the σ that takes the noise out of the rough image
STEEP = 0.05  # per mm. Noise alone leaves the log of a smooth fit flatter than this, at any count level.
FREE = 0.1  # the share of the prior's strength that is left on a steep edge, or on a faint spot
# In the rest of the body, with few counts and with many. With few, tissue that the fit finds quiet can hide more. With
# many, a weaker prior makes the outlines read high.
QUIET = (0.4, 1.0)
# And within a hot spot: the least up to this many mm³, and then in proportion. The fit cannot tell how much of a small
# spot is filled. A loop of bowel left as free would be speckled, and chains would be slow to change its pattern.
SPOT, SMALL_SPOT, LARGE_SPOT = 0.05, 8000.0, 0.35
# The counts fix both factors to 1% or better, but one factor cannot mend a shape. The scatter's is fixed mostly by bins
# beside the body, and the PSF's by the largest organs; at any one outline they may differ by these sds.
# These are the least, for counts that agree with what was stated; the sds grow as they rescale it.
SCATTER_DOUBT, RESOLUTION_DOUBT = 0.02, 0.015
# Noise in the windows bends the estimate's shape, by about this many times the counting error of its total.
SCATTER_NOISE, MOST_SCATTER_DOUBT = 7.0, 0.25
LEAST_ERROR = 0.04  # mm; on a 2 mm grid, even a perfect outline misses its volume by about what this growth adds
# The sd of the log of the prior's strength. No one strength suits all tissue, and in simulations a region's error is
# about this many times the prior's pull on it.
SMOOTHNESS_DOUBT = 1.5
# Per mm of depth, in the log. A dead core that few counts hide from the fit leaves the rim hotter than the prior
# allows, and the surroundings take the excess.
PROFILE_DOUBT = 0.015


class OutlineFit(NamedTuple):
    prior: LayeredPrior
    hot_spots: list[HotSpot]
    sizes: dict[str, Size]


def fit_outlines(
    source: Observations,
    anatomy: Anatomy,
    support: Array,
    image: Array,
    tissue: Array,
    error: float,
    threads: int | None,
) -> OutlineFit:
    """`image` is a rough reconstruction, and `tissue` each voxel's share of tissue, both on the support.

    `error` is the sd of each outline's surface, in mm.
    """
    count, movable = len(anatomy.shapes), source.grid is not None
    posterior = partial(LayeredPosterior, source, support=support, term=source.term(support, threads))
    cells = _cells(anatomy, support, tissue, np.zeros((count, 3)), SEARCH * movable)
    layers = Layers(anatomy, cells, support)
    share = layers.placed(cells.centres).share + 1e-6
    levels = layers.sums(share * image[cells.voxel]) / np.maximum(layers.sums(share), 1e-12) + 1e-3 * image.mean()
    plain, everything = np.zeros(share.size, int), np.arange(count * movable)
    start = np.where(cells.layer < count, levels[cells.layer], _surroundings(layers, support, image)[cells.voxel])
    # Until the rest of the body fits, an outline that could move would chase whatever is left unexplained.
    first = LayeredPrior(anatomy, cells, start, STIFF * _smoothness(layers, start), plain, everything[:0])
    first = _refitted(posterior(first), HELD_ITERATIONS)
    first = _refitted(posterior(replace(first, moving=everything)), FIRST_ITERATIONS)

    closer = _cells(anatomy, support, tissue, first.cells.centres, REACH * movable)
    old = cells.find(closer.layer, closer.voxel)
    start = np.where(old < 0, levels[closer.layer], first.start[old])
    smoothness = np.where(old < 0, 1, _smoothness(layers, first.start)[old])
    soft = LayeredPrior(anatomy, closer, start, smoothness * SOFT, plain[old], everything[:0], first.starts)
    supple = posterior(_refitted(posterior(soft), ITERATIONS))
    # Where the counts place an outline sharply, its layer can mimic what doubt is left, and a chain would only crawl.
    moving = everything[supple.information[everything] < SHARP**-2]
    even = despiked(supple.layers, supple.prior.start)
    contrast = contrasts(supple, even)
    spots, listed = hot_spots(supple, contrast)
    np.minimum(smoothness, by_counts(supple, contrast, QUIET), out=smoothness, where=closer.layer == count)
    smoothness[faint_spots(supple, even, contrast, spots)] = FREE
    volumes = np.bincount(spots)[spots[spots > 0]] * math.prod(anatomy.grid.spacing)
    smoothness[spots > 0] = np.clip(SPOT * volumes / SMALL_SPOT, SPOT, LARGE_SPOT)
    start = np.where(spots > 0, even, supple.prior.start)
    prior = _refitted(posterior(replace(supple.prior, start=start, smoothness=smoothness, spots=spots)), ITERATIONS)
    peak = posterior(prior)
    found = responses(peak)
    spreads = {block.name: _doubt(block) for block in peak.layout.blocks if block.name in found.by_block}
    by_size = math.hypot(error, LEAST_ERROR) * found.by_growth
    by_prior = SMOOTHNESS_DOUBT * found.by_smoothness, PROFILE_DOUBT * found.by_profile
    doubts = Unsettled(by_size, spreads, found.settled, *by_prior)
    return OutlineFit(replace(prior, moving=moving, responses=found.by_block, doubts=doubts), listed, found.sizes)


def _cells(anatomy: Anatomy, support: Array, tissue: Array, centres: Array, reach: float) -> Cells:
    cells = Cells.around(anatomy, support, tissue, centres, reach)
    for layer, name in enumerate(anatomy.names):
        if layer not in cells.layer:
            raise InputError(f'the outline "{name}" lies outside the support')
    return cells


def _surroundings(layers: Layers, support: Array, image: Array) -> Array:
    """The rough image, smoothed. Near outlines it holds their spill, so there it is filled in from further out."""
    grid, cells = layers.anatomy.grid, layers.cells
    inside, far = support.reshape(grid.shape), np.ones(image.size)
    far[cells.voxel[cells.layer < layers.count]] = 0

    def blurred(values: Array, sigma: float) -> Array:
        volume = np.zeros(grid.shape)
        volume[inside] = values
        return ndimage.gaussian_filter(volume, sigma / np.array(grid.spacing))[inside]

    # A small weight on a wider blur, and a smaller one on the mean, take over where the narrower one sees nothing.
    total, weight = (blurred(v, ROUGH) + 1e-2 * blurred(v, 4 * ROUGH) for v in (far * image, far))
    return (total + 1e-6 * image.mean()) / (weight + 1e-6) + 0.02 * image.mean()


def _peak(posterior: LayeredPosterior, iterations: int) -> Tensor:
    """The likeliest draw, on a log scale. There the prior is Gaussian, so its peak is a smooth image."""
    # A peak has no spread to allow for.
    posterior.offsets = np.zeros_like(posterior.offsets)
    origin, tensor = posterior.inside(np.empty(0)), posterior.lattice.tensor
    cells = (posterior.stiffness + posterior.cell_counts / 4 + 0.1) ** -0.5
    steps = torch.cat(
        [
            tensor(cells),
            tensor(np.minimum(posterior.level_scales / posterior.levels[:-1], 0.25)),
            posterior.layout.scale / posterior.layout.start,
        ]
    )
    # The levels and the blocks are few, so longer steps for them cost little and carry them along their ridges.
    steps[posterior.size :] *= 4
    # A sharper PSF always fits noise more cheaply, so its peak means nothing.
    fixed = [b.name.endswith(Resolution.kind) for b in posterior.layout.blocks for _ in b.starts]
    steps[posterior.layout.voxels :][torch.tensor(fixed, dtype=torch.bool)] = 0
    place = torch.zeros_like(origin)

    def vector() -> Tensor:
        return origin * (place * steps).clamp(-12, 12).exp()

    def energy() -> float:
        x = vector()
        value, gradient = posterior.evaluate(x)
        place.grad = ((gradient * x - 1) * steps).nan_to_num(0, 0, 0)
        return value - float(x.double().log().sum()) if math.isfinite(value) else 1e30

    torch.optim.LBFGS([place], max_iter=iterations, history_size=10, line_search_fn="strong_wolfe").step(energy)
    return vector()


def _refitted(posterior: LayeredPosterior, iterations: int) -> LayeredPrior:
    vector = _peak(posterior, iterations)
    parameters, prior = posterior.parts(vector)[1], posterior.prior
    _, cells, gains = posterior.opened(vector, parameters)
    return replace(
        prior,
        cells=prior.cells._replace(centres=posterior.shifts(parameters)),
        start=cells.astype(float) * gains[prior.cells.layer],
        starts={name: to_numpy(values) for name, values in parameters.items() if name != SHIFT},
    )


def _smoothness(layers: Layers, concentrations: Array) -> Array:
    """Less where a smooth fit is steep: there the counts insist on an edge that no outline gives."""
    logs, own = np.log(concentrations), np.arange(concentrations.size)
    squares = ((logs[layers.neighbours] - logs[:, None]) / layers.anatomy.grid.spacing) ** 2
    both = squares.sum(axis=1) + np.bincount(layers.neighbours.ravel(), squares.ravel(), own.size)
    steepness = layers.pooled(both / 2, passes=2) / STEEP**2
    return FREE + (1 - FREE) / (1 + steepness**2)


def _doubt(block: Block) -> Array:
    """The sd of the log of each of a factor's values."""
    if block.name.endswith(Resolution.kind):
        return np.full(block.starts.size, RESOLUTION_DOUBT)
    return np.clip([SCATTER_NOISE * block.scales[0]], SCATTER_DOUBT, MOST_SCATTER_DOUBT)
