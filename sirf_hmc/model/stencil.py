"""The log-quadratic prior in float32 on a CPU. It works along runs of voxels, and so needs no table of neighbours."""

from __future__ import annotations

import threading
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.arrays import flat_float32
from sirf_hmc.compiling import compiled
from sirf_hmc.elementary import log
from sirf_hmc.geometry import Array
from sirf_hmc.operators.simd import WIDTH, add, item, load, mul, mul_add, splat, store, sub

kernel = compiled(fastmath={"contract"}, error_model="numpy")


class LogStencil:
    """U = Σ power · log x + ½ Σ w s s' (log x - log x')², over the pairs `inside` that share a face.

    There is a weight w for each axis, and a scale s for each voxel.
    """

    def __init__(self, inside: Array, weights: Sequence[float], power: Array, scales: Array | None = None) -> None:
        lacking = 3 - inside.ndim
        box = np.ascontiguousarray(np.pad(inside.reshape((1,) * lacking + inside.shape), 1))
        self._weights, self._strides = np.array([*[0] * lacking, *weights], np.float32), np.array(box.strides)
        flat, places = np.zeros(box.size, np.float32), np.flatnonzero(box)
        flat[places] = 1 if scales is None else scales
        firsts = np.flatnonzero(np.diff(places, prepend=-1) > 1)
        self._runs = np.column_stack([firsts, places[firsts], np.diff(firsts, append=places.size)])
        sides = zip(self._weights, self._strides, strict=True)
        degrees = sum(weight * flat[places + step] for weight, stride in sides for step in (stride, -stride))
        # Whole vectors run past the end of each array.
        self._degrees, self._scales = (np.pad(own * flat[places], (0, WIDTH)) for own in (degrees, 1))
        self._power = power.astype(np.float32)
        self._size, self._local = flat.size + 2 * WIDTH, threading.local()

    def _pulled(self, x: Array) -> tuple[Array, Array]:
        """The logs and their Laplacian, in this thread's work space."""
        if not hasattr(self._local, "arrays"):
            self._local.arrays = [np.zeros(n, np.float32) for n in (self._degrees.size, self._degrees.size, self._size)]
        logs, pulls, box = self._local.arrays
        _logs(x, logs)
        _laplacian(logs, self._runs, self._strides, self._weights, self._degrees, self._scales, box, pulls)
        return logs, pulls

    def energy(self, x: Tensor) -> float:
        return _energy(*self._pulled(flat_float32(x, self._power.size)), self._power)

    def gradient(self, x: Tensor) -> Tensor:
        values = flat_float32(x, self._power.size)
        return torch.from_numpy(_gradient(values, self._pulled(values)[1], self._power))


@kernel
def _logs(x: Array, out: Array) -> None:
    for i in range(x.size):
        out[i] = log(x[i])


@kernel
def _laplacian(
    values: Array, runs: Array, strides: Array, weights: Array, degrees: Array, scales: Array, box: Array, out: Array
) -> None:
    """Runs go in order, so each one overwrites what the last one's vectors spilled. `box` is zero between them."""
    zero = splat(0.0)
    for run in range(len(runs)):
        first, place, length = runs[run]
        for n in range(0, length, WIDTH):
            store(box, place + n, mul(load(values, first + n, zero), load(scales, first + n, zero)))
        store(box, place + length, zero)
    for run in range(len(runs)):
        first, place, length = runs[run]
        for n in range(0, length, WIDTH):
            around = zero
            for axis in range(3):
                stride = item(strides, axis)
                pair = add(load(box, place + n - stride, zero), load(box, place + n + stride, zero))
                around = mul_add(splat(item(weights, axis)), pair, around)
            around = mul(around, load(scales, first + n, zero))
            store(out, first + n, sub(mul(load(degrees, first + n, zero), load(values, first + n, zero)), around))


@compiled(fastmath={"contract", "reassoc"})
def _energy(logs: Array, pulls: Array, power: Array) -> float:
    total = 0.0
    for i in range(power.size):
        total += np.float64(logs[i]) * (power[i] + 0.5 * pulls[i])
    return total


@kernel
def _gradient(x: Array, pulls: Array, power: Array) -> Array:
    out = np.empty_like(x)
    for i in range(x.size):
        out[i] = (pulls[i] + power[i]) / x[i]
    return out
