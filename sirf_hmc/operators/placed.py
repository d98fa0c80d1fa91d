"""One bed position's operator, on the whole image and in its units."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sirf_hmc.arrays import non_negative
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.io.attenuation import AttenuationMap
from sirf_hmc.operators.base import Detector, Operator, Planned, Stored, map_of, scan_of
from sirf_hmc.operators.pet.events import EventProjector
from sirf_hmc.operators.restriction import Restriction, Selection
from sirf_hmc.operators.storage import restore_operator, store_operator
from sirf_hmc.validation import number_between

INNER = "inner "  # before the names of the inner operator's stored arrays


def slab(image: Array, offset: float, slices: int) -> Array:
    """`slices` slices from `offset` on, by linear interpolation. The end slices stand for what lies beyond."""
    first, part = math.floor(offset), offset % 1
    near, far = (image.take(np.arange(slices) + first + step, axis=0, mode="clip") for step in (0, 1))
    return (1 - part) * near + part * far


class Placed(Planned):
    """An operator that sees a slab of a longer image, with a factor on each view.

    Args:
        inner: The operator on the slab.
        gains: For each view, the counts that a unit of the image gives where `inner` gives one.
        grid: The whole image's; by default the inner one's.
        offset: The slice at which the slab begins. It need not be whole.
        margins: The rows at each end of a SPECT operator's detector that are not measured. They let its PSF bring
            in counts from beyond the detector's edge.
        attenuation: The map on `grid`.
    """

    kind = "placed"
    title = "calibrated projector"

    def __init__(
        self,
        inner: Operator,
        gains: ArrayLike,
        grid: ImageGrid | None = None,
        offset: float = 0.0,
        margins: tuple[int, int] = (0, 0),
        attenuation: AttenuationMap | None = None,
    ) -> None:
        self.inner, self.margins = inner, (int(margins[0]), int(margins[1]))
        self.grid, self.image_shape = grid or inner.grid, grid.shape if grid else inner.image_shape
        self.offset = number_between("offset", offset, -1, self.image_shape[0])
        self.gains = non_negative(gains, (inner.data_shape[inner.view_axis],), "the gains")
        self.attenuation = attenuation or (map_of(inner) if self.image_shape == inner.image_shape else None)
        self.data_shape, self.geometry = inner.data_shape, scan_of(inner)
        if self.image_shape[1:] != inner.image_shape[1:] or min(margins) < 0 or (any(margins) and not self.geometry):
            raise InputError("the operator does not fit the image that it is placed in")
        if self.geometry is not None and any(margins):
            self.geometry = self.geometry.cropped(margins[0], self.geometry.rows - margins[1])
            self.data_shape = self.geometry.shape
        for name in ("view_axis", "thread_safe", "frame", "notes", "background", "device", "dtype"):
            setattr(self, name, getattr(inner, name))

    def seen_of(self, support: Array) -> tuple[Array, Array, Array]:
        """The inner operator's support; and as (side, its voxel), the voxels that each lies between, with shares."""
        slices, first, part = self.inner.image_shape[0], math.floor(self.offset), self.offset % 1
        index = np.full(support.shape, -1)
        index[support] = np.arange(np.count_nonzero(support))
        steps = (0, 1) if part else (0,)
        sources = np.array([index.take(np.arange(slices) + first + step, axis=0, mode="clip") for step in steps])
        seen = (sources >= 0).any(axis=0) & self.inner.visible()
        if not seen.any():
            raise InputError("a bed position sees none of the support")
        sources = sources[:, seen]
        return seen, sources.clip(0), (sources >= 0) * np.array([[1 - part], [part]])[: len(steps)]

    def restrict(self, support: Array, threads: int | None = None) -> Restriction:
        seen, sources, weights = self.seen_of(support)
        plan = self.inner.restrict(seen, threads)
        if any(self.margins):
            wanted = np.zeros(self.inner.data_shape, bool)
            wanted[:, self.margins[0] : wanted.shape[1] - self.margins[1]] = True
            plan = Selection(plan, wanted.ravel(), np.empty(0, int), self.device)
        return _Placing(self, plan, torch.as_tensor(sources), self.tensor(weights), int(support.sum()))

    def visible(self) -> Array:
        return self.inner.visible() if self.image_shape == self.inner.image_shape else super().visible()

    def detector_layout(self) -> Detector | None:
        layout, part = self.inner.detector_layout(), self.offset % 1
        if layout is None or self.grid is None:
            return layout
        return layout._replace(boxes=(layout.boxes[0] + part * (1 - part) * self.grid.spacing[0] ** 2, layout.boxes[1]))

    def with_attenuation(self, factor: float) -> Placed | None:
        inner = self.inner.with_attenuation(factor)
        return None if inner is None else Placed(inner, self.gains, self.grid, self.offset, self.margins)

    def facts(self) -> dict[str, str]:
        return store_operator(self.inner).values["facts"]

    def stored(self) -> Stored | None:
        values, arrays = store_operator(self.inner)
        if values["kind"] != self.inner.kind:
            return None
        own = {"inner": values, "gains": self.gains.tolist(), "offset": self.offset, "margins": self.margins}
        own |= {"slices": self.inner.image_shape[0], "portable": values["portable"]}
        mu = {} if self.attenuation is None else {"mu": self.attenuation.values}
        return Stored(own, mu | {INNER + name: array for name, array in arrays.items()})

    @classmethod
    def restored(cls, values: Mapping[str, Any], arrays: Mapping[str, Array], grid: ImageGrid | None) -> Placed:
        own = {name.removeprefix(INNER): array for name, array in arrays.items() if name.startswith(INNER)}
        part = grid if grid is None else grid.slices(values["offset"], values["slices"])
        mu = arrays.get("mu")
        whole = None if mu is None else AttenuationMap.whole(mu)
        inner = restore_operator(values["inner"], own, part)
        return cls(inner, values["gains"], grid, values["offset"], values["margins"], whole)


