"""The smooth boundary's work on each coordinate, fused into one pass for each move."""

from __future__ import annotations

import numpy as np

from sirf_hmc.compiling import compiled
from sirf_hmc.elementary import ONE, ZERO, exp_negative, log1p
from sirf_hmc.geometry import Array

kernel = compiled(fastmath={"contract"}, error_model="numpy")


@kernel
def position(q: Array, scale: Array) -> Array:
    x = np.empty_like(q)
    for i in range(q.size):
        x[i] = scale[i] * ((ZERO if q[i] < ZERO else q[i]) + log1p(exp_negative(q[i])))
    return x


@kernel
def kick(q: Array, p: Array, gradient: Array, scale: Array, time: np.float32, coldness: np.float32) -> None:
    for i in range(q.size):
        small = exp_negative(q[i])
        sigmoid = (small if q[i] < ZERO else ONE) / (ONE + small)
        p[i] += time * (ONE - sigmoid * (ONE + coldness * scale[i] * gradient[i]))


@kernel
def log_sigmoid(q: Array) -> Array:
    out = np.empty_like(q)
    for i in range(q.size):
        out[i] = (ZERO if q[i] > ZERO else q[i]) - log1p(exp_negative(q[i]))
    return out
