"""A run from files as one value. It is another spelling of the keywords of `sample`."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.geometry import SUPPORTS
from sirf_hmc.workflow.files import ModelFiles
from sirf_hmc.workflow.provenance import keywords_of
from sirf_hmc.workflow.sample import resume, sample


@dataclass(frozen=True)
class Request:
    """`regions` are as `regions_from_specs` takes them; `settings` are keywords of `sample`."""

    model: ModelFiles
    regions: dict[str, Any]
    settings: dict[str, Any]
    support: str = "auto"
    keep_patient: bool = False

    def paths(self) -> list[str]:
        named = self.model.scan, self.model.mu, self.model.background, self.regions.get("labels")
        mask = [] if self.support in SUPPORTS else [self.support]
        return [path for path in named if isinstance(path, str)] + mask


def sample_files(request: Request, output: str | Path, **running: Any) -> Ensemble:
    """`running` are the keywords of `sample` that do not change the draws, such as `workers`."""
    keywords = keywords_of(asdict(request))
    return sample(keywords.pop("scan"), output=output, **keywords, **running)


def resume_files(output: str | Path, **options: Any) -> Ensemble:
    return resume(output, **options)
