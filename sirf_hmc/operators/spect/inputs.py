"""What every SPECT model is built from: a scan or its geometry, an attenuation map and a PSF."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from sirf_hmc.arrays import Values, non_negative
from sirf_hmc.collimators import checked_psf
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, Image, ImageGrid, Scan, ScanGeometry
from sirf_hmc.io.attenuation import AttenuationMap, attenuation_map
from sirf_hmc.operators.base import Detector, Operator, Stored

MapLike = Values | AttenuationMap


class SPECTModel(Operator):
    """The inputs that the built-in projector and SPECTUB share, and what a run keeps and says of them."""

    geometry: ScanGeometry
    grid: ImageGrid
    psf: tuple[float, float] | None

    def _take(
        self,
        scan: Scan | ScanGeometry,
        mu: MapLike | None,
        psf: Sequence[float] | None,
        grid: ImageGrid | None = None,
        energy: float | None = None,
    ) -> None:
        if not isinstance(scan, Scan | ScanGeometry):
            raise InputError(f"a SPECT model needs a Scan or a ScanGeometry, not {type(scan).__name__}")
        self.geometry = scan.geometry if isinstance(scan, Scan) else scan
        self.grid = grid or self.geometry.grid
        self.psf = None if psf is None else checked_psf(psf)
        if isinstance(mu, Image):
            self.frame = mu.frame
            mu = attenuation_map(mu, self.grid, energy or (scan.window.energy if isinstance(scan, Scan) else None))
        elif mu is not None and np.isscalar(mu):
            raise InputError("mu must be a map; for one value inside the body, use uniform_attenuation(scan, value)")
        if mu is not None and not isinstance(mu, AttenuationMap):
            mu = AttenuationMap(non_negative(mu, self.grid.shape, "mu"), np.ones(self.grid.shape, bool), (), ())
        if mu is not None:
            self.attenuation = mu._replace(values=non_negative(mu.values, self.grid.shape, "mu").astype(np.float32))

    @property
    def mu(self) -> Array | None:
        """The attenuation in 1/cm, on the grid."""
        return None if self.attenuation is None else self.attenuation.values

    def detector_layout(self) -> Detector | None:
        layout = super().detector_layout()
        return layout and layout._replace(sigma=sigma_at_axis(self.psf, self.geometry))

    def facts(self) -> dict[str, str]:
        return spect_facts(self.mu, self.psf)

    def stored(self) -> Stored:
        return Stored({"geometry": asdict(self.geometry), "psf": self.psf}, {} if self.mu is None else {"mu": self.mu})

    @staticmethod
    def _stored_inputs(values: Mapping[str, Any], arrays: Mapping[str, Array]) -> tuple[ScanGeometry, Any, Any]:
        return ScanGeometry(**values["geometry"]), arrays.get("mu"), values["psf"]


def sigma_at_axis(psf: tuple[float, float] | None, scan: ScanGeometry) -> float:
    return 0.0 if psf is None else psf[0] + psf[1] * float(np.mean(scan.radii))


def spect_facts(mu: Array | None, psf: Sequence[float] | None) -> dict[str, str]:
    return {
        "attenuation": "none" if mu is None else f"up to {mu.max():.3g} /cm",
        "PSF": "none" if psf is None else f"σ = {psf[0]:.4g} mm + {psf[1]:.4g} × distance",
    }
