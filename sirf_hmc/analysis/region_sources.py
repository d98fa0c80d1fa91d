"""Whatever is given as regions, flattened into a list of named single regions. Files are read here."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sirf_hmc.analysis.shapes import Box, Sphere
from sirf_hmc.arrays import shaped
from sirf_hmc.errors import InputError, shape_text
from sirf_hmc.geometry import Array, Image, ImageGrid
from sirf_hmc.io.files import PathLike
from sirf_hmc.io.regions.labels import structures_of
from sirf_hmc.io.regions.naming import Names, across_files, chosen, parsed, renamed
from sirf_hmc.io.regions.reading import read_regions
from sirf_hmc.io.regions.structure import Nothing, Structure


@dataclass(frozen=True, eq=False)
class Labels:
    """A label image or a region file, with `names`: a mapping from labels, or one name for each in order."""

    image: ArrayLike | Image | PathLike
    names: Names = ()


@dataclass(frozen=True, eq=False)
class Margin:
    """One region or several, each grown by `mm`. Grown regions may overlap."""

    regions: RegionsLike
    mm: float


OneRegion: TypeAlias = ArrayLike | Image | PathLike | Structure | Sphere | Box | Margin
RegionsLike: TypeAlias = OneRegion | Labels | Mapping[str, OneRegion] | Sequence["RegionsLike"] | None


class Leaf(NamedTuple):
    """One thing that was given, with the margins around it, innermost first, and its key in a mapping."""

    given: Any
    margins: tuple[float, ...] = ()
    key: str | None = None

    @property
    def path(self) -> Path | None:
        inner = self.given.image if isinstance(self.given, Labels) else self.given
        return Path(inner) if isinstance(inner, str | os.PathLike) else None


class Entry(NamedTuple):
    """A single region.

    Attributes:
        name: Its final name.
        region: Its shape.
        margins: By how many mm it grows, innermost first.
        source: Which of the things that were given it came from.
        required: Whether it must have voxels, since the user named or picked it.
        loose: Whether it was given as a `Structure`, and not in a file or an image.
    """

    name: str
    region: Structure | Sphere | Box
    margins: tuple[float, ...]
    source: int
    required: bool
    loose: bool = False


@dataclass(frozen=True, eq=False)
class OnGrid:
    """A mask that was given on the model's own grid."""

    flat: Array

    def voxels(self, grid: ImageGrid) -> Array:
        return self.flat

    def fractions(self, grid: ImageGrid) -> tuple[Array, Array]:
        return self.flat, np.ones(self.flat.size)

    def bounds(self, grid: ImageGrid) -> Array:
        return np.zeros((2, 3))

    def cautions(self, grid: ImageGrid) -> tuple[str, ...]:
        return ()


def leaves(regions: RegionsLike, size: int = 0, margins: tuple[float, ...] = ()) -> Iterator[Leaf]:
    """Take lists, mappings and margins apart. `size` is the number of the model's voxels."""
    if isinstance(regions, Margin):
        yield from leaves(regions.regions, size, (regions.mm, *margins))
    elif isinstance(regions, Mapping):
        one: RegionsLike
        for key, one in regions.items():
            own = margins
            while isinstance(one, Margin):
                own = (one.mm, *own)
                one = one.regions
            yield Leaf(one, own, str(key))
    elif isinstance(regions, list | tuple) and not _is_array(regions, size):
        for one in regions:
            yield from leaves(one, size, margins)
    elif regions is not None:
        yield Leaf(regions, margins)


def _is_array(values: Sequence[object], size: int) -> bool:
    """Whether a list spells out one array, as nested numbers or as slices."""
    return _count(values) == size and not (len(values) == 1 and isinstance(values[0], np.ndarray))


def _count(values: object) -> float:
    if isinstance(values, list | tuple):
        return sum(map(_count, values)) or np.nan
    return np.size(values) if isinstance(values, np.ndarray | np.generic | int | float) else np.nan


