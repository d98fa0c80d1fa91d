"""Released functions and classes that the package no longer uses itself. `released` hands them out."""

from __future__ import annotations

from typing import Any

import numpy as np

from sirf_hmc import moments
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.storage import restore_operator, store_operator
from sirf_hmc.validation import whole_number

OPERATORS = {
    "spect": "built-in SPECT projector",
    "spectub": "SIRF's SPECTUB",
    "matrix": "system matrix",
    "objective": "SIRF objective function",
}


def to_recipe(operator: Operator | None) -> tuple[dict[str, Any], dict[str, Array]]:
    return store_operator(operator)


def from_recipe(values: dict[str, Any], arrays: dict[str, Array], grid: ImageGrid | None) -> Operator:
    return restore_operator(values, arrays, grid)


def whole(name: str, value: int, least: int = 1) -> int:
    return whole_number(name, value, least)


class Moments:
    """`moments.Moments`, changed in place."""

    def __init__(self, size: int) -> None:
        self._sums = moments.Moments.empty(np.zeros(size))

    def add(self, values: Array) -> None:
        self._sums = self._sums.updated(values)

    @property
    def count(self) -> int:
        return int(self._sums.seen)

    @property
    def mean(self) -> Array:
        return self._sums.mean

    @property
    def variance(self) -> Array:
        return self._sums.variance
