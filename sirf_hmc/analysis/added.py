"""Regions and quantities added to a finished run. They live beside the ensemble file, which never changes."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.formulas import Quantity
from sirf_hmc.ensemble.store import FILE_NAME
from sirf_hmc.ensemble.stored import Regions
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import Array

ADDED_FILE, VERSION = "added.json", 1


def own_folder(ensemble: Ensemble) -> Path | None:
    """The run's folder. A copy saved under another name has none: the files around it are not its own."""
    path = ensemble.store.path
    return path.parent if path is not None and path.name == FILE_NAME else None


@dataclass(frozen=True, eq=False)
class Added:
    regions: Regions = field(default_factory=dict)
    quantities: tuple[Quantity, ...] = ()

    @classmethod
    def read(cls, ensemble: Ensemble) -> Added:
        folder = own_folder(ensemble)
        if folder is None or not (folder / ADDED_FILE).is_file():
            return cls()
        try:
            saved = json.loads((folder / ADDED_FILE).read_bytes())
            if saved["format_version"] > VERSION:
                problem = "has a newer format than this release reads; upgrade sirf_hmc"
            elif saved["run"] != ensemble.header["signature"]:
                problem = "belongs to another run; move it away"
            else:
                regions = {name: _from_runs(runs, ensemble.support.size) for name, runs in saved["regions"].items()}
                added = cls(regions, tuple(Quantity(**values) for values in saved["quantities"]))
                if all(name in regions or name in ensemble.regions for q in added.quantities for name in q.regions):
                    return added
                problem = "names a region that the run does not have; mend it or move it away"
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            problem = "is damaged; move it away and add the regions again"
        raise InputError(f"the run's {ADDED_FILE} {problem}")

    @classmethod
    def readable(cls, ensemble: Ensemble) -> tuple[Added, str]:
        """What `read` gives; or nothing, with the reason. A damaged file must not cost a run its results."""
        try:
            return cls.read(ensemble), ""
        except InputError as error:
            trouble = f"Added regions are left out: {error}."
        log.warning("%s", trouble)
        return cls(), trouble

    def as_json(self, ensemble: Ensemble) -> dict[str, Any]:
        return {
            "format_version": VERSION,
            "run": ensemble.header["signature"],
            "quantities": [asdict(quantity) for quantity in self.quantities],
            "regions": {name: _to_runs(voxels) for name, voxels in self.regions.items()},
        }


def all_regions(ensemble: Ensemble) -> Regions:
    """The regions that the run began with, then those added to it."""
    return ensemble.regions | Added.read(ensemble).regions


def _to_runs(voxels: Array) -> str:
    """Flat indices as "first-last" stretches."""
    breaks = np.diff(voxels) > 1
    return " ".join(f"{a}-{b}" for a, b in zip(voxels[np.r_[True, breaks]], voxels[np.r_[breaks, True]], strict=True))


def _from_runs(text: str, size: int) -> Array:
    ends = [[int(end) for end in run.split("-")] for run in text.split()]
    if not all(0 <= first <= last < size for first, last in ends):
        raise ValueError("a voxel is off the image")
    return np.unique(np.concatenate([np.arange(first, last + 1) for first, last in ends]))