class _Placing(Restriction):
    def __init__(self, model: Placed, inner: Restriction, sources: Tensor, weights: Tensor, size: int) -> None:
        self._model, self._sources, self._weights, self._size = model, sources, weights, size
        self._whole = sources.shape == (1, size) and torch.equal(sources[0], torch.arange(size))
        self._take(inner)
        self.view_cost = inner.view_cost * min(sources.shape[1] / size, 1)

    def _take(self, inner: Restriction) -> None:
        model, self._inner, self.views = self._model, inner, inner.views
        places = list(np.unravel_index(inner.bins, model.inner.data_shape))
        if model.margins[0]:
            places[1] = places[1] - model.margins[0]
        self.bins = np.ravel_multi_index(tuple(places), model.data_shape)
        self._gains = model.tensor(model.gains[places[model.view_axis]])

    def subsets(self, count: int) -> list[Restriction]:
        parts = [copy.copy(self) for _ in range(count)]
        for part, inner in zip(parts, self._inner.subsets(count), strict=True):
            part._take(inner)
        return list(parts)

    def forward(self, x: Tensor) -> Tensor:
        own = x if self._whole else x.index_select(0, self._sources[0]).mul_(self._weights[0])
        for sources, weights in zip(self._sources[1:], self._weights[1:], strict=True):
            own.addcmul_(x.index_select(0, sources), weights)
        return self._inner.forward(own).mul_(self._gains)

    def adjoint(self, y: Tensor) -> Tensor:
        own = self._inner.adjoint(y * self._gains)
        if self._whole:
            return own
        out = y.new_zeros(self._size)
        for sources, weights in zip(self._sources, self._weights, strict=True):
            out.index_add_(0, sources, own * weights)
        return out


def with_gains(operator: Operator, gains: Sequence[float]) -> Operator:
    """A caller's operator with the factors that a run put on its views, unless it has them."""
    if isinstance(operator, EventProjector) and len(gains):
        return operator.with_gain(gains[0])
    return Placed(operator, gains) if len(gains) and not isinstance(operator, Placed) else operator
