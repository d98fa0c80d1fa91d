"""Simulated scans. They are projected from a finer grid than is reconstructed, as real ones are."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sirf_hmc.geometry import Array, Image, Scan, ScanGeometry
from sirf_hmc.operators.spect.projector import SPECTProjector
from sirf_hmc.physics.response import Response
from sirf_hmc.simulation.phantoms import Phantom, paint

LEHR_PSF = (1.466, 0.0163)  # a low-energy, high-resolution collimator


@dataclass(frozen=True, eq=False)
class Simulation:
    """Expected counts, with the true activity and attenuation averaged onto the scan's grid.

    `concentrations` are the true ones in the phantom's outlines, which were drawn on a grid `refine` times finer.
    """

    phantom: Phantom
    geometry: ScanGeometry
    psf: tuple[float, float] | None
    expected: Array
    truth: Image
    mu: Image
    concentrations: dict[str, float] = field(default_factory=dict)
    refine: int = 1

    @property
    def outlines(self) -> Image:
        """A label image, numbered from 1 in the phantom's order."""
        grid, shapes = finer(self.geometry, self.refine).grid, self.phantom.outlines.values()
        return Image(paint(((shape, label) for label, shape in enumerate(shapes, 1)), grid), grid)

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
    grid = finer(geometry, refine).grid
    activity, mu = paint(phantom.activity, grid), paint(phantom.mu, grid)
    expected = fine_projection(activity, mu, geometry, psf, refine)
    gain = counts / expected.sum()
    truth = Image(block_sums(activity, refine) * gain, geometry.grid)
    coarse_mu = Image(block_sums(mu, refine) / refine**3, geometry.grid)
    inside = {name: activity[shape.on(grid)] for name, shape in phantom.outlines.items()}
    concentrations = {name: float(values.mean() * gain * refine**3) for name, values in inside.items() if values.size}
    return Simulation(phantom, geometry, psf, expected * gain, truth, coarse_mu, concentrations, refine)


def finer(geometry: ScanGeometry, refine: int) -> ScanGeometry:
    return replace(
        geometry,
        rows=geometry.rows * refine,
        bins=geometry.bins * refine,
        row_size=geometry.row_size / refine,
        bin_size=geometry.bin_size / refine,
    )


def fine_projection(
    activity: Array,
    mu: Array,
    geometry: ScanGeometry,
    psf: tuple[float, float] | Response | None,
    refine: int,
    open_ends: tuple[bool, bool] = (False, False),
) -> Array:
    """The counts in `geometry`'s bins, from images on a grid `refine` times finer than its own."""
    fine = finer(geometry, refine)
    # A few views at a time keep the fine grid's attenuation tables small.
    groups = np.array_split(np.arange(len(fine.angles)), max(activity.size * len(fine.angles) // 400_000_000, 1))
    parts = [
        SPECTProjector(fine.take(views), mu, psf, support=activity, open_ends=open_ends).forward(activity)
        for views in groups
    ]
    return Scan(np.concatenate(parts).astype(float), fine).binned(refine).counts


def block_sums(image: Array, refine: int) -> Array:
    return image.reshape([size for n in image.shape for size in (n // refine, refine)]).sum(axis=(1, 3, 5))


def head_geometry(pixel_size: float, views: int) -> ScanGeometry:
    """A circular orbit whose field just holds each of the named phantoms."""
    return ScanGeometry.circular(views, round(168 / pixel_size), round(220 / pixel_size), pixel_size, radius=140)
