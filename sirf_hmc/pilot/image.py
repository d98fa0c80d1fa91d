"""The pilot image: a short MLEM run, and the support and body outline that follow from it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from sirf_hmc.arrays import Values, shaped, to_numpy
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import SUPPORTS, Array, Image, Scan
from sirf_hmc.io import labels_on
from sirf_hmc.io.resample import check_frame
from sirf_hmc.model.body import followed, map_cautions, mapped_body, tissue_shares
from sirf_hmc.model.data_sets import DataSet, Observations
from sirf_hmc.model.effects import Effect, Resolution, StrayCounts
from sirf_hmc.model.support import activity_support, body_outline
from sirf_hmc.model.terms import DataTerm, projected_terms
from sirf_hmc.operators.base import map_of, scan_of
from sirf_hmc.operators.spect.projector import SPECTProjector
from sirf_hmc.optimize.solvers import fixed_mlem
from sirf_hmc.pilot.camera import (
    head_sensitivities,
    net_over_model,
    peak_sensitivity,
    resolution,
    scatter_scale,
    stray_counts,
)
from sirf_hmc.pilot.empty_air import without_air

ITERATIONS, OUTLINE_ITERATIONS = 30, 10
MEASURED_SHARE = 0.05  # a voxel that sends less than this to measured bins lies beyond the detector's edge
AIR_MARGIN = 2  # voxels
RIM = 0.85  # of the field's radius
HELD_RESOLUTION = (
    "The resolution is taken as exact: it can have an error only on our projectors, with a PSF or a filter. "
    "If the model is too sharp, hot outlines read low by far more than their intervals."
)


class PilotImage(NamedTuple):
    """What the pilot image fixes.

    Attributes:
        support: The voxels to sample.
        image: MLEM; zero outside the support.
        notes: What the run should say. Those not among the `findings` are cautions.
        findings: Plain facts about the support and the camera.
        effects: What each data set needs beside the image.
        tissue: How much of each voxel is tissue; None without a map that lines up.
        seen: The voxels that the measured bins see.
        misfits: What shows that the model is wrong, though the image may absorb it.
        unmapped: The slices that the map misses.
    """

    support: Array
    image: Array
    notes: tuple[str, ...]
    findings: tuple[str, ...] = ()
    effects: Mapping[str, tuple[Effect, ...]] = {}
    tissue: Array | None = None
    seen: Array | None = None
    misfits: tuple[str, ...] = ()
    unmapped: tuple[int, ...] = ()

    def noted(self, *findings: str) -> PilotImage:
        return self._replace(notes=(*self.notes, *findings), findings=(*self.findings, *findings))


class _Pilot:
    """MLEM on a mask. It keeps its projectors, which are slow to lay out."""

    def __init__(self, source: Observations, mask: Array, threads: int | None) -> None:
        self.mask, self.sets = mask, source.data_sets
        self.term: DataTerm = source.term(mask, threads)
        self.terms = projected_terms(self.sets, self.term)
        own = self.term.sensitivity
        self.sensitivity = self.unpacked(own)
        # A sensitivity that is only rounding error would let its voxel grow without bound.
        seen = (own > 10 * torch.finfo(own.dtype).eps * own.max()) & (own >= MEASURED_SHARE * self.term.unmeasured)
        self.seen = self.unpacked(seen) > 0

    def unpacked(self, values: torch.Tensor) -> Array:
        image = np.zeros(self.mask.shape)
        image[self.mask] = to_numpy(values)
        return image

    def image(self, iterations: int) -> Array:
        return self.unpacked(fixed_mlem(self.term, iterations)) * self.seen

    def projected(self, name: str, image: Array) -> Array:
        data, projector = self.sets[name], self.terms[name].projector
        counts = np.zeros(data.counts.shape)
        counts.flat[projector.bins] = to_numpy(projector.forward(data.operator.tensor(image[self.mask])))
        return counts


def _first_mask(source: Observations, support: Values | str, frame: str) -> Array:
    mask = np.ones(source.image_shape, bool)
    if isinstance(support, str):
        if support not in SUPPORTS:
            raise InputError(f"the support must be a mask or one of {', '.join(SUPPORTS)}, not {support!r}")
        if support == "body" and len(source.image_shape) != 3:
            raise InputError("support='body' needs an image with three axes")
    else:
        if isinstance(support, Image) and source.grid is not None:
            check_frame(support.frame, frame, "the support")
            support = labels_on(Image((support.data != 0).astype(np.uint8), support.grid), source.grid)
        mask = shaped(support, source.image_shape, "the support") != 0
    for data in source.data_sets.values():
        mask = mask & data.operator.visible()
    if not mask.any():
        raise InputError("the support is empty")
    return mask


def pilot_image(
    source: Observations,
    support: Values | str = "auto",
    keep: Array | None = None,
    iterations: int = ITERATIONS,
    threads: int | None = None,
    *,
    frame: str = "",
    stray: str = "none",
    heads: str = "none",
    blur: str = "none",
    scatter: str = "none",
    layered: bool = False,
    peaks: Collection[str] = (),
) -> PilotImage:
    """Make the pilot image, and find the support and the camera's parameters from it.

    Args:
        source: The counts and their model.
        support: A mask, "auto", "body" or "all".
        keep: Voxels that an automatic support must hold.
        iterations: Of MLEM.
        threads: For the projector.
        frame: The frame of reference that a mask must be in.
        stray: "auto" looks for stray counts in SPECT scans, "fit" allows for them anyway, and "none" does not.
        heads: The same, for heads of unequal sensitivity.
        blur: "auto" cuts a layered image's resolution where it can, "fit" samples it, and "none" takes it as exact.
        scatter: "fit" samples a factor on the background, which is otherwise held.
        layered: Whether the image will have layers. Without them it can mimic any blur, and the counts say little.
        peaks: The data sets whose sensitivity is sampled, against that of the others.
    """
    blur, scatter = "none" if blur == "auto" and not layered else blur, scatter if scatter == "fit" else "none"
    rule = support if isinstance(support, str) else "mask"
    pilot = _Pilot(source, _first_mask(source, support, frame), threads)
    maps = [map_of(data.operator) for data in pilot.sets.values()]
    attenuation = next((one for one in maps if one is not None and one.values.any()), None)
    iterations = iterations if attenuation is None else max(iterations, OUTLINE_ITERATIONS)
    image, body, misfits = pilot.image(iterations), None, list[str]()
    cautions: list[str] = []
    findings: list[str] = []
    if attenuation is not None and source.grid is not None:
        body = mapped_body(attenuation.values)
        if rule != "mask":  # a mask may hide any part of the activity
            cautions, misfits = map_cautions(attenuation, body, image, image * pilot.sensitivity, source.grid)
    aligned = not misfits
    cameras = {name: data for name, data in pilot.sets.items() if name in pilot.terms and _is_camera(data)}
    if "fit" in (stray, heads) and not cameras:
        raise InputError("stray='fit' and heads='fit' are for the Poisson likelihood on a SPECT projector of ours")
    effects: dict[str, tuple[Effect, ...]] = dict.fromkeys(cameras, ())

    if stray != "none" and cameras:
        matter = pilot.mask if rule == "mask" else _surely_not_air(body, image, pilot)
        for name, data in cameras.items():
            if (level := stray_counts(data, pilot.projected(name, matter), stray == "fit")) is not None:
                effects[name] += (level,)
                pilot.terms[name].background += level.level
        if any(effects.values()):
            image = pilot.image(iterations)
    if heads != "none":
        for name, data in cameras.items():
            floor = sum(effect.level for effect in effects[name] if isinstance(effect, StrayCounts))
            lifted = data.with_background(data.background + floor)
            if (ratios := head_sensitivities(lifted, pilot.projected(name, image), heads == "fit")) is not None:
                effects[name] += (ratios,)
                if len(set(data.heads)) < 2:
                    findings.append("the two halves of the views are taken as two heads, though the scan names one")

    if peaks:
        gains = {name: net_over_model(data, pilot.projected(name, image)) for name, data in pilot.sets.items()}
        usual = np.mean([gain for name, gain in gains.items() if name not in peaks])
        for name in peaks:
            effects[name] = (*effects.get(name, ()), peak_sensitivity(pilot.sets[name], float(gains[name] / usual)))

    plain = {name: data for name, data in pilot.sets.items() if name in pilot.terms and _is_plain(data)}
    width = partial(resolution, mode="sampled" if blur == "fit" else "cut")
    # A PET background holds the randoms too, which are measured and need no factor.
    for keyword, asked, needs, make, sets in (
        ("scatter_scale", scatter, "a background, with the Poisson likelihood on a SPECT", scatter_scale, cameras),
        ("resolution", blur, "a PSF, with the Poisson likelihood on a", width, plain),
    ):
        made = {name: effect for name, data in sets.items() if asked != "none" and (effect := make(data))}
        if asked == "fit" and not made:
            raise InputError(f"{keyword}='fit' needs {needs} projector of ours")
        # They act first: the scale must not reach the stray counts.
        effects |= {name: (effect, *effects.get(name, ())) for name, effect in made.items()}
    sampled = [*effects.values(), *(data.effects for data in pilot.sets.values())]
    if blur == "auto" and not any(isinstance(effect, Resolution) for own in sampled for effect in own):
        cautions.append(HELD_RESOLUTION)

    mask = pilot.mask
    if rule == "mask" and (unseen := np.count_nonzero(mask & ~pilot.seen)):
        cautions.append(f"{unseen} voxels of the support are seen by no bin and are held at zero.")
    if rule in ("auto", "body"):
        mask = activity_support(image * pilot.sensitivity) if rule == "auto" else body_outline(image)
        if rule == "auto" and body is not None and attenuation is not None:
            inside, sources = followed(body, image, pilot.sensitivity)
            unmapped = ~attenuation.field.any(axis=(1, 2), keepdims=True) | (not aligned)
            # A source in a tank of plain water should not cost the whole tank.
            mostly_empty = (inside & mask).sum() < (inside & pilot.seen).sum() / 2
            mask = mask & (inside | sources | unmapped) | (inside & (not mostly_empty))
            counts = image * pilot.sensitivity
            if (share := counts[mask & sources].sum() / counts.sum()) >= 0.001:
                findings.append(
                    f"the support also holds activity outside the map's body, with {share:.1%} of the counts"
                )
        elif rule == "auto" and not cameras and len(plain) == len(pilot.sets) == 1 and source.grid is not None:
            ((name, data),) = plain.items()
            term = pilot.terms[name] if (binned := data.binned()) is data else binned.term(pilot.mask, threads)
            solid = without_air(term, pilot.mask, image, source.grid)
            if solid is not None and (mask & ~solid).any():
                mask = mask & solid
                findings.append("the air around the body is left out: the lines through it hold only the background")
        mask = mask if keep is None else mask | keep
    mask, tissue = mask & pilot.seen, None
    if layered and aligned and body is not None and attenuation is not None:
        tissue = tissue_shares(attenuation, body, followed(body, image, pilot.sensitivity)[1])
    lacking = () if attenuation is None or source.grid is None else np.flatnonzero(~attenuation.field.any(axis=(1, 2)))
    seen = pilot.seen | (~pilot.mask & (rule == "mask"))  # the caller vouches that nothing lies outside a mask
    found = PilotImage(mask, np.where(mask, image, 0), (*cautions, *misfits), (), effects, tissue, seen, tuple(misfits))
    return found._replace(unmapped=tuple(map(int, lacking))).noted(*findings)


def _surely_not_air(body: Array | None, image: Array, pilot: _Pilot) -> Array:
    inside, sources = followed(body_outline(image) if body is None else body, image, pilot.sensitivity)
    # MLEM piles stray counts up at the rim of the field, where they must not pass for a source.
    y, x = np.ogrid[-1 : 1 : image.shape[1] * 1j, -1 : 1 : image.shape[2] * 1j]
    return ndimage.binary_dilation(inside, iterations=AIR_MARGIN) | (sources & (np.hypot(y, x) < RIM))


def _is_plain(data: DataSet) -> bool:
    """Effects that the user has chosen are not added to."""
    return data.likelihood == "poisson" and not data.effects


def _is_camera(data: DataSet) -> bool:
    return scan_of(data.operator) is not None and _is_plain(data)


def find_body(scan: Scan) -> Array:
    """The body outline on the scan's own grid, from the emission data alone."""
    return body_outline(pilot_image(DataSet(SPECTProjector(scan), scan), "all", iterations=OUTLINE_ITERATIONS).image)


def check_uniform_mu(value: float) -> np.float32:
    if not 0 <= value <= 1:
        raise InputError(f"a uniform mu must be from 0 to 1 per cm (water at 140 keV is 0.15), not {value:g}")
    if 0 < value < 0.025:
        raise InputError(f"a uniform mu of {value:g} looks like 1/mm; give it in 1/cm (water at 140 keV is 0.15)")
    return np.float32(value)


def uniform_attenuation(scan: Scan, value: float) -> Image:
    """An attenuation map that holds one value inside the body outline.

    Args:
        scan: The outline is found from its counts.
        value: In 1/cm.

    Returns:
        The map, on the scan's grid.
    """
    return Image(check_uniform_mu(value) * find_body(scan), scan.geometry.grid)
