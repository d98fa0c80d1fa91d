"""How a first fit would change with the scatter, the PSF, the prior and the outlines' sizes, by linear response."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sirf_hmc.geometry import Array
from sirf_hmc.model.effects import Resolution, ScatterScale
from sirf_hmc.model.layered import LayeredPosterior
from sirf_hmc.optimize.linearised import Linearised

GROWTH_SPREAD = 2.5  # mm; the prior sd of a growth in the test of sizes
DEEPEST = 15.0  # mm; activity further in than this is not mistaken for the surroundings'
TRIAL = 1.0  # mm by which outlines are shrunk and grown


class Size(NamedTuple):
    """How far the counts would move a surface outward at the stated PSF, and the derivative by its width; in mm.

    The defaults say that the counts tell nothing.
    """

    growth: float = 0.0
    growth_sd: float = GROWTH_SPREAD
    growth_by_width: float = 0.0


class Responses(NamedTuple):
    """What follows from a small change in each thing that the counts cannot fix.

    Attributes:
        by_block: For the scatter's scale and the resolution, (value, cell): each log cell by each log value.
        by_growth: For each outline, its total and the log of its volume by a mm of growth.
        sizes: Each outline layer's, by name.
        settled: `by_block`, once the further photopeaks' sensitivities have followed too.
        by_smoothness: Each log cell by the log of the prior's strength, once they have.
        by_profile: For each outline, the error in its total if its true log uptake fell by 1 for each mm of depth.
    """

    by_block: dict[str, Array]
    by_growth: Array
    sizes: dict[str, Size]
    settled: dict[str, Array]
    by_smoothness: Array
    by_profile: Array


def responses(fitted: LayeredPosterior) -> Responses:
    """`fitted` starts at a first fit's peak."""
    model, prior, layers = Linearised(fitted), fitted.prior, fitted.layers
    by_block, by_width = {}, np.zeros(layers.count)
    for name, values in model.parameters.items():
        if name.endswith((ScatterScale.kind, Resolution.kind)):
            each, rest = zip(*(model.relaxed(model.by_value(name, n)) for n in range(len(values))), strict=True)
            by_block[name] = np.array(each, np.float32)
            by_width += model.growth_slopes(np.sum(rest, axis=0)) * name.endswith(Resolution.kind)
    roughness = fitted.laplacian(np.log(prior.start))
    settled, by_smoothness = model.settled(by_block, model.pulled(roughness))
    if not (layers.count and prior.cells.reach):
        none = np.zeros((len(prior.anatomy.outlines), 2))
        return Responses(by_block, none, {}, settled, by_smoothness, none[:, 0])

    def in_outlines(values: Array) -> Array:
        return prior.anatomy.members @ layers.sums(values)[:-1]

    small, large = (layers.placed(prior.cells.centres, growth).share for growth in (-TRIAL, TRIAL))
    added = (large - small) * prior.start / (2 * TRIAL)
    # Starting from the same totals leaves the iterations only a change of shape to find.
    levels = -layers.sums(added) / np.maximum(layers.sums(model.amounts), 1e-30)
    added += model.amounts * np.append(levels[:-1], 0)[prior.cells.layer]
    logs, left = model.relaxed(model.by_change(model.image(added)))
    volumes = np.log((in_outlines(large) + 1e-9) / (in_outlines(small) + 1e-9)) / (2 * TRIAL)
    by_growth = np.column_stack([in_outlines(added + model.amounts * logs), volumes])
    # The fit stopped short of its peak, and what it lacks would pass for a wrong size.
    slopes = model.growth_slopes(model.relaxed(model.by_image, roughness)[1])
    sizes = {}
    for name, slope, curvature, width in zip(
        prior.anatomy.names, slopes, model.growth_slopes(left), by_width, strict=True
    ):
        # All surfaces grow at once, so a neighbour can hide an outline's own curvature.
        total = curvature + GROWTH_SPREAD**-2
        sizes[name] = Size(*map(float, (-slope / total, total**-0.5, -width / total))) if curvature > 0 else Size()
    trend = fitted.laplacian(-np.clip(layers.depths(), 0, DEEPEST))
    by_profile = in_outlines(model.amounts * model.pulled(trend))
    return Responses(by_block, by_growth, sizes, settled, by_smoothness, by_profile)
