"""From a caller's outlines to the layered prior that a run samples under."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from sirf_hmc.analysis.regions import Region
from sirf_hmc.collimators import FWHM_PER_SIGMA
from sirf_hmc.ensemble.header import SurfaceRecord
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.io.regions.naming import listing
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.layer_prior import LayeredPrior
from sirf_hmc.model.outlines import Anatomy, Outline, grid_for
from sirf_hmc.model.priors import FlatPrior, PriorLike
from sirf_hmc.pilot.edges import follows_edge
from sirf_hmc.pilot.image import PilotImage
from sirf_hmc.pilot.outline_fit import OutlineFit, fit_outlines
from sirf_hmc.pilot.systematics import Stated
from sirf_hmc.settings import Settings
from sirf_hmc.workflow.safeguards import lacks

NO_GRID = "This operator has no grid, so the outlines are held exactly where they were drawn."
SET_ASIDE = (
    "The objective function's prior would smooth across the outlines, so their own takes its place. To keep it, give "
    "them as regions=."
)
HIDDEN = 1.25  # FWHMs across; with few counts, a lesion as small as this can leave no edge in the pilot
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


def origins(surfaces: Mapping[str, SurfaceRecord]) -> Iterator[str]:
    if drawn := {name: surface["sd"] for name, surface in surfaces.items() if surface["origin"] == "activity"}:
        yield (
            f"The surface of {listing(list(drawn))} comes from the activity and not from a CT, so it has a further sd "
            f"of {max(drawn.values()):g} mm. The total is far better known than the volume or the concentration."
        )


def suits_layers(settings: Settings) -> bool:
    return (settings.boundary, settings.start, settings.mass) == ("smooth", "mlem", "tuned")


def is_layered(outlines: object, prior: PriorLike | None, settings: Settings) -> bool:
    """Whether a run has layers. It refuses the keywords that cannot go with that."""
    named = isinstance(prior, str) and prior == LayeredPrior.name
    if outlines is None and not named:
        return False
    if not suits_layers(settings):
        raise InputError("outlines= need the default boundary, start and mass, and so no preset")
    if prior is not None and not named:
        raise InputError(
            "outlines= bring their own prior, which is smooth between them; leave out prior=, or give them as regions="
        )
    return True


def has_prior(source: Observations) -> bool:
    return not isinstance(source.choose_prior(None, FlatPrior.name), FlatPrior)


def may_have_layers(source: Observations, settings: Settings, ideal: bool) -> bool:
    """A model that lacks a PSF would take the blur for an edge, unless its camera is vouched to be `ideal`."""
    sharp = ideal or not lacks(source, "PSF")
    return sharp and suits_layers(settings) and source.grid is not None and not has_prior(source)


def on_edges(source: Observations, regions: Mapping[str, Region], image: Array) -> dict[str, Region]:
    """Those plain regions that must be outlines, as outlines. `image` is the pilot's.

    They follow an edge of the activity; or they are drawn as small as a lesion that the counts may hide.
    """
    assert source.grid is not None
    layouts = [data.operator.detector_layout() for data in source.data_sets.values()]
    fwhm = FWHM_PER_SIGMA * max((layout.sigma for layout in layouts if layout), default=0)
    hidden = math.pi / 6 * (HIDDEN * fwhm) ** 3 / math.prod(source.grid.spacing)
    return {
        name: region.outlined(source.grid)
        for name, region in regions.items()
        if not region.fine
        and image.flat[region.voxels].any()
        and (follows_edge(image, region.voxels) or (region.solid is not None and region.fractions.sum() < hidden))
    }


def promotion(names: Collection[str]) -> str:
    return f"regions that follow an edge of the activity, or are small, are outlines: {listing(list(names))}"


def check_source(source: Observations, outline_error: float | None) -> None:
    if outline_error and source.grid is None:
        raise InputError("outline_error= is in mm, and this operator has no grid; give it a grid=")


def fitted(
    source: Observations, regions: Mapping[str, Region], found: PilotImage, stated: Stated, threads: int
) -> OutlineFit:
    grid = grid_for(source.image_shape, source.grid)
    outlines = [Outline.of(name, *region.fine, grid.shape) for name, region in regions.items() if region.fine]
    image: Array = np.asarray(found.image[found.support], float)
    tissue = np.ones(image.size) if found.tissue is None else found.tissue[found.support]
    return fit_outlines(source, Anatomy(outlines, grid), found.support, image, tissue, stated, threads)
