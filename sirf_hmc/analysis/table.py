"""The table of a run's answers: each region's mean, then the quantities that were asked for."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

from sirf_hmc.analysis.added import Added
from sirf_hmc.analysis.answer import Answer, run_flag
from sirf_hmc.analysis.partial_volume import edge_warnings
from sirf_hmc.analysis.quantities import evaluate
from sirf_hmc.ensemble.ensemble import Ensemble, Regions
from sirf_hmc.ensemble.formulas import Quantity
from sirf_hmc.ensemble.verdict import Verdict


class Row(NamedTuple):
    """`voxels` and `millilitres` are given for a quantity of one region. `probability` is of passing its threshold."""

    quantity: Quantity
    answer: Answer
    voxels: int | None
    millilitres: float | None
    probability: float | None
    probability_error: float | None

    def as_dict(self) -> dict[str, Any]:
        values = {"voxels": self.voxels, "millilitres": self.millilitres, "threshold": self.quantity.threshold}
        values |= {"probability_above": self.probability, "probability_mcse": self.probability_error}
        known = {key: value for key, value in values.items() if value is not None and math.isfinite(value)}
        return {**self.answer.as_dict(), "kind": self.quantity.kind, **known}


class Table(NamedTuple):
    """`cut` names the regions whose edge cuts through a lesion."""

    rows: list[Row]
    regions: Regions
    cut: list[str]
    verdict: Verdict
    flag: str

    def rows_as_dict(self) -> dict[str, Any]:
        means = {row.quantity.name: row.as_dict() for row in self.rows if row.quantity.kind == "mean"}
        others = {row.quantity.name: row.as_dict() for row in self.rows if row.quantity.kind != "mean"}
        return {"regions": means, "quantities": others}

    def as_dict(self) -> dict[str, Any]:
        return {**self.verdict._asdict(), **self.rows_as_dict()}


def region_table(ensemble: Ensemble, added: Added | None = None, level: float = 0.95) -> Table:
    """`added` defaults to what has been saved with the run."""
    added = Added.read(ensemble) if added is None else added
    regions = ensemble.regions | added.regions
    # A saved mean is there for its threshold, and takes the place of the plain one.
    means = (Quantity("mean", (name,)) for name in regions)
    quantities = {(q.kind, q.regions): q for q in (*means, *ensemble.quantities, *added.quantities)}
    edges, rows = edge_warnings(ensemble, regions), []
    answers = evaluate(ensemble, list(quantities.values()), regions, level=level)
    for quantity, answer in zip(quantities.values(), answers, strict=True):
        answer = replace(answer, cautions=(*answer.cautions, *(edges[n] for n in quantity.regions if n in edges)))
        voxels = regions[quantity.regions[0]].size if len(quantity.regions) == 1 else None
        volume = voxels * math.prod(ensemble.grid.spacing) / 1000 if voxels and ensemble.grid else None
        probability = error = None
        if quantity.threshold is not None:
            probability = answer.probability_above(quantity.threshold)
            error = answer.probability_error(quantity.threshold)
        rows.append(Row(quantity, answer, voxels, volume, probability, error))
    return Table(rows, regions, list(edges), ensemble.verdict, run_flag(ensemble))
