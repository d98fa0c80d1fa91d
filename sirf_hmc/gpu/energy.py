"""A posterior's energy and gradient on a device, for a batch of draws. Torch differentiates all but the kernels."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.errors import InputError
from sirf_hmc.gpu.layers import DeviceLayers
from sirf_hmc.gpu.linear import Map, floats, product
from sirf_hmc.gpu.terms import DeviceTerm
from sirf_hmc.model.blocks import SPAN, Block, Normal, Parameters
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.lattice import Lattice
from sirf_hmc.model.layered import LayeredPosterior
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.model.priors import JointPenalty, Penalty, Prior
from sirf_hmc.model.slice_ties import SliceTies
from sirf_hmc.model.terms import projected_terms


class _Block:
    def __init__(self, block: Block, device: torch.device) -> None:
        self.name, self.size, self._real = block.name, block.starts.size, block.domain == "real"
        self._starts, self._scales = floats(block.starts, device, float), floats(block.scales, device, float)
        self._penalty: Map = lambda values: values.new_zeros(len(values))
        if isinstance(normal := block.penalty, Normal):
            mean = floats(normal.mean, device, float)
            precision = floats(np.dot(normal.precision, np.eye(self.size)), device, float)

            def gaussian(values: Tensor) -> Tensor:
                change = (values.log() if normal.logs else values) - mean
                return (change @ precision * change / 2 + (values.log() if normal.logs else 0)).sum(dim=1)

            self._penalty = gaussian
        elif callable(function := block.penalty):
            self._penalty = lambda values: torch.stack([function(row).reshape(()) for row in values])

    def __call__(self, own: Tensor) -> tuple[Tensor, Tensor]:
        """From its coordinates, its values, and the energies of its prior and its Jacobian."""
        if not self._real:
            return own, self._penalty(own)
        values = self._starts + SPAN * self._scales * own.log()
        return values, self._penalty(values) + own.log().sum(dim=1)


class Energies:
    """It reads nothing back from the device, unless an energy is wanted."""

    def __init__(self, posterior: Posterior, source: Observations, prior: Prior, device: torch.device) -> None:
        support, terms = posterior.lattice.support, projected_terms(source.data_sets, posterior.term)
        if not terms:
            raise InputError("SIRF's own projector runs on the CPU")
        self.terms = {name: DeviceTerm(source.data_sets[name], own, support, device) for name, own in terms.items()}
        self._blocks = [_Block(block, device) for block in posterior.layout.blocks]
        self._sizes = [posterior.layout.voxels, *(block.size for block in self._blocks)]
        self._layers = DeviceLayers(posterior, device) if isinstance(posterior, LayeredPosterior) else None
        self._kernel = None if posterior.kernel is None else product(posterior.kernel, device)
        lattice = Lattice(support, source.grid, torch.empty(0).to(device))
        self._penalty, self._ties = prior.on(lattice), posterior.ties and SliceTies(lattice)

    def __call__(self, vectors: Tensor, wanted: list[int]) -> tuple[list[float], Tensor]:
        """The energies of the `wanted` rows, less a constant; and every row's gradient."""
        with torch.enable_grad():
            leaf = vectors.detach().requires_grad_()
            (leading, *others), parameters = leaf.split(self._sizes, dim=1), {}
            priors = leaf.new_zeros(len(leaf), dtype=torch.float64)
            for block, own in zip(self._blocks, others, strict=True):
                parameters[block.name], cost = block(own.double())
                priors = priors + cost
            image = leading if self._kernel is None else self._kernel(leading)
            if self._layers:
                image, cost = self._layers(leading, parameters)
                priors = priors + cost
            if isinstance(self._penalty, JointPenalty):
                priors = priors + self._joint(self._penalty, leading, parameters)
            terms = [term(image, parameters, wanted) for term in self.terms.values()]
            (gradients,) = torch.autograd.grad(sum((stand_in for stand_in, _ in terms), priors).sum(), leaf)
        energies = {row: float(priors[row].detach()) + sum(own[n] for _, own in terms) for n, row in enumerate(wanted)}
        for row, (x, gradient) in enumerate(zip(leading.detach(), gradients[:, : self._sizes[0]], strict=True)):
            parts = [self._penalty.gradients(x, {}, row in energies)] if isinstance(self._penalty, Penalty) else []
            for part in [*parts, *([self._ties.gradients(x, row in energies)] if self._ties else [])]:
                gradient += part.image
                if row in energies:
                    energies[row] += part.energy
        return list(energies.values()), gradients

    def _joint(self, penalty: JointPenalty, images: Tensor, parameters: Parameters) -> Tensor:
        draws = ((x.double(), {name: own[row] for name, own in parameters.items()}) for row, x in enumerate(images))
        return torch.stack([penalty.function(*draw).reshape(()) for draw in draws])
