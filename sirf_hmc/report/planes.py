"""How an image is shown: turned to the radiological convention, cropped to what matters, in up to three planes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sirf_hmc.ensemble.ensemble import Ensemble, Regions
from sirf_hmc.geometry import Array, Image
from sirf_hmc.io.orientation import turned_to

COLOURS = ("#00d5ff", "#4dff88", "#ff7ad9", "#ffffff", "#9aa8ff", "#d4ff3a", "#00ffd0", "#ffb3a7")


class Plane(NamedTuple):
    """Slices across `axis`. `marks` are for the top, bottom, left and right edges."""

    name: str
    axis: int
    rows: int
    columns: int
    marks: tuple[str, str, str, str]


PATIENT_PLANES = (
    Plane("Transaxial", 0, 1, 2, ("A", "P", "R", "L")),
    Plane("Coronal", 1, 0, 2, ("H", "F", "R", "L")),
    Plane("Sagittal", 2, 0, 1, ("H", "F", "A", "P")),
)


class Display:
    """`index` holds, for each shown voxel, its flat index in the image. A 1D image has no `planes`.

    `affine` maps a shown index to patient mm or, without a grid, to the image's own (x, y, z) index.
    """

    def __init__(self, ensemble: Ensemble, regions: Regions) -> None:
        shape, grid = ensemble.image_shape, ensemble.grid
        index = np.arange(ensemble.support.size).reshape(-1, *(1, 1, *shape)[-2:])
        self.spacing, affine = (1.0, 1.0, 1.0), np.eye(4)[[2, 1, 0, 3]]
        if grid is not None:
            turned = turned_to(Image(index.reshape(grid.shape), grid), "HFS")
            index, self.spacing, affine = turned.data, turned.grid.spacing, turned.grid.affine
        wanted = ensemble.support.copy()
        for voxels in regions.values():
            wanted.flat[voxels] = True
        found = np.array(np.nonzero(wanted.ravel()[index]))
        low, high = np.maximum(found.min(axis=1) - 2, 0), found.max(axis=1) + 3
        self.index = index[low[0] : high[0], low[1] : high[1], low[2] : high[2]]
        self.affine = affine.copy()
        self.affine[:, 3] = affine @ [*low, 1]
        self.regions, self.support, self.in_mm = regions, self.show(ensemble.support), grid is not None
        # A guessed left and right would be worse than none.
        self.oriented = grid is not None and grid.oriented
        self.planes = [
            plane if self.oriented else plane._replace(name=f"Across {'zyx'[plane.axis]}", marks=("", "", "", ""))
            for plane in PATIENT_PLANES
            if min(self.index.shape[plane.rows], self.index.shape[plane.columns]) > 1
        ]
        mean = ensemble.mean()
        hottest = max(regions.values(), key=lambda voxels: mean.flat[voxels].mean(), default=None)
        self.focus = self.centre(np.flatnonzero(mean >= np.quantile(mean, 0.99)) if hottest is None else hottest)

    def show(self, image: Array) -> Array:
        return np.ravel(image)[self.index]

    def mask(self, voxels: Array) -> Array:
        return np.isin(self.index, voxels, kind="table")

    def centre(self, voxels: Array) -> list[int]:
        """The shown index of the voxel nearest to their middle."""
        found = np.argwhere(self.mask(voxels))
        return found[np.argmin(np.square(found - found.mean(axis=0)).sum(axis=1))].tolist()


class Layer(NamedTuple):
    name: str
    image: Array
    colours: str
    signed: bool = False
    scaled_on: Array | None = None  # the mask that sets the colour bar, if not the support

    def top(self, support: Array) -> float:
        """The top of the colour bar. A few stray voxels should not darken the rest."""
        values = np.abs(self.image[support if self.scaled_on is None else self.scaled_on])
        return float(np.quantile(values, 0.999) or values.max() or 1)


def posterior_layers(ensemble: Ensemble) -> list[Layer]:
    mean, sd = ensemble.mean(), ensemble.sd()
    relative = np.divide(100 * sd, mean, out=np.zeros_like(sd), where=mean > 0)
    return [Layer("Mean", mean, "inferno"), Layer("Sd", sd, "viridis"), Layer("Relative sd (%)", relative, "cividis")]
