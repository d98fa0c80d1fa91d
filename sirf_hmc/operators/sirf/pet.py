"""PET for SIRF scripts: a template's geometry, and the fast projector on SIRF containers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sirf_hmc.arrays import shaped
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.operators.pet.geometry import PETGeometry, Segment
from sirf_hmc.operators.pet.projector import PETProjector
from sirf_hmc.operators.sirf import plain
from sirf_hmc.operators.sirf.data import grid_of, off_axis, require_grid
from sirf_hmc.operators.sirf.plain import stated
from sirf_hmc.operators.sirf.runtime import borrowed, explained, require

if TYPE_CHECKING:
    from sirf.STIR import AcquisitionData, AcquisitionSensitivityModel, ImageData


def scanner_of(data: Any) -> PETGeometry:
    """The geometry of a PET `AcquisitionData`. SIRF reveals it only as text."""
    data = require(data, "AcquisitionData", "the data template")
    if data.modality == "NM":
        raise InputError("this needs PET data, but the template's modality is NM")
    text, (times, _, views, bins) = data.get_info(), data.dimensions()
    kind = re.search(r"ProjDataInfoCylindrical(No)?ArcCorr", text)
    if kind is None or "subset" in text.lower():
        raise InputError("the data are not the whole sinograms of a cylindrical scanner")
    try:
        sizes = map(int, re.findall(r"\d+", stated(text, "Number of axial positions per seg")))
        pairs = re.findall(r"\((-?\d+),(-?\d+)\)", text.partition("ring differences per segment")[2])
        first = int(re.findall(r"-?\d+", stated(text, "Segment_num range"))[0])
        numbered = dict(enumerate((Segment(int(a), int(b), n) for (a, b), n in zip(pairs, sizes, strict=True)), first))
        detectors = int(stated(text, "Number of detectors per ring"))
        diameter, depth, spacing, angle = (
            float(stated(text, key))
            for key in ("Inner ring diameter", "Average depth of interaction", "Distance between rings", "View offset")
        )
        bin_size = None if kind[1] else float(stated(text, "tangential sampling"))
        timing = times, 0.0, 0.0
        if mashing := int(stated(text, "TOF mashing factor") or 0):
            width, resolution = (float(stated(text, key)) for key in ("Size of unmashed TOF", "TOF timing resolution"))
            timing = times, mashing * width, resolution
    except (ValueError, IndexError):
        raise InputError("this STIR describes the scanner in an unknown way") from None
    if detectors % (2 * views) == 0:
        angle += 180 * (detectors // (2 * views) - 1) / detectors
    segments = tuple(numbered[number] for number in sorted(numbered, key=lambda n: (abs(n), -n)))
    return PETGeometry(
        detectors, 5 * diameter + 10 * depth, 10 * spacing, views, bins, segments, angle, bin_size, *timing
    )


def by_line(factors: Array) -> Array:
    """A model's efficiencies, which must be the same in every timing bin."""
    if not all(np.allclose(own, factors[0], rtol=1e-5, atol=0) for own in factors[1:]):
        raise InputError("the normalisation differs between timing bins, which the built-in PET projector cannot take")
    own = factors[:1].copy()
    own[own < 1e-12 * own.max()] = 0  # SIRF leaves a dead bin just above zero
    return own


def axial_offset(grid: ImageGrid) -> float:
    """STIR puts an image's middle at the scanner's, and then moves it by its origin."""
    if aside := off_axis(grid):
        raise InputError(
            f"the image's origin is {aside:.3g} mm off the scanner's axis in x or y, which the built-in PET projector "
            "cannot take, nor can STIR's ray tracing; zoom the image with no offset in x and y"
        )
    return float(np.dot(grid.axes[0], grid.centre))


class FastPETModel:
    """The built-in PET projector, with an acquisition model's calls on SIRF containers.

    Our reconstructors accept it; SIRF's own, being C++, cannot.

    Args:
        data: A template of the sinograms.
        image: A template of the image.
        rays: Traced across each bin.
        fwhm: Of a Gaussian resolution filter, in mm: one number, or (z, y, x).
        tracing: "siddon", as STIR's matrix does it; or "joseph", as parallelproj does with `rays=1`.
    """

    def __init__(
        self,
        data: AcquisitionData,
        image: ImageData,
        rays: int = 2,
        fwhm: float | Sequence[float] | None = None,
        tracing: str = "siddon",
    ) -> None:
        self.grid, self.scanner = grid_of(image), scanner_of(data)
        self.acq_templ, self._image = plain.adopted(data), plain.adopted(image)
        self._options: dict[str, Any] = {
            "rays": rays,
            "fwhm": fwhm,
            "tracing": tracing,
            "axial_offset": axial_offset(self.grid),
        }
        self._rebuild()

    def _rebuild(self, **terms: Array) -> None:
        options: dict[str, Any] = {**self._options, **terms}
        self.operator, self._options = PETProjector(self.scanner, self.grid, **options), options

    def set_up(self, data: Any, image: Any) -> None:
        """Only checks the templates: the model is ready once built."""
        require_grid(image, self.grid, "the image template")
        if scanner_of(data) != self.scanner:
            raise InputError("the data do not have the geometry that the FastPETModel was built for")

    def set_acquisition_sensitivity(self, model: AcquisitionSensitivityModel) -> None:
        """In plain STIR, `model` is a `BinNormalisation`."""
        with borrowed(), explained("apply the sensitivity model"):
            ones = self.acq_templ.get_uniform_copy(1)
            if isinstance(ones, plain.Sinograms) and isinstance(model, plain.library().BinNormalisation):
                ones.unnormalise(model)
            else:
                require(model, "AcquisitionSensitivityModel", "the sensitivity model").set_up(ones)
                model.unnormalise(ones)
        self._rebuild(factors=by_line(ones.as_array()))

    def set_additive_term(self, term: AcquisitionData) -> None:
        self._rebuild(additive=self._sinogram(term))

    def set_background_term(self, term: AcquisitionData) -> None:
        self._rebuild(background=self._sinogram(term))

    def _sinogram(self, data: Any) -> Array:
        require(data, "AcquisitionData", "the data")
        return shaped(data, self.scanner.shape, "the data")

    def forward(self, image: Any, subset_num: int = 0, num_subsets: int = 1, out: Any = None) -> Any:
        """P x plus the additive and background terms. A subset is every `num_subsets`-th view."""
        require_grid(image, self.grid, "the input")
        values = self.operator.forward(image).numpy()
        if self.operator.background is not None:
            values += self.operator.background
        if out is None:
            with borrowed():
                out = self.acq_templ.get_uniform_copy(0)
        plain.adopted(out).fill(self._subset(values, subset_num, num_subsets))
        return plain.native(out)

    def backward(self, data: Any, subset_num: int = 0, num_subsets: int = 1, out: Any = None) -> Any:
        """Pᵀ y."""
        values = self.operator.adjoint(self._subset(self._sinogram(data), subset_num, num_subsets)).numpy()
        out = self._image.get_uniform_copy(0) if out is None else out
        plain.adopted(out).fill(values)
        return plain.native(out)

    def _subset(self, values: Array, number: int, count: int) -> Array:
        if not 0 <= number < count:
            raise InputError(f"there is no subset {number} among {count}")
        values[:, :, np.arange(self.scanner.views) % count != number] = 0
        return values
