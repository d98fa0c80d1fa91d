"""The prior and the potential of a layered image."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from sirf_hmc.arrays import to_numpy
from sirf_hmc.geometry import Array
from sirf_hmc.model import layer_kernels as kernels
from sirf_hmc.model.blocks import Block, Layout, Normal, Parameters, Slopes
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.lattice import Lattice
from sirf_hmc.model.layers import Cells, Layers, Placement
from sirf_hmc.model.outlines import Anatomy
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.model.priors import Prior
from sirf_hmc.model.terms import DataTerm

# In each layer U = ∫ |∇ log c|² dV / (2 · GRAIN), which does not depend on the voxel size.
GRAIN = 1.8  # mm
COMMON_SHIFT, OWN_SHIFT = 3.0, 2.0  # mm; prior sds along each axis, of all outlines together and of each from that
TIGHT, LOOSE = 0.3, 3.0  # sds that hold a piece's mean log: for each cell where a level stands in for it, and else
# A level's prior is Jeffreys's for a Poisson rate, with an exponential tail of this many times the highest one's start.
CEILING = 10.0
LOCAL_VARIANCE = 1.5  # of log c about its surroundings, times the sum of its pairs' weights, on a cubic lattice
EDGE = 15.0  # mm; n counts place an outline to about EDGE / √n, if all else is known
# A level is known about this many times worse than its own counts would fix it, as other activity overlies it. A cold
# level's scale must not fall below that: near zero it would shrink further, and hold the chain there.
COLD = 8.0
DOUBTS = 4  # the columns of `LayeredPrior.doubts`
SHIFT = "outline shift"
AXES = ("left", "posterior", "superior")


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
        growth: How far every surface is moved outward, in mm.
        doubts: For each outline, what one sd of its size adds to its total and to the log of its volume, and what
            one sd of the scatter's unknown shape, and of the PSF's, add to its total.
    """

    name = "layers"
    anatomy: Anatomy
    cells: Cells
    start: Array
    smoothness: Array
    spots: Array
    moving: Array
    starts: Mapping[str, Array] = field(default_factory=dict)
    growth: float = 0.0
    doubts: Array | None = None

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

    A level only repeats what its cells could say, but lets a cold outline rise and fall as a whole.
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
        self._held = layers.placed(prior.cells.centres, prior.growth)
        share = self._held.share
        weight = share + 1e-6
        volumes = layers.sums(weight)
        self.levels = np.exp(layers.sums(weight * np.log(prior.start)) / np.maximum(volumes, 1e-12))
        self.cell_sensitivity = to_numpy(like)[prior.cells.voxel]
        self.cell_counts = share * prior.start * self.cell_sensitivity
        self._lay_prior(weight)
        counts = layers.sums(self.cell_counts)[:-1]
        # An outline is placed by the counts that it has, or lacks, beside what surrounds it.
        inner, outer = self.levels[:-1], self.levels[[shape.host for shape in prior.anatomy.shapes]]
        self.information = counts / inner * (inner - outer) ** 2 / (inner + outer) / EDGE**2
        self.level_scales = np.sqrt((inner + outer) * inner / (counts + 1e-3 * inner * self.cell_sensitivity.mean()))
        blocks = (*self.term.blocks, *self._shifts())
        blocks = tuple(replace(block, start=prior.starts.get(block.name, block.start)) for block in blocks)
        self.layout = Layout(self.size + layers.count, blocks, like)
        self.typical = self.lattice.tensor(np.concatenate([prior.start / self.levels[layer], inner]))
        cold = self.lattice.tensor(COLD * self.level_scales)
        self.quantum = torch.cat([self.typical[: self.size] / 10, cold, self.layout.scale / 10])
        self.cost = self.term.cost * layers.voxels / (layers.voxels + self.size / 2)

    def _lay_prior(self, weight: Array) -> None:
        layers, smoothness, spacing = self.layers, self.prior.smoothness, np.array(self.prior.anatomy.grid.spacing)
        full = spacing.prod() / spacing**2 / GRAIN
        joined = layers.paired & (self.prior.spots[:, None] == self.prior.spots[layers.neighbours])
        weights = joined * full * np.minimum(smoothness[:, None], smoothness[layers.neighbours])
        self._weights = weights.astype(self._dtype)
        self.stiffness = weights.sum(axis=1) + np.bincount(layers.neighbours.ravel(), weights.ravel(), self.size)
        # It is the mean of c that should be smooth. Without this, a freed area would be expected to be hot.
        spread = LOCAL_VARIANCE / np.maximum(self.stiffness, full.sum() * smoothness)
        self.offsets = self.lattice.tensor(spread / 2).cpu()
        pieces, layer = connected_components(layers.graph(joined), directed=False)[1], self.prior.cells.layer
        pins = 1 / (LOOSE * np.bincount(pieces)[pieces])
        for number in range(layers.count):
            main = pieces == np.bincount(pieces, weight * (layer == number)).argmax()
            pins[main] = weight[main] / (TIGHT * np.linalg.norm(weight[main]))
        runs = np.flatnonzero(np.diff(pieces, prepend=-1, append=-1))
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

    def opened(self, vector: Tensor, parameters: Parameters) -> tuple[Placement, Array, Array]:
        """A draw's shares, its cells, and the factor that takes each layer's cells to concentrations."""
        values = to_numpy(vector)
        gains = np.append(values[self.size : self.layout.voxels], self.levels[-1]).astype(self._dtype)
        placement = (
            self.layers.placed(self.shifts(parameters), self.prior.growth, self._held, self.prior.moving)
            if SHIFT in parameters
            else self._held
        )
        return placement, values[: self.size], gains

    def image(self, vector: Tensor) -> Tensor:
        return torch.from_numpy(self.layers.image(*self.opened(vector, self._parameters(vector)))).to(vector.device)

    def amounts(self, vector: Tensor, rng: np.random.Generator | None = None) -> Array:
        placement, cells, gains = self.opened(vector, self._parameters(vector))
        sums = [self.layers.sums(placement.share * cells) * gains, self.layers.sums(placement.share)]
        total, volume = (self.prior.anatomy.members @ np.stack(sums, axis=1)[:-1]).T
        if rng is not None and self.prior.doubts is not None:
            # The counts cannot tell a larger outline from a hotter rim, nor mend a shape: these keep their priors.
            by_total, by_volume = self.prior.doubts[:, :2].T * rng.standard_normal(len(total))
            by_total += self.prior.doubts[:, 2:] @ rng.standard_normal(DOUBTS - 2)
            total, volume = np.abs(total + by_total), volume * np.maximum(1 + by_volume / 3, 0.2) ** 3
        return np.stack([total, volume], axis=1)

    def growth_slopes(self, vector: Tensor) -> Array:
        """The energy's derivative by each outline layer's growth at a fixed number of counts, in 1/mm.

        At a peak the level's own derivative is 0. Short of one, it would swamp the growth's.
        """
        image, parameters = self.parts(vector)
        (_, growth, gain), (_, counts_by_growth, counts) = (
            self.layers.pull_back(*self.opened(vector, parameters), to_numpy(by), np.zeros(self.size, self._dtype))
            for by in (self.term.slopes(image, parameters, False).image, self.term.sensitivity)
        )
        return growth - gain * counts_by_growth / np.maximum(counts, np.abs(counts_by_growth) + 1e-12)

    def gradient(self, vector: Tensor) -> Tensor:
        return self.total(self.term.slopes, vector, False)[1]

    def total(self, data: Callable[..., Slopes], vector: Tensor, with_energy: bool) -> tuple[float, Tensor]:
        parameters = self._parameters(vector)
        placement, cells, gains = self.opened(vector, parameters)
        term = data(
            torch.from_numpy(self.layers.image(placement, cells, gains)).to(vector.device), parameters, with_energy
        )
        energy, by_cells = self._roughness(torch.from_numpy(cells), with_energy)
        levels, ceiling = to_numpy(vector[self.size : self.layout.voxels]), CEILING * self.levels.max()
        with np.errstate(all="ignore"):
            shift, _, gain = self.layers.pull_back(placement, cells, gains, to_numpy(term.image), by_cells)
            by_levels = ((gain + 0.5) / levels + 1 / ceiling).astype(self._dtype)
            energy += term.energy + float((levels / ceiling + np.log(levels) / 2).sum(dtype=float))
        parts = [torch.from_numpy(part).to(vector.device) for part in (by_cells, by_levels)]
        if parameters:
            by_block = {SHIFT: torch.from_numpy(shift[self.prior.moving].ravel()).to(vector.device)}
            cost, slopes = self.layout.completed(vector, parameters, [term, Slopes(0, parts[0], by_block)])
            energy += cost
            parts.append(slopes)
        return energy, torch.cat(parts)

    def _roughness(self, cells: Tensor, with_energy: bool) -> tuple[float, Array]:
        """The log cells are Gaussian, so U holds Σ log c as well."""
        logs = (cells.double() if with_energy else cells).log()
        energy = float(logs.sum()) if with_energy else math.nan
        values = logs.add_(self.offsets).numpy()
        slopes = kernels.roughness(values, self.layers.neighbours, self._weights)
        if with_energy:
            energy += float((logs * torch.from_numpy(slopes)).sum()) / 2
        energy += kernels.pin(values, *self._pins, slopes)
        return energy, torch.from_numpy(slopes).add_(1).div_(cells).to(cells.dtype).numpy()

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
