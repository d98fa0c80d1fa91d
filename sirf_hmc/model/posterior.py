"""The potential U = data term + prior, over the image and the other blocks of a draw."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import torch
from scipy.sparse import sparray
from torch import Tensor

from sirf_hmc.arrays import to_numpy
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.anatomical import KernelPrior
from sirf_hmc.model.blocks import Gradients, Layout, Parameters
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.lattice import Lattice
from sirf_hmc.model.priors import JointPenalty, LogQuadraticPrior, Prior
from sirf_hmc.model.slice_ties import SliceTies
from sirf_hmc.model.subsets import SubsetGradients
from sirf_hmc.model.terms import DataTerm
from sirf_hmc.operators.pet.events import whole_shape

KEPT_REFERENCES = 8  # chains take turns on one posterior, each with its own subsets


class Posterior:
    """The density is proportional to exp(-U) on a vector ≥ 0: the support's voxels in C order, then the blocks."""

    def __init__(
        self,
        source: Observations,
        prior: Prior,
        support: Array,
        threads: int | None = None,
        term: DataTerm | None = None,
    ) -> None:
        """`term` is the source's on this support, if that is already laid out."""
        self.term = term or source.term(support, threads)
        sensitivity = self.term.sensitivity
        if not (sensitivity > 0).all():
            raise InputError("the support holds voxels that no bin sees")
        self.lattice = Lattice(support, source.grid, sensitivity)
        self.penalty, self.kernel = prior.on(self.lattice), None
        if isinstance(prior, KernelPrior):
            self.kernel, prior = prior.matrix(support, self.lattice.spacing), prior.inner
        shapes = [whole_shape(data.operator) for data in source.data_sets.values()]
        # Only PET's sinograms have four axes.
        unresolved = shapes and all(len(shape) == 4 and shape[1] < len(support) for shape in shapes)
        self.ties = SliceTies(self.lattice) if unresolved and isinstance(prior, LogQuadraticPrior) else None
        self.layout = Layout(len(sensitivity), (*self.term.blocks, *prior.blocks()), sensitivity)
        # For a voxel, the activity that gives one count.
        self.quantum = torch.cat([1 / sensitivity, self.layout.scale / 10])
        self.views, self.cost = self.term.views, self.term.cost
        self._terms: dict[int, Sequence[DataTerm]] = {}
        self._anchored: deque[SubsetGradients] = deque(maxlen=KEPT_REFERENCES)

    def image(self, vector: Tensor) -> Tensor:
        """A draw's image, on the support."""
        return self.leading(vector) if self.kernel is None else self._through(self.kernel, self.leading(vector))

    def leading(self, vector: Tensor) -> Tensor:
        """The coordinates before the blocks. They are the image, unless it has a kernel."""
        return vector[: self.layout.voxels]

    def _through(self, matrix: sparray, values: Tensor) -> Tensor:
        return torch.as_tensor(matrix @ to_numpy(values), dtype=values.dtype, device=values.device)

    def gradient(self, vector: Tensor) -> Tensor:
        if self.layout.blocks or self.ties or self.kernel is not None or isinstance(self.penalty, JointPenalty):
            return self.total(self.term.gradients, vector, False)[1]
        # On a small problem, Python's own work is most of a gradient.
        gradient = self.term.gradient(vector)
        return gradient if self.penalty is None else gradient.add_(self.penalty.gradient(vector))

    def evaluate(self, vector: Tensor) -> tuple[float, Tensor]:
        return self.total(self.term.gradients, vector, True)

    def parts(self, vector: Tensor) -> tuple[Tensor, Parameters]:
        """A draw's image, and its other blocks by name."""
        return self.image(vector), self._parameters(vector)

    def _parameters(self, vector: Tensor) -> Parameters:
        return self.layout.parameters(vector) if self.layout.blocks else {}

    def records(self, vector: Tensor) -> dict[str, Array]:
        """What a run stores of a draw, beside its image and its blocks."""
        return {}

    def virial(self, vector: Tensor, gradient: Tensor) -> float:
        """Its mean over the draws is 1 at equilibrium."""
        return float(self.leading(vector * gradient).mean(dtype=torch.float64))

    def inside(self, start: Array) -> Tensor:
        """A point near the optimiser's image, clear of the boundary."""
        return torch.cat([self.lattice.tensor(start) + self.leading(self.quantum), self.layout.start])

    def scattered(self, start: Array, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Where a chain begins, less its blocks; and the first scales of the vector's last coordinates.

        The optimum lies on the boundary, far from where the draws live. Noise also sets the chains apart.
        """
        return self.leading(self.inside(start)) * self.lattice.tensor(rng.gamma(2, 0.5, len(start))), self.layout.scale

    def total(self, data: Callable[..., Gradients], vector: Tensor, with_energy: bool) -> tuple[float, Tensor]:
        """U and its gradient, with `data` for the data term. The gradient that it gives is overwritten."""
        x, parameters = self.parts(vector)
        terms = [data(x, parameters, with_energy)]
        energy, gradient, _ = terms[0]
        if self.kernel is not None:
            x, gradient = self.leading(vector), self._through(self.kernel.T, gradient)
        if self.penalty is not None:
            terms.append(self.penalty.gradients(x, parameters, with_energy))
            energy += terms[1].energy
            gradient.add_(terms[1].image)
        if self.ties is not None:
            tied = self.ties.gradients(x, with_energy)
            energy += tied.energy
            gradient.add_(tied.image)
        if not parameters:
            return energy, gradient
        own, gradients = self.layout.completed(vector, parameters, terms)
        return energy + own, torch.cat([gradient, gradients])

    def subsets(self, count: int, reference: Tensor) -> SubsetGradients:
        """Estimates of the gradient that each project 1/`count` of the views, and are all exact at `reference`."""
        for known in list(self._anchored):
            if len(known) == count and torch.equal(known.reference, reference):
                return known
        terms = self._terms.get(count) or self._terms.setdefault(count, self.term.subsets(count))
        made = SubsetGradients(self, terms, reference)
        self._anchored.append(made)
        return made

    def release(self, count: int, reference: Tensor | None = None) -> None:
        """Each number of subsets holds its own copy of the counts. A chain that needs it again gets an equal one."""
        if reference is None:
            self._terms.pop(count, None)
        for known in list(self._anchored):
            if len(known) == count and (reference is None or torch.equal(known.reference, reference)):
                with suppress(ValueError):  # another chain's thread may have come first
                    self._anchored.remove(known)

    def smooth(self, values: Tensor) -> Tensor:
        """Voxels are pooled with their neighbours. Other parameters have none."""
        return torch.cat([self.lattice.smooth(self.leading(values)), values[self.layout.voxels :]])
