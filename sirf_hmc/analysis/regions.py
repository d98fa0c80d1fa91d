"""Named regions from label images, masks, spheres and boxes.

Positions are patient coordinates in mm, as in DICOM: (left, posterior, superior). A scan with no
position of its own, such as an Interfile one, has its middle at (0, 0, 0).
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from sirf_hmc.arrays import shaped, to_numpy
from sirf_hmc.ensemble.ensemble import Regions
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import Array, Image, ImageGrid, Vector, vector
from sirf_hmc.io import labels_on, read_image

SLACK = 1e-3  # mm; a voxel centre on a shape's surface is inside, whatever the header's rounding


@dataclass(frozen=True)
class Sphere:
    """The voxels whose centres lie within `radius` of `centre`, (left, posterior, superior) in mm."""

    centre: Vector
    radius: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "centre", vector(_numbers(self.centre, 3, "a sphere's centre")))
        object.__setattr__(self, "radius", float(_numbers(self.radius, 1, "a sphere's radius", positive=True)[0]))

    def holds(self, left: Array, posterior: Array, superior: Array) -> Array:
        """Whether these offsets from the centre are inside."""
        return left**2 + posterior**2 + superior**2 <= (self.radius + SLACK) ** 2


@dataclass(frozen=True)
class Box:
    """The voxels whose centres lie in a box. `centre` and the full `size` are (left, posterior, superior) in mm."""

    centre: Vector
    size: Vector

    def __post_init__(self) -> None:
        object.__setattr__(self, "centre", vector(_numbers(self.centre, 3, "a box's centre")))
        object.__setattr__(self, "size", vector(_numbers(self.size, 3, "a box's size", positive=True)))

    def holds(self, left: Array, posterior: Array, superior: Array) -> Array:
        """Whether these offsets from the centre are inside."""
        a, b, c = (np.abs(d) <= n / 2 + SLACK for d, n in zip((left, posterior, superior), self.size, strict=True))
        return a & b & c


@dataclass(frozen=True, eq=False)
class Labels:
    """A label image with `names`: a mapping from labels, or one name for each label in rising order."""

    image: Any
    names: Mapping[int, str] | Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Margin:
    """One region or several, each grown by `mm`. Grown regions may overlap."""

    regions: Any
    mm: float


def as_regions(regions: Any, shape: tuple[int, ...], grid: ImageGrid | None, frame: str = "") -> Regions:
    """Each region's sorted flat indices.

    `regions` is a label image (0 is no region), `Labels`, a mapping from names to single regions
    (see `as_voxels`), or a `Margin` around any of these. `frame` is the scan's DICOM frame of reference.
    """
    if regions is None:
        return {}
    if isinstance(regions, Margin):
        inner = as_regions(regions.regions, shape, grid, frame)
        return {name: _with_margin(voxels, regions.mm, shape, grid) for name, voxels in inner.items()}
    if isinstance(regions, Sphere | Box):
        regions = {type(regions).__name__.lower(): regions}
    if isinstance(regions, Mapping):
        return _named((name, as_voxels(one, shape, grid, str(name), frame)) for name, one in regions.items())
    labelled = regions if isinstance(regions, Labels) else Labels(regions)
    labels = _labels(labelled.image, shape, grid, frame)
    # Names follow the labels of the image as given, so one that resampling loses does not shift the rest.
    names = _label_names(labelled.names, [int(v) for v in np.unique(np.rint(to_numpy(labelled.image) + 0)) if v])
    if not names:
        raise InputError("the region image is empty: every label is 0")
    return _named((names[label], np.flatnonzero(labels == label)) for label in np.unique(labels).tolist() if label)


def as_voxels(region: Any, shape: tuple[int, ...], grid: ImageGrid | None, name: str = "", frame: str = "") -> Array:
    """The sorted flat indices of one region: a mask, a `Sphere`, a `Box`, or a `Margin` around one."""
    if isinstance(region, Margin):
        return _with_margin(as_voxels(region.regions, shape, grid, name, frame), region.mm, shape, grid)
    title = f'region "{name}"' if name else "the region"
    if not isinstance(region, Sphere | Box):
        voxels = np.flatnonzero(_labels(region, shape, grid, frame))
        if not voxels.size:
            raise InputError(f"{title} has no voxels")
        return voxels
    grid = _in_mm(grid)
    # One layer of voxels beyond the image shows whether the shape runs off it.
    z, y, x = np.ogrid[tuple(slice(-1, n + 1) for n in shape)]
    rows = zip(grid.affine[:3], region.centre, strict=True)
    padded = region.holds(*(a * z + b * y + (d - centre) + c * x for (a, b, c, d), centre in rows))
    voxels = np.flatnonzero(padded[1:-1, 1:-1, 1:-1])
    if not voxels.size:
        middle = ", ".join(f"{v:.1f}" for v in grid.centre)
        raise InputError(f"{title} holds no voxel centre: the image is {grid}, centred at ({middle}) mm")
    if padded.sum() > voxels.size and min(shape) > 1:
        log.warning("%s runs off the image; only the part inside is used", title)
    return voxels


def grown(voxels: Array, distance: float, shape: tuple[int, ...], spacing: Sequence[float]) -> Array:
    """`voxels`, and every voxel whose centre is within `distance` of one of theirs."""
    index = np.array(np.unravel_index(voxels, shape))
    reach = np.minimum(np.ceil(distance / np.asarray(spacing)), shape).astype(int)
    low, high = np.maximum(index.min(axis=1) - reach, 0), np.minimum(index.max(axis=1) + reach + 1, shape)
    outside = np.ones(high - low, bool)
    outside[tuple(index - low[:, None])] = False
    near = ndimage.distance_transform_edt(outside, sampling=spacing) <= distance + SLACK
    return np.ravel_multi_index(tuple(np.array(np.nonzero(near)) + low[:, None]), shape)


def regions_from_specs(
    specs: Mapping[str, Any], shape: tuple[int, ...], grid: ImageGrid | None, frame: str = ""
) -> dict[str, Array]:
    """Named masks from the command line's options, as `cli.answers.region_specs` records them."""
    found: list[tuple[str, Array]] = []
    if specs.get("labels"):
        names = specs.get("names") or []
        pairs = [re.fullmatch(r"([0-9]+)=(.*)", name, re.DOTALL) for name in names]
        if names and all(pairs):
            names = {int(pair[1]): pair[2] for pair in pairs if pair}
            if len(names) < len(pairs):
                raise InputError("names= gives a label two names")
        found += as_regions(Labels(read_image(specs["labels"]), names), shape, grid, frame).items()
    elif specs.get("names"):
        raise InputError("names= names the labels of regions=; give that too")
    shapes: list[tuple[str, Any]] = [(name, Sphere(rest[:3], rest[3])) for name, *rest in specs.get("spheres") or []]
    shapes += [(name, Box(rest[:3], rest[3:])) for name, *rest in specs.get("boxes") or []]
    found += [(name, as_voxels(one, shape, grid, name)) for name, one in shapes]
    margin = specs.get("margin") or 0
    if margin and not found:
        raise InputError("margin= grows the regions of regions=, sphere= and box=; give one of those too")
    return {name: as_mask(_with_margin(voxels, margin, shape, grid), shape) for name, voxels in _named(found).items()}


