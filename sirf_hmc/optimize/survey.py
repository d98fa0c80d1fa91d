"""A first look at a scan: a short MLEM run, and the support and body outline that follow from it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch

from sirf_hmc.arrays import shaped, to_numpy
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import SUPPORTS, Array, Image, Scan
from sirf_hmc.io import labels_on
from sirf_hmc.model.measurement import Measurement, Source
from sirf_hmc.model.support import activity_support, body_outline
from sirf_hmc.operators.spect.projector import SPECTProjector
from sirf_hmc.optimize.solvers import fixed_mlem

ITERATIONS = 30


class Survey(NamedTuple):
    support: Array
    image: Array  # MLEM; zero outside the support
    notes: tuple[str, ...]


def _given_support(values: Any, source: Source) -> Array:
    if isinstance(values, Image) and source.grid is not None:
        values = labels_on(Image((values.data != 0).astype(np.uint8), values.grid), source.grid)
    return shaped(values, source.image_shape, "the support") != 0


def survey(
    source: Source,
    support: Any = "auto",
    keep: Array | None = None,
    iterations: int = ITERATIONS,
    threads: int | None = None,
) -> Survey:
    """Resolve `support`: a mask, "auto", "body" or "all". An automatic one also holds `keep`."""
    rule = support if isinstance(support, str) else "mask"
    if isinstance(support, str) and support not in SUPPORTS:
        raise InputError(f"the support must be a mask or one of {', '.join(SUPPORTS)}, not {support!r}")
    mask = _given_support(support, source) if rule == "mask" else np.ones(source.image_shape, bool)
    if isinstance(source.operator, SPECTProjector):
        mask = mask & source.operator.support
    if not mask.any():
        raise InputError("the support is empty")
    fit = source.fit(mask, threads)
    image, sensitivity = np.zeros((2, *source.image_shape))
    image[mask], sensitivity[mask] = to_numpy(fixed_mlem(fit, iterations)), to_numpy(fit.sensitivity)
    # A sensitivity that is only rounding error would let its voxel grow without bound.
    seen = sensitivity > 10 * torch.finfo(fit.sensitivity.dtype).eps * sensitivity.max()
    notes: tuple[str, ...] = ()
    if rule == "mask" and (mask & ~seen).any():
        notes = (f"{np.count_nonzero(mask & ~seen)} voxels of the support are seen by no bin and are held at zero.",)
    if rule == "body" and image.ndim != 3:
        raise InputError("support='body' needs an image with three axes")
    if rule in ("auto", "body"):
        mask = activity_support(image * sensitivity) if rule == "auto" else body_outline(image)
        mask = mask if keep is None else mask | keep
    return Survey(mask & seen, np.where(mask & seen, image, 0), notes)


def find_body(scan: Scan) -> Array:
    """The body outline on the scan's own grid, from the emission data alone."""
    return body_outline(survey(Measurement(SPECTProjector(scan.geometry), scan), "all", iterations=10).image)


def check_uniform_mu(value: float) -> np.float32:
    if not 0 <= value <= 1:
        raise InputError(f"a uniform mu must be from 0 to 1 per cm (water at 140 keV is 0.15), not {value:g}")
    if 0 < value < 0.025:
        raise InputError(f"a uniform mu of {value:g} looks like 1/mm; give it in 1/cm (water at 140 keV is 0.15)")
    return np.float32(value)


def uniform_attenuation(scan: Scan, value: float) -> Image:
    """An attenuation map that holds `value` (1/cm) inside the body outline."""
    return Image(check_uniform_mu(value) * find_body(scan), scan.geometry.grid)
