"""STIR's SPECTUB projector on one of our scans: what `engine="sirf"` runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from sirf_hmc.collimators import checked_psf
from sirf_hmc.geometry import Array, ScanGeometry
from sirf_hmc.operators.sirf import data as sirf_data
from sirf_hmc.operators.sirf.operator import SIRFOperator
from sirf_hmc.operators.sirf.spect import spectub_model


class SPECTUBOperator(SIRFOperator):
    """SPECTUB with the conventions of `SPECTProjector`: data are (view, row, bin), on `geometry.grid`."""

    view_axis = 0

    def __init__(self, geometry: ScanGeometry, mu: Any = None, psf: Sequence[float] | None = None) -> None:
        self.geometry, self.psf = geometry, None if psf is None else checked_psf(psf)
        orbit = geometry.single_orbit()
        self._order = np.arange(len(geometry.angles)) if orbit is None else orbit[0]
        data, image = sirf_data.spect_templates(geometry.take(self._order))
        self.mu = sirf_data.attenuation_of(mu, geometry.grid)
        super().__init__(spectub_model(data, image, self.mu, self.psf), image, data)
        self.grid = geometry.grid

    def _from_sirf(self, values: Array) -> Array:
        return sirf_data.to_views(values)[np.argsort(self._order)]

    def _to_sirf(self, values: Array) -> Array:
        return sirf_data.from_views(values[self._order])

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker computes the matrix for itself."""
        return type(self), (self.geometry, self.mu, self.psf)


def spectub_operator(geometry: ScanGeometry, mu: Any = None, psf: Sequence[float] | None = None) -> SPECTUBOperator:
    """`mu` is in 1/cm, aligned with the activity on `geometry.grid`. `psf` is (σ₀ in mm, slope)."""
    return SPECTUBOperator(geometry, mu, psf)
