"""The built-in projector for cylindrical PET scanners without time of flight."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sirf_hmc.arrays import Values, non_negative, shaped
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.operators.base import Detector, Planned, Stored
from sirf_hmc.operators.pet.axial import rays_in_a_sinogram
from sirf_hmc.operators.pet.geometry import PETGeometry
from sirf_hmc.operators.pet.plan import PETPlan
from sirf_hmc.validation import number_between, whole_number

FAINTEST = 1e-6  # of a Gaussian's peak, where its filter ends
MOST_RAYS = 64


class PETProjector(Planned):
    """Ray tracing as STIR's matrix does it: a bin is its factor times the image's line integral, in voxel widths.

    The scanner's axis runs through voxel (ny // 2, nx // 2).

    Args:
        scanner: The sinograms' geometry.
        grid: The image grid. Its slices must divide the distance between sinograms.
        mu: Attenuation at 511 keV in 1/cm, on the grid.
        factors: Each bin's efficiency: the normalisation, and any attenuation that `mu` does not give.
        additive: A term that is added to the line integrals, before the factors act.
        background: Expected counts that are added after them, such as randoms and scatter.
        rays: Traced across each bin.
        fwhm: Of a Gaussian resolution filter on the image, in mm: one number, or (z, y, x).
        filters: In its place, three symmetric lists of weights.
        square: Trace through a square field of view, and not only the disc in it.
        axial_offset: Of the image's middle from the scanner's, in mm.
        threads: By default, torch's thread count.
    """

    kind = "pet"
    title = "built-in PET projector"
    thread_safe = True
    view_axis = 2
    grid: ImageGrid

    def __init__(
        self,
        scanner: PETGeometry,
        grid: ImageGrid,
        mu: Values | None = None,
        *,
        factors: Values | None = None,
        additive: Values | None = None,
        background: Values | None = None,
        rays: int = 2,
        fwhm: float | Sequence[float] | None = None,
        filters: Sequence[ArrayLike] | None = None,
        square: bool = False,
        axial_offset: float = 0.0,
        threads: int | None = None,
    ) -> None:
        if not isinstance(scanner, PETGeometry) or not isinstance(grid, ImageGrid):
            raise InputError("a PET projector needs a PETGeometry and an ImageGrid")
        if whole_number("rays", rays) > MOST_RAYS:
            raise InputError(f"rays must be {MOST_RAYS} at most, not {rays}")
        if fwhm is not None and filters is not None:
            raise InputError("give the resolution as fwhm= or as filters=, not both")
        rays_in_a_sinogram(scanner, grid)
        self.scanner, self.grid, self.rays, self.square, self.threads = scanner, grid, int(rays), bool(square), threads
        self.image_shape, self.data_shape = grid.shape, scanner.shape
        self.axial_offset = number_between("axial_offset", axial_offset, -1e4, 1e4)
        self.factors: Array | None = None
        self.filters = _checked([[1.0]] * 3)
        if mu is not None:
            values = self.tensor(non_negative(mu, grid.shape, "mu") * (grid.spacing[2] / 10))
            self.factors = self.project(values).neg_().exp_().numpy()
            self.forget()
        if factors is not None:
            own = self._sinogram(factors, "the factors")
            self.factors = own if self.factors is None else self.factors * own
        self.filters = _checked(_gaussians(0 if fwhm is None else fwhm, grid) if filters is None else filters)
        if additive is not None:
            self.background = self._sinogram(additive, "the additive term") * (
                1 if self.factors is None else self.factors
            )
        if background is not None:
            own = self._sinogram(background, "the background")
            self.background = own if self.background is None else self.background + own

    def _sinogram(self, values: Values, name: str) -> Array:
        return non_negative(values, self.data_shape, name, np.float32)

    def _sigmas(self) -> Array:
        """The filter's, in mm."""
        squares = [taps @ (np.arange(taps.size) - taps.size // 2) ** 2 / taps.sum() for taps in self.filters]
        return np.sqrt(squares) * self.grid.spacing

    def detector_layout(self) -> Detector:
        scanner, (dz, dy, _) = self.scanner, self.grid.spacing
        pixels = scanner.axial_step(scanner.segments[0]), float(scanner.offsets(1)[scanner.bins // 2])
        starts = tuple(itertools.accumulate(segment.sinograms for segment in scanner.segments[:-1]))
        return Detector(float(self._sigmas()[1]), (1, 3), pixels, (dz**2 / 6, dy**2 / 6), starts, self.factors)

    def facts(self) -> dict[str, str]:
        widths = self._sigmas() * math.sqrt(8 * math.log(2))
        return {
            "rays in a bin": str(self.rays),
            "resolution filter": "FWHM {:.2g} × {:.2g} × {:.2g} mm".format(*widths) if any(widths) else "none",
            "normalisation and attenuation": "none" if self.factors is None else "a factor for each bin",
        }

    def stored(self) -> Stored:
        values = {"scanner": asdict(self.scanner), "filters": [taps.tolist() for taps in self.filters]}
        values |= {name: getattr(self, name) for name in ("rays", "square", "axial_offset")}
        return Stored(values, {} if self.factors is None else {"factors": self.factors})

    @classmethod
    def restored(cls, values: Mapping[str, Any], arrays: Mapping[str, Array], grid: ImageGrid | None) -> PETProjector:
        own = {name: values[name] for name in ("rays", "square", "axial_offset", "filters")}
        return cls(PETGeometry(**values["scanner"]), grid, factors=arrays.get("factors"), **own)  # type: ignore[arg-type]

    def restrict(self, support: Array, threads: int | None = None) -> PETPlan:
        return PETPlan(self, np.ascontiguousarray(support, bool), threads or self.threads)


def _gaussians(fwhm: float | Sequence[float], grid: ImageGrid) -> list[Array]:
    """Sampled at the voxels' centres, as STIR's filter is."""
    widths = non_negative(fwhm, (3,), "fwhm")
    if widths.max() > 100:
        raise InputError(f"fwhm is in mm, and {widths.max():g} is too wide")
    filters = []
    for sd in widths / grid.spacing / math.sqrt(8 * math.log(2)):
        half = math.floor(sd * math.sqrt(-2 * math.log(FAINTEST)))
        taps = np.exp(-0.5 * (np.arange(-half, half + 1) / (sd or 1)) ** 2)
        filters.append(taps / taps.sum())
    return filters


def _checked(filters: Sequence[ArrayLike]) -> list[Array]:
    taps = [shaped(own, (np.size(own),), "a filter").astype(np.float32) for own in filters]
    if len(taps) != 3 or not all(t.size % 2 and t.min() >= 0 < t.sum() and np.array_equal(t, t[::-1]) for t in taps):
        raise InputError("filters= needs three symmetric lists of weights, each of odd length and none negative")
    if any(t.size == 1 and t[0] != 1 for t in taps):
        raise InputError("a filter of one weight must be [1]; put any scale in factors=")
    return taps
