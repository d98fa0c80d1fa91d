"""The point spread function (PSF) of a parallel-hole collimator: σ = σ₀ + slope · distance."""

import math
from collections.abc import Sequence

import numpy as np

from sirf_hmc.errors import InputError

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


def psf_from_fwhm(near: float, near_fwhm: float, far: float, far_fwhm: float) -> tuple[float, float]:
    """(σ₀, slope) through the FWHM at two distances from the collimator, all in mm."""
    if near == far or min(near, far) < 0:
        raise InputError("the PSF needs its FWHM at two different distances, neither negative")
    slope = (far_fwhm - near_fwhm) / (far - near) / FWHM_PER_SIGMA
    return checked_psf((near_fwhm / FWHM_PER_SIGMA - slope * near, slope))


def psf_from_collimator(hole: float, length: float, intrinsic: float = 0.0) -> tuple[float, float]:
    """(σ₀, slope) from the hole diameter, its effective length and the intrinsic FWHM, in mm.

    The geometric FWHM at distance d is hole · (length + d) / length. The intrinsic FWHM adds in
    quadrature, which is not linear in d, so the line is drawn through 50 and 250 mm.
    """
    if not (hole > 0 and length > 0 and intrinsic >= 0):
        raise InputError("the collimator's hole size and length must be positive, in mm")
    near, far = (math.hypot(hole * (length + d) / length, intrinsic) for d in (50, 250))
    return psf_from_fwhm(50, near, 250, far)


def checked_psf(psf: Sequence[float]) -> tuple[float, float]:
    if np.shape(psf) != (2,) or not (0 <= psf[0] <= 50 and 0 <= psf[1] <= 0.5):
        raise InputError(f"the PSF must be sigma0 (0 to 50 mm) and a slope (0 to 0.5), not {psf}")
    return float(psf[0]), float(psf[1])
