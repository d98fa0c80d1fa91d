"""The layered pilot reconstruction: where the outlines lie, which edges they miss, and whether their sizes fit."""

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
from sirf_hmc.memory import release_memory
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.layer_prior import SHIFT, LayeredPrior
from sirf_hmc.model.layered import LayeredPosterior
from sirf_hmc.model.layers import Cells, Layers
from sirf_hmc.model.outlines import Anatomy
from sirf_hmc.model.systematics import Systematics
from sirf_hmc.pilot.count_errors import WIDTH_ERROR
from sirf_hmc.pilot.faint_spots import faint_spots
from sirf_hmc.pilot.hot_spots import HotSpot, by_counts, contrasts, despiked, hot_spots
from sirf_hmc.pilot.linearised import Growth, Linearised
from sirf_hmc.pilot.systematics import Stated, of_layers

HELD_ITERATIONS, FIRST_ITERATIONS, ITERATIONS = 15, 50, 25
# The first fit is this much stiffer than the prior. A mode gains by fitting noise, and would move outlines to do so.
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
MOST_RIDGES = 8  # each costs a solution here, and a pass over the cells in every gradient
GROWTH_SPREAD = 2.5  # mm; the prior sd of a growth in the test of sizes
LEAST_GROWTH, GROWTH_SDS, STATED_SDS = 1.0, 4.0, 2.0  # mm, and sds: a growth under any of these is put down to texture
MOST_GROWTH = 5.0  # mm; a growth is extrapolated from trials at ±1 mm, so beyond this neither its size nor sign holds


class Size(NamedTuple):
    """How far the counts would move a surface outward at the stated PSF, and the derivative by its width; in mm.

    The defaults say that the counts tell nothing.
    """

    growth: float = 0.0
    growth_sd: float = GROWTH_SPREAD
    growth_by_width: float = 0.0

    def error(self, stated: float, as_drawn: bool) -> float:
        """The sd of the surface: the stated one, or as much as the counts would move it if they contradict that."""
        allowed = STATED_SDS * math.hypot(stated, WIDTH_ERROR * self.growth_by_width)
        contradicted = abs(self.growth) > max(LEAST_GROWTH, allowed, GROWTH_SDS * self.growth_sd)
        is_margin = as_drawn and self.growth < 0
        return min(abs(self.growth), MOST_GROWTH) if contradicted and not is_margin else stated


class OutlineFit(NamedTuple):
    prior: LayeredPrior
    hot_spots: list[HotSpot]
    sizes: dict[str, Size]
    systematics: Systematics


def fit_outlines(
    source: Observations,
    anatomy: Anatomy,
    support: Array,
    image: Array,
    tissue: Array,
    stated: Stated,
    threads: int | None,
) -> OutlineFit:
    """`image` is a rough reconstruction, and `tissue` each voxel's share of tissue, both on the support."""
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
    del layers, first
    release_memory()
    supple = posterior(_refitted(posterior(soft), ITERATIONS))
    # Where the counts place an outline sharply, its layer can mimic what doubt is left, and a chain would only crawl.
    moving = everything[supple.field.information[everything] < SHARP**-2]
    eased, listed = _eased(Linearised(source, supple), smoothness)
    del supple, soft
    prior = _refitted(posterior(eased), ITERATIONS)
    release_memory()
    model = Linearised(source, posterior(prior), threads)
    growth = model.grown() if count and movable else None
    sizes = {} if growth is None else _sizes(model, growth)
    errors = np.array([size.error(stated.surface(name), name in stated.as_drawn) for name, size in sizes.items()])
    fullest = np.argsort(-model.field.layers.sums(model.field.cell_counts)[:-1])[:MOST_RIDGES]
    return OutlineFit(
        replace(
            prior, moving=moving, responses=_block_responses(model), ridges=model.fisher.each(model.ridge, fullest)
        ),
        listed,
        sizes,
        of_layers(source, model, growth, errors, support, stated),
    )


