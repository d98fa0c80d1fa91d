"""STIR before 6.4 misplaces time of flight in oblique segments, in every matrix projector (its issue 1537)."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from sirf_hmc.errors import InputError
from sirf_hmc.operators.sirf import plain
from sirf_hmc.operators.sirf.data import grid_of, image_like, off_axis
from sirf_hmc.operators.sirf.plain import stated
from sirf_hmc.operators.sirf.runtime import borrowed, explained, stir

MENDED = 6, 4
ASTRAY = 0.02  # of the timing kernel's mean width, which is under a millimetre


def check_flight(model: Any, image: Any, data: Any) -> None:
    """`model` is set up on the other two. For a list of events it is None, as STIR then always uses a matrix."""
    version = plain.version() if isinstance(image, plain.Image) else stir().get_STIR_version_string()
    if data is None or tuple(map(int, re.findall(r"\d+", version)[:2])) >= MENDED:
        return
    text = data.get_info()
    bins, segments = (re.findall(r"\d+", stated(text, key)) for key in ("Number of TOF positions", "Segment_num range"))
    if bins and int(bins[0]) > 1 and any(map(int, segments)) and (model is None or _strays(model, image)):
        raise InputError(
            f"STIR {version} misplaces time of flight in oblique segments: use STIR 6.4 or later, "
            "the parallelproj projector, or data with no time of flight"
        )


def _strays(model: Any, image: Any) -> bool:
    """A rod on the axis lies at the middle of every line through it. SIRF cannot safely be asked what a model is."""
    grid = grid_of(image)
    if off_axis(grid):  # no matrix takes such an image
        return False
    shape = grid.shape
    rod = np.zeros(shape, np.float32)
    rod[: shape[0] // 2, shape[1] // 2, shape[2] // 2] = 1  # half of one, or errors on its two sides would cancel
    with borrowed(), explained("project with the acquisition model"):
        lit, dark = (model.forward(image_like(image, x), 0, 1).as_array() for x in (rod, 0 * rod))
    counts = (lit - dark)[..., lit.shape[3] // 2]
    seen = counts.sum(axis=0) > 0.1 * counts.sum(axis=0).max()
    places = np.arange(len(counts)) - (len(counts) - 1) / 2
    return bool(np.abs(places @ counts[:, seen] / (np.abs(places) @ counts[:, seen] + 1e-30)).max(initial=0) > ASTRAY)
