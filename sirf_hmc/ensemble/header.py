"""The run's header: one typed record of all that is not an array, and its migration from earlier formats."""

from __future__ import annotations

import json
from typing import Any, NotRequired, TypedDict

import msgspec
import numpy as np

from sirf_hmc.errors import InputError
from sirf_hmc.operators.storage import OBJECTIVE
from sirf_hmc.settings import Settings

FORMAT_VERSION = 6
# Format 2 told a block's role by the end of its name.
_ROLES = {
    "resolution": "resolution",
    "scatter scale": "scatter",
    "peak sensitivity": "photopeak",
    "outline shift": "outline",
}


class WindowRecord(TypedDict):
    """The fields of `WindowFit`."""

    limits: list[float]
    counts: float
    predicted: float
    body_factor: float
    chi_square: float
    profile: list[float]
    fitted_profile: list[float]


class DataSetRecord(TypedDict):
    name: str  # empty for a lone one
    operator: dict[str, Any]  # as `store_operator` gives it
    effects: list[dict[str, Any]]
    likelihood: str
    epsilon: float  # counts
    has_precision: bool
    scatter: str  # what its estimate came from, if that is known
    windows: list[WindowRecord]


class BlockRecord(TypedDict):
    name: str
    titles: list[str]  # one for each value
    unit: str
    role: str
    prior: str  # in words


class CutRecord(TypedDict):
    """The fields of `CutParameter`."""

    name: str
    role: str
    sd: float
    unit: str


class AddedRecord(TypedDict):
    """The errors that format 2 added to rows."""

    stated: dict[str, float]  # the sds of the logs of the calibration and of the map's scale
    doubts: list[tuple[float, float]]  # what one sd of each outline's size adds to its total and its log volume
    spreads: dict[str, list[float]]  # for some blocks, the least sd of the log of each value
    smoothness_doubt: bool  # whether inputs/doubts ends with a row for the prior's strength
    profile_doubts: list[float]  # what one sd of a trend with depth adds to each outline's total


class OutlineRecord(TypedDict):
    name: str
    corner: list[int]  # the voxel at which its stored box begins
    shift: list[float]  # mm along the patient's axes, from the pilot; empty if it has none
    growth: float  # mm by which the pilot would move its surface outward
    growth_sd: float
    growth_by_width: float  # its derivative by the PSF's width over the stated one


class HotSpotRecord(TypedDict):
    position: list[float]  # (left, posterior, superior) in mm
    contrast: float  # its peak over its layer's median
    share: float  # of the image's counts
    within: str  # an outline's name, or empty
    touches: list[str]


class LayersRecord(TypedDict):
    outlines: list[OutlineRecord]
    hot_spots: list[HotSpotRecord]
    centres: list[list[float]]  # mm; the shift about which each outline's layer is laid out
    moving: list[int]  # the layers whose shifts are sampled
    members: list[list[float]]  # (outline, layer): the share of each layer that lies in each outline
    as_drawn: list[str]  # the outlines that were given as regions
    reach: float  # mm
    starts: dict[str, Any]  # of each block


class ActivityRecord(TypedDict):
    unit: str  # the image's; empty for counts a view
    sensitivity: list[float]  # counts a second for each MBq, for each photopeak
    calibration_error: float  # the sd of its log
    attenuation_error: float  # the same, for the map's scale
    nuclide: str
    decay: str  # "modelled"; "corrected" by the scanner; "by the scanner", to a time that is not known; or empty
    hours: float | None  # from the injection to the start of the scan
    injected: float | None  # MBq, decayed to the start of the scan
    suv: float | None  # of 1 Bq/mL
    gains: list[float]  # the factor that was put on each view of a caller's own operator


class SurfaceRecord(TypedDict):
    """How an outline was made, if not by the caller's hand."""

    origin: str  # "activity" or "carried"
    sd: float  # mm, beside the stated error


class ProblemRecord(TypedDict):
    """What a pilot needs beside the counts and their model, and the files alone could tell."""

    notes: list[str]
    cautions: list[str]
    support: str  # its rule, or "mask"
    peaks: list[str]  # the data sets of further photopeaks
    map_errors: tuple[float, float]  # the sd of the log of the map's scale: with no layers, and with them
    doubts: dict[str, float]  # the sds of the log of the calibration that no count bears on
    ideal: bool  # whether the caller vouched that there is no PSF
    outline_error: float  # mm, even if the run has no outline
    surfaces: dict[str, SurfaceRecord]
    shift: tuple[float, float, float]  # mm along the patient's axes by which the map was moved, with its outlines
    shift_errors: list[tuple[float, float, float]]  # one sd of each error that is left in the map's place


