"""The potential U = data term + prior, on a support."""

from __future__ import annotations

from torch import Tensor

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.lattice import Lattice
from sirf_hmc.model.measurement import Source
from sirf_hmc.model.priors import Prior


class Posterior:
    """The density is proportional to exp(-U) on x ≥ 0, for x the support's voxels in C order."""

    def __init__(self, source: Source, prior: Prior, support: Array, threads: int | None = None) -> None:
        self.fit = source.fit(support, threads)
        if not (self.fit.sensitivity > 0).all():
            raise InputError("the support holds voxels that no bin sees")
        self.lattice = Lattice(support, source.grid, self.fit.sensitivity)
        self.penalty = prior.on(self.lattice)
        self.quantum = 1 / self.fit.sensitivity  # the activity that gives one count

    def gradient(self, x: Tensor) -> Tensor:
        gradient = self.fit.gradient(x)
        return gradient if self.penalty is None else gradient.add_(self.penalty.gradient(x))

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        energy, gradient = self.fit.evaluate(x)
        if self.penalty is None:
            return energy, gradient
        return energy + self.penalty.energy(x), gradient.add_(self.penalty.gradient(x))

    def smooth(self, values: Tensor) -> Tensor:
        return self.lattice.smooth(values)
