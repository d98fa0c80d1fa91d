"""Checks of the numbers that a user gives."""

import math
from numbers import Integral, Real

from sirf_hmc.errors import InputError


def whole_number(name: str, value: object, lowest: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < lowest:
        raise InputError(f"{name} must be a whole number, {lowest} or more, not {value!r}")
    return int(value)


def number_between(name: str, value: object, low: float, high: float) -> float:
    if not isinstance(value, Real) or not low < float(value) < high:
        limits = f"above {low}" if high == math.inf else f"between {low} and {high}"
        raise InputError(f"{name} must be a number {limits}, not {value!r}")
    return float(value)
