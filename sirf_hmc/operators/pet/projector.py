"""The built-in projector for cylindrical PET scanners, with or without time of flight."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import ndimage
from torch import Tensor

from sirf_hmc.arrays import Values, flat_float32, non_negative, shaped, to_numpy
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.io.attenuation import AttenuationMap
from sirf_hmc.operators.base import Detector, Planned, Stored
from sirf_hmc.operators.pet.axial import rays_in_a_sinogram
from sirf_hmc.operators.pet.geometry import PETGeometry
from sirf_hmc.operators.pet.kernels import BACKWARD, FORWARD
from sirf_hmc.operators.pet.packing import NOTHING
from sirf_hmc.operators.pet.plan import PETPlan
from sirf_hmc.operators.pet.sheets import ListPlan, Sheets, plan_of_views
from sirf_hmc.validation import number_between, whole_number

FAINTEST = 1e-6  # of a Gaussian's peak, where its filter ends
MOST_RAYS = 64
TRACINGS = ("siddon", "joseph")
_TRACED = ("rays", "square", "axial_offset", "tracing", "field_radius")


class PETProjector(Planned):
    """A bin is its factor times the image's line integral, in voxel widths, weighted by any time of flight.

    The scanner's axis runs through voxel (ny // 2, nx // 2). An `additive` or `background` term that has no timing
    bins is shared evenly between them.

    Args:
        scanner: The sinograms' geometry.
        grid: The image grid. Its slices must divide the distance between sinograms.
        mu: Attenuation at 511 keV in 1/cm, on the grid. The automatic support follows its body.
        factors: Each line's, with no timing bins: the normalisation, and any attenuation that `mu` does not give.
        additive: A term that is added to the line integrals, before the factors act.
        background: Expected counts that are added after them, such as randoms and scatter.
        rays: Traced across each bin.
        fwhm: Of a Gaussian resolution filter on the image, in mm: one number, or (z, y, x).
        filters: In its place, three symmetric lists of weights.
        square: Trace through a square field of view, and not only the disc in it.
        axial_offset: Of the image's middle from the scanner's, in mm.
        tracing: "siddon", as STIR's matrix does it; or "joseph", as parallelproj does with `rays=1`.
        field_radius: Of the disc that Joseph's method sees, in mm; by default the widest in the image.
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
        tracing: str = "siddon",
        field_radius: float | None = None,
        threads: int | None = None,
    ) -> None:
        if not isinstance(scanner, PETGeometry) or not isinstance(grid, ImageGrid):
            raise InputError("a PET projector needs a PETGeometry and an ImageGrid")
        if whole_number("rays", rays) > MOST_RAYS:
            raise InputError(f"rays must be {MOST_RAYS} at most, not {rays}")
        if fwhm is not None and filters is not None:
            raise InputError("give the resolution as fwhm= or as filters=, not both")
        if tracing not in TRACINGS:
            raise InputError(f"tracing must be 'siddon' or 'joseph', not {tracing!r}")
        if field_radius is not None and (tracing != "joseph" or square):
            raise InputError("field_radius= is for tracing='joseph' with no square=")
        rays_in_a_sinogram(scanner, grid)
        self.tracing = tracing
        self.field_radius = None if field_radius is None else number_between("field_radius", field_radius, 1, 1e5)
        self.scanner, self.grid, self.rays, self.square, self.threads = scanner, grid, int(rays), bool(square), threads
        self.image_shape, self.data_shape = grid.shape, scanner.shape
        self.axial_offset = number_between("axial_offset", axial_offset, -1e4, 1e4)
        self.factors: Array | None = None
        if mu is not None:
            self.attenuation = AttenuationMap.whole(non_negative(mu, grid.shape, "mu"))
            self.factors = self._survival(1.0)
        if factors is not None:
            own = non_negative(factors, scanner.lines, "the factors", np.float32)
            self.factors = own if self.factors is None else self.factors * own
        self.filters = _checked(_gaussians(0 if fwhm is None else fwhm, grid) if filters is None else filters)
        terms = [] if background is None else [self.term_of(background, "the background")]
        if additive is not None:
            terms.append(self.term_of(additive, "the additive term") * (1 if self.factors is None else self.factors))
        if terms:
            total = terms[0] if len(terms) == 1 else terms[0] + terms[1]
            self.background = total if total.shape == scanner.shape else np.broadcast_to(total, scanner.shape)

    def _survival(self, scale: float) -> Array:
        """Along each line, through `scale` times the map."""
        assert self.attenuation is not None
        untimed = replace(self.scanner, timing_bins=1, timing_width=0.0, timing_resolution=0.0)
        plain = PETProjector(
            untimed, self.grid, threads=self.threads, **{name: getattr(self, name) for name in _TRACED}
        )
        return (
            plain.project(self.tensor(self.attenuation.values * (scale * self.grid.spacing[2] / 10)))
            .neg_()
            .exp_()
            .numpy()
        )

    def with_attenuation(self, factor: float) -> PETProjector | None:
        if self.attenuation is None:
            return None
        if factor == 1:
            return self
        twin = copy.copy(self)
        twin.factors = self._survival(factor - 1) * (1 if self.factors is None else self.factors)
        twin.attenuation = self.attenuation._replace(values=self.attenuation.values * np.float32(factor))
        return twin

    def term_of(self, values: Values, name: str) -> Array:
        """Expected counts for each bin. They have one timing bin if all are alike. A number is that of each bin."""
        values, scanner = values if np.isscalar(values) else to_numpy(values), self.scanner
        if np.size(values) == math.prod(scanner.shape):
            return non_negative(values, scanner.shape, name, np.float32)
        own = non_negative(values, scanner.lines, name, np.float32)
        return own if np.isscalar(values) else own / np.float32(scanner.timing_bins)

    @property
    def by_sheets(self) -> bool:
        """Running sums along a line are faster, but serve only Siddon's tracing with no time of flight."""
        return self.tracing == "joseph" or self.scanner.timing_resolution > 0

    def project(self, x: Tensor) -> Tensor:
        if not self.by_sheets:
            return super().project(x)
        sheets, out = Sheets(self, self.visible(), self.threads), np.zeros(self.data_shape, np.float32)
        sheets.whole(FORWARD, sheets.packing.packed(x.reshape(-1)), out)
        return torch.from_numpy(out)

    def back_project(self, y: Tensor) -> Tensor:
        if not self.by_sheets:
            return super().back_project(y)
        sheets, data = Sheets(self, self.visible(), self.threads), flat_float32(y, math.prod(self.data_shape))
        back = sheets.whole(BACKWARD, NOTHING, data.reshape(self.data_shape))
        return sheets.packing.unpacked(back).view(self.image_shape)

    def filtered(self, image: Array) -> Array:
        """Behind the resolution filter, which is its own adjoint."""
        for axis, taps in enumerate(self.filters):
            image = ndimage.convolve1d(image, taps, axis, mode="constant")
        return image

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
        scanner = self.scanner
        timing = f"{scanner.timing_bins} bins of {scanner.timing_width:.4g} ps, FWHM {scanner.timing_resolution:.4g} ps"
        return {
            "rays in a bin": f"{self.rays}, by {self.tracing.title()}'s method",
            "time of flight": timing if scanner.timing_resolution else "none",
            "resolution filter": "FWHM {:.2g} × {:.2g} × {:.2g} mm".format(*widths) if any(widths) else "none",
            "normalisation and attenuation": "none" if self.factors is None else "a factor for each line",
        }

    def stored(self) -> Stored:
        values = {"scanner": asdict(self.scanner), "filters": [taps.tolist() for taps in self.filters]}
        values |= {name: getattr(self, name) for name in _TRACED}
        arrays = {"factors": self.factors, "body": self.attenuation and self.attenuation.values}
        return Stored(values, {name: own for name, own in arrays.items() if own is not None})

    @classmethod
    def restored(cls, values: Mapping[str, Any], arrays: Mapping[str, Array], grid: ImageGrid | None) -> PETProjector:
        own = {name: values[name] for name in (*_TRACED, "filters") if name in values}
        made = cls(PETGeometry(**values["scanner"]), grid, factors=arrays.get("factors"), **own)  # type: ignore[arg-type]
        if "body" in arrays:  # the factors already hold its attenuation
            made.attenuation = AttenuationMap.whole(non_negative(arrays["body"], made.image_shape, "mu"))
        return made

    def restrict(
        self, support: Array, threads: int | None = None, views: Sequence[int] | None = None
    ) -> PETPlan | ListPlan:
        """On these `views`, by default all."""
        make = plan_of_views if self.by_sheets else PETPlan
        return make(self, np.ascontiguousarray(support, bool), threads or self.threads, views)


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
