"""Test the intervals on a fresh anatomy, texture and model error in each repeat."""

from __future__ import annotations

import json
from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, ClassVar, Unpack

import numpy as np

from sirf_hmc import defaults
from sirf_hmc.analysis.calibration import Calibration, Repeat, scored
from sirf_hmc.analysis.quantities import evaluate
from sirf_hmc.analysis.regions import Labels
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.formulas import FORMULAS, Quantity
from sirf_hmc.errors import InputError
from sirf_hmc.keywords import DaskClient, SamplingOptions, only
from sirf_hmc.model.layer_prior import LayeredPrior
from sirf_hmc.settings import Settings
from sirf_hmc.simulation.anatomies import ABDOMEN, Body, ModelErrors, Patient, abdomen
from sirf_hmc.validation import number_between, whole_number
from sirf_hmc.workflow.calibration import LAYERED, exact_settings, repeated, unnamed_prior
from sirf_hmc.workflow.executors import Resources
from sirf_hmc.workflow.outlining import is_layered
from sirf_hmc.workflow.sample import sample

LIMITS = ModelErrors(shift=20, psf=0.5, size=3, scatter=0.5)


@dataclass(frozen=True)
class Abdomens:
    """The scans of one study. Each follows from the settings' seed and its own number."""

    body: ClassVar[Body] = ABDOMEN
    counts: float
    voxel_size: float
    views: int
    errors: ModelErrors
    outlined: bool
    settings: Settings

    @property
    def quantities(self) -> list[Quantity]:
        return [Quantity("ratio", pair) for pair in self.body.ratios]

    def patient(self, number: int) -> Patient:
        rng = np.random.default_rng([self.settings.seed, number])
        return abdomen(rng, self.counts, self.voxel_size, self.views, self.errors, self.body)

    def sampled(self, patient: Patient, number: int, device: str | None = None) -> Ensemble:
        drawn = Labels(patient.outlines, list(self.body.structures))
        keywords: dict[str, Any] = self.settings.as_dict() | {"seed": number, "progress": False, "warn": False}
        keywords |= (
            {"outlines": drawn, "regions": patient.regions} if self.outlined else {"regions": [drawn, patient.regions]}
        )
        return sample(
            patient.scan, quantities=self.quantities, mu_error=0, workers=1, device=device, **patient.model, **keywords
        )

    def repeat(self, number: int, device: str | None = None) -> Repeat:
        patient = self.patient(number)
        run, truths = self.sampled(patient, number, device), self.truths(patient)
        answers = evaluate(run, [*(Quantity("mean", (name,)) for name in run.regions), *self.quantities])
        return Repeat(run.converged, {answer.name: scored(answer, truths[answer.name]) for answer in answers})

    def truths(self, patient: Patient) -> dict[str, float]:
        """The true value of every row."""
        means = {q: [patient.truths[name] for name in q.regions] for q in self.quantities}
        return patient.truths | {q.name: float(FORMULAS[q.kind].value(1, *own)) for q, own in means.items()}


def calibrate_anatomies(
    counts: float = 3e6,
    voxel_size: float = 4.8,
    views: int = 60,
    errors: ModelErrors = ModelErrors(),  # noqa: B008 - a tuple
    *,
    outlined: bool = True,
    prior: str | None = None,
    repeats: int = defaults.REPEATS,
    output: str | Path | None = None,
    executor: Executor | DaskClient | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    device: str | None = None,
    progress: bool = True,
    **options: Unpack[SamplingOptions],
) -> Calibration:
    """Simulate a new abdomen for each repeat, by transport from a finer grid, and see what the intervals hold.

    Args:
        counts: Expected in each scan, scatter included.
        voxel_size: In mm.
        views: Over a whole circle.
        errors: How wrong the outlines, the PSF and the scatter are.
        outlined: Give the structures as outlines. If not, they are plain regions.
        prior: For plain regions, by name.
        repeats: As for `calibrate`; and so are those after it.
        **options: The keywords of `sample` for sampling.

    Returns:
        Each row's coverage and bias.
    """
    only(options, SamplingOptions)
    settings = exact_settings(options, prior)
    if is_layered(() if outlined else None, prior, settings):
        settings = settings.changed(prior=LayeredPrior.name)
    elif prior is None:
        settings = settings.changed(prior=unnamed_prior(settings, output))
    for name, size, limit in zip(errors._fields, errors, LIMITS, strict=True):
        if not 0 <= size <= limit:
            raise InputError(f"the simulated {name} error must be from 0 to {limit}, not {size}")
    sizes = number_between("counts", counts, 0, 1e12), number_between("voxel_size", voxel_size, 1.9, 10)
    study = Abdomens(*sizes, whole_number("views", views, 2), errors, outlined, settings)
    signature = {"exact": json.loads(json.dumps(asdict(study))), "close": [], **LAYERED}
    resources = Resources(executor, scheduler, workers, device)
    return repeated(study, lambda: signature, whole_number("repeats", repeats, 2), output, resources, progress)
