"""Simulated scans. They are projected from a finer grid than is reconstructed, as real ones are."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sirf_hmc.geometry import Array, Image, Scan, ScanGeometry
from sirf_hmc.operators.spect.projector import SPECTProjector
from sirf_hmc.simulation.phantoms import Phantom, paint

LEHR_PSF = (1.466, 0.0163)  # a low-energy, high-resolution collimator


@dataclass(frozen=True, eq=False)
class Simulation:
    """Expected counts, with the true activity and attenuation averaged onto the scan's grid."""

    phantom: Phantom
    geometry: ScanGeometry
    psf: tuple[float, float] | None
    expected: Array
    truth: Image
    mu: Image

    @property
    def regions(self) -> dict[str, Array]:
        return {name: shape.on(self.geometry.grid) for name, shape in self.phantom.regions.items()}

    def operator(self) -> SPECTProjector:
        return SPECTProjector(self.geometry, self.mu.data, self.psf)

    def scan(self, seed: Any = 0) -> Scan:
        """One Poisson draw."""
        return Scan(np.random.default_rng(seed).poisson(self.expected).astype(np.float32), self.geometry)


def simulate(
    phantom: Phantom,
    geometry: ScanGeometry,
    counts: float,
    psf: tuple[float, float] | None = LEHR_PSF,
    refine: int = 2,
) -> Simulation:
    """Project `phantom` on a grid `refine` times finer, scaled to `counts` expected counts. No scatter."""
    fine = replace(
        geometry,
        rows=geometry.rows * refine,
        bins=geometry.bins * refine,
        row_size=geometry.row_size / refine,
        bin_size=geometry.bin_size / refine,
    )
    activity, mu = paint(phantom.activity, fine.grid), paint(phantom.mu, fine.grid)
    # A few views at a time keep the fine grid's attenuation tables small.
    groups = np.array_split(np.arange(len(fine.angles)), max(activity.size * len(fine.angles) // 400_000_000, 1))
    parts = [SPECTProjector(fine.take(views), mu, psf, support=activity).forward(activity) for views in groups]
    expected = Scan(np.concatenate(parts).astype(float), fine).binned(refine).counts
    gain = counts / expected.sum()

    def summed(image: Array) -> Array:
        return image.reshape([size for n in geometry.grid.shape for size in (n, refine)]).sum(axis=(1, 3, 5))

    truth, coarse_mu = Image(summed(activity) * gain, geometry.grid), Image(summed(mu) / refine**3, geometry.grid)
    return Simulation(phantom, geometry, psf, expected * gain, truth, coarse_mu)


def head_geometry(pixel_size: float, views: int) -> ScanGeometry:
    """A circular orbit whose field just holds each of the named phantoms."""
    return ScanGeometry.circular(views, round(168 / pixel_size), round(220 / pixel_size), pixel_size, radius=140)
