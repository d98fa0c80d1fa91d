"""A script's acquisition model on a built-in projector, once probes have shown that the two agree."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from sirf_hmc.arrays import blocks_of, dot
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.operators.base import Planned
from sirf_hmc.operators.pet.projector import PETProjector
from sirf_hmc.operators.restriction import Restriction
from sirf_hmc.operators.sirf.data import grid_of, image_like
from sirf_hmc.operators.sirf.operator import REPEAT_LIMIT, SIRFOperator
from sirf_hmc.operators.sirf.pet import scanner_of
from sirf_hmc.operators.sirf.recognition import off_the_rim, pet_twin, spectub_twin
from sirf_hmc.operators.sirf.runtime import borrowed, explained

LIMIT = 0.005  # on a probe of scattered hot voxels, which shows a difference far more than a patient does
SPIKY, PEDESTAL = 16, 0.005
SKETCH = 61  # sums of interleaved bins are kept, to notice a later change in the model


@dataclass(frozen=True, eq=False)
class Twin:
    """A projector that has passed the probes.

    Attributes:
        operator: It holds the model's constant term and its notes.
        mismatch: The larger of the relative L2 differences, forward and backward.
        speed: How many times as fast it projected the probe, by the clock.
        probe: An image, scaled to the counts.
        gradient: The Poisson energy's there, by SIRF's own model.
        sensitivity: Pᵀ1.
        threads: Those that SIRF's model can run on.
        sums: Of the probe's expected counts and of the measured ones, over interleaved bins.
        subset: The views that were probed, as SIRF numbers them. The gradient and the sensitivity are theirs.
    """

    operator: Planned
    mismatch: float
    speed: float
    probe: Array
    gradient: Array
    sensitivity: Array
    threads: int
    sums: Array
    subset: tuple[int, int]

    def still_holds(self, model: Any, image: Any, data: Any, counts: Array) -> bool:
        """SIRF's objects can be changed in place."""
        if data.dimensions() != self.operator.data_shape or grid_of(image) != self.operator.grid:
            return False
        with borrowed(self.threads), explained("project with the acquisition model"):
            out, probe = data.get_uniform_copy(0), image_like(image, self.probe)
            probe.set_modality(data.modality)
            model.forward(probe, *self.subset, out)
        return np.allclose([_sums(out.as_array()), _sums(counts)], self.sums, rtol=REPEAT_LIMIT / 10, atol=0)


def _sums(values: Array) -> Array:
    return np.array([values.ravel()[first::SKETCH].sum(dtype=float) for first in range(SKETCH)])


def _difference(ours: Array, theirs: Array, size: Array) -> float:
    change = np.subtract(ours, theirs, out=ours).ravel()
    return math.sqrt(dot(change, change) / (dot(size.ravel(), size.ravel()) or math.nan))


class _SomeViews(Planned):
    def __init__(self, whole: PETProjector, views: list[int]) -> None:
        self._whole, self._views, self.image_shape, self.data_shape = whole, views, whole.image_shape, whole.data_shape

    def restrict(self, support: Array, threads: int | None = None) -> Restriction:
        return self._whole.restrict(support, threads, self._views)


def twin_of(model: Any, image: Any, data: Any, counts: Array, mu: Array | None = None, sparing: bool = False) -> Twin:
    """An `InputError` says why there is none. `sparing` is as for `SIRFOperator`."""
    spect, grid = data.modality == "NM", grid_of(image)
    if not spect:
        scanner_of(data)
    ours: Planned | None = spectub_twin(model, data, grid, mu) if spect else None
    theirs = SIRFOperator(model, image, data, checked=False, sparing=sparing)
    probe = np.random.default_rng(0).random(grid.shape) ** SPIKY
    probe = (PEDESTAL + probe * (1 if spect else off_the_rim(grid, data))).astype(np.float32)
    projected = theirs.project(torch.from_numpy(probe)).numpy()
    if not (np.isfinite(projected).all() and projected.any()):
        raise InputError("it gives only zeros, NaN or infinity")
    probed = ours = ours or pet_twin(theirs, data, probe, projected)
    if isinstance(ours, PETProjector) and theirs.subset[1] > 1:
        probed = _SomeViews(ours, np.flatnonzero(projected.any(axis=(0, 1, 3))).tolist())
    forward = _difference(probed.project(torch.from_numpy(probe)).numpy(), projected, projected)
    if not forward <= LIMIT:
        raise InputError(f"the nearest built-in projector differs from it by {forward:.1%}")

    scale = np.float32(counts.sum(dtype=float) / projected.sum(dtype=float) / theirs.subset[1])
    probe, slope = probe * scale, np.multiply(projected, scale, out=projected)
    slope[slope < 1e-12 * slope.max()] = 0
    if theirs.background is not None:
        slope += theirs.background
    sums, flat = np.array([_sums(slope), _sums(counts)]), slope.ravel()
    for at in blocks_of(flat.size):
        flat[at] = 1 - np.divide(counts.ravel()[at], flat[at], out=np.zeros_like(flat[at]), where=flat[at] > 0)
    sensitivity = probed.back_project(torch.ones(ours.data_shape)).numpy()
    images, seconds = [], []
    for operator in (probed, theirs):
        began = time.perf_counter()
        images.append(operator.back_project(torch.from_numpy(slope)).numpy())
        seconds.append(time.perf_counter() - began)
    backward = _difference(images[0] * probe, images[1] * probe, (sensitivity + np.abs(images[1])) * probe)
    if not backward <= LIMIT and isinstance(ours, PETProjector) and ours.tracing == "joseph":
        # STIR leaves an image filter out of parallelproj's backward. The forward alone defines the posterior.
        filtered = ours.filtered(images[1])
        backward = _difference(images[0] * probe, filtered * probe, (sensitivity + np.abs(filtered)) * probe)
    if not backward <= LIMIT:
        raise InputError(f"its backward differs from the nearest built-in projector's by {backward:.1%}")
    ours.background, ours.notes = theirs.background, ours.notes + theirs.notes
    ours.forget()
    speed = seconds[1] / seconds[0]
    return Twin(ours, max(forward, backward), speed, probe, images[1], sensitivity, theirs.threads, sums, theirs.subset)
