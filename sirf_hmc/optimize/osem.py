"""OSEM whose scatter follows the image between one transport and the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from sirf_hmc.geometry import Array, Scan
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.restriction import Restriction

VIEWS_IN_A_SUBSET, MOST_SUBSETS = 10, 8
REACH = 25.0  # mm; the σ of the blur that stands in for transport. It sets the speed of convergence, not its end.


@dataclass(eq=False)
class Bed:
    """One bed's counts, whose expected value is heads · (P x + ratio · blur(P x)) + the scan's own background."""

    scan: Scan
    subsets: list[Restriction]
    ratio: Array
    heads: Array

    @classmethod
    def of(cls, scan: Scan, operator: Operator, mask: Array, count: int, threads: int | None) -> Bed:
        ones = np.ones((len(scan.counts), 1, 1), np.float32)
        return cls(scan, operator.restrict(mask, threads).subsets(count), np.zeros(scan.counts.shape, np.float32), ones)

    def primary(self, x: Array) -> Array:
        out = np.zeros(self.scan.counts.shape, np.float32)
        for part in self.subsets:
            out.ravel()[part.bins] = part.forward(torch.from_numpy(x)).numpy()
        return out

    def blurred(self, primary: Array) -> Array:
        geometry = self.scan.geometry
        rows, bins = (
            np.exp(-0.5 * np.square(np.subtract.outer(at, at) * size / REACH).clip(max=30)).astype(np.float32)
            for at, size in (
                (np.arange(geometry.rows), geometry.row_size),
                (np.arange(geometry.bins), geometry.bin_size),
            )
        )
        blurred = rows @ primary @ bins
        return blurred + np.float32(0.01) * blurred.mean(axis=(1, 2), keepdims=True) + np.float32(1e-20)

    def follow(self, primary: Array, scatter: Array) -> None:
        """Take `scatter` as that of the image whose projection is `primary`."""
        self.ratio = scatter / self.blurred(primary)

    def back(self, number: int, values: Array) -> Array:
        part = self.subsets[number]
        return part.adjoint(torch.from_numpy(values.take(part.bins))).numpy()

    def sensitivities(self) -> list[Array]:
        weights = (self.scan.live * self.heads).astype(np.float32)
        return [self.back(number, weights) for number in range(len(self.subsets))]

    def numerator(self, number: int, x: Array) -> Array:
        part, shape = self.subsets[number], self.scan.counts.shape
        values = np.zeros(shape, np.float32)
        values.ravel()[part.bins] = part.forward(torch.from_numpy(x)).numpy()
        views = np.flatnonzero(values.any(axis=(1, 2)))
        heads, primary = self.heads[views], values[views]
        expected = heads * (primary + self.ratio[views] * self.blurred(primary))
        expected += 0 if self.scan.background is None else self.scan.background[views].astype(np.float32)
        counts = np.where(self.scan.live[views], self.scan.counts[views], 0)
        values[views] = heads * counts / np.maximum(expected, 1e-6 * expected.max(initial=1e-20))
        return self.back(number, values)


def subset_count(scans: Sequence[Scan]) -> int:
    return int(np.clip(min(len(scan.counts) for scan in scans) // VIEWS_IN_A_SUBSET, 1, MOST_SUBSETS))


def osem(beds: Sequence[Bed], x: Array, iterations: int) -> Array:
    """Hudson and Larkin's method (1994), from `x`. Voxels that the measured bins hardly see are left empty."""
    sensitivities = np.sum([bed.sensitivities() for bed in beds], axis=0)
    whole = np.sum(sensitivities, axis=0)
    x = x * (whole > 1e-3 * whole.max())
    for _ in range(iterations):
        for number, sensitivity in enumerate(sensitivities):
            numerator = np.sum([bed.numerator(number, x) for bed in beds], axis=0)
            seen = sensitivity > 0.1 * whole / len(sensitivities)
            # One subset's empty bins must not rule a voxel out for good.
            x = x * np.divide(numerator, sensitivity, out=np.ones_like(x), where=seen).clip(0.1, None)
        x = np.where(x > 0, x.clip(1e-9 * x.max()), 0)
    return x
