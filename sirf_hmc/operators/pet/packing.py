"""A support's voxels as the PET kernels read them: in columns along z, and behind the resolution filter."""

from __future__ import annotations

import copy
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from sirf_hmc.arrays import flat_float32
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.operators.pet import kernels
from sirf_hmc.operators.restriction import gather
from sirf_hmc.operators.simd import WIDTH

# Views are back-projected in groups, which are summed in order, so the result does not depend on the threads.
GROUP, MOST_GROUPS = 16, 8
THREADED = 3e7  # the least work that pays for starting threads
# In units of one slice of one crossing: a bin, a filter's tap, a chain's other work on a voxel, and Python's on a call.
BIN_COST, TAP_COST, OTHER_COST, CALL_COST = 10, 1.5, 25, 1_200_000
NOTHING = np.empty(0, np.float32)


class Packing:
    """The box around the filtered support, as (y, x, z). Several threads may use it at once.

    Attributes:
        shape: The box's.
        slots: Each voxel's place in it.
        filters: The taps of each, and its axis of the box.
        vectors: In a chunk of slices. The box's height is a whole number of chunks.
        slices: Those of the grid that it holds.
        columns: (y, x): each column's place in the box, or -1.
        reach: No part of a column lies further from the axis, in mm.
        other_work: What a gradient costs beside its projections.
    """

    def __init__(self, support: Array, grid: ImageGrid, filters: Sequence[Array], vectors: int | None = None) -> None:
        self._local, self.filters = threading.local(), _by_axis(filters)
        halves = [taps.size // 2 for taps in filters]
        used = ndimage.find_objects(support.view(np.uint8))[0]
        zs, ys, xs = (
            range(max(a.start - h, 0), min(a.stop + h, n)) for a, h, n in zip(used, halves, grid.shape, strict=True)
        )
        self.slices, self.vectors = zs, vectors or (1 if len(zs) <= WIDTH else 2)
        self.chunk = self.vectors * WIDTH
        self.height = -(-len(zs) // self.chunk) * self.chunk
        self.shape = len(ys), len(xs), self.height
        z, y, x = np.nonzero(support)
        self.slots = np.ravel_multi_index((y - ys.start, x - xs.start, z - zs.start), self.shape).astype(np.uint32)
        y, x = np.nonzero(ndimage.maximum_filter(support.any(axis=0), [2 * h + 1 for h in halves[1:]], mode="constant"))
        self.columns = np.full(grid.shape[1:], -1)
        self.columns[y, x] = np.ravel_multi_index((y - ys.start, x - xs.start, 0), self.shape)
        _, dy, dx = grid.spacing
        furthest = np.hypot((y - grid.shape[1] // 2) * dy, (x - grid.shape[2] // 2) * dx).max()
        self.reach, self.voxels = float(furthest) + math.hypot(dy, dx), self.slots.size
        filtering = TAP_COST * math.prod(self.shape) * sum(taps.size for taps, _ in self.filters)
        self.other_work = OTHER_COST * self.voxels + filtering + CALL_COST

    def refiltered(self, filters: Sequence[Array]) -> Packing:
        """With other filters, which are no longer than its own."""
        twin = copy.copy(self)
        twin.filters = _by_axis(filters)
        return twin

    def buffer(self, name: str, size: int | None = None) -> Array:
        """Work space that each thread keeps, by default for an image. Torch aligns it to cache lines."""
        if not hasattr(self._local, name):
            space = torch.zeros(size or math.prod(self.shape), dtype=torch.float32, device="cpu")
            setattr(self._local, name, space.numpy())
        return getattr(self._local, name)

    def _filtered(self, image: Array) -> Array:
        for number, (taps, axis) in enumerate(self.filters):
            source, image = image, self.buffer(f"filtered{number % 2}")
            kernels.blur(source.reshape(self.shape), taps, axis, len(self.slices), image.reshape(self.shape))
        return image

    def packed(self, x: Tensor) -> Array:
        packed = self.buffer("packed")
        kernels.scatter(flat_float32(x, self.voxels), self.slots, packed)
        return self._filtered(packed)

    def unpacked(self, packed: Array) -> Tensor:
        return torch.from_numpy(gather(self._filtered(packed), self.slots))

    def summed(self, work: Callable[[int, Array], None], groups: int, threads: int | None, backward: bool) -> Array:
        """Call `work(group, back)` for each group. Returns the sum of what it added to `back`, if it is `backward`."""
        workers = min(threads or torch.get_num_threads(), groups)

        def cleared(group: int, back: Array) -> None:
            back.fill(0)
            work(group, back)

        total = self.buffer("total") if backward else NOTHING
        with ThreadPoolExecutor(max(workers - 1, 1)) as pool:
            for first in range(0, groups, workers):
                wave = range(first, min(first + workers, groups))
                backs = [self.buffer(f"back{n - first}") if backward and n else total for n in wave]
                others = pool.map(cleared, wave[1:], backs[1:])
                cleared(first, backs[0])
                list(others)
                for back in backs:
                    if back is not total:
                        total += back
        return total


def group_count(views: int, work: float) -> int:
    return min(max(views // GROUP, 1), MOST_GROUPS) if work > THREADED else 1


def _by_axis(filters: Sequence[Array]) -> list[tuple[Array, int]]:
    return [(taps, axis) for taps, axis in zip(filters, (2, 0, 1), strict=True) if taps.size > 1]
