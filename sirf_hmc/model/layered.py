"""The potential of a layered image."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.arrays import to_numpy
from sirf_hmc.geometry import Array
from sirf_hmc.model import layer_kernels as kernels
from sirf_hmc.model.blocks import Gradients, Layout, Parameters
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.layer_motion import STIFFEST, LayerMotion
from sirf_hmc.model.layer_prior import SHIFT, LayeredPrior, LayerField
from sirf_hmc.model.layers import Placement
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.model.priors import Prior
from sirf_hmc.model.terms import DataTerm

# A level is known about this many times worse than its own counts would fix it, as other activity overlies it. A cold
# level's scale must not fall below that: near zero it would shrink further, and hold the chain there.
COLD = 8.0


def posterior_of(source: Observations, prior: Prior, support: Array, threads: int | None = None) -> Posterior:
    return (LayeredPosterior if isinstance(prior, LayeredPrior) else Posterior)(source, prior, support, threads)


class LayeredPosterior(Posterior):
    """The vector holds each cell over its layer's level, then the outline layers' levels, then the blocks.

    A level only repeats what its cells could say, but lets a cold outline rise and fall as a whole. In the same
    way the rest of the body's cells are held over their response to a sampled scatter scale or resolution. A chain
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
        self.field = field = LayerField(prior, support, to_numpy(self.term.sensitivity))
        self.prior, self.layers, self.size = prior, field.layers, prior.start.size
        blocks = (*self.term.blocks, *field.shift_blocks())
        blocks = tuple(replace(block, start=prior.starts.get(block.name, block.start)) for block in blocks)
        self.layout = Layout(self.size + self.layers.count, blocks, self.term.sensitivity)
        relative = prior.start / field.levels[prior.cells.layer]
        self.typical = self.lattice.tensor(np.concatenate([relative, field.levels[:-1]]))
        cold = self.lattice.tensor(COLD * field.level_scales)
        self.quantum = torch.cat([self.typical[: self.size] / 10, cold, self.layout.scale / 10])
        self.cost = self.term.cost * self.layers.voxels / (self.layers.voxels + self.size / 2)
        self.rest, self.shears, rows = int(self.layers.tables.ends[-2]), {}, list[Array]()
        for name, response in prior.responses.items():
            self.shears[name] = slice(len(rows), len(rows) + len(response))
            rows += list(response[:, self.rest :])
        self.shear = np.array(rows, field.dtype).reshape(len(rows), self.size - self.rest)

    def shifts(self, parameters: Parameters) -> Array:
        shifts = self.prior.cells.centres.copy()
        if SHIFT in parameters:
            shifts[self.prior.moving] = to_numpy(parameters[SHIFT]).reshape(-1, 3)
        return shifts

    def opened(self, vector: Tensor, parameters: Parameters) -> tuple[Placement, Array, Array]:
        """A draw's shares, its cells, and the factor that takes each layer's cells to concentrations."""
        values, placement = to_numpy(vector), self.field.held
        cells = values[: self.size]
        gains = np.append(values[self.size : self.layout.voxels], self.field.levels[-1]).astype(self.field.dtype)
        if SHIFT in parameters:
            placement = self.layers.placed(self.shifts(parameters), 0.0, placement, self.prior.moving)
        if self.shears:
            with np.errstate(all="ignore"):
                logs = [np.log(to_numpy(parameters[name]) / self.prior.starts[name]) for name in self.shears]
                factors = np.exp(kernels.combined(np.concatenate(logs).astype(self.field.dtype), self.shear))
                cells = np.concatenate([cells[: self.rest], cells[self.rest :] * factors])
        return placement, cells, gains

    def image(self, vector: Tensor) -> Tensor:
        return torch.from_numpy(self.layers.image(*self.opened(vector, self._parameters(vector)))).to(vector.device)

    def records(self, vector: Tensor) -> dict[str, Array]:
        placement, cells, gains = self.opened(vector, self._parameters(vector))
        sums = [self.layers.sums(placement.share * cells) * gains, self.layers.sums(placement.share)]
        return {"outlines": np.stack(sums, axis=1)[:-1]}

    def gradient(self, vector: Tensor) -> Tensor:
        return self.total(self.term.gradients, vector, False)[1]

    def total(self, data: Callable[..., Gradients], vector: Tensor, with_energy: bool) -> tuple[float, Tensor]:
        def tensor(values: Array) -> Tensor:
            return torch.from_numpy(values).to(vector.device)

        parameters = self._parameters(vector)
        placement, cells, gains = self.opened(vector, parameters)
        term = data(tensor(self.layers.image(placement, cells, gains)), parameters, with_energy)
        own, levels = np.split(to_numpy(vector)[: self.layout.voxels], [self.size])
        with np.errstate(all="ignore"):
            energy, by_logs = self.field.roughness(cells, with_energy)
            of_levels, by_levels = self.field.level_prior(levels)
            # The log cells are Gaussian, so U holds Σ log c as well.
            energy += term.energy + of_levels + (float(np.log(own, dtype=float).sum()) if with_energy else 0)
            shift, _, gain = self.layers.pull_back(placement, cells, gains, to_numpy(term.image), by_logs)
            by_block = {SHIFT: tensor(shift[self.prior.moving].ravel())}
            pulls = tensor(kernels.products(self.shear, by_logs[self.rest :]))
            for name, rows in self.shears.items():
                by_block[name] = pulls[rows] / parameters[name]
            parts = [tensor((by_logs + 1) / own), tensor((gain / levels + by_levels).astype(self.field.dtype))]
        if parameters:
            cost, of_blocks = self.layout.completed(vector, parameters, [term, Gradients(0, parts[0], by_block)])
            energy += cost
            parts.append(of_blocks)
        return energy, torch.cat(parts)

    @cached_property
    def motion(self) -> LayerMotion:
        return LayerMotion(self.field, self.typical, len(self.layout.start))

    def metric(self, scale: Tensor) -> tuple[Tensor, Tensor, Sequence[Any]]:
        return self.motion.metric(scale)

    def widest(self, mean: Tensor) -> Tensor:
        placement, cells, gains = self.opened(mean, self._parameters(mean))
        counts = placement.share * cells * gains[self.prior.cells.layer] * self.field.cell_sensitivity
        cap = mean[: self.size] * self.lattice.tensor(STIFFEST / np.sqrt(counts + 1e-12))
        return torch.cat([cap, torch.full_like(mean[self.size :], torch.inf)])

    def virial(self, vector: Tensor, gradient: Tensor) -> float:
        # A real block's coordinate stays near 1, and measuring it from there removes most of the noise.
        arms = vector - torch.cat([torch.zeros_like(self.typical), self.layout.real.to(vector.dtype)])
        return float((arms * gradient).mean(dtype=torch.float64))

    def inside(self, start: Array) -> Tensor:
        return torch.cat([self.typical, self.layout.start])

    def scattered(self, start: Array, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        # A cold outline's fit can lie far below its usual level, where a chain would be slow to leave.
        lift = COLD * self.field.level_scales / self.field.levels[:-1]
        noise = np.concatenate([rng.gamma(4, 0.25, self.size), np.maximum(lift / 2, 1)])
        scales = self.lattice.tensor(np.where(lift > 0.5, COLD, 1) * self.field.level_scales)
        return self.typical * self.lattice.tensor(noise), torch.cat([scales, self.layout.scale])

    def smooth(self, values: Tensor) -> Tensor:
        pooled = self.layers.pooled(to_numpy(values[: self.size]), passes=3)
        return torch.cat([self.lattice.tensor(pooled), values[self.size :]])
