"""How an image is shown: turned to the radiological convention, cropped to the body, in up to three planes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sirf_hmc.collimators import FWHM_PER_SIGMA
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.stored import Regions
from sirf_hmc.geometry import Array, Image
from sirf_hmc.io.orientation import turned_to
from sirf_hmc.report.body import active_in, barely_seen, body_of, greys, in_tissues
from sirf_hmc.report.inputs import attenuation_map, sensitivity

COLOURS = ("#00d5ff", "#4dff88", "#ff7ad9", "#ffffff", "#9aa8ff", "#d4ff3a", "#00ffd0", "#ffb3a7")
FWHM = 10.0  # the display smoothing, in mm
WIDEST = 4  # but no more than this many voxels: a mouse is not a patient
FUSION = 0.55  # the activity's share of a fused image
MARGIN = 2  # voxels kept around the body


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


def _smoothed(volume: Array, parts: list[Array], sigmas: list[float]) -> Array:
    """A Gaussian mean within each part: the zeros outside the support, and the noisy ends, leak into nothing."""
    result = np.zeros(volume.shape)
    for part in filter(np.any, parts):
        total, weight = (
            ndimage.gaussian_filter(values, sigmas, output=float, mode="constant", truncate=3)
            for values in (volume * part, part.astype(float))
        )
        result[part] = total[part] / weight[part]
    return result


class Display:
    """How a run's images are laid out for the eye.

    Attributes:
        index: For each shown voxel, its flat index in the image.
        affine: Maps a shown index to patient mm or, without a grid, to the image's own (x, y, z) index.
        planes: Those that can be drawn; none for a 1D image.
        support: The support, as shown.
        trusted: The support less the slices that the detector barely sees, shaped as the image.
        anatomy: The attenuation map in greys from 0 to 255, as shown; None without a map.
        fwhm: The display smoothing to start with, in mm; 0 without a grid.
        focus: The shown index to start at.
    """

    def __init__(self, ensemble: Ensemble, regions: Regions) -> None:
        grid = ensemble.grid
        index = np.arange(ensemble.support.size).reshape(-1, *(1, 1, *ensemble.image_shape)[-2:])
        self.spacing = (1.0, 1.0, 1.0)
        affine = np.eye(4)[[2, 1, 0, 3]]
        if grid is not None:
            index = index.reshape(grid.shape)
        dim = barely_seen(sensitivity(ensemble).reshape(index.shape))
        self.trusted = ensemble.support & ~np.repeat(dim, index[0].size).reshape(ensemble.image_shape)
        self.dim_slices = int(dim.sum())
        if grid is not None:
            turned = turned_to(Image(index, grid), "HFS")
            index, self.spacing, affine = turned.data, turned.grid.spacing, turned.grid.affine
        self.regions = regions
        self.in_mm = grid is not None
        self.fwhm = min(FWHM, WIDEST * min(self.spacing)) if self.in_mm else 0.0
        mu = attenuation_map(ensemble)
        tissues = None if mu is None else in_tissues(mu)

        # The whole image is shown at first, to find the crop in.
        self.index = index
        self.support = self.show(ensemble.support)
        mean = ensemble.mean()
        wanted = self._wanted(mean, None if tissues is None else body_of(self.show(tissues)))
        found = np.argwhere(wanted)
        low = np.maximum(found.min(axis=0) - MARGIN, 0)
        self.index = index[tuple(map(slice, low, found.max(axis=0) + MARGIN + 1))]
        self.support = self.show(ensemble.support)
        self.affine = affine.copy()
        self.affine[:, 3] = affine @ [*low, 1]
        self.anatomy = None if tissues is None else greys(self.show(tissues))

        # A guessed left and right would be worse than none.
        self.oriented = grid is not None and grid.oriented
        self.planes = [
            plane if self.oriented else plane._replace(name=f"Across {'zyx'[plane.axis]}", marks=("", "", "", ""))
            for plane in PATIENT_PLANES
            if min(self.index.shape[plane.rows], self.index.shape[plane.columns]) > 1
        ]
        self.focus = self._focus(mean)

    def _wanted(self, mean: Array, body: Array | None) -> Array:
        """What the crop must hold: the body, the activity and the regions."""
        wanted = active_in(self.smooth(mean, self.fwhm), self.show(self.trusted), body)
        if body is not None:
            wanted |= body & self.support.any(axis=(1, 2), keepdims=True)  # A CT may be far longer than the scan.
        return wanted | self.mask(np.concatenate([np.empty(0, int), *self.regions.values()]))

    def _focus(self, mean: Array) -> list[int]:
        """The middle of the hottest region or, with none in trusted slices, the hottest spot."""
        parts = [voxels[self.trusted.flat[voxels]] for voxels in self.regions.values()]
        hottest = max(filter(len, parts), key=lambda voxels: mean.flat[voxels].mean(), default=None)
        if hottest is not None:
            return self.centre(hottest)
        smooth = np.where(self.show(self.trusted), self.smooth(mean, self.fwhm), -np.inf)
        return [int(i) for i in np.unravel_index(smooth.argmax(), smooth.shape)]

    def show(self, image: Array) -> Array:
        return np.ravel(image)[self.index]

    def smooth(self, image: Array, fwhm: float) -> Array:
        """`image` as shown, smoothed by a Gaussian of `fwhm` mm (voxels, without a grid). volumes.js does the same."""
        trusted = self.show(self.trusted)
        sigmas = [fwhm / FWHM_PER_SIGMA / step for step in self.spacing]
        return _smoothed(self.show(image), [trusted, self.support & ~trusted], sigmas)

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
    smoothed: bool = False  # only a mean may be: a smoothed sd is not the sd of the smoothed image
    fused: bool = True  # whether it is blended with the attenuation map, or only shows that map's edges

    def top(self, support: Array) -> float:
        """The top of the colour bar, for the whole image as it is."""
        return _top(self.image[support if self.scaled_on is None else self.scaled_on])

    def shown(self, display: Display, fwhm: float) -> tuple[Array, float]:
        """The volume to draw at a smoothing of `fwhm` mm, and the top of its colour bar."""
        volume = display.smooth(self.image, fwhm) if self.smoothed else display.show(self.image)
        trusted = display.show(display.trusted)
        scaled_on = trusted if self.scaled_on is None else trusted & display.show(self.scaled_on)
        return volume, _top(volume[scaled_on if scaled_on.any() else trusted], 0.9999 if self.smoothed else 0.999)


def _top(values: Array, quantile: float = 0.999) -> float:
    """A few stray voxels should not darken the rest."""
    return float(np.quantile(np.abs(values), quantile) or np.abs(values).max() or 1)


def posterior_layers(ensemble: Ensemble) -> list[Layer]:
    mean, sd = ensemble.mean(), ensemble.sd()
    relative = np.divide(100 * sd, mean, out=np.zeros_like(sd), where=mean > 0)
    unit = ensemble.unit and f" ({ensemble.unit})"
    return [
        Layer(f"Mean{unit}", mean, "inferno", smoothed=True),
        Layer(f"Sd{unit}", sd, "viridis", fused=False),
        Layer("Relative sd (%)", relative, "cividis", fused=False),
    ]
