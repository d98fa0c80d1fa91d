"""What a run's file holds beside its draws: its header, its counts and its forward model."""

from __future__ import annotations

import shutil
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from sirf_hmc.ensemble.formulas import FORMULAS, Quantity
from sirf_hmc.ensemble.inputs import restored_data_set, stored_counts, stored_operator
from sirf_hmc.ensemble.store import Store
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.model.terms import ProjectedTerm
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.placed import with_gains
from sirf_hmc.operators.storage import HIDDEN

Operators = Operator | Mapping[str, Operator]  # one, or one for each data set by name
Regions = dict[str, Array]  # each name's voxels, as sorted flat indices into the image


class StoredRun:
    """The part of an `Ensemble` that sampling does not change."""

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
            self.seen: Array | None = h5["inputs/seen"][()] if "inputs/seen" in h5 else None
            self.initial: Array | None = h5["inputs/initial"][()] if "inputs/initial" in h5 else None
            names = self.header["regions"]
            self.regions: Regions = {name: h5[f"inputs/regions/{i}"][()] for i, name in enumerate(names)}
        self.image_shape, self.voxels = self.support.shape, self.header["voxels"]

    def save(self, path: str | Path) -> None:
        """Copy the ensemble to a new HDF5 file."""
        if Path(path).exists():
            raise InputError(f"{path} already exists")
        with self.store.file("rb") as source, Path(path).open("xb") as target:
            source.seek(0)
            shutil.copyfileobj(source, target)

    @cached_property
    def pilot(self) -> Array:
        """The image from which the chains began."""
        image = np.zeros(self.image_shape, np.float32)
        image[self.support] = self.store.read("inputs/start")
        return image

    def seen_part(self, voxels: Array) -> Array:
        """Those of a region's voxels that the measured bins see; or all, if they see none."""
        seen = voxels if self.seen is None else voxels[self.seen.flat[voxels]]
        return seen if seen.size else voxels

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

    @cached_property
    def binned(self) -> dict[str, tuple[DataSet, ProjectedTerm]]:
        """What the fit is checked on: each data set with its term, and for a list of events their summed sinograms."""
        pairs = ((name, data, data.binned()) for name, data in self.data_sets.items())
        return {name: (own, self.terms[name] if own is data else own.term(self.support)) for name, data, own in pairs}

    def reveal(self, data: DataSet) -> None:
        """Supply the counts and the model that an objective function hid."""
        self._operators = {"": data.operator}
        self.observed = {"": {"counts": data.counts, "background": data.background}}

    def unit_of(self, kind: str) -> str:
        """Of a kind of quantity; empty for a ratio, and for a run in counts."""
        return "" if not self.unit else self.unit if kind == "mean" else "MBq" * FORMULAS[kind].sums

    @property
    def notes(self) -> list[str]:
        """How the files were read."""
        return list(self.header["reading"])

    @property
    def reference_time(self) -> str:
        """The moment for which the image stands; empty if decay is not allowed for."""
        activity = self.header["activity"]
        if not activity or not activity["decay"]:
            return ""
        if activity["decay"] == "by the scanner":
            return "the time to which the scanner corrected the counts"
        hours = activity["hours"]
        return "the start of the scan" + ("" if hours is None else f", {hours:.4g} h after injection")
