"""An image as layers: one for each outline, and one for the rest of the body. The activity may jump between them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sirf_hmc.geometry import Array
from sirf_hmc.model import layer_kernels as kernels
from sirf_hmc.model.outlines import FINE, Anatomy


class Cells(NamedTuple):
    """Where each layer has a concentration, sorted by layer and then by voxel. The rest of the body comes last.

    Attributes:
        layer: Each cell's.
        voxel: Its place in the support.
        tissue: For each voxel of the support, how much of the room that outlines leave is the body's and not air.
        centres: Each outline layer's likeliest shift, in mm along the patient's axes.
        reach: How far its surface can move from there, in mm.
    """

    layer: Array
    voxel: Array
    tissue: Array
    centres: Array
    reach: float

    @classmethod
    def around(cls, anatomy: Anatomy, support: Array, tissue: Array, centres: Array, reach: float) -> Cells:
        places = np.array(np.nonzero(support.reshape(anatomy.grid.shape)))
        found, shallow = [], np.ones(places.shape[1], bool)
        for layer, shift in enumerate(centres @ to_voxels(anatomy)):
            patch = anatomy.shapes[layer].depth
            near = np.flatnonzero(
                ((patch.corner + shift - 1 <= places.T) & (patch.end + shift >= places.T)).all(axis=1)
            )
            depths = anatomy.depths(layer, places[:, near], shift)
            found.append(near[depths > -anatomy.ramp - reach])
            shallow[near[depths > anatomy.ramp + reach]] = False
        found.append(np.flatnonzero(shallow))
        return cls(
            np.repeat(np.arange(len(found)), list(map(len, found))), np.concatenate(found), tissue, centres, reach
        )

    def find(self, layer: Array, voxel: Array) -> Array:
        """The cell of each layer and voxel; -1 where there is none."""
        size = int(max(self.voxel.max(), voxel.max(initial=0))) + 1
        keys, wanted = self.layer.astype(np.int64) * size + self.voxel, layer.astype(np.int64) * size + voxel
        at = np.minimum(np.searchsorted(keys, wanted), keys.size - 1)
        return np.where((keys[at] == wanted) & (layer >= 0) & (voxel >= 0), at, -1)


def to_voxels(anatomy: Anatomy) -> Array:
    """A row of mm along the patient's axes, times this, is in voxels along the grid's."""
    return np.linalg.inv(anatomy.grid.affine[:3, :3]).T


class Placement(NamedTuple):
    """The cells' shares of their voxels at one shift and size of each outline, and what their derivatives need."""

    share: Array
    whole: Array
    state: Array
    gradients: Array
    active: Array  # the layers that have gradients
    free: Array  # whether each offset is inside its table


