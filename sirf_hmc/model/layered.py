"""The prior and the potential of a layered image."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import sparray
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from sirf_hmc.arrays import to_numpy
from sirf_hmc.geometry import Array
from sirf_hmc.model import layer_kernels as kernels
from sirf_hmc.model.blocks import Block, Layout, Normal, Parameters, Slopes
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.lattice import Lattice
from sirf_hmc.model.layer_motion import STIFFEST, LayerMotion
from sirf_hmc.model.layers import Cells, Layers, Placement
from sirf_hmc.model.outlines import Anatomy
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.model.priors import LOCAL_VARIANCE, Prior
from sirf_hmc.model.terms import DataTerm

# In each layer U = ∫ |∇ log c|² dV / (2 · GRAIN), which does not depend on the voxel size.
GRAIN = 1.8  # mm
COMMON_SHIFT, OWN_SHIFT = 3.0, 2.0  # mm; prior sds along each axis, of all outlines together and of each from that
TIGHT, LOOSE = 0.3, 3.0  # sds that hold a piece's mean log: for each cell where a level stands in for it, and else
# A level's prior is Jeffreys's for a Poisson rate, with an exponential tail of this many times the highest one's start.
CEILING = 10.0
EDGE = 15.0  # mm; n counts place an outline to about EDGE / √n, if all else is known
# A level is known about this many times worse than its own counts would fix it, as other activity overlies it. A cold
# level's scale must not fall below that: near zero it would shrink further, and hold the chain there.
COLD = 8.0
SHIFT = "outline shift"
AXES = ("left", "posterior", "superior")


class Unsettled(NamedTuple):
    """What the counts cannot settle. Each draw's totals and regions get a random share of it.

    Attributes:
        by_size: For each outline, what one sd of its size adds to its total and to the log of its volume.
        spreads: For the blocks that stand for a shape, the least sd of the log of each value at any one place.
        responses: How the log cells follow each of those values. A run stores only their effects on its voxels.
        by_smoothness: What one sd of the prior's strength adds to the log cells. The same goes for it.
        by_profile: For each outline, what one sd of an unseen trend from its rim to its core adds to its total.
    """

    by_size: Array
    spreads: Mapping[str, Array]
    responses: Mapping[str, Array] = {}
    by_smoothness: Array | None = None
    by_profile: Array | None = None


@dataclass(frozen=True, eq=False)
class LayeredPrior(Prior):
    """Smooth within each layer, and free to jump between them. A first fit to the counts makes it.

    Attributes:
        anatomy: The outlines.
        cells: Where each layer lives.
        start: Each cell's concentration in that fit.
        smoothness: Each cell's share of the full strength. It is low where the fit found an edge with no outline.
        spots: For each cell, the hot spot that it lies in, from 1; or 0. A spot is cut loose from its layer.
        moving: The outline layers whose shifts are sampled. The others stay at their centres.
        starts: Where that fit left each block.
        responses: For some blocks, (value, cell): how that fit's log cells follow the log of each value.
        doubts: What is added to each draw.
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
    doubts: Unsettled | None = None

    def __str__(self) -> str:
        return self.name

    @property
    def storable(self) -> bool:
        return True

    def on(self, lattice: Lattice) -> None:
        """It acts on cells, and adds nothing on the image."""


def posterior_of(source: Observations, prior: Prior, support: Array, threads: int | None = None) -> Posterior:
    return (LayeredPosterior if isinstance(prior, LayeredPrior) else Posterior)(source, prior, support, threads)