class PilotedRecord(TypedDict):
    """A data set as the pilot was given it."""

    effects: int  # how many of the stored ones it already had
    heads: list[int]
    scatter_error: tuple[float, float] | None  # of its amount and its shape
    notes: list[str]
    reading: list[str]


class OriginRecord(TypedDict):
    problem: ProblemRecord
    data_sets: list[PilotedRecord]


class Header(TypedDict):
    version: str  # of the package that began the run
    settings: dict[str, Any]
    grid: dict[str, Any] | None  # lengths in mm
    operator: dict[str, Any]  # the first data set's, or the mark of an objective function
    has_precision: bool  # whether any data set has one
    data_sets: list[DataSetRecord]
    blocks: list[BlockRecord]  # what is sampled beside the image, in the order of the stored parameters
    prior_is_stored: bool
    regions: list[str]
    layers: LayersRecord | None
    activity: ActivityRecord | None
    cut: list[CutRecord]  # in the order of their stored values
    added_errors: AddedRecord | None
    quantities: list[dict[str, Any]]  # those asked for before the run
    notes: list[str]
    reading: list[str]  # those of the notes that only say how the files were read
    omissions: list[str]  # what the model lacks, which every row says
    misfits: list[str] | None  # what the pilot found against the model; None if it could not look
    unmapped: list[int]  # the slices that the map misses
    plain_means: bool  # whether a region on an edge keeps its plain mean
    voxels: int
    total_counts: float  # in the measured bins
    counts_per_voxel: float  # that the prior adds
    unreachable_counts: float
    unreachable_bins: int
    signature: list[float]  # changes with the model, the data or the prior
    most_draws: NotRequired[int]  # for each chain, in a run that stops once its rows are known well enough
    origin: NotRequired[OriginRecord]  # from which it can be sampled again; formats 1 to 3 have none


def parsed(text: bytes, format_version: int) -> Header:
    """Today's header, from the JSON of any released format."""
    try:
        values = json.loads(text)
        values = _from_version_1(values) if format_version == 1 else values
        values = _from_version_2(values) if format_version < 3 else values
        values = _from_version_3(values) if format_version < 4 else values
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError("its header cannot be read") from None
    try:
        header = msgspec.convert(values, Header)
    except msgspec.ValidationError as error:
        raise InputError(f"its header is not valid: {error}") from None
    if not isinstance(header["settings"].get("prior"), str):
        raise InputError("its settings name no prior")
    header["settings"] = json.loads(json.dumps(Settings(**header["settings"]).as_dict()))
    return header


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    settings, prior = old["settings"], old["settings"]["prior"]
    operator = old["operator"] | {"portable": old["operator"]["kind"] in ("spect", "matrix")}
    lone = {"name": "", "operator": operator, "effects": [], "has_precision": old["has_precision"]}
    lone |= {key: settings[key] for key in ("likelihood", "epsilon")}
    return old | {
        "settings": settings | {"shared_warmup": 0.0, "subsets": 1, "stray": "none", "heads": "none"},
        "data_sets": [] if old["operator"]["kind"] == OBJECTIVE else [lone],
        "blocks": [],
        "layers": None,
        "activity": None,
        "prior_is_stored": not (prior.endswith("function") or "kappa" in prior),
        "quantities": [],
        "reading": [],
    }


def _from_version_2(old: dict[str, Any]) -> dict[str, Any]:
    layers, activity = old["layers"] or {}, old["activity"] or {}
    added: dict[str, Any] = {
        "stated": {name: activity.get(f"{name}_error", 0) for name in ("attenuation", "calibration")}
    }
    empty = {"doubts": [], "spreads": {}, "smoothness_doubt": False, "profile_doubts": []}
    added |= {name: layers.get(name) or value for name, value in empty.items()}
    roles = {
        block["name"]: role for block in old["blocks"] for end, role in _ROLES.items() if block["name"].endswith(end)
    }
    return old | {
        "cut": [],
        "added_errors": added if layers or any(added["stated"].values()) else None,
        "blocks": [block | {"role": roles.get(block["name"], ""), "prior": ""} for block in old["blocks"]],
        "data_sets": [record | {"scatter": "", "windows": []} for record in old["data_sets"]],
        "layers": layers | {"members": np.eye(len(layers["outlines"])).tolist()} if layers else None,
    }


def _from_version_3(old: dict[str, Any]) -> dict[str, Any]:
    if old["activity"] and old["activity"]["decay"] == "corrected":
        old["activity"]["decay"] = "by the scanner"
    return old | {
        "settings": {"outline_error": 0.0} | old["settings"],
        "layers": old["layers"] and old["layers"] | {"as_drawn": []},
        "omissions": [],
        "misfits": None,
        "unmapped": [],
        "plain_means": True,
    }
