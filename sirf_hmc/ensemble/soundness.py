"""Checks on an ensemble file that may be a stranger's, made before anything in it is trusted."""

from __future__ import annotations

import h5py
import numpy as np

from sirf_hmc.ensemble.header import Header
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array

STATS = ("energy", "virial", "acceptance", "diverging", "gradients", "step_size")
DEEPEST = 8
LARGE_IMAGE = 100_000  # voxels. From here on, draws are stored in half precision, which rounds by 0.05% at most.


def draw_units(start: Array, sensitivity: Array) -> Array:
    """What half-precision draws are divided by. A voxel may pass 65,000 times its pilot value, or 650 counts."""
    return np.maximum(start + 0.01 * start.mean(), 0.01 / sensitivity).astype(np.float32)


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


def _layers(header: Header) -> int:
    return max(map(len, header["layers"]["members"]), default=0) if header["layers"] else 0


def layout(header: Header, draws: int, dtype: np.dtype) -> dict[str, tuple[tuple[int, ...], np.dtype | str]]:
    """The shape and type of each array that chains write to."""
    chains, replicas = header["settings"]["chains"], header["settings"]["replicas"]
    parameters = sum(len(block["titles"]) for block in header["blocks"])
    outlines, cut = _layers(header), len(header["cut"])
    return {
        "draws": ((chains, draws, header["voxels"]), dtype.newbyteorder("<")),
        **({"parameters": ((chains, draws, parameters), "<f8")} if parameters else {}),
        **({"cut": ((chains, draws, cut), "<f8")} if cut else {}),
        **({"outlines": ((chains, draws, outlines, 2), "<f8")} if outlines else {}),
        **{f"stats/{name}": ((chains, draws), "<f8") for name in STATS},
        "chains/completed": ((chains,), "<i8"),
        "chains/gradients": ((chains, 2), "<i8"),
        "chains/seconds": ((chains,), "<f8"),
        "chains/gpu_seconds": ((chains,), "<f8"),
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

    draws, support = array("draws", "f"), array("inputs/support", "b")[()]
    halved = draws.dtype.itemsize == 2
    if not header["total_counts"] > 0:
        raise InputError("its total count is not valid")
    if "inputs/seen" in h5:
        array("inputs/seen", "b", support.shape)
    if draws.ndim != 3 or not 0 < support.sum() == header["voxels"]:
        raise InputError("its draws do not match its support")
    if header["grid"] and list(support.shape) != header["grid"].get("shape"):
        raise InputError("its grid does not match its support")
    for name, (shape, dtype) in layout(header, draws.shape[1], draws.dtype).items():
        if name not in ("chains/subsets", "chains/gpu_seconds") or name in h5:  # new in formats 2 and 6
            array(name, np.dtype(dtype).kind, shape)
    completed = h5["chains/completed"][()]
    if completed.min() < 0 or completed.max() > draws.shape[1]:
        raise InputError("it counts more draws than it holds")
    for name in ("start", "sensitivity", *["initial"] * ("inputs/initial" in h5), *["draw_units"] * halved):
        values = array(f"inputs/{name}", "f", (header["voxels"],))[()]
        if not (np.isfinite(values) & (values >= 0)).all():
            raise InputError(f"its inputs/{name} holds impossible values")
    if cut := len(header["cut"]):
        shared, local = (array(f"inputs/systematics/{name}", "f") for name in ("shared", "local"))
        owners = array("inputs/systematics/owners", "i", local.shape)[()]
        array("inputs/systematics/layers", "f", (cut, _layers(header), 2))
        fitting = shared.shape[1:] == local.shape[1:] == (header["voxels"],) and len(h5["inputs/systematics"]) == 4
        if not (fitting and len(shared) <= cut and ((owners >= 0) & (owners < cut)).all()):
            raise InputError("its cut parameters are not valid")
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
        named &= [len(row) for row in layers["members"]] == [_layers(header)] * len(layers["outlines"])
        if not (named and placed):
            raise InputError("its outlines are not valid")
    if (added := header["added_errors"]) is not None:
        outlines = _layers(header)
        sizes = {b["name"]: len(b["titles"]) for b in header["blocks"] if b["role"] in ("scatter", "resolution")}
        fitting = all(len(sds) == sizes.get(name) for name, sds in added["spreads"].items())
        fitting &= set(added["stated"]) == {"attenuation", "calibration"}
        if not (fitting and {len(added["profile_doubts"]), len(added["doubts"])} <= {0, outlines}):
            raise InputError("its added errors are not valid")
        if rows := sum(sizes[name] for name in added["spreads"]) + added["smoothness_doubt"]:
            array("inputs/doubts", "f", (rows, header["voxels"]))
            array("inputs/outline_doubts", "f", (rows, outlines))
        if added["stated"]["attenuation"]:
            array("inputs/by_mu", "f", (header["voxels"],))
    for number in range(len(header["data_sets"])):
        counts = array(f"inputs/{group_of(number)}counts", "fiu")
        array(f"inputs/{group_of(number)}background", "fiu", counts.shape)


def group_of(data_set: int) -> str:
    """Where a data set's arrays lie under inputs/. The first is where format 1 has its only one."""
    return f"data_sets/{data_set}/" if data_set else ""
