"""What a run from files was asked, saved first so that the run can be resumed from any moment.

Paths, dates and DICOM identifiers can name a patient, so they stay in state/request.json and go no further.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sirf_hmc.analysis.added import own_folder
from sirf_hmc.analysis.regions import region_files
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import SUPPORTS, DicomReference, Exam, Scan
from sirf_hmc.io import input_files
from sirf_hmc.io.dicom.quantitative import Acquired
from sirf_hmc.io.files import about, first_bytes
from sirf_hmc.io.formats import Kind
from sirf_hmc.io.reading import identify
from sirf_hmc.keywords import ActivityOptions, ModelOptions, QuestionOptions, SamplingOptions, names_of
from sirf_hmc.workflow.folder import RUN_VERSION, RunFolder, read_json, write_json

FILE_NAME = "request.json"
# The keywords that may name files, with what is read from each, and the words that are not names.
FILES: dict[str, Kind] = {
    "scan": "scan",
    "mu": "image",
    "background": "scan",
    "bin_mask": "scan",
    "regions": "regions",
    "outlines": "regions",
    "outlines_ct": "image",
    "support": "image",
    "initial": "image",
}
WORDS = {"support": SUPPORTS, "bin_mask": ("none",), "mu": ("none",)}
# A stranger's request must not be able to name an output or a scheduler.
SAVED = {*FILES, "prior", "trust_frame", "align"}.union(
    *map(names_of, (ActivityOptions, ModelOptions, QuestionOptions, SamplingOptions))
)


def digest(path: str | Path, wanted: Kind | None = None) -> str:
    """A hash of every file that reading `path` involves."""
    total = hashlib.sha256()
    for name in _files(Path(path), wanted):
        with name.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()


def _files(path: Path, wanted: Kind | None) -> list[Path]:
    if wanted == "regions":
        return region_files(path)
    with about(path):
        is_array = not path.is_dir() and first_bytes(path, 6) == b"\x93NUMPY"
    return [path] if is_array else input_files(path, wanted)


def _located(keyword: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_located(keyword, item) for item in value]
    if isinstance(value, Mapping):
        return {name: _located(keyword, item) for name, item in value.items()}
    if isinstance(value, np.floating):
        return float(value)
    is_path = isinstance(value, os.PathLike) or (isinstance(value, str) and value not in WORDS.get(keyword, ()))
    return str(Path(value).absolute()) if is_path else value


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _paths(keywords: Mapping[str, Any]) -> Iterator[tuple[str, Kind | None]]:
    for keyword, kind in FILES.items():
        yield from ((text, kind) for text in _texts(keywords.get(keyword)) if text not in WORDS.get(keyword, ()))


@dataclass(frozen=True)
class Provenance:
    """The contents of request.json.

    Attributes:
        keywords: Those of `sample` that are plain values, with the scan's path as "scan".
        whole: Whether they are all that was given, so that the run can be begun again from them.
        digests: Of each file that they name.
        dicom: The scan's frame of reference and study, if it has them.
        acquired: The fields of `Acquired`, for a run in Bq/mL.
    """

    keywords: dict[str, Any]
    whole: bool
    digests: dict[str, str]
    dicom: dict[str, str] | None
    acquired: dict[str, Any] | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any], scan: Scan) -> Provenance:
        given = {name: value for name, value in given.items() if value is not None}
        keywords = {}
        for name in sorted(SAVED.intersection(given)):
            with suppress(TypeError, ValueError):
                value = _located(name, given[name]) if name in FILES else given[name]
                keywords[name] = json.loads(json.dumps(value, allow_nan=False))
        digests = {path: digest(path, kind) for path, kind in _paths(keywords)}
        first = next((path for path, _ in _paths({"scan": keywords.get("scan")})), None)
        is_dicom = identify(Path(first), "scan")[0].lower().startswith("dicom") if first else scan.reference.frame
        return cls(keywords, len(keywords) == len(given), digests, asdict(scan.reference) if is_dicom else None)

    @classmethod
    def read(cls, folder: RunFolder) -> Provenance | None:
        path = folder.state / FILE_NAME
        if not path.is_file():
            return None
        record = read_json(path, RUN_VERSION)
        try:
            keywords = _from_version_1(record["request"]) if record["format_version"] == 1 else record["keywords"]
            found = cls(dict(keywords), bool(record.get("whole", True)), dict(record["digests"]), record["dicom"])
            found = replace(found, acquired=record.get("acquired"))
            if acquired := found.acquisition():
                acquired.elements(1.0)
            texts = asdict(DicomReference(**found.dicom or {})).values()
            if SAVED.issuperset(keywords) and all(isinstance(text, str) for text in texts):
                return found
        except (KeyError, TypeError, ValueError, AttributeError):
            pass
        raise InputError(f"{path} is damaged")

    def acquisition(self) -> Acquired | None:
        own = self.acquired
        return Acquired(Exam(**own["exam"]), own["ranges"], own["corrections"]) if own else None

    def save(self, folder: RunFolder) -> None:
        write_json(folder.state / FILE_NAME, {"format_version": RUN_VERSION, **asdict(self)})

    @staticmethod
    def forget(folder: RunFolder) -> None:
        """A request that never became a run must not pass for that of the next one."""
        (folder.state / FILE_NAME).unlink(missing_ok=True)

    def check_unchanged(self, has_data: bool) -> None:
        """With `has_data`, the run holds its own copy of the data."""
        for path, kind in _paths(self.keywords):
            if not Path(path).exists() and has_data:
                log.warning("An input file has gone; the run goes on with its own copy of the data.")
            elif digest(path, kind) != self.digests.get(path):
                raise InputError(f"{path} has changed since the run began, so the run cannot go on")

    def set_outputs(self, folder: RunFolder) -> None:
        folder.drew_map = isinstance(self.keywords.get("mu"), int | float)
        if self.dicom is not None:
            scans = (path for path, _ in _paths({"scan": self.keywords.get("scan")}) if Path(path).exists())
            patient = next(scans, None) if self.keywords.get("keep_patient") else None
            source = None if patient is None else input_files(patient, "scan")[0]
            folder.dicom = {"reference": DicomReference(**self.dicom), "patient_from": source}
            folder.dicom |= {"acquired": self.acquisition()}


def _from_version_1(request: Mapping[str, Any]) -> dict[str, Any]:
    model, renamed = dict(request["model"]), {"labels": "regions", "spheres": "sphere", "boxes": "box"}
    regions = {renamed.get(name, name): value or None for name, value in request["regions"].items()}
    keywords = model.pop("options") | model | regions
    keywords |= request["settings"] | {name: request[name] or None for name in ("support", "keep_patient")}
    return {name: value for name, value in keywords.items() if value is not None}


def frame_of(ensemble: Ensemble) -> str:
    """The DICOM frame of reference of the run's scan; empty if it is not known."""
    provenance = provenance_of(ensemble)
    return (provenance.dicom or {}).get("frame", "") if provenance else ""


def provenance_of(ensemble: Ensemble) -> Provenance | None:
    folder = own_folder(ensemble)
    return None if folder is None else Provenance.read(RunFolder(folder))
