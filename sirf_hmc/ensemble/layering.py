"""A run's outlines and layers, to and from the header's record and the arrays under inputs/layers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sirf_hmc.ensemble.header import Header, HotSpotRecord, LayersRecord, OutlineRecord
from sirf_hmc.ensemble.store import Store
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.model.layer_prior import LayeredPrior
from sirf_hmc.model.layers import Cells
from sirf_hmc.model.outlines import FINE, Anatomy, Outline, Patch, grid_for
from sirf_hmc.pilot.outline_fit import SEARCH, OutlineFit, Size


def stored_layers(fit: OutlineFit, as_drawn: Sequence[str]) -> tuple[LayersRecord, dict[str, Array]]:
    prior, outlines = fit.prior, []
    arrays = {"layer": prior.cells.layer, "voxel": prior.cells.voxel, "tissue": prior.cells.tissue}
    arrays |= {"start": prior.start, "smoothness": prior.smoothness, "spots": prior.spots}
    shifts = dict(zip(prior.anatomy.names, prior.cells.centres.tolist(), strict=True)) if prior.cells.reach else {}
    for number, outline in enumerate(prior.anatomy.outlines):
        size, corner = fit.sizes.get(outline.name, Size()), outline.patch.corner.tolist()
        outlines.append(
            OutlineRecord(
                name=outline.name,
                corner=corner,
                shift=shifts.get(outline.name, []),
                growth=size.growth,
                growth_sd=size.growth_sd,
                growth_by_width=size.growth_by_width,
            )
        )
        arrays[f"outlines/{number}"] = outline.patch.values
    for number, name in enumerate(prior.starts):
        arrays |= {f"responses/{number}": prior.responses[name]} if name in prior.responses else {}
    arrays |= {"ridges": np.array(prior.ridges, np.float32)} if len(prior.ridges) else {}
    record = LayersRecord(
        outlines=outlines,
        hot_spots=[HotSpotRecord(**spot._asdict()) for spot in fit.hot_spots],  # type: ignore[typeddict-item]
        centres=prior.cells.centres.tolist(),
        moving=prior.moving.tolist(),
        members=prior.anatomy.members.tolist(),
        as_drawn=list(as_drawn),
        reach=float(prior.cells.reach),
        starts={name: values.tolist() for name, values in prior.starts.items()},
    )
    return record, {f"layers/{name}": values for name, values in arrays.items()}


def restored_anatomy(store: Store, record: LayersRecord, shape: tuple[int, ...], grid: ImageGrid | None) -> Anatomy:
    grid, arrays, outlines = grid_for(shape, grid), store.constants("layers/outlines"), []
    for number, own in enumerate(record["outlines"]):
        patch = Patch(arrays.get(str(number), np.empty(0)), np.array(own["corner"]))
        whole = patch.values.ndim == len(patch.corner) == 3 and not any(n % FINE for n in patch.values.shape)
        inside = whole and patch.corner.min() >= 0 and (patch.end <= grid.shape).all()
        if not (inside and patch.values.dtype == np.uint8 and patch.values.any()):
            raise InputError("the run's outlines are damaged")
        outlines.append(Outline(own["name"], patch))
    return Anatomy(outlines, grid)


def restored_layers(store: Store, header: Header, shape: tuple[int, ...], grid: ImageGrid | None) -> LayeredPrior:
    """The file may be a stranger's, and the kernels check no bounds."""
    record = header["layers"]
    assert record is not None
    anatomy, arrays = restored_anatomy(store, record, shape, grid), store.constants("layers")
    count = len(anatomy.shapes)
    try:
        layer, voxel, spots = (arrays[name].astype(np.int64, casting="safe") for name in ("layer", "voxel", "spots"))
        start, smoothness, tissue = (arrays[name].astype(float) for name in ("start", "smoothness", "tissue"))
        centres = np.array(record["centres"], float).reshape(count, 3)
        starts = {name: np.array(values, float) for name, values in record["starts"].items()}
        moving = np.array(record["moving"], int)
        responses = {
            name: arrays[f"responses/{number}"].reshape(values.size, layer.size)
            for number, (name, values) in enumerate(starts.items())
            if f"responses/{number}" in arrays
        }
        ridges = arrays.get("ridges", np.empty(0)).reshape(-1, layer.size)
        sound = (
            layer.shape == voxel.shape == spots.shape == start.shape == smoothness.shape == (layer.size,)
            and tissue.shape == (header["voxels"],)
            and set(range(count)) <= set(layer.tolist()) <= set(range(count + 1))
            and 0 <= voxel.min() <= voxel.max() < header["voxels"]
            and (np.diff(layer * header["voxels"] + voxel) > 0).all()
            and ((start > 0) & (start < np.inf) & (smoothness > 0) & (smoothness <= 1)).all()
            and np.isfinite(ridges).all()
            and (np.abs(centres) < 1e3).all()
            and record["moving"] == sorted(set(record["moving"]) & set(range(count)))
            and np.shape(record["members"])[1:] in ((), (count,))
            and 0 <= record["reach"] <= SEARCH
        )
    except (KeyError, TypeError, ValueError):
        sound = False
    if not sound:
        raise InputError("the run's layers are damaged")
    cells = Cells(layer, voxel, tissue, centres, record["reach"])
    return LayeredPrior(anatomy, cells, start, smoothness, spots, moving, starts, responses, list(ridges))
