"""A camera's spread of one photopeak's unscattered photons: a Gaussian core, and tails."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import erf

from sirf_hmc.collimators import checked_psf
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array

DISTANCES = (0.0, 100.0, 250.0, 500.0)  # mm from the collimator, at which the tails are known
WIDTHS = (10.0, 20.0, 40.0, 80.0, 160.0, 320.0)  # the σ in mm of the Gaussians that sum to them
# A sensitivity is that of a source 100 mm from a face of 540 by 400 mm, as in NEMA's test of a large camera.
REFERENCE, FACE = DISTANCES.index(100.0), (540.0, 400.0)


def on_face(amounts: Array) -> Array:
    """From (..., distance, the core and each width) to what a sensitivity counts of it."""
    shares = erf(np.outer(1 / np.array(WIDTHS), FACE) / np.sqrt(8)).prod(axis=1)
    return amounts[..., REFERENCE, :] @ np.append(1, shares)


@dataclass(frozen=True)
class Response:
    """What a collimator and its crystal make of a point source. A projector takes it as its `psf`.

    Attributes:
        psf: The core's (σ₀ in mm, slope).
        core: Its share of the counts.
        tails: For a source 0, 100, 250 and 500 mm from the collimator, the shares of the counts in Gaussians with a
            σ of 10, 20, 40, 80, 160 and 320 mm. They hold septal penetration and scatter in the head.
    """

    psf: tuple[float, float]
    core: float
    tails: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        tails = np.asarray(self.tails, float)
        if tails.shape != (len(DISTANCES), len(WIDTHS)) or not (tails.min() >= 0 and tails.max() < 100):
            raise InputError(f"a response needs {len(WIDTHS)} shares, none negative, at {len(DISTANCES)} distances")
        if not 0 < self.core <= 1:
            raise InputError(f"a response's core must hold a share of the counts, not {self.core}")
        object.__setattr__(self, "psf", checked_psf(self.psf))
        object.__setattr__(self, "tails", tuple(map(tuple, tails.tolist())))

    def within(self, radius: float, distance: float = 100.0) -> float:
        """The share of the counts within `radius` mm of a point's image."""
        sigmas = np.append(self.psf[0] + self.psf[1] * distance, WIDTHS)
        shares = [self.core, *(np.interp(distance, DISTANCES, one) for one in zip(*self.tails, strict=True))]
        return float(-np.expm1(-0.5 * (radius / sigmas) ** 2) @ shares)
