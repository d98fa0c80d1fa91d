"""A gamma camera: the chance that it counts a photon of each energy in each window, and where."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from sirf_hmc.collimators import FWHM_PER_SIGMA, Collimator
from sirf_hmc.defaults import CRYSTAL, ENERGY_RESOLUTION
from sirf_hmc.geometry import Array, EnergyWindow
from sirf_hmc.physics.emissions import STRONG, Line
from sirf_hmc.physics.head import head_events, whole_absorption
from sirf_hmc.physics.response import DISTANCES, WIDTHS, Response, on_face

SHARES = np.append((np.arange(100) + 0.5) / 100, 1.0)  # of its energy, that a photon leaves in the crystal
RINGS = np.append(0, np.geomspace(8, 450, 24))  # mm
# The head is simulated at these energies, and between them interpolated. Two lie astride lead's K edge.
NODES = np.concatenate([87.5 / 1.2 ** np.arange(8, -1, -1), 88.5 * 1.2 ** np.arange(20)]).clip(max=2690)


@dataclass(frozen=True)
class Camera:
    """A NaI camera with parallel holes.

    Attributes:
        psf: The core's (σ₀ in mm, slope).
        collimator: With None the camera is ideal: it has no tails, and absorbs a photon whole or not at all.
        crystal: Its thickness in mm.
        energy_resolution: The FWHM at 140 keV, in percent. In keV it grows as the root of the energy.
    """

    psf: tuple[float, float] = (0.0, 0.0)
    collimator: Collimator | None = None
    crystal: float = CRYSTAL
    energy_resolution: float = ENERGY_RESOLUTION

    def energy_sigma(self, energy: Array | float) -> Array:
        return self.energy_resolution / 100 / FWHM_PER_SIGMA * np.sqrt(140 * energy)

    def efficiency(self, energies: Array, windows: Sequence[EnergyWindow], lines: Sequence[Line] = ()) -> Array:
        """(energy, window, distance, the core and each width of tail): counts for each photon that a source emits.

        An ideal camera's are for each photon that reaches its crystal. Strong `lines` are simulated exactly.
        """
        strong = [line.energy for line in lines if line.per_decay >= STRONG]
        nodes = np.union1d(NODES, strong)
        shares = SHARES if self.collimator else SHARES[-1:]
        deposits = np.outer(energies, shares)
        sigmas, chances = self.energy_sigma(deposits), np.zeros((len(energies), len(windows), len(shares)))
        for number, window in enumerate(windows):
            for low, high in window.ranges:
                chances[:, number] += ndtr((high - deposits) / sigmas) - ndtr((low - deposits) / sigmas)
        table = np.zeros((len(energies), len(windows), len(DISTANCES), 1 + len(WIDTHS)))
        for node, hat in zip(nodes, np.eye(len(nodes)), strict=True):
            weights = np.interp(np.log(energies), np.log(nodes), hat)
            if (near := weights > 1e-9).any():
                spread = _spread(self.collimator, self.crystal, float(node))
                table[near] += np.tensordot(chances[near] * weights[near, None, None], spread, 1)
        return table

    def unscattered(self, lines: Sequence[Line], window: EnergyWindow) -> Array:
        """(distance, the core and each width of tail): counts for each decay in air."""
        energies, yields = np.array(lines).T
        return np.tensordot(yields, self.efficiency(energies, [window], lines)[:, 0], 1)

    def sensitivity(self, lines: Sequence[Line], window: EnergyWindow) -> float:
        """In cps/MBq, for a point in air 100 mm from the collimator."""
        return 1e6 * float(on_face(self.unscattered(lines, window)))

    def response(self, lines: Sequence[Line], window: EnergyWindow) -> Response:
        amounts = self.unscattered(lines, window)
        amounts /= on_face(amounts)
        return Response(self.psf, float(amounts[0, 0]), amounts[:, 1:].tolist())


@lru_cache(256)
def _spread(collimator: Collimator | None, crystal: float, energy: float) -> Array:
    """(share of the energy, distance, the core and each width of tail), for each photon."""
    if collimator is None:
        spread = np.zeros((1, len(DISTANCES), 1 + len(WIDTHS)))
        spread[..., 0] = whole_absorption(crystal, energy)
        return spread
    weights, deposits, slopes, offsets, direct = head_events(collimator, crystal, energy)
    share = np.minimum(deposits / energy * 100 + 1e-6, 100).astype(int)
    spread = np.zeros((len(SHARES), len(DISTANCES), 1 + len(WIDTHS)))
    spread[..., 0] = np.bincount(share, weights * direct, len(SHARES))[:, None]
    for number, distance in enumerate(DISTANCES):
        radii = np.hypot(*(offsets + distance * slopes).T)
        rings = np.histogram2d(share, radii, (np.arange(len(SHARES) + 1), RINGS), weights=weights * ~direct)[0]
        # Photons that are absorbed whole have tails of another shape than the rest.
        for part in (slice(None, -1), slice(-1, None)):
            spread[part, number, 1:] = rings[part] @ _gaussian_shares(rings[part].sum(axis=0))
    return spread


def _gaussian_shares(profile: Array) -> Array:
    """(ring, width): the Gaussians that a count in each ring stands for, in the mixture that EM fits to `profile`."""
    kernel = -np.diff(np.exp(-0.5 * np.outer(RINGS, 1 / np.array(WIDTHS)) ** 2), axis=0)
    amounts, shares = np.ones(len(WIDTHS)), kernel
    for _ in range(200):
        shares = kernel * amounts / (kernel @ amounts + math.ulp(0))[:, None] / kernel.sum(axis=0)
        amounts = profile @ shares
    return shares