class LayeredPosterior(Posterior):
    """The vector holds each cell over its layer's level, then the outline layers' levels, then the blocks.

    A level only repeats what its cells could say, but lets a cold outline rise and fall as a whole. In the same
    way the rest of the body's cells are held over their response to the scatter's scale and to the resolution. A chain
    then moves those along the ridge that they form with the image, where it would otherwise creep.
    """

    def __init__(
        self,
        source: Observations,
        prior: Prior,
        support: Array,
        threads: int | None = None,
        term: DataTerm | None = None,
    ) -> None:
        assert isinstance(prior, LayeredPrior)
        super().__init__(source, prior, support, threads, term)
        self.prior, self.layers = prior, Layers(prior.anatomy, prior.cells, support)
        layers, layer, like = self.layers, prior.cells.layer, self.term.sensitivity
        self.size, self._dtype = layer.size, to_numpy(like).dtype
        self.held = layers.placed(prior.cells.centres)
        share = self.held.share
        weight = share + 1e-6
        volumes = layers.sums(weight)
        self.levels = np.exp(layers.sums(weight * np.log(prior.start)) / np.maximum(volumes, 1e-12))
        self.cell_sensitivity = to_numpy(like)[prior.cells.voxel]
        self.cell_counts = share * prior.start * self.cell_sensitivity
        self._lay_prior(weight)
        counts = layers.sums(self.cell_counts)[:-1]
        # An outline is placed by the counts that it has, or lacks, beside what surrounds it.
        inner, outer = self.levels[:-1], self.levels[[shape.host for shape in prior.anatomy.shapes]]
        self.cold = inner < outer
        self.information = counts / inner * (inner - outer) ** 2 / (inner + outer) / EDGE**2
        self.level_scales = np.sqrt((inner + outer) * inner / (counts + 1e-3 * inner * self.cell_sensitivity.mean()))
        blocks = (*self.term.blocks, *self._shifts())
        blocks = tuple(replace(block, start=prior.starts.get(block.name, block.start)) for block in blocks)
        self.layout = Layout(self.size + layers.count, blocks, like)
        self.typical = self.lattice.tensor(np.concatenate([prior.start / self.levels[layer], inner]))
        cold = self.lattice.tensor(COLD * self.level_scales)
        self.quantum = torch.cat([self.typical[: self.size] / 10, cold, self.layout.scale / 10])
        self.cost = self.term.cost * layers.voxels / (layers.voxels + self.size / 2)
        self._lay_shears()

    def _lay_shears(self) -> None:
        self._rest, self._shears, rows = int(self.layers.tables.ends[-2]), {}, list[Array]()
        for name, response in self.prior.responses.items():
            self._shears[name] = slice(len(rows), len(rows) + len(response))
            rows += list(response[:, self._rest :])
        self._shear = np.array(rows, self._dtype).reshape(len(rows), self.size - self._rest)

    def _lay_prior(self, weight: Array) -> None:
        layers, smoothness, spacing = self.layers, self.prior.smoothness, np.array(self.prior.anatomy.grid.spacing)
        full = spacing.prod() / spacing**2 / GRAIN
        joined = layers.paired & (self.prior.spots[:, None] == self.prior.spots[layers.neighbours])
        weights = joined * full * np.minimum(smoothness[:, None], smoothness[layers.neighbours])
        self.weights = weights.astype(self._dtype)
        self.stiffness = weights.sum(axis=1) + np.bincount(layers.neighbours.ravel(), weights.ravel(), self.size)
        # It is the mean of c that should be smooth. Without this, a freed area would be expected to be hot.
        spread = LOCAL_VARIANCE / np.maximum(self.stiffness, full.sum() * smoothness)
        self.offsets = (spread / 2).astype(self._dtype)
        pieces, layer = connected_components(layers.graph(joined), directed=False)[1], self.prior.cells.layer
        pins = 1 / (LOOSE * np.bincount(pieces)[pieces])
        for number in range(layers.count):
            main = pieces == np.bincount(pieces, weight * (layer == number)).argmax()
            pins[main] = weight[main] / (TIGHT * np.linalg.norm(weight[main]))
        runs = np.flatnonzero(np.diff(pieces, prepend=-1, append=-1))
        self.pieces = pieces
        self._pins = runs, pieces[runs[:-1]], pins.astype(self._dtype)

    def _shifts(self) -> list[Block]:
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
        return [Block(SHIFT, centres[moving], scales, "real", penalty, labels, "mm")]

    def shifts(self, parameters: Parameters) -> Array:
        shifts = self.prior.cells.centres.copy()
        if SHIFT in parameters:
            shifts[self.prior.moving] = to_numpy(parameters[SHIFT]).reshape(-1, 3)
        return shifts

    def _sheared(self, cells: Array, parameters: Parameters) -> Array:
        if not self._shears:
            return cells
        with np.errstate(all="ignore"):
            logs = [np.log(to_numpy(parameters[name]) / self.prior.starts[name]) for name in self._shears]
            factors = np.exp(kernels.combined(np.concatenate(logs).astype(self._dtype), self._shear))
            return np.concatenate([cells[: self._rest], cells[self._rest :] * factors])

    def opened(self, vector: Tensor, parameters: Parameters) -> tuple[Placement, Array, Array]:
        """A draw's shares, its cells, and the factor that takes each layer's cells to concentrations."""
        values = to_numpy(vector)
        gains = np.append(values[self.size : self.layout.voxels], self.levels[-1]).astype(self._dtype)
        placement = (
            self.layers.placed(self.shifts(parameters), 0.0, self.held, self.prior.moving)
            if SHIFT in parameters
            else self.held
        )
        return placement, self._sheared(values[: self.size], parameters), gains

    def image(self, vector: Tensor) -> Tensor:
        return torch.from_numpy(self.layers.image(*self.opened(vector, self._parameters(vector)))).to(vector.device)

    def records(self, vector: Tensor) -> dict[str, Array]:
        placement, cells, gains = self.opened(vector, self._parameters(vector))
        sums = [self.layers.sums(placement.share * cells) * gains, self.layers.sums(placement.share)]
        return {"outlines": self.prior.anatomy.members @ np.stack(sums, axis=1)[:-1]}

    def _doubted(self) -> list[Array]:
        """What one sd of each doubted factor, and then of the prior's strength, adds to each cell's amount."""
        doubts, amounts = self.prior.doubts, self.held.share * self.prior.start
        if doubts is None:
            return []
        factors = [
            amounts * sd * row
            for name, rows in doubts.responses.items()
            for sd, row in zip(doubts.spreads[name], rows, strict=True)
        ]
        return factors if doubts.by_smoothness is None else [*factors, amounts * doubts.by_smoothness]

    def constants(self) -> dict[str, Array]:
        rows = self._doubted()
        images = np.array([np.bincount(self.prior.cells.voxel, row, self.layers.voxels) for row in rows], np.float32)
        totals = np.array([self.prior.anatomy.members @ self.layers.sums(row)[:-1] for row in rows])
        return {"doubts": images, "outline_doubts": totals} if rows else {}

    def gradient(self, vector: Tensor) -> Tensor:
        return self.total(self.term.slopes, vector, False)[1]

    def total(self, data: Callable[..., Slopes], vector: Tensor, with_energy: bool) -> tuple[float, Tensor]:
        parameters = self._parameters(vector)
        placement, cells, gains = self.opened(vector, parameters)
        term = data(
            torch.from_numpy(self.layers.image(placement, cells, gains)).to(vector.device), parameters, with_energy
        )
        own, levels = np.split(to_numpy(vector)[: self.layout.voxels], [self.size])
        ceiling = CEILING * self.levels.max()
        with np.errstate(all="ignore"):
            energy, by_logs = self._roughness(cells, with_energy)
            # The log cells are Gaussian, so U holds Σ log c as well.
            energy += float(np.log(own, dtype=float).sum()) if with_energy else 0
            shift, _, gain = self.layers.pull_back(placement, cells, gains, to_numpy(term.image), by_logs)
            by_levels = ((gain + 0.5) / levels + 1 / ceiling).astype(self._dtype)
            energy += term.energy + float((levels / ceiling + np.log(levels) / 2).sum(dtype=float))
            by_block = {SHIFT: torch.from_numpy(shift[self.prior.moving].ravel()).to(vector.device)}
            pulls = torch.from_numpy(kernels.products(self._shear, by_logs[self._rest :])).to(vector.device)
            for name, rows in self._shears.items():
                by_block[name] = pulls[rows] / parameters[name]
            parts = [torch.from_numpy(part).to(vector.device) for part in ((by_logs + 1) / own, by_levels)]
        if parameters:
            cost, slopes = self.layout.completed(vector, parameters, [term, Slopes(0, parts[0], by_block)])
            energy += cost
            parts.append(slopes)
        return energy, torch.cat(parts)

    def laplacian(self, logs: Array) -> Array:
        """The roughness's derivative by these log cells."""
        return kernels.roughness(logs, self.layers.neighbours, self.weights)

    def _roughness(self, cells: Array, with_energy: bool) -> tuple[float, Array]:
        """The prior's energy, and its derivative by the log cells."""
        logs = np.log(cells, dtype=float if with_energy else self._dtype)
        logs += self.offsets
        slopes = self.laplacian(logs)
        energy = float((logs * slopes).sum()) / 2 if with_energy else math.nan
        energy += kernels.pin(logs, *self._pins, slopes)
        return energy, slopes.astype(self._dtype, copy=False)

    @cached_property
    def _motion(self) -> LayerMotion:
        return LayerMotion(self)

    def metric(self, scale: Tensor) -> tuple[Tensor, Tensor, Sequence[sparray]]:
        return self._motion.metric(scale)

    def widest(self, mean: Tensor) -> Tensor:
        placement, cells, gains = self.opened(mean, self._parameters(mean))
        counts = placement.share * cells * gains[self.prior.cells.layer] * self.cell_sensitivity
        cap = mean[: self.size] * self.lattice.tensor(STIFFEST / np.sqrt(counts + 1e-12))
        return torch.cat([cap, torch.full_like(mean[self.size :], math.inf)])

    def virial(self, vector: Tensor, gradient: Tensor) -> float:
        # A real block's coordinate stays near 1, and measuring it from there removes most of the noise.
        arms = vector - torch.cat([torch.zeros_like(self.typical), self.layout.real.to(vector.dtype)])
        return float((arms * gradient).mean(dtype=torch.float64))

    def inside(self, start: Array) -> Tensor:
        return torch.cat([self.typical, self.layout.start])

    def scattered(self, start: Array, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        # A cold outline's fit can lie far below its usual level, where a chain would be slow to leave.
        lift = COLD * self.level_scales / self.levels[:-1]
        noise = np.concatenate([rng.gamma(4, 0.25, self.size), np.maximum(lift / 2, 1)])
        scales = self.lattice.tensor(np.where(lift > 0.5, COLD, 1) * self.level_scales)
        return self.typical * self.lattice.tensor(noise), torch.cat([scales, self.layout.scale])

    def smooth(self, values: Tensor) -> Tensor:
        pooled = self.layers.pooled(to_numpy(values[: self.size]), passes=3)
        return torch.cat([self.lattice.tensor(pooled), values[self.size :]])