def _eased(model: Linearised, smoothness: Array) -> tuple[LayeredPrior, list[HotSpot]]:
    """The prior of a soft fit, made weaker than `smoothness` where that fit shows activity with no outline."""
    field, prior, smoothness = model.field, model.field.prior, smoothness.copy()
    even = despiked(field.layers, prior.start)
    contrast = contrasts(field, even)
    spots, listed = hot_spots(field, contrast)
    rest = prior.cells.layer == field.layers.count
    np.minimum(smoothness, by_counts(field, contrast, QUIET), out=smoothness, where=rest)
    smoothness[faint_spots(model, even, contrast, spots)] = FREE
    volumes = np.bincount(spots)[spots[spots > 0]] * math.prod(prior.anatomy.grid.spacing)
    smoothness[spots > 0] = np.clip(SPOT * volumes / SMALL_SPOT, SPOT, LARGE_SPOT)
    return replace(prior, start=np.where(spots > 0, even, prior.start), smoothness=smoothness, spots=spots), listed


def _block_responses(model: Linearised) -> dict[str, Array]:
    """For each sampled scatter scale and resolution, (value, cell): each log cell by each log value."""
    return {
        block.name: np.array(
            [model.relaxed(own.back(own.by_block(block.name, number)))[0] for number in range(block.starts.size)],
            np.float32,
        )
        for own in model.fisher.sets.values()
        for block in own.term.blocks
        if block.role in ("scatter", "resolution")
    }


def _sizes(model: Linearised, growth: Growth) -> dict[str, Size]:
    prior, fisher, sizes = model.field.prior, model.fisher, {}
    widths = {
        name: own.by_block(block.name, slice(None))
        for name, own in fisher.sets.items()
        for block in (*own.term.blocks, *own.term.cut_blocks)
        if block.role == "resolution"
    }
    # The fit stopped short of its mode, and what it lacks would pass for a wrong size.
    forces = [(fisher.by_counts(widths), 0.0), (fisher.gradient, model.field.laplacian(np.log(prior.start)))]
    by_width, gradients = fisher.each(lambda force: model.by_growth(model.relaxed(*force)[1]), forces)
    for name, gradient, curvature, width in zip(
        prior.anatomy.names, gradients, growth.curvature, by_width, strict=True
    ):
        # All surfaces grow at once, so a neighbour can hide an outline's own curvature.
        total = curvature + GROWTH_SPREAD**-2
        sizes[name] = Size(*map(float, (-gradient / total, total**-0.5, -width / total))) if curvature > 0 else Size()
    return sizes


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


def _mode(posterior: LayeredPosterior, iterations: int) -> Tensor:
    """The likeliest draw, on a log scale. There the prior is Gaussian, so its mode is a smooth image."""
    # A mode has no spread to allow for.
    field = posterior.field
    field.offsets = np.zeros_like(field.offsets)
    origin, tensor = posterior.inside(np.empty(0)), posterior.lattice.tensor
    cells = (field.stiffness + field.cell_counts / 4 + 0.1) ** -0.5
    steps = torch.cat(
        [
            tensor(cells),
            tensor(np.minimum(field.level_scales / field.levels[:-1], 0.25)),
            posterior.layout.scale / posterior.layout.start,
        ]
    )
    # The levels and the blocks are few, so longer steps for them cost little and carry them along their ridges.
    steps[posterior.size :] *= 4
    # A sharper PSF always fits noise more cheaply, so its mode means nothing.
    fixed = [b.role == "resolution" for b in posterior.layout.blocks for _ in b.starts]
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
    vector = _mode(posterior, iterations)
    parameters, prior = posterior.parts(vector)[1], posterior.prior
    _, cells, gains = posterior.opened(vector, parameters)
    return replace(
        prior,
        cells=prior.cells._replace(centres=posterior.shifts(parameters)),
        start=cells.astype(float) * gains[prior.cells.layer],
        starts={name: to_numpy(values) for name, values in parameters.items() if name != SHIFT},
    )


def squared_gradients(layers: Layers, concentrations: Array) -> Array:
    """Of the log, per mm², pooled over each cell's neighbours."""
    logs, own = np.log(concentrations), np.arange(concentrations.size)
    squares = ((logs[layers.neighbours] - logs[:, None]) / layers.anatomy.grid.spacing) ** 2
    both = squares.sum(axis=1) + np.bincount(layers.neighbours.ravel(), squares.ravel(), own.size)
    return layers.pooled(both / 2, passes=2)


def _smoothness(layers: Layers, concentrations: Array) -> Array:
    """Less where a smooth fit is steep: there the counts insist on an edge that no outline gives."""
    return FREE + (1 - FREE) / (1 + (squared_gradients(layers, concentrations) / STEEP**2) ** 2)
