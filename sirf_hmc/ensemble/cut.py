"""A run's cut parameters: into its file with each draw, and out again."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from sirf_hmc.ensemble.draws import Places
from sirf_hmc.ensemble.header import CutRecord
from sirf_hmc.ensemble.store import Store
from sirf_hmc.geometry import Array
from sirf_hmc.model.systematics import CutParameter, Systematics

ARRAYS = ("shared", "local", "owners", "layers")
SOURCES = ("resolution", "scatter", "outline", "attenuation", "calibration", "smoothness", "misfit")


class Amounts(NamedTuple):
    """A region's sum of voxel values, and its volume in voxels, each as (chain, draw)."""

    total: Array
    volume: Array

    @classmethod
    def of(cls, means: Array, voxels: int) -> Amounts:
        return cls(means * voxels, np.full(means.shape, voxels))


def stored_systematics(found: Systematics) -> tuple[list[CutRecord], dict[str, Array]]:
    arrays = {f"systematics/{name}": getattr(found, name) for name in ARRAYS if found.parameters}
    return [cast(CutRecord, parameter._asdict()) for parameter in found.parameters], arrays


class Cut:
    """`values` are (chain, draw, parameter), in sds of their priors."""

    def __init__(self, store: Store, records: list[CutRecord], values: Array) -> None:
        self._store, self.values = store, values
        self.parameters = [CutParameter(**record) for record in records]  # type: ignore[arg-type]
        self.sources = tuple(role for role in SOURCES if any(one.role == role for one in self.parameters))

    @cached_property
    def systematics(self) -> Systematics:
        return Systematics(self.parameters, **self._store.constants("systematics"))

    def factors(self, chain: int, rows: slice, places: Places) -> Array:
        """What these draws of the chain were multiplied by, before they were stored."""
        return self.systematics.on_voxels(self.values[chain, rows], places)

    def completed(self, rows: dict[str, Array], seed: int, chain: int, first: int) -> dict[str, Array]:
        """A chain's `rows` from draw `first` on, as they are stored."""
        if not (self.parameters and rows):
            return rows
        found = self.systematics
        values = found.drawn(seed, chain, first, len(rows["draws"]))
        # One at a time, as a product's rounding depends on how many rows it has, and a stretch's length on the clock.
        each = values[:, None]
        whole = {"cut": values, "draws": rows["draws"] * np.concatenate([found.on_voxels(one) for one in each])}
        if "outlines" in rows:
            whole["outlines"] = rows["outlines"] * np.concatenate([found.on_amounts(one, found.layers) for one in each])
        return rows | whole

    def on_amounts(self, responses: Array, roles: Collection[str] = SOURCES) -> Array:
        """(chain, draw, part, 2): the factors from the parameters that have these `roles`."""
        return self.systematics.on_amounts(self.values * np.isin(self.systematics.roles, list(roles)), responses)
