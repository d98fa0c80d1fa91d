"""A run's forward model as products on NumPy vectors, and the thinned stream of draws to feed it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from numbers import Integral

import numpy as np

from sirf_hmc.arrays import to_numpy
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array


class Projection:
    """P from the support's voxels to flat bins, with the counts y, the background r and the weights W.

    W is the run's own weights if it had any, or else 1 / (y + ε), whatever its likelihood.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        self.shape = ensemble.counts.shape
        self.counts, self.background = ensemble.counts.ravel(), ensemble.background.ravel()
        self.operator, self.voxels = ensemble.operator, ensemble.voxels
        with ensemble.store.reading() as h5:
            own = h5["inputs/weights"][()].ravel() if "inputs/weights" in h5 else None
            self.sensitivity = h5["inputs/sensitivity"][()].astype(float)
        self.weights = 1 / (self.counts + ensemble.settings["epsilon"]) if own is None else own
        if (tuple(self.operator.image_shape), tuple(self.operator.data_shape)) != (ensemble.image_shape, self.shape):
            raise InputError("the operator's shapes are not those of the run")
        self._restriction = self.operator.restrict(ensemble.support)
        mismatch = self.adjoint(np.ones(self.counts.size)) - self.sensitivity
        if not np.linalg.norm(mismatch) <= 1e-3 * np.linalg.norm(self.sensitivity):
            raise InputError("the operator is not the one that the run was sampled with")

    def forward(self, x: Array) -> Array:
        y = np.zeros(self.counts.size)
        y[self._restriction.bins] = to_numpy(self._restriction.forward(self.operator.tensor(x)))
        return y

    def adjoint(self, y: Array) -> Array:
        return to_numpy(self._restriction.adjoint(self.operator.tensor(y[self._restriction.bins]))).astype(float)

    def expected(self, x: Array) -> Array:
        """m = Px + r. Rounding can leave a projector's empty bins just below 0."""
        return np.maximum(self.forward(x) + self.background, 0)

    def hessian(self, x: Array) -> Array:
        """Hx, for H = PᵀWP."""
        return self.adjoint(self.weights * self.forward(x))

    def hessian_diagonal(self, probes: int) -> Array:
        """Exact if there are no more voxels than `probes`; else unbiased, to about √(2 / probes) in each voxel."""
        if self.voxels <= whole("probes", probes):
            return np.array([self.weights @ self.forward(unit(self.voxels, j)) ** 2 for j in range(self.voxels)])
        rng, root, total = np.random.default_rng(0), np.sqrt(self.weights), np.zeros(self.voxels)
        for _ in range(probes):
            total += self.adjoint(root * rng.choice([-1.0, 1.0], root.size)) ** 2
        return total / probes


def unit(size: int, index: int) -> Array:
    return np.eye(1, size, index)[0]


def whole(name: str, value: int, least: int = 1) -> int:
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)


def thinned(ensemble: Ensemble, draws: int | None = None) -> Iterator[Array]:
    """Every n-th draw of each chain on the support: about `draws` in all, and one from each chain at least."""
    total = ensemble.chains * ensemble.draws_per_chain
    every = 1 if draws is None else max(math.ceil(total / whole("draws", draws)), 1)
    for _, block in ensemble.blocks(every):
        for draw in block:
            yield draw.astype(float)


class Moments:
    """A running mean and variance (Welford's), dividing by the count."""

    def __init__(self, size: int) -> None:
        self.count, self.mean, self._squares = 0, np.zeros(size), np.zeros(size)

    def add(self, values: Array) -> None:
        self.count += 1
        change = values - self.mean
        self.mean += change / self.count
        self._squares += change * (values - self.mean)

    @property
    def variance(self) -> Array:
        return self._squares / self.count