def as_mask(voxels: Array, shape: tuple[int, ...]) -> Array:
    mask = np.zeros(shape, bool)
    mask.flat[voxels] = True
    return mask


def _with_margin(voxels: Array, mm: float, shape: tuple[int, ...], grid: ImageGrid | None) -> Array:
    if not _numbers(mm, 1, "the margin")[0] >= 0:
        raise InputError(f"the margin must be 0 mm or more, not {mm}")
    if mm == 0:
        return voxels
    spacing = _in_mm(grid).spacing
    if mm + SLACK < min(spacing):
        raise InputError(f"a margin of {mm:g} mm adds no voxel: their centres are {min(spacing):g} mm apart")
    return grown(voxels, mm, shape, spacing)


def _in_mm(grid: ImageGrid | None) -> ImageGrid:
    if grid is None:
        raise InputError("spheres, boxes and margins are in mm, and this operator has no grid; give masks or a grid=")
    return grid


def _numbers(values: Any, count: int, name: str, positive: bool = False) -> Array:
    try:
        numbers = np.array(values, float).ravel()
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.size != count or not (np.abs(numbers) < 1e9).all() or (positive and numbers.min() <= 0):
        kind = f"{'one' if count == 1 else 'three'} {'positive ' * positive}number{'s' * (count > 1)}"
        raise InputError(f"{name} must be {kind} in mm, not {values!r}")
    return numbers


def _named(pairs: Iterable[tuple[Any, Array]]) -> Regions:
    regions: Regions = {}
    for key, voxels in pairs:
        name = str(key)
        if not name.strip() or re.search("[\x00-\x1f\x7f\ud800-\udfff]", name):
            raise InputError(f"a region's name must be one line of text, not {name!r}")
        if name in regions:
            raise InputError(f'two regions are named "{name}"')
        regions[name] = voxels
    return regions


def _label_names(names: Mapping[int, str] | Sequence[str], labels: list[int]) -> dict[int, str]:
    listed = ", ".join(map(str, labels[:20])) + (", ..." if len(labels) > 20 else "")
    if not isinstance(names, Mapping):
        names = [names] if isinstance(names, str) else names
        if len(names) not in (0, len(labels)):
            raise InputError(f"there are {len(names)} names for the {len(labels)} labels {listed}")
        names = dict(zip(labels, names, strict=False))
    for label in names:
        if label not in labels:
            raise InputError(f"label {label!r} has a name, but the region image holds only {listed}")
    return {label: names.get(label, str(label)) for label in labels}


def _labels(values: Any, shape: tuple[int, ...], grid: ImageGrid | None, frame: str) -> Array:
    if isinstance(values, Image) and grid is not None:
        return labels_on(values, grid, frame)
    array = shaped(values, shape, "the regions")
    if array.dtype.kind == "f" and np.abs(array - np.rint(array)).max() > 1e-3 or array.min() < -1e-3:
        raise InputError("region labels and masks must be whole numbers from 0 up; was the image interpolated?")
    return np.rint(array + 0).astype(int)
