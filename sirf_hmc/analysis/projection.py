"""A run's forward model as products on NumPy vectors, and the thinned stream of draws to feed it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from sirf_hmc.arrays import to_numpy
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.terms import FLOOR
from sirf_hmc.validation import whole_number


class Projection:
    """P from the support's voxels to flat bins, with the counts y, the background r and the weights W.

    W is the run's own weights if it had any, or else 1 / (y + ε), whatever its likelihood. Several data sets lie
    end to end, unless one is named. In a bin that is not a measurement all of these are 0, so it adds to no sum.
    A list of events is taken as its summed sinograms.
    """

    def __init__(self, ensemble: Ensemble, data_set: str | None = None) -> None:
        sets = {name: data for name, (data, _) in ensemble.binned.items()}
        if data_set is not None and data_set not in sets:
            raise InputError(f"there is no data set {data_set!r}; the run has {', '.join(map(repr, sets))}")
        sets = sets if data_set is None else {data_set: sets[data_set]}
        self._terms = [ensemble.binned[name][1] for name in sets]
        self.operator, self.voxels = next(iter(sets.values())).operator, ensemble.voxels
        masks = [np.ones(data.counts.shape, bool) if data.measured is None else data.measured for data in sets.values()]
        self.measured = _joined(masks)
        self._whole = bool(self.measured.all())
        self.shape = masks[0].shape if len(masks) == 1 else self.measured.shape
        self.counts = self._kept([data.counts for data in sets.values()])
        self.background = self._kept([data.background for data in sets.values()])
        self._sets = list(sets.values())
        self.sensitivity = np.sum([to_numpy(term.sensitivity) for term in self._terms], axis=0, dtype=float)
        starts = np.cumsum([0, *(mask.size for mask in masks)])
        self._bins = [
            term.projector.bins + start if start else term.projector.bins
            for start, term in zip(starts, self._terms, strict=False)
        ]
        self._usual = {name: values.mean(axis=(0, 1)) for name, values in ensemble.parameters.items()}

    def _kept(self, parts: list[Array]) -> Array:
        return _joined(parts) if self._whole else _joined(parts) * self.measured

    @cached_property
    def weights(self) -> Array:
        return self._kept([data.weights for data in self._sets])

    def forward(self, x: Array) -> Array:
        y = np.zeros_like(self.counts)
        for term, bins in zip(self._terms, self._bins, strict=True):
            y[bins] = to_numpy(term.projector.forward(self.operator.tensor(x)))
        return y

    def adjoint(self, y: Array) -> Array:
        parts = zip(self._terms, self._bins, strict=True)
        images = [to_numpy(term.projector.adjoint(self.operator.tensor(y[bins]))) for term, bins in parts]
        return np.sum(images, axis=0, dtype=float)

    def expected(self, x: Array, parameters: Mapping[str, Array] | None = None) -> Array:
        """The model's m for a draw. Its `parameters` are by default their posterior means."""
        given = {
            name: self.operator.tensor(v) for name, v in (self._usual if parameters is None else parameters).items()
        }
        m = self.background.copy()
        for term, bins in zip(self._terms, self._bins, strict=True):
            values = to_numpy(term.expected(self.operator.tensor(x), given))
            m[bins] = np.where(values > 2 * FLOOR, values, 0)  # rounding can leave an empty bin just below 0
        return m

    def hessian(self, x: Array) -> Array:
        """Hx, for H = PᵀWP."""
        return self.adjoint(self.weights * self.forward(x))

    def hessian_diagonal(self, probes: int) -> Array:
        """Exact if there are no more voxels than `probes`; else unbiased, to about √(2 / probes) in each voxel."""
        if self.voxels <= whole_number("probes", probes):
            return np.array([self.weights @ self.forward(unit(self.voxels, j)) ** 2 for j in range(self.voxels)])
        rng, root, total = np.random.default_rng(0), np.sqrt(self.weights), np.zeros(self.voxels)
        for _ in range(probes):
            total += self.adjoint(root * (2 * rng.integers(2, size=root.size, dtype=np.int8) - 1)) ** 2
        return total / probes


def _joined(parts: list[Array]) -> Array:
    return parts[0].ravel() if len(parts) == 1 else np.concatenate(parts, axis=None)


def unit(size: int, index: int) -> Array:
    return np.eye(1, size, index)[0]


def _stride(ensemble: Ensemble, draws: int | None) -> int:
    total = ensemble.chains * ensemble.draws_per_chain
    return 1 if draws is None else max(math.ceil(total / whole_number("draws", draws)), 1)


def thinned(ensemble: Ensemble, draws: int | None = None) -> Iterator[Array]:
    """Every n-th conditional draw of each chain: about `draws` in all, and one from each chain at least."""
    for _, block in ensemble.conditional.blocks(_stride(ensemble, draws)):
        for draw in block:
            yield draw.astype(float)


def expected_counts(ensemble: Ensemble, model: Projection, draws: int | None = None) -> Iterator[Array]:
    """m for each of the `thinned` draws, with that draw's own parameters."""
    places = itertools.product(range(ensemble.chains), range(0, ensemble.draws_per_chain, _stride(ensemble, draws)))
    for place, image in zip(places, thinned(ensemble, draws), strict=True):
        yield model.expected(image, {name: values[place] for name, values in ensemble.parameters.items()})
