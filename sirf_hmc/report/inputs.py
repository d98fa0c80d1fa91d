"""What the report takes from a run beside its draws and its table. Only this file knows how those are stored."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sirf_hmc.analysis.checks import Checks
from sirf_hmc.analysis.fit import Predictive
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.errors import shape_text
from sirf_hmc.geometry import Array
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.spect.inputs import spect_facts
from sirf_hmc.registry import class_of

# name, unit, mean, sd, the interval's low and high ends, ESS, R-hat
Parameter = tuple[str, str, float, float, float, float, float, float]


class Account(NamedTuple):
    """What a run says of itself.

    Attributes:
        notes: How the files were read.
        cautions: What may bias the answers, though the chains converged.
        parameters: What was sampled beside the image.
    """

    notes: Sequence[str]
    cautions: Sequence[str]
    parameters: Sequence[Parameter]


def account(ensemble: Ensemble) -> Account:
    units = {title: block["unit"] for block in ensemble.header["blocks"] for title in block["titles"]}
    rows = [(name, units[name], e.mean, e.sd, e.lower, e.upper, e.ess, e.r_hat) for name, e in ensemble.sampled.items()]
    return Account(ensemble.notes, ensemble.cautions, rows)


def predictives(checks: Checks) -> Mapping[str, Predictive]:
    """Each data set's check, by its name. A lone one has the name ""."""
    return checks.by_data_set


def attenuation_map(ensemble: Ensemble) -> Array | None:
    """The map that images are drawn over, in 1/cm and shaped as the image; None if the run has none."""
    mu = ensemble.store.constants("operator").get("mu")
    return mu.reshape(ensemble.image_shape) if mu is not None and mu.any() else None


def sensitivity(ensemble: Ensemble) -> Array:
    """The counts that a unit of activity in each voxel gives, shaped as the image; 0 outside the support."""
    return ensemble.unpack(ensemble.store.read("inputs/sensitivity"))


def model_facts(ensemble: Ensemble) -> dict[str, str]:
    """The forward model in a few words, under their headings."""
    lines = {
        "image": str(ensemble.grid or f"{shape_text(ensemble.image_shape)} voxels"),
        "support": f"{ensemble.voxels} voxels",
    }
    if activity := ensemble.header["activity"]:
        sensitivity = " and ".join(f"{value:.4g}" for value in activity["sensitivity"])
        stated = {"units": ensemble.unit, "sensitivity": sensitivity and f"{sensitivity} cps/MBq"}
        stated |= {"nuclide": activity["nuclide"], "reference time": ensemble.reference_time}
        lines |= {key: text for key, text in stated.items() if text}
    if not ensemble.header["data_sets"]:
        return {"operator": "SIRF objective function"} | lines
    for record in ensemble.header["data_sets"]:
        arrays, facts = ensemble.observed[record["name"]], record["operator"].get("facts")
        measured = arrays.get("measured", True) & np.ones(arrays["counts"].shape, bool)
        own = dict(facts) if isinstance(facts, dict) else _format_1_facts(ensemble)
        own["counts"] = f"{arrays['counts'].sum(dtype=float, where=measured):.7g} in {shape_text(measured.shape)} bins"
        own["background"] = f"{arrays['background'].sum(dtype=float, where=measured):.7g} counts"
        lines |= {f"{record['name']}: {key}" if record["name"] else key: text for key, text in own.items()}
    return lines


def _format_1_facts(ensemble: Ensemble) -> dict[str, str]:
    stored = ensemble.header["operator"]
    cls = class_of(Operator, stored["kind"])  # type: ignore[type-abstract]
    lines = {"operator": cls.title if cls else str(stored.get("class"))}
    return (
        lines | spect_facts(ensemble.store.constants("operator").get("mu"), stored["psf"]) if "psf" in stored else lines
    )
