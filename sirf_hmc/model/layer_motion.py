"""How a chain moves through a layered image: in which coordinates, and how fast along each."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array, diags_array
from torch import Tensor

from sirf_hmc.arrays import to_numpy
from sirf_hmc.geometry import Array
from sirf_hmc.model.layer_prior import LayerField
from sirf_hmc.model.multilevel import BroadMoves

# The prior is Gaussian in log c, and the counts nearly so in c. A cell turns from one to the other at this many times
# its pilot value, times its stiffness over its counts.
KNEE, KNEES = 5.0, (1.0, 100.0)
# A cell is loose if its stiffness is below this, and below this share of its counts. It is then far from Gaussian
# either way, and moves by the scale that warm-up finds.
LOOSE_STIFFNESS, LOOSE_SHARE = 5.0, 0.1
WIDTH, BROAD_WIDTH = 2.8, 1.8  # speeds, in sds given all else: of a cell, and of a broad move
LEAST_STIFFNESS = 7.0  # added to each cell's, since the softest ones give most of the energy error
# n counts fix the sum over hot cells to 1/√n, however free each one is. A cell's speed is held to this many times that,
# or a few such cells would set the step for all.
STIFFEST = 7.0
BROAD_SHARE = 0.2  # of the counts in a cell's bins, that which comes from cells in one broad move
# Times their scales. A hot level is far stiffer alone than its sd shows, and so is a block.
HOT_LEVEL, COLD_LEVEL, BLOCK = 0.55, 1.7, 0.8
TAIL = 5.0  # a cold level's knee lies this far below its scale, so that it soon returns from near zero
RIDGE = 2.0  # sds; an outline's total then turns over a quarter of its period in the shortest trajectory


class Directions:
    """A few moves, each written out in full as a row."""

    def __init__(self, rows: Tensor) -> None:
        self._rows, self.size = rows, len(rows)

    def spread(self, momenta: Tensor, time: float, q: Tensor) -> None:
        q.addmv_(self._rows.T, momenta, alpha=time)

    def gathered(self, push: Tensor) -> Tensor:
        return self._rows @ push


class LayerMotion:
    """All but the loose cells, the levels and the blocks follow from the pilot, so warm-up has little to learn."""

    def __init__(self, field: LayerField, typical: Tensor, values: int) -> None:
        """`typical` holds the pilot's cells and levels, and the blocks have so many `values`."""
        tensor, layers, prior = typical.new_tensor, field.layers, field.prior
        stiffness, counts, size = field.stiffness, field.cell_counts + 1e-12, field.prior.start.size
        smooth = stiffness > np.minimum(LOOSE_STIFFNESS, LOOSE_SHARE * counts)
        knee = np.clip(KNEE * stiffness / counts, *KNEES)
        by_log = 1 / (knee * -np.expm1(-1 / knee))  # dq / d log c, at the pilot
        speed = by_log * np.minimum(WIDTH / np.sqrt(stiffness + LEAST_STIFFNESS), STIFFEST / np.sqrt(counts))
        blocks = np.ones(values)
        levels = np.where(field.cold, COLD_LEVEL * TAIL, HOT_LEVEL)
        self._speed = tensor(np.concatenate([np.where(smooth, speed, 1), levels, BLOCK * blocks]))
        self._of_scale = tensor(np.concatenate([~smooth, np.where(field.cold, 1 / TAIL, 1), blocks]))
        fixed = smooth * knee * to_numpy(typical[:size])
        self._fixed = tensor(np.pad(fixed, (0, len(self._speed) - size)))

        # An outline's level does this for it.
        moved = by_log * (smooth & (prior.cells.layer == layers.count) & (prior.spots == 0))
        links = csr_array((field.weights.ravel(), (np.arange(size).repeat(3), layers.neighbours.ravel())), (size,) * 2)
        laplacian = diags_array(stiffness) - links - links.T
        self.broad: Any = BroadMoves(layers.places, moved, laplacian, BROAD_SHARE * counts, BROAD_WIDTH)
        self._pilot = torch.cat([typical, tensor(blocks)])
        self._ridges = tensor(
            np.reshape([_in_coordinates(field, logs, values) for logs in prior.ridges], (-1, len(self._pilot)))
        )

    def moved(self, to: Callable[[Tensor], Tensor], broad: Any) -> LayerMotion:
        """A copy whose tensors have gone through `to`, with other `broad` moves."""
        twin = copy.copy(self)
        vars(twin).update({name: to(own) for name, own in vars(self).items() if isinstance(own, Tensor)}, broad=broad)
        return twin

    def metric(self, scale: Tensor) -> tuple[Tensor, Tensor, Sequence[Any]]:
        knee = self._fixed.addcmul(self._of_scale, scale)
        if not len(self._ridges):
            return knee, self._speed, [self.broad]
        over = self._pilot / knee
        return knee, self._speed, [self.broad, Directions(self._ridges * (RIDGE * over / -torch.expm1(-over)))]


def _in_coordinates(field: LayerField, logs: Array, values: int) -> Array:
    """A change of the log concentrations, as that of the cells' and the levels' logs. It leaves the blocks alone."""
    layers, weights = field.layers, field.held.share + 1e-6
    levels = (layers.sums(weights * logs) / np.maximum(layers.sums(weights), 1e-12))[:-1]
    return np.concatenate([logs - np.append(levels, 0)[layers.cells.layer], levels, np.zeros(values)])
