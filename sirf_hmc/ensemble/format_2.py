"""Format 2 stored no cut parameters, and added its errors to each row as it was read. This gives those same rows."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from sirf_hmc.ensemble.cut import SOURCES, Amounts
from sirf_hmc.ensemble.header import Header
from sirf_hmc.ensemble.store import Store
from sirf_hmc.geometry import Array

PEAKS_ALIKE = 0.9  # the correlation of two photopeaks' scatter errors


class AddedErrors:
    def __init__(self, store: Store, header: Header, parameters: Mapping[str, Array], shape: tuple[int, int]) -> None:
        assert header["added_errors"] is not None
        self._store, self._record, self._parameters = store, header["added_errors"], parameters
        self._seed, self._shape = header["settings"]["seed"], shape
        self._roles = {block["name"]: block["role"] for block in header["blocks"]}
        self._kinds = [self._roles[name] for name, sds in self._record["spreads"].items() for _ in sds]
        self._kinds += ["smoothness"] * self._record["smoothness_doubt"]
        self._errors = {name: sd for name, sd in self._record["stated"].items() if sd}
        found = {*self._kinds, *self._errors, *["outline"] * bool(np.any(self._record["doubts"]))}
        self.sources = tuple(name for name in SOURCES if name in found)

    def _normal(self, source: str, number: int = 0) -> Array:
        size = math.prod(self._shape)
        order = np.random.default_rng([self._seed, SOURCES.index(source), number]).permutation(size)
        return ndtri((order + 0.5) / size).reshape(self._shape)

    @cached_property
    def _factors(self) -> Array:
        factors = [
            np.hypot(1, np.log(self._parameters[name][..., n]) / 2 / sd) * self._shape_error(name, n)
            for name, sds in self._record["spreads"].items()
            for n, sd in enumerate(sds)
        ]
        return np.stack(factors + [self._normal("smoothness")] * self._record["smoothness_doubt"], axis=2)

    def _shape_error(self, block: str, number: int) -> Array:
        common = self._normal(self._roles[block], number)
        if self._roles[block] != "scatter" or "photopeak" not in self._roles.values():
            return common
        peaks = {name: re.sub(r"^bed \d+", "", name) for name, role in self._roles.items() if role == "scatter"}
        own = self._normal("scatter", 1 + sorted(set(peaks.values())).index(peaks[block]))
        return math.sqrt(PEAKS_ALIKE) * common + math.sqrt(1 - PEAKS_ALIKE) * own

    @cached_property
    def _inputs(self) -> dict[str, Array]:
        names = ["doubts", "outline_doubts"] * bool(self._kinds) + ["by_mu", "start"] * ("attenuation" in self._errors)
        return {name: self._store.read(f"inputs/{name}") for name in ("support", *names)}

    def applied(self, outline: int | None, voxels: Array, amounts: Amounts, sources: Collection[str]) -> Amounts:
        if not any(source in sources for source in self.sources):
            return amounts
        (total, volume), inputs, record = amounts, self._inputs, self._record
        inside = np.searchsorted(np.flatnonzero(inputs["support"]), voxels[inputs["support"].flat[voxels]])
        if self._kinds:
            own = inputs["doubts"][:, inside].sum(axis=1) if outline is None else inputs["outline_doubts"][:, outline]
            total = total + self._factors @ (own * np.isin(self._kinds, list(sources)))
        if outline is not None and record["doubts"] and "outline" in sources:
            by_total, by_volume = np.multiply.outer(record["doubts"][outline], self._normal("outline", outline))
            total, volume = total + by_total, volume * np.maximum(1 + by_volume / 3, 0.2) ** 3
        if outline is not None and record["profile_doubts"] and "smoothness" in sources:
            total = total + record["profile_doubts"][outline] * self._normal("smoothness", 1 + outline)
        total = np.abs(total)
        for source in (source for source in self._errors if source in sources):
            slope = -1.0
            if source == "attenuation":
                weights = inputs["start"][inside].astype(float)
                slope = float(weights @ inputs["by_mu"][inside] / (weights.sum() or 1))
            total = total * np.exp(self._errors[source] * slope * self._normal(source))
        return Amounts(total, volume)
