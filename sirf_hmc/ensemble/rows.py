"""From a run's draws to those of its regions and quantities."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sirf_hmc.ensemble.cut import Amounts, Cut
from sirf_hmc.ensemble.draws import Draws
from sirf_hmc.ensemble.format_2 import AddedErrors
from sirf_hmc.ensemble.formulas import FORMULAS, Quantity
from sirf_hmc.ensemble.series import Estimate
from sirf_hmc.ensemble.stored import Regions, StoredRun
from sirf_hmc.geometry import Array

PROBES = 64
# The image absorbs most of a wrong model, so the bias is some three times what the residuals show. This much is 10%.
MISFIT = 0.03


class RegionDraws(NamedTuple):
    """A region's `Amounts`. `given` gives them with only the named sources' cut parameters varied."""

    total: Array
    volume: Array
    given: Callable[[Collection[str]], Amounts]


class Watched(NamedTuple):
    """What the verdict looks at."""

    regions: dict[str, Estimate]
    voxels: list[Estimate]
    quantities: dict[str, Estimate]
    misfits: dict[str, float]  # of the rows to which it matters


def _summed(members: Array, layers: Array) -> Amounts:
    return Amounts(*np.moveaxis(members @ layers, -1, 0))


class Rows:
    """`layers` are the stored totals and volumes of the outline layers, as (chain, draw, layer, 2)."""

    def __init__(
        self, run: StoredRun, draws: Draws, conditional: Draws, cut: Cut, layers: Array, added: AddedErrors | None
    ) -> None:
        self._run, self._draws, self._conditional, self._cut, self._added = run, draws, conditional, cut, added
        record, self._layers = run.header["layers"], layers
        names = [outline["name"] for outline in record["outlines"]] if record else []
        self._members = dict(zip(names, np.array(record["members"] if record else []), strict=True))
        self.outlines = {name: _summed(members, layers) for name, members in self._members.items()}
        self.sources = added.sources if added else cut.sources

    def is_outline(self, name: str, voxels: Array) -> bool:
        return name in self.outlines and np.array_equal(voxels, self._run.regions[name])

    def _outline_given(self, name: str, roles: Collection[str]) -> Amounts:
        if not self._cut.parameters:
            return self.outlines[name]
        own = np.flatnonzero(self._members[name])
        factors = partial(self._cut.on_amounts, self._cut.systematics.layers[:, own])
        return _summed(self._members[name][own], self._layers[:, :, own] / factors() * factors(roles))

    def _plain_given(self, conditional: Amounts, response: Array, roles: Collection[str]) -> Amounts:
        return conditional._replace(total=conditional.total * self._cut.on_amounts(response[:, None], roles)[..., 0, 0])

    def _plain(self, regions: Mapping[str, Array], weights: csr_array) -> dict[str, RegionDraws]:
        used = np.unique(weights.indices)
        weights, means, sums, found = weights[:, used], [], np.zeros(used.size), {}
        for chain, rows in self._draws.stretches():
            whole = self._draws.read(chain, rows, used)
            conditional = self._conditional.divided(whole, chain, rows, used)
            means.append([weights @ whole.T, weights @ conditional.T])
            sums += conditional.sum(axis=0)
        both = np.concatenate(means, axis=2).reshape(2, len(regions), *self._draws.shape[:2])
        for number, (name, voxels) in enumerate(regions.items()):
            stored, own = (Amounts.of(values, voxels.size) for values in both[:, number])
            if self._cut.parameters:
                row = weights[[number]]
                shares = row.data * sums[row.indices]
                response = self._cut.systematics.of_region(used[row.indices], shares / (shares.sum() or 1))
                found[name] = RegionDraws(*stored, partial(self._plain_given, own, response))
            else:
                found[name] = RegionDraws(*stored, lambda _, own=own: own)  # type: ignore[misc]
        return found

    def amounts(self, regions: Mapping[str, Array], weights: csr_array | None = None) -> dict[str, RegionDraws]:
        """`weights` replace those that give the plain regions' means."""
        plain = {name: self._run.seen_part(own) for name, own in regions.items() if not self.is_outline(name, own)}
        found = self._plain(plain, self._draws.averaging(plain) if weights is None else weights) if plain else {}
        for name in (name for name in regions if name not in plain):
            found[name] = RegionDraws(*self.outlines[name], partial(self._outline_given, name))
        if self._added:
            for name, own in found.items():
                outline = None if name in plain else list(self.outlines).index(name)
                given = partial(self._added.applied, outline, regions[name], own.given(()))
                found[name] = RegionDraws(*given(self.sources), given)
        return found

    def values(self, quantity: Quantity, amounts: Mapping[str, RegionDraws], sources: Collection[str] | None) -> Array:
        names, grid = (*quantity.regions, *[""] * (quantity.kind == "density")), self._run.grid
        own = [amounts[name] if sources is None else amounts[name].given(sources) for name in names]
        to_mbq = math.prod(grid.spacing) / 1e9 if self._run.unit and grid else 1
        with np.errstate(all="ignore"):
            return FORMULAS[quantity.kind].value(own[0].volume * to_mbq, *(one.total / one.volume for one in own))

    def misfit(self, quantity: Quantity, amounts: Mapping[str, RegionDraws]) -> float:
        """The misfit's sd as a share of a row, if it matters; else 0."""
        if "misfit" not in self.sources:
            return 0.0
        plain = self.values(quantity, amounts, ())
        sd = float((self.values(quantity, amounts, ("misfit",)) - plain).std())
        # A difference can be near 0, so it is held against 1 at the least.
        level = max(abs(float(plain.mean())), float(quantity.kind in ("binding_ratio", "asymmetry")))
        return sd / level if sd > max(MISFIT * level, float(plain.std())) and level else 0.0

    def _over_activity(self, shares: Array) -> Array:
        """The places in the support at which the pilot image's running sum reaches these shares."""
        start = self._run.store.read("inputs/start").astype(float)
        return np.searchsorted(np.cumsum(start), shares * start.sum())

    def _probes(self) -> Array:
        """Voxels spread evenly over the support, and as many again spread over the activity."""
        voxels = np.flatnonzero(self._run.support)
        # Golden-ratio steps do not fall in step with the image's rows.
        even = (np.arange(PROBES // 2) * 0.6180339887 % 1 * voxels.size).astype(int)
        hot = self._over_activity((np.arange(PROBES // 2) + 0.5) / (PROBES // 2))
        return voxels if voxels.size <= PROBES else voxels[np.union1d(even, hot)]

    def _patches(self) -> Regions:
        """Stand-ins for regions: the whole support, and small boxes spread over the activity."""
        voxels = np.flatnonzero(self._run.support)
        index, patches = np.array(np.unravel_index(voxels, self._run.image_shape)).T, {"whole image": voxels}
        for at in index[self._over_activity(np.linspace(0.1, 0.9, 5))]:
            patches[f"patch at {tuple(at.tolist())}"] = voxels[np.abs(index - at).max(axis=1) <= 2]
        return patches

    @cached_property
    def watched(self) -> Watched:
        run = self._run
        watched = {name: own for name, own in run.regions.items() if run.support.flat[own].any()} or self._patches()
        # No region's name is empty, or has a line break.
        probes = {f"\n{i}": voxel for i, voxel in enumerate(self._probes()[:, None])}
        dense = any(quantity.kind == "density" for quantity in run.quantities)
        amounts = self.amounts(watched | probes | ({"": np.flatnonzero(run.support)} if dense else {}))

        def estimate(quantity: Quantity) -> Estimate:
            return Estimate.widened(self.values(quantity, amounts, None), self.values(quantity, amounts, ()))

        means = [Quantity("mean", (name,)) for name in watched]
        asked = [quantity for quantity in run.quantities if set(quantity.regions) <= set(watched)]
        return Watched(
            {q.name: estimate(q) for q in means},
            [Estimate.of(amounts[name].given(()).total) for name in probes],
            {q.name: estimate(q) for q in asked},
            {q.name: share for q in (*means, *asked) if (share := self.misfit(q, amounts))},
        )
