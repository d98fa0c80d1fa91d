"""Checks on an ensemble file that may be a stranger's, made before anything in it is trusted."""

from __future__ import annotations

import h5py
import numpy as np

from sirf_hmc.ensemble.header import Header
from sirf_hmc.errors import InputError
from sirf_hmc.sampling.boundaries import BOUNDARIES

STATS = ("energy", "virial", "acceptance", "diverging", "gradients", "step_size")
DEEPEST = 8


def check_self_contained(group: h5py.Group, depth: int = 0) -> None:
    """HDF5 can point into other files, which would then be read into a report, or written over."""
    for name in group:
        if depth > DEEPEST or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise InputError("it holds a link")
        item = group[name]
        if isinstance(item, h5py.Group):
            check_self_contained(item, depth + 1)
        elif not isinstance(item, h5py.Dataset) or item.is_virtual or item.external:
            raise InputError("it points to data in another file")


def layout(header: Header, draws: int, dtype: np.dtype) -> dict[str, tuple[tuple[int, ...], np.dtype | str]]:
    """The shape and type of each array that chains write to."""
    chains, replicas = header["settings"]["chains"], header["settings"]["replicas"]
    parameters = sum(len(block["titles"]) for block in header["blocks"])
    outlines = len(header["layers"]["outlines"]) if header["layers"] else 0
    return {
        "draws": ((chains, draws, header["voxels"]), dtype.newbyteorder("<")),
        **({"parameters": ((chains, draws, parameters), "<f8")} if parameters else {}),
        **({"outlines": ((chains, draws, outlines, 2), "<f8")} if outlines else {}),
        **{f"stats/{name}": ((chains, draws), "<f8") for name in STATS},
        "chains/completed": ((chains,), "<i8"),
        "chains/gradients": ((chains, 2), "<i8"),
        "chains/seconds": ((chains,), "<f8"),
        "chains/temperatures": ((chains, replicas), "<f8"),
        **({"chains/swap_rates": ((chains, replicas - 1), "<f8")} if replicas > 1 else {}),
        **{f"chains/{name}": ((chains,), "<i8") for name in ("round_trips", "replicas_needed", "subsets")},
    }


def check_arrays(h5: h5py.File, header: Header) -> None:
    def array(name: str, kinds: str, shape: tuple[int, ...] | None = None) -> h5py.Dataset:
        item = h5.get(name)
        if not isinstance(item, h5py.Dataset) or item.dtype.kind not in kinds or shape not in (None, item.shape):
            raise InputError(f"its {name} is missing, or of the wrong shape or type")
        return item

    settings, draws, support = header["settings"], array("draws", "f"), array("inputs/support", "b")[()]
    counted = all(isinstance(settings.get(name), int) and settings[name] > 0 for name in ("chains", "replicas"))
    if not (counted and str(settings.get("boundary")) in BOUNDARIES and isinstance(settings.get("prior"), str)):
        raise InputError("its settings are not valid")
    if not isinstance(settings.get("target_ess", ""), int | float | None) or not header["total_counts"] > 0:
        raise InputError("its goal or its total count is not valid")
    if draws.ndim != 3 or not 0 < support.sum() == header["voxels"]:
        raise InputError("its draws do not match its support")
    if header["grid"] and list(support.shape) != header["grid"].get("shape"):
        raise InputError("its grid does not match its support")
    for name, (shape, dtype) in layout(header, draws.shape[1], draws.dtype).items():
        if name != "chains/subsets" or name in h5:  # format 1 has none
            array(name, np.dtype(dtype).kind, shape)
    completed = h5["chains/completed"][()]
    if completed.min() < 0 or completed.max() > draws.shape[1]:
        raise InputError("it counts more draws than it holds")
    for name in ("start", "sensitivity"):
        values = array(f"inputs/{name}", "f", (header["voxels"],))[()]
        if not (np.isfinite(values) & (values >= 0)).all():
            raise InputError(f"its inputs/{name} holds impossible values")
    if header["activity"] and header["activity"]["attenuation_error"]:
        array("inputs/by_mu", "f", (header["voxels"],))
    if header["scatter_errors"]:
        array("inputs/by_scatter", "f", (header["scatter_errors"], header["voxels"]))
    if header["activity"] and header["activity"]["unit"] and not header["grid"]:
        raise InputError("it has units but no grid")
    for number in range(len(header["regions"])):
        voxels = array(f"inputs/regions/{number}", "iu")[()]
        if voxels.ndim != 1 or not voxels.size or voxels.min() < 0 or voxels.max() >= support.size:
            raise InputError("a region lies off its image")
    if (layers := header["layers"]) is not None:
        places = [spot["position"] for spot in layers["hot_spots"]]
        named = all(outline["name"] in header["regions"] for outline in layers["outlines"])
        placed = all(len(place) == 3 and np.isfinite(place).all() for place in places)
        if not (named and placed and isinstance(settings.get("outline_error"), int | float)):
            raise InputError("its outlines are not valid")
        sizes = {block["name"]: len(block["titles"]) for block in header["blocks"]}
        fitting = all(np.shape(sds) == (sizes.get(name),) for name, sds in layers["spreads"].items())
        fitting &= len(layers["profile_doubts"]) in (0, len(layers["outlines"]))
        if not (fitting and all(len(pair) == 2 for pair in layers["doubts"] or ())):
            raise InputError("its doubts are not valid")
        if doubts := sum(sizes[name] for name in layers["spreads"]) + layers["smoothness_doubt"]:
            array("inputs/doubts", "f", (doubts, header["voxels"]))
            array("inputs/outline_doubts", "f", (doubts, len(layers["outlines"])))
    for number in range(len(header["data_sets"])):
        counts = array(f"inputs/{group_of(number)}counts", "fiu")
        array(f"inputs/{group_of(number)}background", "fiu", counts.shape)


def group_of(data_set: int) -> str:
    """Where a data set's arrays lie under inputs/. The first is where format 1 has its only one."""
    return f"data_sets/{data_set}/" if data_set else ""
