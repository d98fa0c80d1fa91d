"""Apply one view's stencils. A column is blurred along z one row further at a time, and each bin takes its turn."""

from typing import NamedTuple

import numpy as np

from sirf_hmc.compiling import compiled
from sirf_hmc.geometry import Array
from sirf_hmc.operators.simd import WIDTH, add, item, load, load_factors, mul, mul_add, splat, store, zeros


class View(NamedTuple):
    """The tables of `stencils`, with each column's place in the packed image and its attenuation, if any."""

    columns: Array
    codes: Array
    reaches: Array
    row_weights: Array
    sizes: Array
    places: Array
    weights: Array


@compiled()
def project(v: View, image: Array, height: int, plane: Array) -> None:
    """Add to `plane`, which is (bin, `height`)."""
    like, margin = zeros((0,)), np.int64(v.reaches.max())
    line = np.zeros(height + 2 * margin, np.float32)
    row = entry = last = 0
    for n in range(v.columns.size):
        for z in range(0, height, WIDTH):
            own = load(image, item(v.columns, n) + z, like)
            store(line, margin + z, mul(own, load_factors(v.codes, n * height + z, like)) if v.codes.size else own)
        for z in range(0, height, WIDTH):
            total, last = mul(splat(item(v.row_weights, row)), load(line, margin + z, like)), entry
            for step in range(item(v.reaches, n)):
                if step:
                    pair = add(load(line, margin + z - step, like), load(line, margin + z + step, like))
                    total = mul_add(splat(item(v.row_weights, row + step)), pair, total)
                for _ in range(item(v.sizes, row + step)):
                    at = item(v.places, last) + z
                    store(plane, at, mul_add(splat(item(v.weights, last)), total, load(plane, at, like)))
                    last += 1
        row, entry = row + item(v.reaches, n), last


@compiled()
def back_project(v: View, plane: Array, height: int, image: Array) -> None:
    """Add to `image`."""
    like, margin = zeros((0,)), np.int64(v.reaches.max())
    stride = height + margin
    lines = np.zeros(margin * stride + margin, np.float32)
    row, entry, first = v.row_weights.size, v.places.size, 0
    for n in range(v.columns.size - 1, -1, -1):
        reach = item(v.reaches, n)
        row -= reach
        for z in range(0, height, WIDTH):
            total, first = like, entry
            for step in range(reach - 1, -1, -1):
                for _ in range(item(v.sizes, row + step)):
                    first -= 1
                    total = mul_add(splat(item(v.weights, first)), load(plane, item(v.places, first) + z, like), total)
                store(lines, margin + step * stride + z, mul(splat(item(v.row_weights, row + step)), total))
        entry = first
        for z in range(0, height, WIDTH):
            total = load(lines, margin + z, like)
            for step in range(1, reach):
                at = margin + step * stride + z
                total = add(total, add(load(lines, at - step, like), load(lines, at + step, like)))
            if v.codes.size:
                total = mul(total, load_factors(v.codes, n * height + z, like))
            at = item(v.columns, n) + z
            store(image, at, add(total, load(image, at, like)))
