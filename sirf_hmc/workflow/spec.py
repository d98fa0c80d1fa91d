"""What a caller asks of `sample`, checked as far as it can be before any file is read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sirf_hmc.ensemble.formulas import Quantity
from sirf_hmc.errors import InputError
from sirf_hmc.keywords import RunningOptions, SamplingOptions, part
from sirf_hmc.model.priors import Prior, as_prior
from sirf_hmc.settings import Settings, checked
from sirf_hmc.workflow.executors import Resources
from sirf_hmc.workflow.folder import RunFolder
from sirf_hmc.workflow.outlining import is_layered, suits_layers
from sirf_hmc.workflow.questions import asked_quantities


@dataclass(frozen=True, eq=False)
class RunSpec:
    """`given` holds the keywords of `sample` that are not None. `prior` is None if the run is to choose it."""

    given: Mapping[str, Any]
    settings: Settings
    resources: Resources
    layered: bool
    prior: Prior | None
    quantities: Sequence[Quantity]
    folder: RunFolder | None

    @classmethod
    def of(cls, output: str | Path | RunFolder | None, **keywords: Any) -> RunSpec:
        given = {name: value for name, value in keywords.items() if value is not None}
        settings, resources = Settings.resolve(**part(given, SamplingOptions)), resources_of(given)
        layered = is_layered(given.get("outlines"), given.get("prior"), settings)
        may_be_outlines = "prior" not in given and suits_layers(settings) and {"regions", "sphere", "box"} & set(given)
        if given.get("outline_error") and not (layered or may_be_outlines):
            raise InputError("outline_error= goes with outlines=, or with regions under the default prior")
        prior = None if layered or "prior" not in given else as_prior(given["prior"])
        quantities = asked_quantities(given.get("quantities", ()), given)
        folder = output if isinstance(output, RunFolder | None) else RunFolder(output)
        if folder:
            folder.require_free()
        return cls(given, settings, resources, layered, prior, quantities, folder)

    def __getitem__(self, keyword: str) -> Any:
        return self.given.get(keyword)


def resources_of(options: Mapping[str, Any]) -> Resources:
    checked(RunningOptions, "time_budget", options.get("time_budget"))
    return Resources(*map(options.get, ("executor", "scheduler", "workers", "device")))
