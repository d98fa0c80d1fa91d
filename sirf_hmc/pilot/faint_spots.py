"""Where a lesion may lie that is too faint to be a hot spot. The prior is weakened there, so that the counts decide."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from sirf_hmc.geometry import Array
from sirf_hmc.model.layer_prior import NARROWEST
from sirf_hmc.pilot.linearised import Linearised

FAINT, AROUND = 1.3, 16.0  # a bump is this many times the fit around it, and the σ in mm of that
LESION = 8.0  # mm; the σ of the lesion that the counts are searched for
# In sds. Noise passes this at some 15 places in a trunk, which only widens the intervals there.
SUSPECT = 2.75
SKIRT = 4.3  # mm; the σ of a blur that reaches as far as a lesion's spill
# Times its layer's median. A spot with a lower peak is cut too close, so its skirt may hold more of it. Above this
# the skirt is only spill, and would read high if it were freed.
WHOLE = 4.5


def faint_spots(model: Linearised, even: Array, contrast: Array, spots: Array) -> Array:
    """A mask of cells, from a fit that is `even` once despiked, and its hot spots."""
    layers, logs = model.field.layers, np.log(even)

    def with_skirts(cells: Array) -> Array:
        return layers.blurred(cells.astype(float), SKIRT) > 0

    # A bright rim is an outline's own shape.
    deep = (layers.cells.layer == layers.count) | (layers.blurred(model.field.held.share, NARROWEST) > 0.95)
    searched = deep & ~with_skirts((spots > 0) & np.isin(spots, spots[contrast > WHOLE]))
    bumps = logs - layers.blurred(logs, AROUND) > math.log(FAINT)
    return searched & (bumps | with_skirts(searched & _unexplained(model, contrast > 0)))


def _unexplained(model: Linearised, seen: Array) -> Array:
    """Where the counts ask for more than the fit holds: a score test for a lesion at each cell.

    With few counts a lesion at depth hardly lifts a smooth fit, but it still shows in what the fit leaves.
    """
    layers, share = model.field.layers, model.field.held.share
    score, information = (
        layers.blurred(share * by_image[layers.cells.voxel], LESION)
        for by_image in (-model.fisher.gradient, model.fisher.by_image(model.image(share)))
    )
    seen = seen & (information > 0)
    scores = seen * score / np.sqrt(np.where(seen, information, 1))
    # The fit has taken up an unknown part of the noise, so the scores give their own sd. Most cells hold no lesion.
    return scores > SUSPECT * np.median(np.abs(scores[seen])) / ndtri(0.75) if seen.any() else seen
