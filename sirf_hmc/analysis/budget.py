"""Where a row's error comes from."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from sirf_hmc.ensemble.cut import SOURCES
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.geometry import Array
from sirf_hmc.model.layer_prior import AXES, SHIFT

NEVER = "motion, dead time, and errors in the shapes of the camera's response and of the attenuation map"
OMITTED = {
    "resolution": "the PSF's width",
    "scatter": "the amount of scatter",
    "outline": "the size of a region or an outline",
    "attenuation": "the attenuation map's scale",
    "calibration": "the camera's calibration",
}


def _sampled(ensemble: Ensemble, source: str, regions: Sequence[str]) -> list[Array]:
    """The draws of the parameters that belong to a source."""
    if source == "outline":
        titles = [f"{SHIFT} ({name}, {axis})" for name in regions for axis in AXES]
        return [ensemble.sampled[title].values for title in titles if title in ensemble.sampled]
    blocks = (ensemble.parameters[block["name"]] for block in ensemble.header["blocks"] if block["role"] == source)
    return [column for values in blocks for column in np.moveaxis(values, 2, 0)]


def budget(ensemble: Ensemble, regions: Sequence[str], draws: Callable[[Collection[str]], Array]) -> dict[str, float]:
    """The sd from each source; their squares add up to about the row's variance.

    `draws` gives the row with only the named sources' cut parameters varied. A sampled parameter's part is what a
    regression on it explains. Counting is the rest, with the prior's share.
    """
    plain = draws(())
    if plain.size < 2 or not np.isfinite(plain).all():
        return {}
    columns, left, parts = [np.ones(plain.size)], float(plain.var(ddof=1)), {}
    for source in SOURCES:
        own, explained = [values.ravel() for values in _sampled(ensemble, source, regions)], 0.0
        if own and plain.size > 2 * (len(columns) + len(own)):
            columns += own
            design = np.column_stack(columns)
            errors = plain.ravel() - design @ np.linalg.lstsq(design, plain.ravel(), rcond=None)[0]
            explained = max(left - float(errors @ errors) / (plain.size - len(columns)), 0)
        left -= explained
        if source in ensemble.rows.sources:
            explained += float((draws((source,)) - plain).var())
        if own or source in ensemble.rows.sources:
            parts[source] = math.sqrt(explained)
    return {"counting": math.sqrt(left), **parts}


def left_out(ensemble: Ensemble) -> str:
    """A plain line on what no row's error holds."""
    held = {*ensemble.rows.sources, *(name for name in SOURCES[:2] if _sampled(ensemble, name, ()))}
    if not ensemble.settings["outline_error"]:
        held.discard("outline")  # all that is in is a perfect outline's rounding
    held |= set() if ensemble.unit else {"calibration"}
    return f"Left out: {'; '.join([*(words for name, words in OMITTED.items() if name not in held), NEVER])}."
