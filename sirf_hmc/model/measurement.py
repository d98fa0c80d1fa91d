"""Counts with their forward model, and the data term that they give on a support."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.arrays import non_negative, to_numpy
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid, Scan
from sirf_hmc.model.likelihood import ChiSquare, Correlated, Likelihood, Poisson
from sirf_hmc.model.priors import Prior, as_prior
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.matrix import MatrixOperator

LIKELIHOODS = ("poisson", "chi2")
# A bin is out of reach when a uniform image sends it less than this many rounding errors of the fullest bin.
REACH = 0.01


class Fit(ABC):
    """Minus the log likelihood as a function of the support's voxels, packed in C order."""

    sensitivity: Tensor  # s = Pᵀ1
    unreachable_counts: float = 0.0
    unreachable_bins: int = 0

    @abstractmethod
    def gradient(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        """The energy and its gradient."""

    @abstractmethod
    def em_numerator(self, x: Tensor) -> Tensor:
        """Pᵀ(y / m), whatever the likelihood."""


class Source(ABC):
    """Whatever can give a `Fit`: counts with an operator, or a SIRF objective function."""

    image_shape: tuple[int, ...]
    grid: ImageGrid | None = None
    thread_safe: bool = False
    operator: Operator | None = None
    counts: Array | None = None
    background: Array | None = None
    notes: tuple[str, ...] = ()

    @abstractmethod
    def fit(self, support: Array, threads: int | None = None) -> Fit: ...

    def choose_prior(self, given: Any, default: str) -> Prior:
        """The prior to put beside this source's `Fit`. One that holds its own prior takes no default."""
        return as_prior(default if given is None else given)


class Measurement(Source):
    """Counts y with expected value Px + r.

    r is the operator's own term plus `background` (by default, a `Scan`'s scatter estimate).
    For χ², W is 1/(y + `epsilon`), or the diagonal `weights`, or `precision`: a symmetric matrix
    over the flat bins, or a function that applies it to a tensor shaped like the data.
    """

    operator: Operator
    counts: Array
    background: Array

    def __init__(
        self,
        operator: Operator,
        counts: Any,
        background: Any = None,
        likelihood: str = "poisson",
        epsilon: float = 1.0,
        weights: Any = None,
        precision: Any = None,
    ) -> None:
        if not isinstance(operator, Operator):
            raise InputError(
                f"the operator must be a SPECTProjector, SIRFOperator or MatrixOperator, not {type(operator).__name__}"
            )
        if likelihood not in LIKELIHOODS:
            raise InputError(f"likelihood must be 'poisson' or 'chi2', not {likelihood!r}")
        if not 0 < epsilon < np.inf:
            raise InputError(f"epsilon must be positive, not {epsilon}")
        if (weights is not None) + (precision is not None) > (likelihood == "chi2"):
            raise InputError("give weights or precision, not both, and only with likelihood='chi2'")
        self.operator, self.likelihood = operator, likelihood
        self.image_shape, self.grid, self.thread_safe = operator.image_shape, operator.grid, operator.thread_safe
        self.notes = getattr(operator, "notes", ())
        shape = operator.data_shape
        self.counts = non_negative(counts, shape, "the counts")
        if not self.counts.any():
            raise InputError("the scan is empty: every bin has zero counts")
        if isinstance(counts, Scan):
            self.notes += counts.notes
            background = counts.background if background is None else background
        self.background = np.zeros(shape)
        for term in (operator.background, background):
            if term is not None:
                self.background += non_negative(term, shape, "the background")
        if np.abs(self.counts - self.counts.round()).max() > 1e-3:
            self.notes += (
                "The counts are not whole numbers. They are taken as Poisson counts all the same, so if they were "
                "scaled, weighted or corrected, the intervals are too wide or too narrow.",
            )
        self.weights = 1 / (self.counts + epsilon) if weights is None else non_negative(weights, shape, "the weights")
        self.precision = None if precision is None else _precision(precision, operator)

    def fit(self, support: Array, threads: int | None = None) -> ProjectedFit:
        return ProjectedFit(self, support, threads)


def _precision(precision: Any, operator: Operator) -> Callable[[Tensor], Tensor]:
    """The checked precision, as a function of the flat bins."""
    shape = operator.data_shape
    if not callable(precision):
        precision = MatrixOperator(precision, shape, shape, device=operator.device)
    u, v = (operator.tensor(values) for values in np.random.default_rng(0).normal(size=(2, *shape)))
    uu, uv, vu, vv = (float((a * precision(b)).sum()) for a in (u, v) for b in (u, v))
    if not (uu > 0 and vv > 0 and abs(uv - vu) <= 1e-4 * np.sqrt(uu * vv / u.numel())):
        raise InputError("the precision must be symmetric and positive")
    return lambda residual: precision(residual.view(shape)).reshape(-1).to(residual.dtype)


class ProjectedFit(Fit):
    """The data term of a `Measurement`. `counts`, `weights` and `expected` follow `projector.bins`."""

    def __init__(self, measurement: Measurement, support: Array, threads: int | None) -> None:
        operator = measurement.operator
        self.projector = operator.restrict(support, threads)
        bins = self.projector.bins
        reach = np.zeros(measurement.counts.size)
        reach[bins] = to_numpy(self.projector.forward(operator.tensor(np.ones(int(support.sum())))))
        if not np.isfinite(reach).all() or reach.min() < -1e-6 * reach.max():
            raise InputError("the forward model gives negative or non-finite counts for a uniform image")
        counts, background = measurement.counts.ravel(), measurement.background.ravel()
        # Counts that nothing can explain would make the Poisson energy infinite for every image.
        lost = (reach <= REACH * torch.finfo(operator.dtype).eps * reach.max()) & (background == 0) & (counts > 0)
        self.unreachable_counts, self.unreachable_bins = float(counts[lost].sum()), int(lost.sum())
        self.counts = operator.tensor(np.where(lost, 0, counts)[bins])
        if not self.counts.any():
            raise InputError("the forward model reaches none of the counts from inside the support")
        self.background = operator.tensor(np.maximum(background[bins], 1e-25))  # keeps 0/0 out of empty bins
        self.weights = operator.tensor(measurement.weights.ravel()[bins])
        self.sensitivity = self.projector.adjoint(torch.ones_like(self.counts))
        self.likelihood: Likelihood = Poisson(self.counts)
        if measurement.precision is not None:
            whole = operator.tensor(counts), measurement.precision, operator.tensor(background)
            self.likelihood = Correlated(*whole, torch.as_tensor(bins, device=operator.device))
        elif measurement.likelihood == "chi2":
            self.likelihood = ChiSquare(operator.tensor(counts[bins]), self.weights.mul)

    def expected(self, x: Tensor) -> Tensor:
        return self.projector.forward(x).add_(self.background)

    def gradient(self, x: Tensor) -> Tensor:
        return self.likelihood.gradient(self.projector, x, self.background)[1]

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        expected, gradient = self.likelihood.gradient(self.projector, x, self.background)
        return self.likelihood.energy(expected), gradient

    def em_numerator(self, x: Tensor) -> Tensor:
        return self.projector.adjoint(self.counts / self.expected(x))
