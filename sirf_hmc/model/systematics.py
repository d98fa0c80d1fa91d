"""Cut parameters: sources of error that follow their prior, unmoved by the counts (Plummer, Stat. Comput. 25, 2015).

A chain runs with each at its stated value. Every draw then gets its own values of them, and is carried to those by
the pilot reconstruction's linear response.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from sirf_hmc.geometry import Array
from sirf_hmc.model.blocks import Role

STRATA = 50  # so many draws in a row cover the prior evenly, and even a short run shows the stated sd
STREAM = 2**31  # no iteration's random numbers come from this key


class CutParameter(NamedTuple):
    """Its prior is normal, with this `sd`. A run stores its values in units of that."""

    name: str
    role: Role
    sd: float
    unit: str


def bounded(change: Array) -> Array:
    """1 + tanh(change). It keeps activity positive and, being odd, moves no mean and no total at second order."""
    return 2 * expit(2 * np.maximum(change, -20))


@dataclass(frozen=True, eq=False)
class Systematics:
    """The cut parameters, and the relative change that one sd of each brings.

    Attributes:
        parameters: Those with a row of `shared` come first.
        shared: (parameter, voxel), for those that act on the whole support.
        local: (row, voxel), for those of single outlines. In a row, each voxel follows one of them.
        owners: (row, voxel): the number of that parameter.
        layers: (parameter, outline layer, 2): for its total, and for its volume.
    """

    parameters: Sequence[CutParameter]
    shared: Array
    local: Array
    owners: Array
    layers: Array

    @property
    def roles(self) -> Array:
        return np.array([parameter.role for parameter in self.parameters], str)

    @property
    def gains(self) -> Array:
        """A calibration acts exactly, as the exponential of this times its value."""
        return -np.array([parameter.sd for parameter in self.parameters]) * (self.roles == "calibration")

    def drawn(self, seed: int, chain: int, first: int, count: int) -> Array:
        """(draw, parameter). A draw's values follow from its number, so a resumed run is an unbroken one."""
        order, runs = np.tile(np.arange(STRATA)[:, None], len(self.parameters)), []
        for number in range(first // STRATA, (first + count) // STRATA + 1):
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(chain, STREAM, number)))
            runs.append(ndtri((rng.permuted(order, axis=0) + rng.uniform(1e-9, 1, order.shape)) / STRATA))
        return np.concatenate(runs)[first % STRATA :][:count]

    def on_voxels(self, values: Array, voxels: Array | slice = slice(None)) -> Array:
        """(draw, voxel): the factors for these `values`, which are (draw, parameter)."""
        own = values.astype(np.float32)
        change = own[:, : len(self.shared)] @ self.shared[:, voxels]
        for row, owners in zip(self.local[:, voxels], self.owners[:, voxels], strict=True):
            change += own[:, owners] * row
        return bounded(change) * np.exp(values @ self.gains).astype(np.float32)[:, None]

    def on_amounts(self, values: Array, responses: Array) -> Array:
        """(..., 2): the factors on totals and on volumes that have these `responses`, as (parameter, part, 2)."""
        change = np.tensordot(values, responses, 1)
        totals = bounded(change[..., 0]) * np.exp(values @ self.gains)[..., None]
        return np.stack([totals, np.exp(change[..., 1])], axis=-1)

    def of_region(self, voxels: Array, weights: Array) -> Array:
        """(parameter, 2): the response of a plain region, whose `voxels` hold these shares of its total."""
        totals = np.zeros(len(self.parameters))
        totals[: len(self.shared)] = self.shared[:, voxels] @ weights
        np.add.at(totals, self.owners[:, voxels], self.local[:, voxels] * weights)
        return np.column_stack([totals, np.zeros_like(totals)])
