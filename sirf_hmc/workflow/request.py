"""A run from files. The request is saved first, so that the run can be resumed from any moment.

Paths and DICOM identifiers can name a patient, so they stay in state/request.json and go no further.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from sirf_hmc.analysis.regions import regions_from_specs
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import SUPPORTS, DicomReference, Image
from sirf_hmc.io import write_image
from sirf_hmc.io.reading import identify
from sirf_hmc.workflow.files import ModelFiles, digest, read_support
from sirf_hmc.workflow.folder import STATE_VERSION, RunFolder, read_json, write_json
from sirf_hmc.workflow.sample import resume, sample
from sirf_hmc.workflow.settings import Settings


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
    folder = RunFolder(output)
    Settings.resolve(**request.settings)
    folder.require_free()
    scan, existed = request.model.read(), folder.path.exists()
    is_dicom = identify(Path(request.model.scan))[0].lower().startswith("dicom")
    record = {
        "format_version": STATE_VERSION,
        "request": asdict(request),
        "digests": {path: digest(path) for path in request.paths()},
        "dicom": asdict(scan.reference) if is_dicom else None,
    }
    _set_outputs(folder, request, record)
    with folder.locked():
        folder.require_free()
        write_json(folder.state / "request.json", record)
        try:
            grid = scan.geometry.grid
            regions = regions_from_specs(request.regions, grid.shape, grid, scan.reference.frame)
            mu = request.model.attenuation(scan)
            support = read_support(request.support)
            operator = request.model.factory(scan, mu)
            ensemble = sample(
                operator, scan, regions=regions, support=support, output=folder, **request.settings, **running
            )
        except InputError:
            if not folder.ensemble.exists():
                _tidy(folder, existed)
            raise
        _write_outline(folder, request, ensemble)
        return ensemble


def resume_files(output: str | Path, **options: Any) -> Ensemble:
    """`resume`, after checking that the files that the run began with are unchanged."""
    folder = RunFolder(output)
    saved = folder.state / "request.json"
    if not saved.is_file():
        return resume(folder, **options)
    record = read_json(saved)
    request = Request(**record["request"] | {"model": ModelFiles(**record["request"]["model"])})
    for path, expected in record["digests"].items():
        if not Path(path).exists() and folder.ensemble.exists():
            log.warning("An input file has gone; the run goes on with its own copy of the data.")
        elif digest(path) != expected:
            raise InputError(f"{path} has changed since the run began, so the run cannot go on")
    if not folder.ensemble.exists():
        goals = {name: value for name in ("draws", "target_ess") if (value := options.pop(name, None)) is not None}
        return sample_files(replace(request, settings=request.settings | goals), output, **options)
    _set_outputs(folder, request, record)
    with folder.locked():
        ensemble = resume(folder, **options)
        _write_outline(folder, request, ensemble)
        return ensemble


def _set_outputs(folder: RunFolder, request: Request, record: dict[str, Any]) -> None:
    if record["dicom"] is not None:
        patient = request.model.scan if request.keep_patient and Path(request.model.scan).exists() else None
        folder.dicom = {"reference": DicomReference(**record["dicom"]), "patient_from": patient}


def _write_outline(folder: RunFolder, request: Request, ensemble: Ensemble) -> None:
    """A map that we drew ourselves is saved, for the user to check."""
    mu = ensemble.store.constants("operator").get("mu")
    if isinstance(request.model.mu, float) and mu is not None and ensemble.grid is not None:
        write_image(folder.path / "body-mu.hv", Image(mu, ensemble.grid), overwrite=True)


def _tidy(folder: RunFolder, existed: bool) -> None:
    """Bad input leaves nothing behind."""
    with suppress(OSError):
        for name in ("request.json", "lock"):
            (folder.state / name).unlink(missing_ok=True)
        folder.state.rmdir()
        if not existed:
            folder.path.rmdir()
