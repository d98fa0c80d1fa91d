"""A first fit of a layered image: where the outlines lie, which edges they miss, and whether their sizes fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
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
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.effects import Resolution, ScatterScale
from sirf_hmc.model.layered import DOUBTS, SHIFT, LayeredPosterior, LayeredPrior
from sirf_hmc.model.layers import Cells, Layers
from sirf_hmc.model.outlines import Anatomy
from sirf_hmc.optimize.hot_spots import HotSpot, despiked, hot_spots

HELD_ITERATIONS, FIRST_ITERATIONS, ITERATIONS = 15, 50, 25
# The first fit is this much stiffer than the prior. A peak gains by fitting noise, and would move outlines to do so.
STIFF = 2.0
SOFT = 0.5  # and the next one this much softer, so that a faint spot can show
SHARP = 0.5  # mm; a shift that the counts fix better than this, given all else, is held
SEARCH, REACH = 10.0, 4.0  # mm that a surface can move: in the first fit, and afterwards from where that left it
ROUGH = 5.0  # mm; the σ that takes the noise out of the rough image
STEEP = 0.05  # per mm. Noise alone leaves the log of a smooth fit flatter than this, at any count level.
FREE = 0.1  # the share of the prior's strength that is left on a steep edge
SPOT = 0.05  # and within a hot spot
# The counts fix both factors to 1% or better, but one factor cannot mend a shape. The scatter's is fixed mostly by bins
# beside the body, and the PSF's by the largest organs; at any one outline they may differ by these sds.
SCATTER_DOUBT, RESOLUTION_DOUBT = 0.03, 0.03
# At low counts the scatter's factor comes out low, by about this many times the counting error of its total.
SCATTER_NOISE, MOST_SCATTER_DOUBT = 20.0, 0.25
STEP = 0.1  # by which those factors are moved, to see what follows
GROWTH_SPREAD = 2.5  # mm; the prior sd of a growth in the test of sizes
TRIAL = 1.0  # mm by which outlines are shrunk and grown, to test their sizes


class Size(NamedTuple):
    """How far the counts would move a surface outward at the stated PSF, and the derivative by its width; in mm."""

    growth: float = 0.0
    growth_sd: float = GROWTH_SPREAD
    growth_by_width: float = 0.0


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
    spots, listed = hot_spots(supple)
    smoothness[spots > 0] = SPOT
    start = np.where(spots > 0, despiked(supple.layers, supple.prior.start), supple.prior.start)
    prior = _refitted(posterior(replace(supple.prior, start=start, smoothness=smoothness, spots=spots)), ITERATIONS)
    doubts, sizes = _doubts(posterior, prior, error) if count else (None, {})
    return OutlineFit(replace(prior, moving=moving, doubts=doubts), listed, sizes)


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


def _peak(posterior: LayeredPosterior, iterations: int, held: Sequence[str] = ()) -> Tensor:
    """The likeliest draw, on a log scale. There the prior is Gaussian, so its peak is a smooth image."""
    # A peak has no spread to allow for.
    posterior.offsets = torch.zeros_like(posterior.offsets)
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
    fixed = [b.name in held or b.name.endswith(Resolution.kind) for b in posterior.layout.blocks for _ in b.starts]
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


def _scatter_doubt(fitted: LayeredPosterior) -> float:
    """Where the counts rescale the windows' estimate, either may be right: the interval reaches both."""
    blocks = [block for block in fitted.term.blocks if block.name.endswith(ScatterScale.kind)]
    logs = (np.log(fitted.prior.starts[block.name]).item() for block in blocks)
    doubts = (
        math.hypot(SCATTER_DOUBT, log / 2, SCATTER_NOISE * b.scales[0]) for b, log in zip(blocks, logs, strict=True)
    )
    return min(max(doubts, default=0.0), MOST_SCATTER_DOUBT)


def _doubts(
    posterior: Callable[[LayeredPrior], LayeredPosterior], prior: LayeredPrior, error: float
) -> tuple[Array, dict[str, Size]]:
    """`LayeredPrior.doubts`, and each outline's size, from fits with one thing at a time set too low and too high."""

    def tried(priors: list[LayeredPrior], iterations: int, held: Sequence[str] = ()) -> tuple[Array, Array]:
        peaks = [(trial, _peak(trial, iterations, held)) for trial in map(posterior, priors)]
        return np.array([t.amounts(x) for t, x in peaks]), np.array([t.growth_slopes(x) for t, x in peaks])

    def scaled(kind: str, doubt: float) -> tuple[Array | float, Array | float]:
        """What this doubt adds to each total, and the derivative of each growth's slope by the factor."""
        if not (names := [name for name in prior.starts if name.endswith(kind)]):
            return 0.0, 0.0
        starts = [{name: prior.starts[name] * (1 + step) for name in names} for step in (-STEP, STEP)]
        amounts, slopes = tried([replace(prior, starts={**prior.starts, **own}) for own in starts], ITERATIONS, names)
        return (amounts[1, :, 0] - amounts[0, :, 0]) * doubt / (2 * STEP), (slopes[1] - slopes[0]) / (2 * STEP)

    doubts = np.zeros((len(prior.anatomy.outlines), DOUBTS))
    doubts[:, 2], _ = scaled(ScatterScale.kind, _scatter_doubt(posterior(prior)))
    doubts[:, 3], by_width = scaled(Resolution.kind, RESOLUTION_DOUBT)
    if not prior.cells.reach:
        return doubts, {}
    (small, large), (low, high) = tried([replace(prior, growth=growth) for growth in (-TRIAL, TRIAL)], ITERATIONS)
    doubts[:, 0] = (large[:, 0] - small[:, 0]) * error / (2 * TRIAL)
    doubts[:, 1] = np.log((large[:, 1] + 1e-9) / (small[:, 1] + 1e-9)) * error / (2 * TRIAL)
    curvatures = np.maximum((high - low) / (2 * TRIAL), 0) + GROWTH_SPREAD**-2
    rows = np.column_stack([-(low + high) / 2 / curvatures, curvatures**-0.5, -by_width / curvatures])
    return doubts, {name: Size(*row) for name, row in zip(prior.anatomy.names, rows.tolist(), strict=True)}
