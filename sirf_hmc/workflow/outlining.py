"""From a caller's outlines to the layered prior that a run samples under."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from sirf_hmc.analysis.regions import Region
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.layer_prior import LayeredPrior
from sirf_hmc.model.outlines import Anatomy, Outline, grid_for
from sirf_hmc.model.priors import FlatPrior, PriorLike
from sirf_hmc.pilot.image import PilotImage
from sirf_hmc.pilot.outline_fit import OutlineFit, fit_outlines
from sirf_hmc.pilot.systematics import Stated
from sirf_hmc.settings import Settings

NO_GRID = "This operator has no grid, so the outlines are held exactly where they were drawn."
COARSE = 6.0  # mm
SLOW = 200_000  # voxels; the pilot of more is a long silence


def cautions(source: Observations) -> list[str]:
    if source.grid is None:
        return [NO_GRID]
    voxel = max(source.grid.spacing)
    return [
        f"Outlines' intervals have been measured with voxels of 4 to 5 mm, and these are {voxel:.3g} mm. An outline "
        "under two voxels across can be off by several sds."
    ] * (voxel > COARSE)


def suits_layers(settings: Settings) -> bool:
    return (settings.boundary, settings.start, settings.mass) == ("smooth", "mlem", "tuned")


def is_layered(outlines: object, prior: PriorLike | None, settings: Settings) -> bool:
    """Whether a run has layers. It refuses the keywords that cannot go with that."""
    named = isinstance(prior, str) and prior == LayeredPrior.name
    if outlines is None and settings.outline_error:
        raise InputError("outline_error= goes with outlines=")
    if outlines is None and not named:
        return False
    if not suits_layers(settings):
        raise InputError("outlines= need the default boundary, start and mass, and so no preset")
    if prior is not None and not named:
        raise InputError("outlines= bring their own prior, which is smooth between them; leave out prior=")
    return True


def check_source(source: Observations, settings: Settings) -> None:
    if not isinstance(source.choose_prior(None, FlatPrior.name), FlatPrior):
        raise InputError("the objective function's prior would smooth across the outlines; take it off")
    if settings.outline_error and source.grid is None:
        raise InputError("outline_error= is in mm, and this operator has no grid; give it a grid=")


def fitted(
    source: Observations, regions: Mapping[str, Region], found: PilotImage, stated: Stated, threads: int
) -> OutlineFit:
    grid = grid_for(source.image_shape, source.grid)
    outlines = [Outline.of(name, *region.fine, grid.shape) for name, region in regions.items() if region.fine]
    image: Array = np.asarray(found.image[found.support], float)
    tissue = np.ones(image.size) if found.tissue is None else found.tissue[found.support]
    return fit_outlines(source, Anatomy(outlines, grid), found.support, image, tissue, stated, threads)
