"""The prior of a layered image: a Gaussian field in each layer's log concentration, and the outlines' shifts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse.csgraph import connected_components

from sirf_hmc.geometry import Array
from sirf_hmc.model import layer_kernels as kernels
from sirf_hmc.model.blocks import Block, Normal
from sirf_hmc.model.lattice import Lattice
from sirf_hmc.model.layers import Cells, Layers
from sirf_hmc.model.outlines import Anatomy
from sirf_hmc.model.priors import LOCAL_VARIANCE, Prior

# In each layer U = ∫ |∇ log c|² dV / (2 · GRAIN), which does not depend on the voxel size.
GRAIN = 1.8  # mm
COMMON_SHIFT, OWN_SHIFT = 3.0, 2.0  # mm; prior sds along each axis, of all outlines together and of each from that
TIGHT, LOOSE = 0.3, 3.0  # sds that hold a piece's mean log: for each cell where a level stands in for it, and else
# A level's prior is Jeffreys's for a Poisson rate, with an exponential tail of this many times the highest one's start.
LEVEL_TAIL = 10.0
# Where the prior is weak, a log field pays less for one very hot cell than for several warm ones, and the camera cannot
# tell them apart. So a cell is unlikely to pass so many times the pilot, as blurred by this σ in mm; the sd is in logs.
PEAK, NARROWEST, OVERSHOOT = 3.0, 5.0, 0.25
LEAST_CEILING = 50.0  # times the layer's level. With few counts, a lesion up to that hot can hide from the pilot.
WEAK = 0.4  # of the full strength; from here on a cell seldom nears that ceiling
EDGE = 15.0  # mm; n counts place an outline to about EDGE / √n, if all else is known
SHIFT = "outline shift"
AXES = ("left", "posterior", "superior")


@dataclass(frozen=True, eq=False)
class LayeredPrior(Prior):
    """Smooth within each layer, and free to jump between them. A pilot reconstruction makes it.

    Attributes:
        anatomy: The outlines.
        cells: Where each layer lives.
        start: Each cell's concentration in the pilot.
        smoothness: Each cell's share of the full strength. It is low where the pilot has an edge with no outline.
        spots: For each cell, the hot spot that it lies in, from 1; or 0. A spot is not tied to its layer.
        moving: The outline layers whose shifts are sampled. The others stay at their centres.
        starts: Where the pilot left each block.
        responses: For some blocks, (value, cell): how the pilot's log cells follow the log of each value.
        ridges: For some outline layers, how the log cells follow one sd of its total. They only steer the chains.
    """

    name = "layers"
    anatomy: Anatomy
    cells: Cells
    start: Array
    smoothness: Array
    spots: Array
    moving: Array
    starts: Mapping[str, Array] = field(default_factory=dict)
    responses: Mapping[str, Array] = field(default_factory=dict)
    ridges: Sequence[Array] = ()

    def __str__(self) -> str:
        return self.name

    @property
    def storable(self) -> bool:
        return True

    def on(self, lattice: Lattice) -> None:
        """It acts on cells, and adds nothing on the image."""


class LayerField:
    """A `LayeredPrior` laid out on a support, with the counts that its pilot gives each cell and each layer."""

    def __init__(self, prior: LayeredPrior, support: Array, sensitivity: Array) -> None:
        self.prior, self.dtype = prior, sensitivity.dtype
        self.layers = layers = Layers(prior.anatomy, prior.cells, support)
        self.held = layers.placed(prior.cells.centres)
        weight = self.held.share + 1e-6
        self.levels = np.exp(layers.sums(weight * np.log(prior.start)) / np.maximum(layers.sums(weight), 1e-12))
        self.tail, self.cell_sensitivity = LEVEL_TAIL * self.levels.max(), sensitivity[prior.cells.voxel]
        self.cell_counts = self.held.share * prior.start * self.cell_sensitivity
        counts = layers.sums(self.cell_counts)[:-1]
        # An outline is placed by the counts that it has, or lacks, beside what surrounds it.
        inner, outer = self.levels[:-1], self.levels[[shape.host for shape in prior.anatomy.shapes]]
        self.cold = inner < outer
        self.information = counts / inner * (inner - outer) ** 2 / (inner + outer) / EDGE**2
        self.level_scales = np.sqrt((inner + outer) * inner / (counts + 1e-3 * inner * self.cell_sensitivity.mean()))
        self._lay_pairs(weight)
        self.weak = np.flatnonzero(prior.smoothness < WEAK)
        ceilings = PEAK * layers.blurred(prior.start, NARROWEST) / self.levels[prior.cells.layer]
        self.ceilings = np.log(np.maximum(ceilings[self.weak], LEAST_CEILING)).astype(self.dtype)

    def _lay_pairs(self, weight: Array) -> None:
        layers, smoothness, spacing = self.layers, self.prior.smoothness, np.array(self.prior.anatomy.grid.spacing)
        full = spacing.prod() / spacing**2 / GRAIN
        joined = layers.paired & (self.prior.spots[:, None] == self.prior.spots[layers.neighbours])
        weights = joined * full * np.minimum(smoothness[:, None], smoothness[layers.neighbours])
        self.weights = weights.astype(self.dtype)
        self._pairs = kernels.runs_of(layers.neighbours, layers.paired), self.weights.T.copy()
        self.stiffness = weights.sum(axis=1) + np.bincount(layers.neighbours.ravel(), weights.ravel(), len(weights))
        # It is the mean of c that should be smooth. Without this, a freed area would be expected to be hot.
        spread = LOCAL_VARIANCE / np.maximum(self.stiffness, full.sum() * smoothness)
        self.offsets = (spread / 2).astype(self.dtype)
        pieces, layer = connected_components(layers.graph(joined), directed=False)[1], self.prior.cells.layer
        pins = 1 / (LOOSE * np.bincount(pieces)[pieces])
        for number in range(layers.count):
            main = pieces == np.bincount(pieces, weight * (layer == number)).argmax()
            pins[main] = weight[main] / (TIGHT * np.linalg.norm(weight[main]))
        runs = np.flatnonzero(np.diff(pieces, prepend=-1, append=-1))
        self.pieces = pieces
        self.pins = runs, pieces[runs[:-1]], pins.astype(self.dtype)

    def laplacian(self, logs: Array) -> Array:
        """The roughness's derivative by these log cells."""
        return kernels.roughness(logs, *self._pairs)

    def roughness(self, cells: Array, with_energy: bool) -> tuple[float, Array]:
        """The field's energy, and its derivative by the log cells."""
        logs = np.log(cells, dtype=float if with_energy else self.dtype)
        excess = np.maximum(logs[self.weak] - self.ceilings, 0) / OVERSHOOT
        logs += self.offsets
        gradient = self.laplacian(logs)
        energy = float((logs * gradient).sum() + np.square(excess).sum()) / 2 if with_energy else math.nan
        gradient[self.weak] += excess / OVERSHOOT
        energy += kernels.pin(logs, *self.pins, gradient)
        return energy, gradient.astype(self.dtype, copy=False)

    def level_prior(self, levels: Array) -> tuple[float, Array]:
        """Its energy, and the derivative of that."""
        return float((levels / self.tail + np.log(levels) / 2).sum(dtype=float)), 0.5 / levels + 1 / self.tail

    def shift_blocks(self) -> list[Block]:
        prior, count, moving = self.prior, self.layers.count, self.prior.moving
        if not moving.size:
            return []
        # The common shift is integrated out.
        common = COMMON_SHIFT**2 / (OWN_SHIFT**2 + count * COMMON_SHIFT**2)
        precision, centres = (np.eye(count) - common) / OWN_SHIFT**2, prior.cells.centres
        held = np.setdiff1d(np.arange(count), moving)
        own = precision[np.ix_(moving, moving)]
        mean = -np.linalg.solve(own, precision[np.ix_(moving, held)] @ centres[held])
        penalty = Normal(mean.ravel(), np.kron(own, np.eye(3)))
        scales = np.repeat((self.information[moving] + OWN_SHIFT**-2) ** -0.5, 3)
        labels = [f"{prior.anatomy.names[layer]}, {axis}" for layer in moving for axis in AXES]
        return [Block(SHIFT, centres[moving], scales, "real", penalty, labels, "mm", role="outline")]
