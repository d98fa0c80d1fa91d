"""Leave out the air around a body, where the counts show that it is empty.

Over a background such as PET's randoms, MLEM fits noise with a haze that fills the field, and a support that follows
the image would hold it all. Any activity outside a convex body lies on lines that miss that body, so those can tell.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from sirf_hmc.arrays import to_numpy
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.model.support import STRAY_SHARE, body_outline
from sirf_hmc.model.terms import ProjectedTerm

MARGINS = (8.0, 16.0, 32.0)  # mm around the body, tried in turn
BLOBS = (4.0, 12.0)  # mm; the σ of the sources that are looked for
TOTAL_SDS, BLOB_SDS = 3.0, 6.0
FEWEST = 1e3  # background counts on the lines through air
WORTHWHILE = 0.8  # of the voxels; a support that keeps more is not worth the doubt


def without_air(term: ProjectedTerm, mask: Array, image: Array, grid: ImageGrid) -> Array | None:
    """The body and a margin; None if the lines that miss it hold more than the background. `term` is on the `mask`."""
    spacing, sensitivity = np.array(grid.spacing), np.zeros(mask.shape)
    sensitivity[mask] = to_numpy(term.sensitivity)
    # Weights keep the noise of the end slices from passing for a body.
    total, weight = (ndimage.gaussian_filter(v, BLOBS[0] / spacing) for v in (image * sensitivity, sensitivity))
    body = body_outline(total / (weight + 0.05 * weight.max()))
    distance = ndimage.distance_transform_edt(~body, spacing)
    for margin in MARGINS:
        solid = distance <= max(margin, spacing[1:].max())
        if (solid & mask).sum() > WORTHWHILE * mask.sum():
            return None
        if _is_empty(term, mask, solid, spacing):
            return solid
    return None


def _is_empty(term: ProjectedTerm, mask: Array, solid: Array, spacing: Array) -> bool:
    like = term.sensitivity
    air = to_numpy(term.projector.forward(like.new_tensor(solid[mask]))) <= 0
    counts, background = to_numpy(term.counts), to_numpy(term.background)
    expected = background.sum(dtype=float, where=air)
    net = counts.sum(dtype=float) - background.sum(dtype=float)
    allowed = max(TOTAL_SDS * math.sqrt(expected), STRAY_SHARE * net)
    if expected < FEWEST or counts.sum(dtype=float, where=air) - expected > allowed:
        return False

    def spread(values: Array) -> Array:
        out = np.zeros(mask.shape, np.float32)
        out[mask] = to_numpy(term.projector.adjoint(like.new_tensor(values * air)))
        return out

    # Made-up noise of the background's own size gives the scale against which a source must stand out.
    signs = np.random.default_rng(0).integers(0, 2, background.size, np.int8) * np.int8(2) - np.int8(1)
    excess, noise, level = spread(counts - background), spread(np.sqrt(background) * signs), spread(background)
    for sigma in BLOBS:
        found, made, size = (ndimage.gaussian_filter(v, sigma / spacing) for v in (excess, noise, level))
        seen = mask & ~solid & (size > 1e-3 * size.max())
        roots = np.sqrt(size[seen])
        if not seen.any() or (found[seen] / roots).max() > BLOB_SDS * np.sqrt(np.mean((made[seen] / roots) ** 2)):
            return False
    return True
