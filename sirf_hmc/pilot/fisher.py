"""The data term to second order about a pilot image: how its gradient follows the image and the expected counts."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from sirf_hmc.arrays import to_numpy
from sirf_hmc.geometry import Array
from sirf_hmc.model.blocks import Parameters
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.events import EventTerm
from sirf_hmc.model.terms import DataTerm, ProjectedTerm, projected_terms

ITERATIONS = 12  # of conjugate gradients; the changes are smooth, and those converge first
STEP = 0.01  # the relative change over which a derivative is measured
THREADED, MOST_THREADS = 20_000, 4  # voxels, from which threads pay; each has work space of its own
Changes = Mapping[str, Tensor]  # of the expected counts, by data set


class Counts:
    """One data set's expected counts and their weights. A further photopeak's sensitivity takes up what it can."""

    def __init__(self, term: ProjectedTerm, image: Tensor, parameters: Parameters) -> None:
        self.term, self._image, self._parameters = term, image, parameters
        self.expected, self.primary = term.expected(image, parameters), term.projector.forward(image)
        self._free = next((parameters[block.name] for block in term.blocks if block.role == "photopeak"), None)
        self._gain = 1.0 if self._free is None else float(self._free)
        self.primary *= self._gain
        self._weights = term.curvatures(self.expected)

    def forward(self, image: Array) -> Tensor:
        return self._gain * self.term.projector.forward(self.primary.new_tensor(image))

    def back(self, change: Tensor) -> Array:
        if self._free is not None:
            weighted = self._weights * self.primary
            change = change - self.primary * (weighted * change).sum() / (weighted * self.primary).sum()
        return self._gain * to_numpy(self.term.projector.adjoint(self._weights * change)).astype(float)

    def misfit(self) -> Array:
        """The gradient of this data set's energy."""
        if isinstance(self.term, EventTerm):
            return to_numpy(self.term.gradient(self._image)).astype(float)
        return self.back(self.expected - self.term.counts)

    def by_block(self, name: str, which: int | slice) -> Tensor:
        """The derivative by the log of some of a block's values."""
        values = (self.term.held | dict(self._parameters))[name].clone()
        values[which] *= math.exp(STEP)
        return (self.term.expected(self._image, {**self._parameters, name: values}) - self.expected) / STEP


class Fisher:
    """The curvature is Gauss and Newton's, which is never negative. `image` is on the term's support."""

    def __init__(
        self, source: Observations, term: DataTerm, image: Array, parameters: Parameters, threads: int | None = 1
    ) -> None:
        self.term, self.image, self._parameters = term, np.asarray(image, float), parameters
        self._threads = (threads or 1) if source.thread_safe and self.image.size > THREADED else 1
        self.sensitivity, x = to_numpy(term.sensitivity), term.sensitivity.new_tensor(image)
        self.sets = {name: Counts(own, x, parameters) for name, own in projected_terms(source.data_sets, term).items()}

    def each(self, solve: Callable[[Any], Array], items: Iterable[Any]) -> list[Array]:
        """Independent solutions, a few side by side. The `items` can be large, so they are taken in turn."""
        if self._threads == 1:
            return [solve(item) for item in items]
        results: list[Array] = []
        lanes, rest = min(self._threads, MOST_THREADS), iter(items)
        with ThreadPoolExecutor(lanes, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            while wave := list(itertools.islice(rest, lanes)):
                results += pool.map(solve, wave)
        return results

    @cached_property
    def gradient(self) -> Array:
        return self._gradient(self.image)

    def _gradient(self, image: Array) -> Array:
        return to_numpy(self.term.gradients(self.term.sensitivity.new_tensor(image), self._parameters, False).image)

    def by_counts(self, changes: Changes) -> Array:
        """What a change of the expected counts adds to the gradient."""
        return sum((self.sets[name].back(change) for name, change in changes.items()), np.zeros_like(self.image))

    def by_image(self, change: Array) -> Array:
        """The same, for a change of the image."""
        if self.sets:
            return self.by_counts({name: own.forward(change) for name, own in self.sets.items()})
        # An objective function hides its counts.
        size = math.sqrt((self.sensitivity @ (change**2 / (self.image + 1e-30))) / (self.sensitivity @ self.image))
        step = STEP / (size or 1)
        return (self._gradient(self.image + step * change) - self.gradient) / step

    def relaxed(self, changes: Changes) -> Array:
        """The change of the image that best makes up for these, with no prior."""
        return self.descended(self.by_counts(changes))

    def descended(self, gradient: Array) -> Array:
        """The same, for a gradient."""
        shape, as_mlem = (self.image.size,) * 2, diags_array(self.image / self.sensitivity)
        with torch.no_grad(), np.errstate(all="ignore"):
            curvature = LinearOperator(shape, self.by_image, dtype=float)
            return np.nan_to_num(cg(curvature, -gradient, M=as_mlem, maxiter=ITERATIONS)[0])
