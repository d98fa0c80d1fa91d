"""What the report takes from a run beside its draws and its table. Only this file knows how those are stored."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sirf_hmc.analysis.checks import Checks
from sirf_hmc.analysis.fit import Predictive
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.errors import shape_text
from sirf_hmc.geometry import Array

# name, unit, mean, sd, the interval's low and high ends, ESS, R-hat
Parameter = tuple[str, str, float, float, float, float, float, float]
OPERATORS = {
    "spect": "built-in SPECT projector",
    "spectub": "SIRF's SPECTUB",
    "matrix": "system matrix",
    "objective": "SIRF objective function",
}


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
    return Account(notes=ensemble.header["notes"], cautions=(), parameters=())


def predictives(checks: Checks) -> Mapping[str, Predictive]:
    """Each data set's check, by its name. A lone one has the name ""."""
    return {"": checks.predictive}


def attenuation_map(ensemble: Ensemble) -> Array | None:
    """The map that images are drawn over, in 1/cm and shaped as the image; None if the run has none."""
    mu = ensemble.store.constants("operator").get("mu")
    return mu.reshape(ensemble.image_shape) if mu is not None and mu.any() else None


def sensitivity(ensemble: Ensemble) -> Array:
    """The counts that a unit of activity in each voxel gives, shaped as the image; 0 outside the support."""
    return ensemble.unpack(ensemble.store.read("inputs/sensitivity"))


def model_facts(ensemble: Ensemble) -> dict[str, str]:
    """The forward model in a few words, under their headings."""
    recipe = ensemble.header["operator"]
    lines = {
        "operator": OPERATORS.get(recipe["kind"]) or recipe.get("class", recipe["kind"]),
        "image": str(ensemble.grid or f"{shape_text(ensemble.image_shape)} voxels"),
        "support": f"{ensemble.voxels} voxels",
    }
    if recipe["kind"] != "objective":
        lines["counts"] = f"{ensemble.counts.sum():.7g} in {shape_text(ensemble.counts.shape)} bins"
        lines["background"] = f"{ensemble.background.sum():.7g} counts"
    if "psf" in recipe:
        mu, psf = ensemble.store.constants("operator").get("mu"), recipe["psf"]
        lines["attenuation"] = "none" if mu is None else f"up to {mu.max():.3g} /cm"
        lines["PSF"] = "none" if psf is None else f"σ = {psf[0]:.4g} mm + {psf[1]:.4g} × distance"
    return lines