def entries(
    regions: RegionsLike, shape: tuple[int, ...], grid: ImageGrid | None, structures: Sequence[str], names: Names
) -> list[Entry]:
    """The regions in order. `structures` and `names` act on those that the user did not name: labels and files."""
    given = list(leaves(regions, int(np.prod(shape))))
    drawn = {n: _structures(leaf, shape, grid) for n, leaf in enumerate(given) if not _is_single(leaf)}
    files = {n: path for n in drawn if (path := given[n].path)}
    if len(files) > 1:
        drawn.update(zip(files, across_files([(path, drawn[n]) for n, path in files.items()]), strict=True))
    flat = [(n, structure) for n, own in drawn.items() for structure in own]
    if not flat and (len(names) or len(structures)):
        option = "names= names the labels" if len(names) else "structures= picks among the structures"
        raise InputError(f"{option} of regions=; give that too")
    listed = [structure for _, structure in flat]
    found = []
    for place, name in chosen(listed, structures, parsed(names, listed)).items():
        n, structure = flat[place]
        loose = isinstance(given[n].given, Structure)
        found.append(Entry(name, structure, given[n].margins, n, len(structures) > 0, loose))
    found += [single(leaf, shape, grid)._replace(source=n) for n, leaf in enumerate(given) if n not in drawn]
    return sorted(found, key=lambda entry: entry.source)


def _is_single(leaf: Leaf) -> bool:
    return leaf.key is not None or isinstance(leaf.given, Sphere | Box)


def single(leaf: Leaf, shape: tuple[int, ...], grid: ImageGrid | None) -> Entry:
    """What stands for one region. In an array or an image, that is all that is not 0."""
    region = leaf.given
    if isinstance(region, Image) and grid is not None and len(structures_of(region)) > 1:
        region = replace(region, data=region.data > 0.5)
    if leaf.path or isinstance(region, Structure) or (isinstance(region, Image) and grid is not None):
        found = _structures(Leaf(region), shape, grid, may_be_empty=True) or [Structure("", Nothing())]
        if len(found) > 1:
            raise InputError(f"one region is needed, but its file holds {len(found)}; pick one from read_regions")
        region = found[0]
    elif not isinstance(region, Sphere | Box):
        region = Structure("", OnGrid(np.flatnonzero(_labels(region, shape))))
    return Entry(type(region).__name__.lower() if leaf.key is None else leaf.key, region, leaf.margins, 0, True)


def _structures(
    leaf: Leaf, shape: tuple[int, ...], grid: ImageGrid | None, may_be_empty: bool = False
) -> list[Structure]:
    labelled = leaf.given if isinstance(leaf.given, Labels) else Labels(leaf.given)
    if isinstance(leaf.given, Structure) or leaf.path:
        found = read_regions(leaf.path) if leaf.path else [leaf.given]
        if grid is None:
            found = [_as_stored(structure, shape) for structure in found]
    elif isinstance(labelled.image, Image) and grid is not None:
        found = structures_of(labelled.image)
    else:
        labels = _labels(labelled.image, shape)
        solids = {n: OnGrid(np.flatnonzero(labels == n)) for n in np.unique(labels).tolist() if n}
        found = [Structure(str(n), solid, label=n, named=False) for n, solid in solids.items()]
    if not found and not may_be_empty:
        raise InputError("the region image is empty: every label is 0")
    new = renamed(found, labelled.names)
    return [s if s.name == name else replace(s, name=name, named=True) for s, name in zip(found, new, strict=True)]


def _as_stored(structure: Structure, shape: tuple[int, ...]) -> Structure:
    """With no grid to place it on, a label image of the model's shape serves voxel for voxel."""
    source = getattr(structure.solid, "source", None)
    if isinstance(structure.solid, Nothing):
        return structure
    if source is None or np.prod(source.shape) != np.prod(shape):
        raise InputError(
            f"this operator has no grid to place the regions on; give masks of {shape_text(shape)} or a grid="
        )
    return replace(structure, solid=OnGrid(np.flatnonzero(_labels(structure.mask_on(source), shape))))


def _labels(values: object, shape: tuple[int, ...]) -> Array:
    array = shaped(values, shape, "the regions")
    if array.dtype.kind == "f" and np.abs(array - np.rint(array)).max() > 1e-3 or array.min() < -1e-3:
        raise InputError("region labels and masks must be whole numbers from 0 up; was the image interpolated?")
    return np.rint(array + 0).astype(int)
