"""What a chain sees of a posterior on a device. Its position, momenta and tuning then all lie there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from sirf_hmc.gpu.energy import Energies
from sirf_hmc.gpu.linear import product
from sirf_hmc.gpu.meeting import Meeting
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.layered import LayeredPosterior
from sirf_hmc.model.multilevel import BroadMoves
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.model.priors import Prior
from sirf_hmc.sampling.boundaries import Moves


def _answers(energies: Energies, requests: list[tuple[Tensor, bool]]) -> list[tuple[float, Tensor]]:
    wanted = [row for row, (_, with_energy) in enumerate(requests) if with_energy]
    values, gradients = energies(torch.stack([x for x, _ in requests]), wanted)
    known = dict(zip(wanted, values, strict=True))
    return [(known.get(row, math.nan), gradient.clone()) for row, gradient in enumerate(gradients)]


class DevicePotential:
    """Its energy is the CPU's at `anchor`, so that a run can go on from either one's state on the other."""

    def __init__(
        self, posterior: Posterior, source: Observations, prior: Prior, anchor: Tensor, device: torch.device
    ) -> None:
        self.energies, self._posterior = Energies(posterior, source, prior, device), posterior
        self.quantum, self.meeting = posterior.quantum.to(device), Meeting(partial(_answers, self.energies))
        self._offset = posterior.evaluate(anchor)[0] - self.meeting.ask((anchor.to(device), True))[0]

    def gradient(self, x: Tensor) -> Tensor:
        return self.meeting.ask((x, False))[1]

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        energy, gradient = self.meeting.ask((x, True))
        return energy + self._offset, gradient

    def smooth(self, values: Tensor) -> Tensor:
        """On the CPU, as warm-up asks only a few times."""
        return self._posterior.smooth(values.cpu()).to(values.device)


class _Broad:
    def __init__(self, moves: BroadMoves, device: torch.device) -> None:
        factors = moves.factors()
        self.size, self._cells = moves.size, factors[0].shape[0]
        self._forward = [product(factor, device) for factor in reversed(factors)]
        self._back = [product(factor.T, device) for factor in factors]

    def spread(self, momenta: Tensor, time: float, q: Tensor) -> None:
        values = momenta[None]
        for factor in self._forward:
            values = factor(values)
        q[: self._cells].add_(values[0], alpha=time)

    def gathered(self, push: Tensor) -> Tensor:
        values = push[None, : self._cells]
        for factor in self._back:
            values = factor(values)
        return values[0]


class LayeredDevicePotential(DevicePotential):
    _posterior: LayeredPosterior

    def __init__(
        self, posterior: LayeredPosterior, source: Observations, prior: Prior, anchor: Tensor, device: torch.device
    ) -> None:
        super().__init__(posterior, source, prior, anchor, device)
        self._motion = posterior.motion.moved(lambda own: own.to(device), _Broad(posterior.motion.broad, device))

    def metric(self, scale: Tensor) -> tuple[Tensor, Tensor, Sequence[Moves]]:
        return self._motion.metric(scale)

    def widest(self, mean: Tensor) -> Tensor:
        return self._posterior.widest(mean.cpu()).to(mean.device)


def potential_on(
    device: torch.device, posterior: Posterior, source: Observations, prior: Prior, anchor: Tensor
) -> DevicePotential:
    if isinstance(posterior, LayeredPosterior):
        return LayeredDevicePotential(posterior, source, prior, anchor, device)
    return DevicePotential(posterior, source, prior, anchor, device)
