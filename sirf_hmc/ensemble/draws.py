"""The draws as a lazy array."""

from __future__ import annotations

from typing import Any

import numpy as np

from sirf_hmc.ensemble.store import Store
from sirf_hmc.geometry import Array


class Draws:
    """(chain, draw, *image_shape). Indexing reads one image at a time, and only those asked for."""

    def __init__(self, store: Store, support: Array, chains: int, draws: int, dtype: Any) -> None:
        self._store, self._support = store, support
        self.shape = (chains, draws, *support.shape)
        self.ndim, self.dtype = len(self.shape), np.dtype(dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype)

    def __getitem__(self, key: Any) -> Array:
        # NumPy applies the key to zero-stride index arrays, so every kind of key means what it does there.
        chains, draws = self.shape[:2]
        voxels = np.full(self._support.shape, -1, np.int32)
        voxels[self._support] = np.arange(np.count_nonzero(self._support))
        images = np.arange(chains * draws, dtype=np.int32).reshape(chains, draws, *(1,) * voxels.ndim)
        image, voxel = (np.asarray(np.broadcast_to(index, self.shape)[key]) for index in (images, voxels))
        out = np.zeros(image.shape, self.dtype)
        image, voxel, flat = image.ravel(), voxel.ravel(), out.reshape(-1)
        order = None if (image[1:] >= image[:-1]).all() else np.argsort(image, kind="stable")
        ends = np.searchsorted(image, np.arange(chains * draws + 1, dtype=np.int32), sorter=order)
        with self._store.reading() as h5:
            stored = h5["draws"]
            for number in np.flatnonzero(np.diff(ends)):
                run = slice(ends[number], ends[number + 1])
                places = run if order is None else order[run]
                flat[places] = np.append(stored[divmod(number, draws)], 0)[voxel[places]]
        return out[()]
