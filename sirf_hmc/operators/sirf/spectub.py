"""STIR's SPECTUB projector on one of our scans: what `engine="sirf"` runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sirf_hmc.geometry import Array, ImageGrid, Scan, ScanGeometry
from sirf_hmc.operators.sirf import data as sirf_data
from sirf_hmc.operators.sirf.operator import SIRFOperator
from sirf_hmc.operators.sirf.runtime import is_a
from sirf_hmc.operators.sirf.spect import spectub_model
from sirf_hmc.operators.spect.inputs import MapLike, SPECTModel


class SPECTUBOperator(SIRFOperator, SPECTModel):
    """SPECTUB with the conventions of `SPECTProjector`: data are (view, row, bin), on `geometry.grid`."""

    kind = "spectub"
    title = "SIRF's SPECTUB"
    portable = False
    view_axis = 0

    def __init__(
        self,
        geometry: Scan | ScanGeometry,
        mu: MapLike | None = None,
        psf: Sequence[float] | None = None,
        *,
        energy: float | None = None,
    ) -> None:
        self._take(geometry, mu, psf, energy=energy)
        if is_a(mu, "ImageData"):
            sirf_data.require_grid(mu, self.grid, "mu")
        orbit = self.geometry.single_orbit()
        self._order = np.arange(len(self.geometry.angles)) if orbit is None else orbit[0]
        data, image = sirf_data.spect_templates(self.geometry.take(self._order))
        super().__init__(spectub_model(data, image, self.mu, self.psf), image, data)
        self.grid = self.geometry.grid

    @classmethod
    def restored(
        cls, values: Mapping[str, Any], arrays: Mapping[str, Array], grid: ImageGrid | None
    ) -> SPECTUBOperator:
        return cls(*cls._stored_inputs(values, arrays))

    def _from_sirf(self, values: Array) -> Array:
        return sirf_data.to_views(values)[np.argsort(self._order)]

    def _to_sirf(self, values: Array) -> Array:
        return sirf_data.from_views(values[self._order])

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker computes the matrix for itself."""
        return type(self), (self.geometry, self.attenuation, self.psf)


def spectub_operator(
    geometry: Scan | ScanGeometry,
    mu: MapLike | None = None,
    psf: Sequence[float] | None = None,
    *,
    energy: float | None = None,
) -> SPECTUBOperator:
    """STIR's SPECTUB projector, in the place of a `SPECTProjector`.

    Args:
        geometry: A scan, or its geometry.
        mu: Attenuation in 1/cm, aligned with the activity on the scan's grid; or an `Image`, which may be a CT.
        psf: (σ₀ in mm, slope).
        energy: The photons' energy in keV, for converting a CT.

    Returns:
        An operator whose counts are (view, row, bin).
    """
    return SPECTUBOperator(geometry, mu, psf, energy=energy)
