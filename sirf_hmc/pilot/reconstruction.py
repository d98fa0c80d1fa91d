"""A pilot reconstruction of one photopeak at all its beds, with the map and the camera that it corrects as it goes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sirf_hmc.geometry import Array, ImageGrid, Scan
from sirf_hmc.io.attenuation import AttenuationMap
from sirf_hmc.model.body import followed, mapped_body
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.placed import Placed
from sirf_hmc.optimize.osem import Bed, osem, subset_count
from sirf_hmc.pilot.camera import head_sensitivities
from sirf_hmc.pilot.whole_body import clear_of, with_limbs

SPARE = 3  # slices past the scanned ones, which take what the PSF brings in from there


class Placement(NamedTuple):
    """One bed position of a photopeak.

    Attributes:
        scan: Its counts, with any background that is already known.
        operator: Builds its projector of the whole image, from such a scan and a map.
        gains: That projector's factor on each view.
        offset: The image's slice at which its rows begin.
    """

    scan: Scan
    operator: Callable[[Scan, AttenuationMap], Operator]
    gains: Array
    offset: float = 0.0


class Pilot:
    """`scanned` are the slices from the first that a measured row faces to the last."""

    def __init__(self, placements: Sequence[Placement], grid: ImageGrid, stated: AttenuationMap, threads: int) -> None:
        self.placements, self.grid, self.attenuation = placements, grid, stated
        self._stated, self._threads, self._subsets = stated, threads, subset_count([one.scan for one in placements])
        faced = np.concatenate(
            [np.flatnonzero(one.scan.live.any(axis=(0, 2))) + round(one.offset) for one in placements]
        )
        self.scanned = range(max(faced.min(), 0), min(faced.max() + 1, grid.shape[0]))
        _, y, x = grid.offsets()
        self._mask, slices = np.zeros(grid.shape, bool), slice(max(faced.min() - SPARE, 0), self.scanned.stop + SPARE)
        in_view = np.hypot(y, x) <= max(y.max(), x.max()) + grid.spacing[1]
        self._mask[slices] = in_view | (stated.values[slices] > stated.values.max() / 10)
        self._data = [DataSet(one.operator(one.scan, stated), one.scan, trust_frame=True) for one in placements]
        self.beds = [
            Bed.of(one.scan, data.operator, self._mask, self._subsets, threads)
            for one, data in zip(placements, self._data, strict=True)
        ]
        self._values = np.ones(self._mask.sum(), np.float32)
        counts = sum(data.measured_counts.sum(dtype=float) for data in self._data)
        self._values *= counts / sum(bed.primary(self._values)[bed.scan.live].sum(dtype=float) for bed in self.beds)

    def _unpacked(self, values: Array) -> Array:
        image = np.zeros(self.grid.shape, np.float32)
        image[self._mask] = values
        return image

    @property
    def image(self) -> Array:
        return self._unpacked(self._values)

    def slab(self, number: int) -> slice:
        """The slices that one bed's projector reads."""
        operator = self._data[number].operator
        if not isinstance(operator, Placed):
            return slice(0, self.grid.shape[0])
        return slice(round(operator.offset), round(operator.offset) + operator.inner.image_shape[0])

    def iterate(self, updates: int) -> None:
        """Whole iterations, with at least this many updates by one subset."""
        self._values = osem(self.beds, self._values, -(-updates // self._subsets))

    def add_limbs(self) -> None:
        """To a truncated map, in place of any that were added before."""
        if not self._stated.truncated:
            return
        self.attenuation = with_limbs(self._stated, self.image, self.grid)
        limbs = self.attenuation.values > self._stated.values
        for bed, one in zip(self.beds, self.placements, strict=True):
            bed.scan = replace(one.scan, geometry=clear_of(limbs, self.grid, one.scan.geometry))
            bed.subsets = []  # its tables go before the next are laid out
            bed.subsets = (
                one.operator(bed.scan, self.attenuation).restrict(self._mask, self._threads).subsets(self._subsets)
            )
        self.iterate(1)

    def clear_air(self) -> None:
        """An image cannot be negative, so noise leaves a haze in the air, at the body's expense."""
        seen = self._unpacked(np.sum([own for bed in self.beds for own in bed.sensitivities()], axis=0))
        inside, sources = followed(mapped_body(self.attenuation.values), self.image, seen)
        field = self._stated.field if self._stated.truncated else self._stated.field.any(axis=(1, 2), keepdims=True)
        self._values = self._values * (inside | sources | ~field)[self._mask]
        self.iterate(1)

    def take_scatter(self, number: int, scatter: Array) -> None:
        """As that of the present image at one bed. A head that is less sensitive sees less scatter too."""
        bed = self.beds[number]
        primary, scatter = bed.primary(self._values), scatter / bed.heads
        bed.follow(primary, scatter)
        found = head_sensitivities(self._data[number], primary + scatter, False)
        gains = np.ones(len(primary)) if found is None else np.take([1, *found.ratios], found.heads)
        bed.heads = (gains / gains.mean()).astype(np.float32)[:, None, None]
