"""The run's header: one typed record of all that is not an array, and its migration from earlier formats."""

from __future__ import annotations

import json
from typing import Any, TypedDict, cast, get_args, get_origin, get_type_hints, is_typeddict

from sirf_hmc.errors import InputError
from sirf_hmc.operators.storage import OBJECTIVE

FORMAT_VERSION = 3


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
    windows: list[WindowRecord]


class BlockRecord(TypedDict):
    name: str
    titles: list[str]  # one for each value
    unit: str


class OutlineRecord(TypedDict):
    name: str
    corner: list[int]  # the voxel at which its stored box begins
    shift: list[float]  # mm along the patient's axes, from a first fit; empty if it has none
    growth: float  # mm by which a first fit would move its surface outward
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
    doubts: list[list[float]] | None  # for each outline, `Unsettled.by_size`
    spreads: dict[str, Any]  # `Unsettled.spreads`
    smoothness_doubt: bool  # whether the stored doubts end with one for the prior's strength
    between_widths: bool  # whether rows are centred halfway between the stated PSF and the sampled one
    profile_doubts: list[float]  # `Unsettled.by_profile`, or empty
    reach: float  # mm
    starts: dict[str, Any]  # of each block


class ActivityRecord(TypedDict):
    unit: str  # the image's; empty for counts a view
    sensitivity: list[float]  # counts a second for each MBq, for each photopeak
    calibration_error: float  # the sd of its log
    attenuation_error: float  # the same, for the map's scale
    nuclide: str
    decay: str  # "modelled", "corrected" by the scanner, or empty
    hours: float | None  # from the injection to the start of the scan
    injected: float | None  # MBq, decayed to the start of the scan
    suv: float | None  # of 1 Bq/mL
    gains: list[float]  # the factor that was put on each view of a caller's own operator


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
    scatter_errors: int  # the rows of inputs/by_scatter
    quantities: list[dict[str, Any]]  # those asked for before the run
    notes: list[str]
    reading: list[str]  # those of the notes that only say how the files were read
    voxels: int
    total_counts: float  # in the measured bins
    counts_per_voxel: float  # that the prior adds
    unreachable_counts: float
    unreachable_bins: int
    signature: list[float]  # changes with the model, the data or the prior


def parsed(text: bytes, format_version: int) -> Header:
    """Today's header, from the JSON of any released format."""
    try:
        values = json.loads(text)
        values = _from_version_1(values) if format_version == 1 else values
        values = _from_version_2(values) if format_version < 3 else values
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError("its header cannot be read") from None
    if isinstance(values, dict) and isinstance(values.get("layers"), dict):
        values["layers"] = {"smoothness_doubt": False, "profile_doubts": [], "between_widths": False} | values["layers"]
    for name, kind in get_type_hints(Header).items():
        if not isinstance(values, dict) or name not in values or not _is(values[name], kind):
            raise InputError(f"its header has no valid {name}")
    return cast(Header, values)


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
    return old | {"scatter_errors": 0, "data_sets": [record | {"windows": []} for record in old["data_sets"]]}


def _is(value: object, kind: Any) -> bool:
    origin, parts = get_origin(kind), get_args(kind)
    if is_typeddict(kind):
        fields = get_type_hints(kind).items()
        return isinstance(value, dict) and all(name in value and _is(value[name], part) for name, part in fields)
    if origin is list:
        return isinstance(value, list) and all(_is(item, parts[0]) for item in value)
    if origin is dict:
        return isinstance(value, dict)
    if parts:
        return any(_is(value, part) for part in parts)
    return isinstance(value, int | float if kind is float else kind)