class Layers:
    """Turns cells into an image, as x = Σ share · concentration, and knows each cell's neighbours."""

    def __init__(self, anatomy: Anatomy, cells: Cells, support: Array) -> None:
        self.anatomy, self.cells, self.count = anatomy, cells, len(anatomy.shapes)
        inside = support.reshape(anatomy.grid.shape)
        self.voxels = int(inside.sum())
        self.places = np.array(np.nonzero(inside))[:, cells.voxel]
        self.to_table = -FINE * to_voxels(anatomy)
        self.middles = np.rint(cells.centres @ self.to_table).astype(int)
        self.limit = np.ceil(FINE * cells.reach / np.array(anatomy.grid.spacing)).astype(int) + 2
        self.tables = self._tables()
        index = np.full(np.add(inside.shape, 1), -1)
        index[:-1, :-1, :-1][inside] = np.arange(self.voxels)
        after = [cells.find(cells.layer, index[tuple(self.places + step[:, None])]) for step in np.eye(3, dtype=int)]
        own = np.arange(cells.layer.size)
        self.paired = np.stack(after, axis=1) >= 0
        # A cell stands in for a missing neighbour, and so adds nothing.
        self.neighbours = np.where(self.paired, np.stack(after, axis=1), own[:, None]).astype(np.uint32)
        self.links = self.graph(self.paired)

    def graph(self, joined: Array) -> scipy.sparse.csr_array:
        """The symmetric links between cells and those of their `neighbours` that are `joined` to them."""
        pairs = np.nonzero(joined)[0].astype(np.int32), self.neighbours[joined].astype(np.int32)
        links = scipy.sparse.csr_array((np.ones(len(pairs[0]), np.float32), pairs), (len(joined),) * 2)
        return (links + links.T).tocsr()

    def _tables(self) -> kernels.Tables:
        cells, ramp = self.cells, self.anatomy.ramp
        ends = np.searchsorted(cells.layer, np.arange(self.count + 2))
        bases, strides, depths, used = [np.empty(0, int)], [], [np.empty(0, np.float32)], 0
        for layer, shape in enumerate(self.anatomy.shapes):
            places = self.places[:, ends[layer] : ends[layer + 1]]
            at = FINE * (places - shape.depth.corner[:, None]) + FINE // 2 + self.middles[layer][:, None]
            low, high = at.min(axis=1) - self.limit, at.max(axis=1) + self.limit + 2
            sides = zip(low, high, shape.depth.values.shape, strict=True)
            table = shape.depth.values[np.ix_(*(np.clip(np.arange(a, b), 0, n - 1) for a, b, n in sides))] / ramp
            base = np.ravel_multi_index(tuple(at - low[:, None]), table.shape)
            bases.append(np.where(table.ravel()[base] > 1 + cells.reach / ramp, -1, used + base))
            strides.append((math.prod(table.shape[1:]), table.shape[2]))
            depths.append(table.ravel())
            used += table.size
        hosts = np.array([shape.host for shape in self.anatomy.shapes], int)[cells.layer[: ends[-2]]]
        return kernels.Tables(
            ends.astype(np.uint32),
            cells.voxel.astype(np.uint32),
            cells.find(hosts, cells.voxel[: ends[-2]]),
            np.concatenate(bases),
            np.array(strides, int).reshape(-1, 2),
            np.concatenate(depths),
            cells.tissue.astype(np.float32),
        )

    def placed(
        self, shifts: Array, growth: float = 0.0, held: Placement | None = None, moving: Array | None = None
    ) -> Placement:
        """Each outline layer's shift, and how far all surfaces move outward, are in mm.

        With `held`, only the `moving` layers differ from it.
        """
        active = np.full(self.count, held is None)
        active[[] if moving is None else moving] = True
        whole = np.ones(self.tables.ends[-2], np.float32) if held is None else held.whole.copy()
        # The kernel checks no bounds, and a trajectory that blows up can bring any number.
        with np.errstate(all="ignore"):
            offsets = np.nan_to_num(shifts @ self.to_table - self.middles)
        both = np.column_stack(
            [np.clip(offsets, -self.limit, self.limit), np.full(self.count, growth / self.anatomy.ramp)]
        )
        share, state, gradients = kernels.shares(self.tables, both, active, whole)
        return Placement(share, whole, state, gradients, active, np.abs(offsets) < self.limit)

    def image(self, placement: Placement, cells: Array, gains: Array) -> Array:
        return kernels.compose(self.tables, placement.share, cells, gains, self.voxels)

    def pull_back(
        self, placement: Placement, cells: Array, gains: Array, by_image: Array, by_logs: Array
    ) -> tuple[Array, Array, Array]:
        """Add to `by_logs`, and return the derivatives by each outline layer's shift, growth and log gain."""
        by_layer = kernels.pull_back(
            self.tables,
            placement.share,
            placement.state,
            placement.gradients,
            placement.active,
            cells,
            gains,
            by_image,
            by_logs,
        )
        return (by_layer[:, :3] * placement.free) @ self.to_table.T, by_layer[:, 3] / self.anatomy.ramp, by_layer[:, 4]

    def depths(self) -> Array:
        """How far each cell lies inside its outline at the likeliest shift, in mm; 0 in the rest of the body."""
        depths = np.zeros(self.cells.layer.size)
        for layer, shift in enumerate(self.cells.centres @ to_voxels(self.anatomy)):
            own = self.cells.layer == layer
            depths[own] = self.anatomy.depths(layer, self.places[:, own], shift)
        return depths

    def sums(self, values: Array) -> Array:
        """Of each layer's cells."""
        return np.bincount(self.cells.layer, values, self.count + 1)

    def pooled(self, values: Array, passes: int = 1) -> Array:
        """Each cell averaged with its neighbours in its own layer."""
        weights = 1 + np.diff(self.links.indptr)
        for _ in range(passes):
            values = (values + self.links @ values) / weights
        return values

    def blurred(self, values: Array, sigma: float) -> Array:
        """The same, out to a σ in mm. A pass adds 2/7 of a voxel² along each axis."""
        return self.pooled(values, round(3.5 * sigma**2 / math.prod(self.anatomy.grid.spacing) ** (2 / 3)))
