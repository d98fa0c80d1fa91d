"""The draws as a lazy array, and the statistics that stream over them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from sirf_hmc.ensemble.store import BLOCK_BYTES, Store
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array

Places = slice | Array  # in the support


class Draws:
    """(chain, draw, *image_shape). Indexing reads one image at a time, and only those asked for.

    The stored values are divided by the `factors` of a chain, its draws and some voxels, if there are any.
    """

    def __init__(
        self,
        store: Store,
        support: Array,
        chains: int,
        draws: int,
        dtype: Any,
        factors: Callable[[int, slice, Places], Array] | None = None,
    ) -> None:
        self._store, self._support, self._factors = store, support, factors
        self.shape, self.voxels = (chains, draws, *support.shape), int(np.count_nonzero(support))
        self.ndim, self.dtype = len(self.shape), np.promote_types(dtype, np.float32)
        self._halved = self.dtype != dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> Array:
        # NumPy applies the key to zero-stride index arrays, so every kind of key means what it does there.
        chains, draws = self.shape[:2]
        voxels = np.full(self._support.shape, -1, np.int32)
        voxels[self._support] = np.arange(self.voxels)
        images = np.arange(chains * draws, dtype=np.int32).reshape(chains, draws, *(1,) * voxels.ndim)
        image, voxel = (np.asarray(np.broadcast_to(index, self.shape)[key]) for index in (images, voxels))
        out = np.zeros(image.shape, self.dtype)
        image, voxel, flat = image.ravel(), voxel.ravel(), out.reshape(-1)
        order = None if (image[1:] >= image[:-1]).all() else np.argsort(image, kind="stable")
        ends = np.searchsorted(image, np.arange(chains * draws + 1, dtype=np.int32), sorter=order)
        with self._store.reading() as h5:
            stored = h5["draws"]
            for number in np.flatnonzero(np.diff(ends)):
                run, (chain, draw) = slice(ends[number], ends[number + 1]), divmod(int(number), draws)
                places, rows = run if order is None else order[run], slice(draw, draw + 1)
                flat[places] = np.append(self.divided(self._widened(stored[chain, rows]), chain, rows), 0)[
                    voxel[places]
                ]
        return out[()]

    @cached_property
    def _units(self) -> Array:
        return self._store.read("inputs/draw_units")

    def _widened(self, stored: Array, places: Places = slice(None)) -> Array:
        return stored * self._units[places] if self._halved else stored

    def divided(self, stored: Array, chain: int, rows: slice, places: Places = slice(None)) -> Array:
        return stored if self._factors is None else stored / self._factors(chain, rows, places)

    def read(self, chain: int, rows: slice, places: Places = slice(None)) -> Array:
        """(draw, voxel)."""
        together = isinstance(places, slice)
        stored = self._store.read("draws", (chain, rows, places if together else slice(None)))
        return self.divided(self._widened(stored if together else stored[:, places], places), chain, rows, places)

    def unpack(self, packed: Array) -> Array:
        images = np.zeros((*packed.shape[:-1], *self._support.shape), packed.dtype)
        images[..., self._support] = packed
        return images

    def stretches(self, every: int = 1) -> Iterator[tuple[int, slice]]:
        """A chain and some of its draws, in order and a few megabytes at a time."""
        chains, draws = self.shape[:2]
        if not draws:
            raise InputError("the run has no draws yet; resume it")
        size = max(BLOCK_BYTES // (16 * self.voxels), 1) * every
        for chain in range(chains):
            for first in range(0, draws, size):
                yield chain, slice(first, min(first + size, draws), every)

    def blocks(self, every: int = 1) -> Iterator[tuple[int, Array]]:
        return ((chain, self.read(chain, rows)) for chain, rows in self.stretches(every))

    def map(self, function: Callable[[Array], ArrayLike]) -> Array:
        values = np.array([function(self.unpack(draw)) for _, block in self.blocks() for draw in block])
        return values.reshape(*self.shape[:2], *values.shape[1:])

    def averaging(self, regions: Mapping[str, Array]) -> scipy.sparse.csr_array:
        """(region, voxel of the support): the weights that give each one's mean. Regions are flat indices."""
        sizes = np.array([len(voxels) for voxels in regions.values()], int)
        columns = np.concatenate([np.empty(0, int), *regions.values()])
        entries = np.repeat(1 / sizes, sizes), columns, np.concatenate([[0], np.cumsum(sizes)])
        return scipy.sparse.csr_array(entries, (len(sizes), self._support.size))[:, np.flatnonzero(self._support)]

    def region_means(self, regions: Mapping[str, Array]) -> dict[str, Array]:
        weights = self.averaging(regions)
        values = np.concatenate([weights @ block.T for _, block in self.blocks()], axis=1)
        return dict(zip(regions, values.reshape(len(regions), *self.shape[:2]), strict=True))

    @cached_property
    def moments(self) -> Array:
        """Each voxel's mean and sd, on the support."""
        (shift, total, squares), count = np.zeros((3, self.voxels)), 0
        for _, block in self.blocks():
            # Sums about the first draw keep their precision when the sd is tiny beside the mean.
            shift = shift if count else block[0].astype(float)
            change = block - shift
            total += change.sum(axis=0)
            squares += np.einsum("ij,ij->j", change, change)
            count += len(block)
        variance = np.maximum(squares - total**2 / count, 0) / max(count - 1, 1)
        return np.array([shift + total / count, np.sqrt(variance)])

    def quantile(self, q: ArrayLike) -> Array:
        if not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise InputError(f"a quantile must be from 0 to 1, not {q!s}")
        chains, draws = self.shape[:2]
        size = max(BLOCK_BYTES // (4 * chains * draws), 1)
        parts = (
            [self.read(chain, slice(draws), slice(first, first + size)) for chain in range(chains)]
            for first in range(0, self.voxels, size)
        )
        return self.unpack(np.concatenate([np.quantile(part, np.asarray(q), axis=(0, 1)) for part in parts], axis=-1))
