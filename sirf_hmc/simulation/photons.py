"""Scans made by transport, from a grid finer than the one that they are reconstructed on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sirf_hmc.geometry import Array, EnergyWindow, ScanGeometry
from sirf_hmc.physics.camera import Camera
from sirf_hmc.physics.emissions import LINES, within
from sirf_hmc.physics.materials import WATER, attenuation
from sirf_hmc.physics.transport import Body, Transport
from sirf_hmc.simulation.scans import fine_projection, finer

BEYOND = 100.0  # mm for which the body goes on past each end of the rows, as it is in the end slice
PHOTONS = 50_000, 2_000_000  # the least and the most; with one for each count, their noise is lost in the scan's
# Each photopeak's window, with the side windows that a clinic sets beside it, in keV.
WINDOWS = {
    "Lu-177": (((187.2, 228.8), (166.4, 187.2), (228.8, 249.6)), ((101.7, 124.3), (90.4, 101.7), (124.3, 135.6))),
    "Tc-99m": (((126.5, 154.5), (112.5, 126.5)),),
}


class Expected(NamedTuple):
    """Counts in the unit of the projector.

    Attributes:
        primary: The photopeak's own unscattered photons, (view, row, bin).
        rest: All others, (window, view, row, bin).
    """

    primary: Array
    rest: Array

    def windows(self, scatter: float = 1.0) -> Array:
        counts = scatter * self.rest
        counts[0] += self.primary
        return counts


def as_built(camera: Camera) -> Camera:
    """No camera is quite what its data sheet says."""
    collimator = camera.collimator and camera.collimator._replace(septum=0.95 * camera.collimator.septum)
    psf = 1.03 * camera.psf[0], 1.03 * camera.psf[1]
    return replace(camera, psf=psf, collimator=collimator, crystal=camera.crystal + 0.5, energy_resolution=10.0)


def expected(
    activity: Array,
    density: Array,
    geometry: ScanGeometry,
    refine: int,
    nuclide: str,
    limits: Sequence[tuple[float, float]],
    camera: Camera,
    counts: float,
    seed: int,
) -> Expected:
    """Both images are `refine` times finer than the scan's grid. `limits` are the windows', the photopeak's first.

    `counts` is about how many the scan will hold.
    """
    windows = [EnergyWindow(number, (one,)) for number, one in enumerate(limits, 1)]
    (line,), spacing = within(LINES[nuclide], windows[0]), finer(geometry, refine).grid.spacing
    psf = camera.response([line], windows[0]) if camera.collimator else camera.psf
    mu = np.float32(10 * attenuation(WATER, line.energy)) * density
    primary = fine_projection(activity, mu, geometry, psf, refine, open_ends=(True, True)).clip(0)
    ends = ((math.ceil(BEYOND / spacing[0]),) * 2, (0, 0), (0, 0))
    inside, body = np.pad(activity, ends), Body(np.pad(density, ends, mode="edge"), spacing)
    beyond, photons = np.pad(activity, ends, mode="edge") - inside, int(np.clip(counts, *PHOTONS))
    found = Transport(LINES[nuclide], camera, windows).counts(inside, body, geometry, photons, seed, 0, [beyond])
    found.own_core[0] = found.own_tails[0] = 0
    return Expected(primary, found.total)
