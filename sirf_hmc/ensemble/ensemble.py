"""The ensemble of images that a run produced. Every statistic streams over the file."""

from __future__ import annotations

import math
import shutil
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from sirf_hmc.ensemble.doubts import SOURCES, Amounts, Doubts
from sirf_hmc.ensemble.draws import Draws
from sirf_hmc.ensemble.formulas import FORMULAS, Quantity
from sirf_hmc.ensemble.inputs import restored_data_set, stored_counts, stored_operator
from sirf_hmc.ensemble.series import Estimate, arviz
from sirf_hmc.ensemble.soundness import STATS
from sirf_hmc.ensemble.store import BLOCK_BYTES, Store
from sirf_hmc.ensemble.verdict import Evidence, Verdict, judge
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.model.terms import ProjectedTerm
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.placed import with_gains
from sirf_hmc.operators.storage import HIDDEN
from sirf_hmc.sampling.boundaries import BOUNDARIES

if TYPE_CHECKING:
    from arviz import InferenceData

Operators = Operator | Mapping[str, Operator]  # one, or one for each data set by name
Regions = dict[str, Array]  # each name's voxels, as sorted flat indices into the image
PROBES = 64


class Ensemble:
    """The draws of a run, finished or not.

    Args:
        path: A run's folder, or its HDF5 file.
        operator: For the analyses that project, if the file could not store the run's model. For several data
            sets, a mapping from their names.

    Attributes:
        draws: (chain, draw, *image shape), read as they are indexed.
        parameters: Each block that was sampled beside the image, as (chain, draw, value).
        regions: Each region's voxels, as flat indices.
        outlines: For those that are outlines, their totals and volumes, in voxels and before any doubts.
        unit: The image's: "Bq/mL", or empty for the counts a view from an unattenuated voxel.
        quantities: What was asked of them before the run.
        support: The voxels that were sampled. The rest are 0.
    """

    def __init__(self, path: str | Path | Store, operator: Operators | None = None) -> None:
        self.store = path if isinstance(path, Store) else Store.open(path)
        self.header = self.store.header()
        self.settings: dict[str, Any] = self.header["settings"]
        try:
            self.grid = ImageGrid(**self.header["grid"]) if self.header["grid"] else None
            self.quantities = tuple(Quantity(**values) for values in self.header["quantities"])
        except (TypeError, ValueError):
            raise InputError("the run's header is damaged: its grid or its quantities are not valid") from None
        if any(name not in self.header["regions"] for quantity in self.quantities for name in quantity.regions):
            raise InputError("the run's header is damaged: a quantity names a region that it does not have")
        first = next((record["name"] for record in self.header["data_sets"]), "")
        self._operators = dict(operator) if isinstance(operator, Mapping) else {first: operator} if operator else {}
        activity = self.header["activity"]
        self.unit, self.gains = (activity["unit"], activity["gains"]) if activity else ("", [])
        self._operators = {name: with_gains(one, self.gains) for name, one in self._operators.items()}
        with self.store.reading() as h5:
            self.support: Array = h5["inputs/support"][()]
            self.progress: dict[str, Array] = {name: data[()] for name, data in h5["chains"].items()}
            self.chains, self.planned_draws, self.voxels = h5["draws"].shape
            self.draws_per_chain = int(self.progress["completed"].min())
            self.stats: dict[str, Array] = {name: h5["stats"][name][:, : self.draws_per_chain] for name in STATS}
            self.draws = Draws(self.store, self.support, self.chains, self.draws_per_chain, h5["draws"].dtype)
            names = self.header["regions"]
            self.regions: Regions = {name: h5[f"inputs/regions/{i}"][()] for i, name in enumerate(names)}
            sizes = {block["name"]: len(block["titles"]) for block in self.header["blocks"]}
            values = h5["parameters"][:, : self.draws_per_chain] if sizes else np.empty((0, 0, 0))
            drawn = [outline["name"] for outline in self.header["layers"]["outlines"]] if self.header["layers"] else []
            amounts = h5["outlines"][:, : self.draws_per_chain] if drawn else np.empty(0)
        self.outlines = {name: Amounts(amounts[..., i, 0], amounts[..., i, 1]) for i, name in enumerate(drawn)}
        self.parameters = dict(
            zip(sizes, np.split(values, np.cumsum(list(sizes.values()), dtype=int), axis=2), strict=False)
        )
        self.image_shape = self.support.shape
        self.exact = BOUNDARIES[self.settings["boundary"]].exact

    @classmethod
    def open(cls, path: str | Path, operator: Operators | None = None) -> Ensemble:
        """The same as `Ensemble(path, operator)`."""
        return cls(path, operator)

    def save(self, path: str | Path) -> None:
        """Copy the ensemble to a new HDF5 file."""
        if Path(path).exists():
            raise InputError(f"{path} already exists")
        with self.store.file("rb") as source, Path(path).open("xb") as target:
            source.seek(0)
            shutil.copyfileobj(source, target)

    @property
    def folder(self) -> Path | None:
        return None if self.store.path is None else self.store.path.parent

    @property
    def operators(self) -> dict[str, Operator]:
        """Each data set's operator, by its name."""
        for number, record in enumerate(self.header["data_sets"]):
            if record["name"] not in self._operators:
                self._operators[record["name"]] = stored_operator(self.store, number, record, self.grid)
        if not self._operators:
            raise InputError(HIDDEN)
        return self._operators

    @property
    def operator(self) -> Operator:
        """The first data set's."""
        return self.operators[next((record["name"] for record in self.header["data_sets"]), "")]

    @cached_property
    def observed(self) -> dict[str, dict[str, Array]]:
        """Each data set's counts and background, and any weights and mask of measured bins. It needs no operator."""
        if not self.header["data_sets"]:
            raise InputError(HIDDEN)
        return {record["name"]: stored_counts(self.store, n) for n, record in enumerate(self.header["data_sets"])}

    @cached_property
    def counts(self) -> Array:
        """The first data set's."""
        return next(iter(self.observed.values()))["counts"]

    @cached_property
    def background(self) -> Array:
        """All of r in m = Px + r for the first data set, the operator's own terms included."""
        return next(iter(self.observed.values()))["background"]

    @cached_property
    def data_sets(self) -> dict[str, DataSet]:
        """What was sampled, by name. A lone data set has the name ""."""
        if not self.header["data_sets"]:  # an objective function's, if they have been supplied since
            return {"": DataSet(self.operator, self.counts).with_background(self.background)}
        if any(tuple(operator.image_shape) != self.image_shape for operator in self.operators.values()):
            raise InputError("the operator's shapes are not those of the run")
        records = {record["name"]: record for record in self.header["data_sets"]}
        return {name: restored_data_set(records[name], self.observed[name], self.operators[name]) for name in records}

    @cached_property
    def terms(self) -> dict[str, ProjectedTerm]:
        """Each data set's model on the support. It alone turns a draw into expected counts."""
        terms = {name: data.term(self.support, name=name) for name, data in self.data_sets.items()}
        stored = self.store.read("inputs/sensitivity")
        mismatch = sum(term.sensitivity.cpu().numpy() for term in terms.values()) - stored
        if not np.linalg.norm(mismatch) <= 1e-3 * np.linalg.norm(stored):
            raise InputError("the operator is not the one that the run was sampled with")
        return terms

    def reveal(self, data: DataSet) -> None:
        """Supply the counts and the model that an objective function hid."""
        self._operators = {"": data.operator}
        self.observed = {"": {"counts": data.counts, "background": data.background}}

    def unpack(self, packed: Array) -> Array:
        """Images from values on the support (the last axis), with zeros elsewhere."""
        images = np.zeros((*packed.shape[:-1], *self.image_shape), packed.dtype)
        images[..., self.support] = packed
        return images

    def blocks(self, every: int = 1) -> Iterator[tuple[int, Array]]:
        """(chain, draws on the support as (draw, voxel)), in order and a few megabytes at a time."""
        if not self.draws_per_chain:
            raise InputError("the run has no draws yet; resume it")
        size = max(BLOCK_BYTES // (16 * self.voxels), 1) * every
        for chain in range(self.chains):
            for first in range(0, self.draws_per_chain, size):
                rows = slice(first, min(first + size, self.draws_per_chain), every)
                yield chain, self.store.read("draws", (chain, rows))

    def map(self, function: Callable[[Array], ArrayLike]) -> Array:
        """`function` of each draw's image, as (chain, draw, ...)."""
        values = np.array([function(self.unpack(draw)) for _, block in self.blocks() for draw in block])
        return values.reshape(self.chains, self.draws_per_chain, *values.shape[1:])

    def region_means(self, regions: Mapping[str, Array]) -> dict[str, Array]:
        """Each region's mean voxel value, as (chain, draw), in one pass. Regions are flat indices."""
        sizes = np.array([len(voxels) for voxels in regions.values()], int)
        columns = np.concatenate([np.empty(0, int), *regions.values()])
        entries = np.repeat(1 / sizes, sizes), columns, np.concatenate([[0], np.cumsum(sizes)])
        weights = scipy.sparse.csr_array(entries, (len(sizes), self.support.size))[:, np.flatnonzero(self.support)]
        values = np.concatenate([weights @ block.T for _, block in self.blocks()], axis=1)
        return dict(zip(regions, values.reshape(len(sizes), self.chains, self.draws_per_chain), strict=True))

    def is_outline(self, name: str, voxels: Array) -> bool:
        return name in self.outlines and np.array_equal(voxels, self.regions[name])

    @cached_property
    def doubts(self) -> Doubts:
        return Doubts(self)

    def amounts(self, regions: Mapping[str, Array]) -> dict[str, Amounts]:
        """In one pass, and before any doubts. An outline's are those of its own structure alone."""
        plain = {name: voxels for name, voxels in regions.items() if not self.is_outline(name, voxels)}
        means = self.region_means(plain) if plain else {}
        return {
            name: Amounts.of(means[name], voxels.size) if name in plain else self.outlines[name]
            for name, voxels in regions.items()
        }

    def values(
        self, quantity: Quantity, regions: Regions, amounts: Mapping[str, Amounts], sources: Collection[str] = SOURCES
    ) -> Array:
        """A quantity's draws, with these sources of doubt. A density needs the support as the region ""."""
        names = (*quantity.regions, *[""] * (quantity.kind == "density"))
        own = [self.doubts.applied(name, regions[name], amounts[name], sources) for name in names]
        to_mbq = math.prod(self.grid.spacing) / 1e9 if self.unit and self.grid else 1
        with np.errstate(all="ignore"):
            return FORMULAS[quantity.kind].value(own[0].volume * to_mbq, *(np.divide(*one) for one in own))

    def unit_of(self, kind: str) -> str:
        """Of a kind of quantity; empty for a ratio, and for a run in counts."""
        return {"mean": self.unit, "total": "MBq", "excess": "MBq"}.get(kind, "") if self.unit else ""

    @cached_property
    def _moments(self) -> Array:
        (shift, total, squares), count = np.zeros((3, self.voxels)), 0
        for _, block in self.blocks():
            # Sums about the first draw keep their precision when the sd is tiny beside the mean.
            shift = shift if count else block[0].astype(float)
            change = block - shift
            total += change.sum(axis=0)
            squares += np.einsum("ij,ij->j", change, change)
            count += len(block)
        variance = np.maximum(squares - total**2 / count, 0) / max(count - 1, 1)
        return np.array([shift + total / count, np.sqrt(variance)])

    def mean(self) -> Array:
        """The posterior mean image, in the image's units."""
        return self.unpack(self._moments[0])

    def sd(self) -> Array:
        """The image of each voxel's posterior sd."""
        return self.unpack(self._moments[1])

    def quantile(self, q: ArrayLike) -> Array:
        """The image of each voxel's quantile `q`; one image for each, if `q` is a sequence."""
        if not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise InputError(f"a quantile must be from 0 to 1, not {q!s}")
        size, kept = max(BLOCK_BYTES // (4 * self.chains * self.draws_per_chain), 1), self.draws_per_chain
        parts = (self.store.read("draws", np.s_[:, :kept, a : a + size]) for a in range(0, self.voxels, size))
        return self.unpack(np.concatenate([np.quantile(part, np.asarray(q), axis=(0, 1)) for part in parts], axis=-1))

    @cached_property
    def _probes(self) -> Array:
        """Voxels spread evenly over the support, and as many again spread over the activity."""
        start = self.store.read("inputs/start").astype(float)
        shares = (np.arange(PROBES // 2) + 0.5) / (PROBES // 2)
        hot = np.searchsorted(np.cumsum(start), shares * start.sum())
        # Golden-ratio steps do not fall in step with the image's rows.
        even = (np.arange(PROBES // 2) * 0.6180339887 % 1 * self.voxels).astype(int)
        chosen = np.arange(self.voxels) if self.voxels <= PROBES else np.union1d(even, hot)
        return np.flatnonzero(self.support)[chosen]

    def _patches(self) -> Regions:
        """Stand-ins for regions: the whole support, and small boxes spread over the activity."""
        start = self.store.read("inputs/start").astype(float)
        voxels = np.flatnonzero(self.support)
        index = np.array(np.unravel_index(voxels, self.image_shape)).T
        patches = {"whole image": voxels}
        for at in index[np.searchsorted(np.cumsum(start), np.linspace(0.1, 0.9, 5) * start.sum())]:
            patches[f"patch at {tuple(at.tolist())}"] = voxels[np.abs(index - at).max(axis=1) <= 2]
        return patches

    @cached_property
    def _estimates(self) -> tuple[dict[str, Estimate], list[Estimate], dict[str, Estimate]]:
        """Of the watched regions, the probes and the quantities."""
        watched = {name: voxels for name, voxels in self.regions.items() if self.support.flat[voxels].any()}
        watched = watched or self._patches()
        # No region's name is empty, or has a line break.
        probes = {f"\n{i}": voxel for i, voxel in enumerate(self._probes[:, None])}
        dense = any(quantity.kind == "density" for quantity in self.quantities)
        regions = watched | probes | ({"": np.flatnonzero(self.support)} if dense else {})
        amounts = self.amounts(regions)

        def estimate(quantity: Quantity) -> Estimate:
            whole, plain = (self.values(quantity, regions, amounts, sources) for sources in (SOURCES, ()))
            return Estimate.widened(whole, plain)

        return (
            {name: estimate(Quantity("mean", (name,))) for name in watched},
            [Estimate.of(amounts[name].total) for name in probes],
            {q.name: estimate(q) for q in self.quantities if set(q.regions) <= set(watched)},
        )

    @cached_property
    def sampled(self) -> dict[str, Estimate]:
        """Each value that was sampled beside the image, such as a head's sensitivity, by its title."""
        return {
            title: Estimate.of(self.parameters[block["name"]][..., number])
            for block in self.header["blocks"]
            for number, title in enumerate(block["titles"])
        }

    @cached_property
    def judged(self) -> dict[str, Estimate]:
        """All that the verdict and a goal of effective draws cover: `watched`, the quantities and `sampled`."""
        return self.sampled | self.watched | self._estimates[2]

    @property
    def watched(self) -> dict[str, Estimate]:
        """The mean voxel values that the verdict judges: the run's regions, or patches if it has none."""
        return self._estimates[0]

    @cached_property
    def virial(self) -> float:
        """The mean of x ∂U/∂x over voxels and draws, which is 1 at equilibrium."""
        return float(self.stats["virial"].mean())

    @property
    def gradients(self) -> dict[str, int]:
        return dict(zip(("warmup", "sampling"), self.progress["gradients"].sum(axis=0).tolist(), strict=True))

    @cached_property
    def verdict(self) -> Verdict:
        watched, voxels = (self.judged, self._estimates[1]) if self.draws_per_chain else ({}, [])
        outside = {name: 1 - float(self.support.flat[index].mean()) for name, index in self.regions.items()}
        return judge(Evidence(self.header, self.progress, self.stats, self.exact, watched, voxels, outside))

    @property
    def converged(self) -> bool:
        return self.verdict.converged

    @property
    def reasons(self) -> list[str]:
        return list(self.verdict.reasons)

    @property
    def notes(self) -> list[str]:
        """How the files were read."""
        return list(self.header["reading"])

    @property
    def cautions(self) -> list[str]:
        """The verdict's warnings, less the `notes`."""
        return [warning for warning in self.verdict.warnings if warning not in self.header["reading"]]

    @property
    def reference_time(self) -> str:
        """The moment for which the image stands; empty if decay is not allowed for."""
        activity = self.header["activity"]
        if not activity or not activity["decay"]:
            return ""
        if activity["decay"] == "corrected":
            return "the time to which the scanner corrected the counts"
        hours = activity["hours"]
        return "the start of the scan" + ("" if hours is None else f", {hours:.4g} h after injection")

    def _activity_facts(self) -> dict[str, Any]:
        facts = {key: value for key, value in (self.header["activity"] or {}).items() if key != "gains"}
        return facts | {"reference_time": self.reference_time}

    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        verdict, voxels = self.verdict, self._estimates[1]
        # Nothing was estimated in a region wholly outside the support; 0 ± 0 would claim otherwise.
        regions = {name: self.watched.get(name, Estimate.of(np.empty(0))).as_dict() for name in self.regions}
        tempering = None
        if self.settings["replicas"] > 1:
            tempering = {name: self.progress[name].mean(axis=0).tolist() for name in ("temperatures", "swap_rates")}
            tempering["round_trips"] = int(self.progress["round_trips"].sum())
            tempering["replicas_needed"] = int(self.progress["replicas_needed"].max())
        highest = max(voxel.r_hat for voxel in voxels)
        return {
            "format_version": 1,
            "converged": verdict.converged,
            "reasons": list(verdict.reasons),
            "warnings": list(verdict.warnings),
            "exact": self.exact,
            "virial": self.virial,
            "gradients": self.gradients,
            "regions": regions,
            "parameters": {title: estimate.as_dict() for title, estimate in self.sampled.items()},
            **({"hot_spots": self.header["layers"]["hot_spots"]} if self.header["layers"] else {}),
            **({"activity": self._activity_facts()} if self.header["activity"] else {}),
            "subsets": np.maximum(self.progress.get("subsets", np.ones(self.chains, int)), 1).tolist(),
            "voxels": {
                "checked": len(voxels),
                "lowest_ess": min(voxel.ess for voxel in voxels),
                "median_ess": float(np.median([voxel.ess for voxel in voxels])),
                "highest_r_hat": highest if np.isfinite(highest) else None,
            },
            "draws_per_chain": self.draws_per_chain,
            "acceptance": float(self.stats["acceptance"].mean()),
            "divergences": int(self.stats["diverging"].sum()),
            "tempering": tempering,
            "chain_seconds": float(self.progress["seconds"].sum()),
            "support_voxels": self.voxels,
            "n_over_y": self.voxels / self.header["total_counts"],
            "total_counts": self.header["total_counts"],
            "unreachable_counts": self.header["unreachable_counts"],
            "settings": self.settings,
            "version": self.header["version"],
        }

    def to_arviz(self, images: bool = False) -> InferenceData:
        """The watched regions as an InferenceData, or from ArviZ 1 a DataTree. `images` adds every draw."""
        posterior = {"region": np.stack([estimate.values for estimate in self.watched.values()], axis=-1)}
        stats = {
            "lp": -self.stats["energy"],
            "acceptance_rate": self.stats["acceptance"],
            "diverging": self.stats["diverging"] > 0,
            "n_steps": self.stats["gradients"],
            **{name: self.stats[name] for name in ("step_size", "virial")},
        }
        posterior |= self.parameters | ({"image": self.draws[...]} if images else {})
        az, groups = arviz(), {"posterior": posterior, "sample_stats": stats}
        labels = {"coords": {"name": list(self.watched)}, "dims": {"region": ["name"]}}
        data = az.from_dict(**groups, **labels) if az.__version__.startswith("0.") else az.from_dict(groups, **labels)
        data.attrs["exact"] = int(self.exact)
        return data

    def __repr__(self) -> str:
        return f"<Ensemble of {self.chains} chains x {self.draws_per_chain} draws, {self.voxels} voxels>"
