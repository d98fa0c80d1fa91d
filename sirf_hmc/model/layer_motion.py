"""How a chain moves through a layered image: in which coordinates, and how fast along each."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array, sparray
from torch import Tensor

from sirf_hmc.arrays import to_numpy
from sirf_hmc.model.layer_prior import LayerField
from sirf_hmc.model.multilevel import broad_moves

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
        self._moves = broad_moves(layers.places, moved, laplacian, BROAD_SHARE * counts, BROAD_WIDTH)
        self._moves[0].resize(len(self._speed), self._moves[0].shape[1])

    def metric(self, scale: Tensor) -> tuple[Tensor, Tensor, Sequence[sparray]]:
        return self._fixed.addcmul(self._of_scale, scale), self._speed, self._moves
