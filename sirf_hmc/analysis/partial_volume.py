"""A check for regions whose edge cuts through a lesion, which biases them beyond their intervals."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from sirf_hmc.analysis.regions import grown
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.stored import Regions
from sirf_hmc.geometry import Array

CONTRAST, SPILL = 0.1, 0.02  # the least that matter, as shares of the region's own value
SDS = 2.5


def voxel_size(ensemble: Ensemble) -> tuple[tuple[float, ...], float]:
    """The spacing (ones without a grid), and the widest step between neighbours."""
    spacing = ensemble.grid.spacing if ensemble.grid else (1.0,) * ensemble.support.ndim
    return spacing, max((d for d, n in zip(spacing, ensemble.image_shape, strict=True) if n > 1), default=1.0)


def shell(ensemble: Ensemble, voxels: Array, inner: float, outer: float) -> Array:
    """The support's voxels that lie beyond `inner` and within `outer` of a region."""
    far, near = (grown(voxels, d, ensemble.image_shape, voxel_size(ensemble)[0]) for d in (outer, inner))
    between = np.setdiff1d(far, near, assume_unique=True)
    return between[ensemble.support.flat[between]]


def surroundings(ensemble: Ensemble, voxels: Array, beyond: float, smooth: Array | None = None) -> Array:
    """A shell two voxels thick, less its air and other lesions: whatever is not within twice its median."""
    smooth = ndimage.gaussian_filter(ensemble.mean(), 1.0) if smooth is None else smooth
    around = shell(ensemble, voxels, beyond, beyond + 2 * voxel_size(ensemble)[1])
    if not around.size:
        return around
    values = smooth.flat[around]
    typical = np.quantile(values, 0.5, method="lower")
    around = around[(values >= typical / 2) & (values <= typical * 2)]
    # Activity tapers toward the skin, which would make plain tissue near it look like a lesion.
    deep = around[ndimage.minimum_filter(smooth, 7).flat[around] >= typical / 4]
    return deep if deep.size >= around.size / 4 else around


def edge_warnings(ensemble: Ensemble, regions: Regions) -> dict[str, str]:
    """A sentence for each region that stands out from its surroundings, when the voxels along its edge do too."""
    step, smooth = voxel_size(ensemble)[1], ndimage.gaussian_filter(ensemble.mean(), 1.0)
    parts = {}
    for name, voxels in regions.items():
        zones = voxels, _edge(ensemble, voxels), surroundings(ensemble, voxels, 2 * step, smooth)
        if all(ensemble.support.flat[zone].any() for zone in zones):
            parts[name] = zones
    if not parts:
        return {}
    means = ensemble.conditional.region_means(
        {f"{i} {name}": zone for name in parts for i, zone in enumerate(parts[name])}
    )
    found = {}
    for name, (voxels, rim, _) in parts.items():
        inside, beside, around = (means[f"{i} {name}"] for i in range(3))
        sign = np.sign((inside - around).mean())
        contrast, spill = sign * (inside - around), sign * (beside - around) * rim.size / voxels.size
        if all(
            v.mean() > max(SDS * v.std(), least * inside.mean()) for v, least in ((contrast, CONTRAST), (spill, SPILL))
        ):
            kind, bias = ("hot", "low") if sign > 0 else ("cold", "high")
            found[name] = (
                f'The edge of "{name}" cuts through a {kind} area. Partial volume can make it read {bias} by more '
                "than its interval allows: add a margin, or give it as one of the outlines=."
            )
    return found


def _edge(ensemble: Ensemble, voxels: Array) -> Array:
    """The layers on both sides of a region's edge: one alone is too noisy to show a spill that matters."""
    spacing, step = voxel_size(ensemble)
    outer = shell(ensemble, voxels, 0, step)
    if not outer.size:
        return outer
    return np.union1d(outer, np.intersect1d(voxels, grown(outer, step, ensemble.image_shape, spacing)))
