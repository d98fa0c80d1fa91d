"""Errors that the counts cannot show. Each draw's regions get a random share of them as the run is read."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtri

from sirf_hmc.geometry import Array
from sirf_hmc.model.effects import PeakSensitivity, Resolution

if TYPE_CHECKING:
    from sirf_hmc.ensemble.ensemble import Ensemble

SOURCES = ("resolution", "scatter", "outline", "attenuation", "calibration", "smoothness")
# The correlation of two peaks' scatter errors. A further peak's sensitivity turns its error against the first's, and at
# 1 they could cancel entirely.
PEAKS_ALIKE = 0.9


class Amounts(NamedTuple):
    """A region's sum of voxel values, and its volume in voxels, each as (chain, draw)."""

    total: Array
    volume: Array

    @classmethod
    def of(cls, means: Array, voxels: int) -> Amounts:
        return cls(means * voxels, np.full(means.shape, voxels))


class Doubts:
    def __init__(self, ensemble: Ensemble) -> None:
        self._run, self._layers = ensemble, ensemble.header["layers"]
        self._spreads = self._layers["spreads"] if self._layers else {}
        self._kinds = [_kind(name) for name, sds in self._spreads.items() for _ in sds]
        self._kinds += ["smoothness"] * bool(self._layers and self._layers["smoothness_doubt"])
        by_size = self._layers["doubts"] if self._layers else None
        self._by_size = dict(zip(ensemble.outlines, by_size or (), strict=False))
        self._by_profile = self._layers["profile_doubts"] if self._layers else []
        stated = self._run.header["activity"]
        errors = (
            {"attenuation": stated["attenuation_error"], "calibration": stated["calibration_error"]} if stated else {}
        )
        self._errors = {name: sd for name, sd in errors.items() if sd}
        found = {*self._kinds, *self._errors, *["outline"] * bool(np.any(by_size))}
        self._scatter_errors = ensemble.header["scatter_errors"]
        found |= {"scatter"} if self._scatter_errors else set()
        self.sources = tuple(name for name in SOURCES if name in found)
        self._normals: dict[tuple[str, int], Array] = {}

    def _normal(self, source: str, number: int = 0) -> Array:
        """Evenly spaced quantiles in a random order, so that even a short run gets the stated sd."""
        run = self._run
        if (source, number) not in self._normals:
            size = run.chains * run.draws_per_chain
            order = np.random.default_rng([run.settings["seed"], SOURCES.index(source), number]).permutation(size)
            self._normals[source, number] = ndtri((order + 0.5) / size).reshape(run.chains, -1)
        return self._normals[source, number]

    @cached_property
    def _voxels(self) -> Array:
        return np.flatnonzero(self._run.support)

    @cached_property
    def _factors(self) -> Array:
        """(chain, draw, factor), in units of the stored responses."""
        factors = []
        for name, sds in self._spreads.items():
            # Where the counts rescale what was stated, either may be right. The skin's edge and the image's prior each
            # pull on the PSF's width by a tenth, so the two widths get equal weight.
            between = self._layers and self._layers["between_widths"] and _kind(name) == "resolution"
            for n, sd in enumerate(sds):
                half = np.log(self._run.parameters[name][..., n]) / 2 / sd
                factors.append(np.hypot(1, half) * self._shape_error(name, n) - (half.mean() if between else 0))
        return np.stack(factors + [self._normal("smoothness")] * ("smoothness" in self._kinds), axis=2)

    def _shape_error(self, block: str, number: int) -> Array:
        """Beds and peaks share a camera, and so the error in a shape. But each peak has scatter windows of its own."""
        common = self._normal(_kind(block), number)
        if _kind(block) != "scatter" or not any(name.endswith(PeakSensitivity.kind) for name in self._run.parameters):
            return common
        peaks = {name: re.sub(r"^bed \d+", "", name) for name in self._spreads if _kind(name) == "scatter"}
        own = self._normal("scatter", 1 + sorted(set(peaks.values())).index(peaks[block]))
        return math.sqrt(PEAKS_ALIKE) * common + math.sqrt(1 - PEAKS_ALIKE) * own

    @cached_property
    def _images(self) -> dict[str, Array]:
        """On the support."""
        names = ["doubts", "outline_doubts"] * bool(self._kinds) + ["by_mu", "start"] * ("attenuation" in self._errors)
        names += ["by_scatter", "start"] * bool(self._scatter_errors)
        return {name: self._run.store.read(f"inputs/{name}") for name in names}

    def applied(self, name: str, voxels: Array, amounts: Amounts, sources: Collection[str] = SOURCES) -> Amounts:
        if not any(source in sources for source in self.sources):
            return amounts
        (total, volume), run = amounts, self._run
        outline = list(run.outlines).index(name) if run.is_outline(name, voxels) else None
        inside = np.searchsorted(self._voxels, voxels[run.support.flat[voxels]])
        if self._kinds:
            images = self._images
            effects = (
                images["doubts"][:, inside].sum(axis=1) if outline is None else images["outline_doubts"][:, outline]
            )
            total = total + self._factors @ (effects * np.isin(self._kinds, list(sources)))
        if self._scatter_errors and "scatter" in sources:
            total = total + self._by_scatter(inside, None if outline is None else float(amounts.total.mean()))
        if outline is not None and name in self._by_size and "outline" in sources:
            by_total, by_volume = np.multiply.outer(self._by_size[name], self._normal("outline", outline))
            total, volume = total + by_total, volume * np.maximum(1 + by_volume / 3, 0.2) ** 3
        if outline is not None and self._by_profile and "smoothness" in sources:
            total = total + self._by_profile[outline] * self._normal("smoothness", 1 + outline)
        total = np.abs(total)
        for source, sd in self._errors.items():
            if source in sources:
                total = total * np.exp(sd * self._slope(source, inside) * self._normal(source))
        return Amounts(total, volume)

    def _by_scatter(self, inside: Array, outlined: float | None) -> Array:
        """`outlined` is an outline's total. A hot one holds more than its voxels do in the blurred first image."""
        effects = self._images["by_scatter"][:, inside].sum(axis=1, dtype=float)
        if outlined is not None:
            effects *= max(1, outlined / (float(self._images["start"][inside].sum(dtype=float)) or math.inf))
        # Their numbers follow those that a sampled factor's errors take.
        first = 1 + len(self._spreads)
        return np.stack([self._normal("scatter", first + n) for n in range(effects.size)], axis=2) @ effects

    def _slope(self, source: str, inside: Array) -> float:
        """Of a region's log total, by the log of what is doubted."""
        if source == "calibration":
            return -1.0
        weights = self._images["start"][inside].astype(float)
        return float(weights @ self._images["by_mu"][inside] / (weights.sum() or 1))


def _kind(block: str) -> str:
    return "resolution" if block.endswith(Resolution.kind) else "scatter"
