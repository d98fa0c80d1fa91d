"""exp and log in float32, as plain arithmetic that Numba can vectorise inside a loop. Each is good to a few roundings.

The library's own are calls, which make such a loop ten times slower.
"""

import math

import numpy as np
from numba import njit
from torch import Tensor

inlined = njit(inline="always", error_model="numpy")
ZERO, HALF, ONE, TWO = np.array([0, 0.5, 1, 2], np.float32)
_LEAST = np.float32(-87)  # exp of less is not a normal number
_LOG2_E, _LN2_HIGH, _LN2_LOW = np.array([1 / math.log(2), 0.693359375, math.log(2) - 0.693359375], np.float32)
_EXP = tuple(np.float32(1 / math.factorial(n)) for n in range(7, -1, -1))
_ATANH = tuple(np.float32(1 / n) for n in range(13, 0, -2))
_ROOT_HALF = np.float32(math.sqrt(0.5)).view(np.int32)


def suits(values: Tensor) -> bool:
    """Whether compiled loops can work on this tensor in place."""
    return values.is_cpu and values.element_size() == 4 and values.is_contiguous()


@inlined
def _polynomial(coefficients: tuple, x: np.float32) -> np.float32:
    total = ZERO
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@inlined
def exp_negative(x: np.float32) -> np.float32:
    """exp(-|x|)."""
    x = -abs(x)
    x = x if x > _LEAST else _LEAST
    whole = np.floor(x * _LOG2_E + HALF)
    power = np.int32((np.int32(whole) + 127) << 23).view(np.float32)
    return _polynomial(_EXP, x - whole * _LN2_HIGH - whole * _LN2_LOW) * power


@inlined
def log1p(x: np.float32) -> np.float32:
    """For x from -1/2 to 1."""
    ratio = x / (TWO + x)
    return TWO * ratio * _polynomial(_ATANH, ratio * ratio)


@inlined
def log(x: np.float32) -> np.float32:
    """For a normal number above zero."""
    bits = np.float32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - _ROOT_HALF) >> 23)
    whole, rest = np.float32(exponent), np.int32(bits - (exponent << 23)).view(np.float32)
    return whole * _LN2_HIGH + (whole * _LN2_LOW + log1p(rest - ONE))
