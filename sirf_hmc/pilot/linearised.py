"""How a layered pilot reconstruction would change with the expected counts, the prior and the outlines' sizes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sirf_hmc.arrays import to_numpy
from sirf_hmc.geometry import Array
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.layered import LayeredPosterior
from sirf_hmc.pilot.fisher import Fisher

ITERATIONS = 30
LEVEL_CURVATURE = 0.5  # by a log level, of Jeffreys's prior at a mode
OWN_SHARE = 0.25  # about this much of the counts in a cell's bins comes from cells that move with it
TRIAL = 1.0  # mm by which outlines are shrunk and grown


class Growth(NamedTuple):
    """What a mm more on every outline's surface does, once the image has followed.

    Attributes:
        amounts: To each cell's activity.
        shares: To its share of its voxel.
        curvature: The potential's, by each outline layer's growth.
    """

    amounts: Array
    shares: Array
    curvature: Array


class Linearised:
    """The potential to second order about a mode, in the log cells."""

    def __init__(self, source: Observations, fitted: LayeredPosterior, threads: int | None = 1) -> None:
        self.field, self._voxel, vector = fitted.field, fitted.prior.cells.voxel, fitted.inside(np.empty(0))
        image, parameters = fitted.parts(vector)
        self.fisher = Fisher(source, fitted.term, to_numpy(image), parameters, threads)
        self._opened, field = fitted.opened(vector, parameters), fitted.field
        self.amounts = self._opened[0].share * fitted.prior.start
        self._sizes = np.bincount(field.pieces)
        self._diagonal = field.stiffness + OWN_SHARE * field.cell_counts + 0.1
        self._levels = OWN_SHARE * np.bincount(field.pieces, field.cell_counts) + LEVEL_CURVATURE

    def image(self, amounts: Array) -> Array:
        return np.bincount(self._voxel, amounts, self.fisher.image.size)

    def _curvature(self, logs: Array) -> tuple[Array, Array]:
        pieces, by_image = self.field.pieces, self.fisher.by_image(self.image(self.amounts * logs))
        levels = LEVEL_CURVATURE * np.bincount(pieces, logs) / self._sizes**2
        return self.amounts * by_image[self._voxel] + self.field.laplacian(logs) + levels[pieces], by_image

    def _preconditioned(self, force: Array) -> Array:
        pieces = self.field.pieces
        return force / self._diagonal + (np.bincount(pieces, force) / self._levels)[pieces]

    def relaxed(self, by_image: Array, by_logs: Array | float = 0.0) -> tuple[Array, Array]:
        """The change of the log cells that answers these gradients, and what is then left of the first.

        By conjugate gradients. They are written out because they carry the second result along.
        """
        force = -(self.amounts * by_image[self._voxel] + by_logs)
        logs, direction, before = np.zeros_like(force), np.zeros_like(force), 1.0
        for _ in range(ITERATIONS):
            scaled = self._preconditioned(force)
            direction, before = scaled + (force @ scaled) / before * direction, force @ scaled
            answer, seen = self._curvature(direction)
            if not direction @ answer > 0:
                break
            step = before / (direction @ answer)
            logs, force, by_image = logs + step * direction, force - step * answer, by_image + step * seen
        return logs, by_image

    def pulled(self, logs: Array) -> Array:
        """What the prior would add to each cell's activity, if these were the true log cells."""
        return self.amounts * self.relaxed(np.zeros_like(self.fisher.image), self.field.laplacian(logs))[0]

    def ridge(self, layer: int) -> Array:
        """The change of the log cells that goes with one posterior sd more in a layer's total."""
        shares = self.amounts * (self.field.prior.cells.layer == layer)
        shares /= shares.sum() or 1
        logs = self.relaxed(np.zeros_like(self.fisher.image), -shares)[0]
        return (logs / (math.sqrt(max(shares @ logs, 0)) or 1)).astype(np.float32)

    def by_growth(self, by_image: Array) -> Array:
        """From a gradient by the image, that by each outline layer's growth at a fixed number of counts."""
        dtype = self.field.dtype
        (_, growth, gain), (_, counts_by_growth, counts) = (
            self.field.layers.pull_back(*self._opened, by.astype(dtype), np.zeros(self.amounts.size, dtype))
            for by in (by_image, self.fisher.sensitivity)
        )
        return growth - gain * counts_by_growth / np.maximum(counts, np.abs(counts_by_growth) + 1e-12)

    def grown(self) -> Growth:
        prior, layers = self.field.prior, self.field.layers
        small, large = (layers.placed(prior.cells.centres, growth).share for growth in (-TRIAL, TRIAL))
        shares = (large - small) / (2 * TRIAL)
        # Starting from the same totals leaves the iterations only a change of shape to find.
        levels = -layers.sums(shares * prior.start) / np.maximum(layers.sums(self.amounts), 1e-30)
        added = shares * prior.start + self.amounts * np.append(levels[:-1], 0)[prior.cells.layer]
        logs, left = self.relaxed(self.fisher.by_image(self.image(added)))
        return Growth(added + self.amounts * logs, shares, self.by_growth(left))
