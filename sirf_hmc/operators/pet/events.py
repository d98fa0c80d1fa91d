"""PET counts as a list of the bins that hold any, so that a gradient's cost follows the counts and not the sinogram.

The Poisson energy is s·x - Σ y log m, and only its sensitivity s needs the empty bins. The checks of the fit need them
too, and are made on the sinograms summed over timing bins and segments.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sirf_hmc.arrays import LARGE, flat_float32, non_negative
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.operators.base import Detector, Operator, Planned, Stored
from sirf_hmc.operators.pet.geometry import PETGeometry
from sirf_hmc.operators.pet.kernels import BACKWARD, FORWARD
from sirf_hmc.operators.pet.packing import NOTHING
from sirf_hmc.operators.pet.projector import PETProjector
from sirf_hmc.operators.pet.sheets import ListPlan, Sheets, bins_of, keys_of
from sirf_hmc.operators.restriction import Restriction

MOST_CELLS = LARGE // 4  # in the summed sinograms; views are mashed to keep to it
_ARRAYS = ("keys", "floors", "summed_background", "unfiltered")
AXES = ("timing", "sinogram", "view", "bin")


@dataclass(frozen=True, eq=False)
class ListMode:
    """PET prompts, each as the indices of its bin. It takes the place of the counts beside a `PETProjector`.

    Args:
        timing: Each event's timing bin, from 0; or 0 for all.
        sinogram: Its sinogram, over all segments.
        view: Its view.
        bin: Its bin in that view.
    """

    timing: ArrayLike
    sinogram: ArrayLike
    view: ArrayLike
    bin: ArrayLike

    def flat(self, scanner: PETGeometry) -> Array:
        """Indices into the flat counts."""
        indices = [np.asarray(getattr(self, name)) for name in AXES]
        if len({own.shape for own in indices} - {()}) != 1:
            raise InputError("the events' four lists of indices must be of one length")
        if not all(own.size for own in indices):
            raise InputError("the scan is empty: it has no events")
        for name, own, size in zip(AXES, indices, scanner.shape, strict=True):
            if own.dtype.kind not in "iu" or own.min() < 0 or own.max() >= size:
                raise InputError(f"each event's {name} must be a whole number from 0 to {size - 1}")
        return np.ravel_multi_index(tuple(indices), scanner.shape).ravel()


def randoms_floor(background: Array) -> Array:
    """For each sinogram, the part of a PET background that is flat along its bins and its timing bins.

    Randoms are, and scatter falls away toward the edges of both. Views are averaged, to level the detectors' pattern.
    """
    means = background.mean(axis=2, dtype=float)
    return np.where(means > 0, means, means.max()).min(axis=(0, 2)) * means.any(axis=(0, 2))


class SummedSinograms(Operator):
    """A projector's counts, summed over timing bins, over the segments at each height, and over a few views."""

    thread_safe, view_axis = True, 2
    grid: ImageGrid

    def __init__(self, projector: PETProjector) -> None:
        self.projector, self.grid, self.image_shape, scanner = (
            projector,
            projector.grid,
            projector.image_shape,
            projector.scanner,
        )
        heights = [
            (np.arange(one.sinograms) - (one.sinograms - 1) / 2) * scanner.axial_step(one) for one in scanner.segments
        ]
        self.planes = np.unique(np.rint(4 * np.concatenate(heights) / scanner.ring_spacing), return_inverse=True)[1]
        count = int(self.planes.max()) + 1
        self.mashing = math.ceil(count * scanner.views * scanner.bins / MOST_CELLS)
        self.data_shape = 1, count, -(-scanner.views // self.mashing), scanner.bins

    def cells(self, bins: Array) -> Array:
        """Those that these flat bins of the projector's add to."""
        _, sinogram, view, place = np.unravel_index(bins, self.projector.data_shape)
        return np.ravel_multi_index((self.planes[sinogram], view // self.mashing, place), self.data_shape[1:])

    def summed(self, values: Array) -> Array:
        """Of values for each of the projector's bins."""
        out, starts = np.zeros(self.data_shape), np.arange(0, values.shape[2], self.mashing)
        for sinogram, plane in enumerate(self.planes):
            out[0, plane] += np.add.reduceat(values[:, sinogram].sum(axis=0, dtype=float), starts)
        return out.astype(np.float32)

    def detector_layout(self) -> Detector:
        scanner = self.projector.scanner
        height = scanner.ring_spacing / (1 + (self.data_shape[1] > scanner.segments[0].sinograms))
        pixels = min(height, scanner.axial_step(scanner.segments[0])), self.projector.detector_layout().pixels[1]
        return Detector(0.0, (1, 3), pixels, (0.0, 0.0))

    def restrict(self, support: Array, threads: int | None = None) -> Restriction:
        return _Summing(self, Sheets(self.projector, np.ascontiguousarray(support), threads, summed=True))

    def project(self, x: Tensor) -> Tensor:
        return self.restrict(self.visible()).forward(x.reshape(-1)).view(self.data_shape)

    def back_project(self, y: Tensor) -> Tensor:
        return self.restrict(self.visible()).adjoint(y.reshape(-1)).view(self.image_shape)


class _Summing(Restriction):
    def __init__(self, model: SummedSinograms, sheets: Sheets) -> None:
        self._sheets, self._shape, self._sums = sheets, model.data_shape, (model.planes, model.mashing)
        self.bins = np.arange(math.prod(self._shape), dtype=np.int32)

    def forward(self, x: Tensor) -> Tensor:
        out = np.zeros(self._shape, np.float32)
        self._sheets.whole(FORWARD, self._sheets.packing.packed(x), out, *self._sums)
        return torch.from_numpy(out.ravel())

    def adjoint(self, y: Tensor) -> Tensor:
        data = flat_float32(y, self.bins.size).reshape(self._shape)
        return self._sheets.packing.unpacked(self._sheets.whole(BACKWARD, NOTHING, data, *self._sums))


class EventProjector(Planned):
    """A PET projector's rows for the bins that hold counts.

    Attributes:
        projector: The whole one, less its background.
        keys: The bins, rising in the order of `sheets.keys_of`.
        floors: The background's `randoms_floor`.
        summed_background: On the `SummedSinograms`.
        unfiltered: Pᵀ1 over all bins, before the resolution filter.
        gain: What the projector's factors have been multiplied by.
    """

    kind = "pet events"
    title = "built-in PET projector, on a list of events"
    thread_safe = True
    grid: ImageGrid

    def __init__(
        self,
        projector: PETProjector,
        keys: Array,
        floors: Array,
        summed_background: Array,
        unfiltered: Array | None = None,
        gain: float = 1.0,
    ) -> None:
        self.projector = copy.copy(projector)
        self.projector.background, self.gain = None, float(gain)
        self.grid, self.image_shape, self.data_shape = projector.grid, projector.image_shape, keys.shape
        self.attenuation, self.frame, self.notes = projector.attenuation, projector.frame, projector.notes
        size = math.prod(projector.data_shape)
        if (
            keys.ndim != 1
            or keys.dtype.kind not in "iu"
            or not 0 <= keys[0] <= keys[-1] < size
            or (keys[1:] <= keys[:-1]).any()
        ):
            raise InputError("its events do not lie in its sinograms")
        self.keys: Array = keys.astype(np.uint32 if size < 2**32 else np.int64, copy=False)
        self.floors = non_negative(floors, projector.data_shape[1:2], "the randoms")
        self.summed_background = non_negative(summed_background, self.summed.data_shape, "the background", np.float32)
        if unfiltered is None:
            bare = SummedSinograms(copy.copy(self.projector))
            bare.projector.filters = [np.ones(1, np.float32)] * 3
            unfiltered = bare.back_project(torch.ones(bare.data_shape)).clamp_(min=0).numpy()
        self.unfiltered = non_negative(unfiltered, self.image_shape, "the sensitivity", np.float32)

    @classmethod
    def of(cls, projector: PETProjector, bins: Array, backgrounds: Sequence[Array]) -> tuple[EventProjector, Array]:
        """For events in these flat `bins`, with how many lie in each of its own. Its background is the sum of those."""
        scanner, summed = projector.scanner, SummedSinograms(projector)
        keys, counts = np.unique(keys_of(bins, scanner), return_counts=True)
        bins, cells, floors = (
            bins_of(keys, scanner),
            np.zeros(summed.data_shape, np.float32),
            np.zeros(scanner.shape[1]),
        )
        listed = np.zeros(keys.size, np.float32)
        for term in backgrounds:
            term = term[:1] if term.strides[0] == 0 else term
            cells += summed.summed(term) * np.float32(scanner.timing_bins / len(term))
            floors += randoms_floor(term)
            listed += term.ravel()[bins % term.size]
        made = cls(projector, keys, floors, cells)
        made.background = listed
        return made, counts

    @property
    def summed(self) -> SummedSinograms:
        return SummedSinograms(self.projector)

    @property
    def bins(self) -> Array:
        """Flat indices into the whole sinograms."""
        return bins_of(self.keys, self.projector.scanner)

    @cached_property
    def cells(self) -> Array:
        """Each one's among the summed sinograms."""
        summed, parts = self.summed, np.array_split(self.keys, 1 + self.keys.size // LARGE * 8)
        return np.concatenate([summed.cells(bins_of(part, self.projector.scanner)).astype(np.int32) for part in parts])

    def randoms(self) -> Array:
        return self.floors.astype(np.float32)[self.keys % self.floors.size]

    def _with(self, projector: PETProjector, unfiltered: Array | None, gain: float) -> EventProjector:
        made = EventProjector(projector, self.keys, self.floors, self.summed_background, unfiltered, gain)
        made.background, made.attenuation, made.notes = self.background, self.attenuation, self.notes
        return made

    def with_filters(self, filters: list[Array]) -> EventProjector:
        other = copy.copy(self.projector)
        other.filters = filters
        return self._with(other, self.unfiltered, self.gain)

    def with_gain(self, gain: float) -> EventProjector:
        """All of a PET scan's views count at once, so one factor serves for decay and for the frame's length."""
        if gain == self.gain:
            return self
        other, factor = copy.copy(self.projector), np.float32(gain / self.gain)
        other.factors = np.full(other.scanner.lines, factor) if other.factors is None else other.factors * factor
        return self._with(other, self.unfiltered * factor, gain)

    def with_attenuation(self, factor: float) -> EventProjector | None:
        denser = self.projector.with_attenuation(factor)
        return None if denser is None else self._with(denser, self.unfiltered if factor == 1 else None, self.gain)

    def restrict(self, support: Array, threads: int | None = None) -> ListPlan:
        image = self.projector.filtered(self.unfiltered)
        sheets = Sheets(self.projector, np.ascontiguousarray(support, bool), threads or self.projector.threads)
        return ListPlan(sheets, self.keys, sensitivities=torch.from_numpy(image[support]))

    def detector_layout(self) -> Detector:
        return self.projector.detector_layout()

    def facts(self) -> dict[str, str]:
        return self.projector.facts()

    def stored(self) -> Stored:
        values, arrays = self.projector.stored()
        own = {name: getattr(self, name) for name in _ARRAYS}
        return Stored(values | {"gain": self.gain}, arrays | own)

    @classmethod
    def restored(cls, values: Mapping[str, Any], arrays: Mapping[str, Array], grid: ImageGrid | None) -> EventProjector:
        if not arrays["keys"].size:
            raise InputError("it has no events")
        own = {name: arrays[name] for name in _ARRAYS}
        return cls(PETProjector.restored(values, arrays, grid), gain=values["gain"], **own)


def whole_shape(operator: Operator) -> tuple[int, ...]:
    """That of its counts, with any empty bins that it leaves out."""
    return operator.projector.data_shape if isinstance(operator, EventProjector) else operator.data_shape
