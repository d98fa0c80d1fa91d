"""SPECT models for SIRF scripts: SPECTUB with its attenuation map the right way round, and the fast projector."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sirf_hmc.arrays import Values, shaped
from sirf_hmc.collimators import checked_psf
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, EnergyWindow, ScanGeometry
from sirf_hmc.io.acquisition import option_values
from sirf_hmc.nuclides import nuclide_named
from sirf_hmc.operators.sirf import data as sirf_data
from sirf_hmc.operators.sirf import plain
from sirf_hmc.operators.sirf.runtime import SIRFWarning, borrowed, nudged, require, set_up, stir
from sirf_hmc.operators.spect.projector import SPECTProjector
from sirf_hmc.physics.photopeak import Photopeak, camera_of, open_ends, response_of, why_no_body, why_no_lines

if TYPE_CHECKING:
    from sirf.STIR import AcquisitionData, AcquisitionModel, ImageData

MIRRORED = (
    "This STIR's SPECTUB reads an attenuation map mirrored in x, which biases the image with no sign in its error "
    "bars. If the model has a map and was not built by spectub_model, build it with that."
)


def spectub_model(
    data: AcquisitionData, image: ImageData, mu: Values | None = None, psf: Sequence[float] | None = None
) -> AcquisitionModel:
    """A SIRF acquisition model on SPECTUB, set up, with its views cached.

    Args:
        data: A template of the SPECT data.
        image: A template of the image.
        mu: Attenuation in 1/cm, aligned with `image`.
        psf: (σ₀ in mm, slope).

    Returns:
        The model, which also serves OSEM. For plain STIR it is a pair of projectors.
    """
    data, image = require(data, "AcquisitionData", "the data template"), require(image, "ImageData", "the image")
    if data.modality != "NM":
        raise InputError(f"SPECTUB needs SPECT data, but the template's modality is {data.modality}")
    values = sirf_data.attenuation_of(mu, sirf_data.grid_of(image))
    if values is not None and mirrors_attenuation(isinstance(data, plain.Sinograms)):
        values = values[..., ::-1]
    return plain.native(_model(data, image, values, None if psf is None else checked_psf(psf)))


def is_ours(model: Any) -> bool:
    return hasattr(model, "handle") and isinstance(model, _model_class())


@cache
def _model_class() -> type:
    """Made on first use, since SIRF may be absent."""
    base: Any = stir().AcquisitionModelUsingMatrix

    class SPECTUBModel(base):
        """Can be set up any number of times, and its first projection is like the rest."""

        _filled = False

        def set_up(self, acq_templ: Any, img_templ: Any) -> None:
            for image in (img_templ,) if self.acq_templ is None else (nudged(img_templ), img_templ):
                self.threads = set_up(partial(super().set_up, acq_templ), image, "SPECTUB")
            self._filled = False

        def _fill(self) -> None:
            # The pass that fills the cache drops a bin from each view.
            if not self._filled:
                with borrowed():
                    super().forward(self.img_templ, 0, 1)
                self._filled = True

        def forward(self, *args: Any, **kwargs: Any) -> Any:
            self._fill()
            return super().forward(*args, **kwargs)

        def backward(self, *args: Any, **kwargs: Any) -> Any:
            self._fill()
            return super().backward(*args, **kwargs)

    return SPECTUBModel


def _model(data: Any, image: Any, mu: Array | None, psf: tuple[float, float] | None) -> Any:
    if isinstance(data, plain.Sinograms):
        return plain.Model(plain.spectub_pair(None if mu is None else sirf_data.image_like(image, mu), psf))
    with borrowed():
        matrix = stir().SPECTUBMatrix()
        matrix.set_keep_all_views_in_cache(True)
        if mu is not None:
            matrix.set_attenuation_image(sirf_data.image_like(image, mu))
        if psf is not None:
            matrix.set_resolution_model(*psf, True)
        model = _model_class()(matrix)
    model.set_up(data, image)
    return model


@cache
def mirrors_attenuation(of_stir: bool = False) -> bool:
    """Whether the installed SPECTUB reads its attenuation map mirrored in x, found by trying it.

    A point inside a small absorber is dimmed in every view. Its mirror image is not.
    """
    data, image = sirf_data.spect_templates(ScanGeometry.circular(4, 2, 12, 10.0, 150.0), of_stir)
    mu, point = np.zeros((2, *image.dimensions()))
    mu[0, 3:6, 2:5], point[0, 4, 3] = 0.5, 1
    model = _model(data, image, mu, None)
    with borrowed():
        if of_stir:
            model.set_up(data, image)
        views = [model.forward(sirf_data.image_like(image, x), 0, 1).as_array() for x in (point, point[..., ::-1])]
    straight, mirrored = (counts.sum(axis=(0, 1, 3)).max() < 0.7 for counts in views)
    if straight == mirrored:
        raise InputError("this STIR's SPECTUB places its attenuation map in an unknown way; use the built-in projector")
    return bool(mirrored)


def mirror_notes(image: Any) -> tuple[str, ...]:
    """Warn about a SPECT model of the user's own, and return the same words for the run's record."""
    if not mirrors_attenuation(isinstance(image, plain.Image)):
        return ()
    warnings.warn(MIRRORED, SIRFWarning, stacklevel=3)
    return (MIRRORED,)


def _window(number: int, limits: Sequence[float]) -> EnergyWindow:
    low, high = option_values(limits, "a window, in keV,", (2,)).tolist()
    if not 20 <= low < high <= 1000:
        raise InputError(f"a window's limits must rise, and lie from 20 to 1000 keV, not ({low:g}, {high:g})")
    return EnergyWindow(number, ((low, high),))


class FastSPECTModel:
    """The built-in SPECT projector, with an acquisition model's calls on SIRF containers.

    It takes the arguments of `spectub_model`, and with those alone it equals that model. Our reconstructors accept it;
    SIRF's own, being C++, cannot.

    Args:
        data: A template of the SPECT data.
        image: A template of the image.
        mu: Attenuation in 1/cm, aligned with `image`.
        psf: (σ₀ in mm, slope).
        nuclide: Such as "Tc-99m". With it, the body goes on beyond the rows, and our reconstructors model the scatter
            by transport unless the model is given a background or an additive term.
        window: The photopeak's limits in keV, which `nuclide` and `collimator` need.
        side_windows: The counts in other windows, by their limits.
        collimator: As for `sample`; and so are the rest.
        intrinsic: The detector's FWHM in mm.
        crystal: Its thickness in mm.
        energy_resolution: The FWHM at 140 keV, in percent.
    """

    def __init__(
        self,
        data: AcquisitionData,
        image: ImageData,
        mu: Values | None = None,
        psf: Sequence[float] | None = None,
        *,
        nuclide: str | None = None,
        window: Sequence[float] | None = None,
        side_windows: Mapping[tuple[float, float], AcquisitionData] | None = None,
        collimator: str | Sequence[float] | None = None,
        intrinsic: float | None = None,
        crystal: float | None = None,
        energy_resolution: float | None = None,
    ) -> None:
        self.grid = sirf_data.grid_of(image)
        self.geometry = sirf_data.geometry_of(data)
        self._data, self._image = plain.adopted(data), plain.adopted(image)
        self._terms: dict[str, Array] = {}
        if psf is not None and collimator is not None:
            raise InputError("psf= and collimator= both give the PSF; choose one")
        if window is None and (nuclide is not None or collimator is not None):
            raise InputError("nuclide= and collimator= need window=, the photopeak's two limits in keV")
        if nuclide is None and side_windows:
            raise InputError("side_windows= goes with nuclide=")
        limits = [] if window is None else [window, *(side_windows or {})]
        self.windows = tuple(_window(number, one) for number, one in enumerate(limits, 1)) or (EnergyWindow(1),)
        self.others = dict(enumerate(map(self.views, (side_windows or {}).values()), 2))
        values, energy = sirf_data.attenuation_of(mu, self.grid), self.windows[0].energy
        camera = camera_of(psf, collimator, energy, intrinsic, crystal, energy_resolution)
        self.photopeak, ends = None, (False, False)
        if nuclide is not None and energy is not None:
            self.photopeak, ends = Photopeak(nuclide_named(nuclide).name, camera, energy, False), open_ends(values)
            if obstacle := why_no_lines(self.photopeak.nuclide, self.windows[0]) or why_no_body(values, energy):
                raise InputError(f"scatter cannot be modelled by transport, as {obstacle}")
        spread = psf if collimator is None else response_of(camera, self.windows[0], energy) or camera.psf
        self.operator = SPECTProjector(self.geometry, values, spread, grid=self.grid, open_ends=ends)

    def set_up(self, data: Any, image: Any) -> None:
        """Only checks the templates: the model is ready once built."""
        sirf_data.require_grid(image, self.grid, "the image template")
        if plain.native(data) is not plain.native(self._data) and sirf_data.geometry_of(data) != self.geometry:
            raise InputError("the data do not have the geometry that the FastSPECTModel was built for")

    def set_background_term(self, term: Any) -> None:
        self._terms["background"] = self.views(term)

    def set_additive_term(self, term: Any) -> None:
        self._terms["additive"] = self.views(term)

    @property
    def background(self) -> Array:
        """The sum of both terms, as (view, row, bin)."""
        return sum(self._terms.values(), np.zeros(self.geometry.shape, np.float32))

    def views(self, data: Any) -> Array:
        """An `AcquisitionData` as (view, row, bin)."""
        require(data, "AcquisitionData", "the data")
        views, rows, bins = self.geometry.shape
        return sirf_data.to_views(shaped(data, (1, rows, views, bins), "the data"))

    def forward(self, image: Any, subset_num: int = 0, num_subsets: int = 1, out: Any = None) -> Any:
        """P x plus the additive and background terms."""
        sirf_data.require_grid(image, self.grid, "the input")
        values = self.operator.forward(image).numpy() + self.background
        values = values * self._subset(subset_num, num_subsets)
        if out is None:
            return self.acquisition(values)
        plain.adopted(out).fill(sirf_data.from_views(values))
        return out

    def backward(self, data: Any, subset_num: int = 0, num_subsets: int = 1, out: Any = None) -> Any:
        """Pᵀ y."""
        values = self.operator.adjoint(self.views(data) * self._subset(subset_num, num_subsets)).numpy()
        out = self._image.get_uniform_copy(0) if out is None else out
        plain.adopted(out).fill(values)
        return plain.native(out)

    def acquisition(self, views: Array) -> Any:
        """The inverse of `views`."""
        with borrowed():
            out = self._data.get_uniform_copy(0)
        out.fill(sirf_data.from_views(views))
        return plain.native(out)

    def _subset(self, number: int, count: int) -> Array:
        if not 0 <= number < count:
            raise InputError(f"there is no subset {number} among {count}")
        return (np.arange(len(self.geometry.angles)) % count == number)[:, None, None]
