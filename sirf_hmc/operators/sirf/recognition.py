"""Guess the built-in projector that equals a script's model. `twin` then tests the guess."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import torch

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.operators.pet.plan import PETPlan
from sirf_hmc.operators.pet.projector import PETProjector
from sirf_hmc.operators.sirf.data import geometry_of
from sirf_hmc.operators.sirf.operator import SIRFOperator
from sirf_hmc.operators.sirf.pet import axial_offset, scanner_of
from sirf_hmc.operators.sirf.runtime import borrowed, explained, stated, stir
from sirf_hmc.operators.sirf.spect import mirrors_attenuation
from sirf_hmc.operators.ub.projector import UBProjector

RAYS = (2, 1, *range(3, 17))  # SIRF's default comes first
EXACT = 3e-4  # a guess as close as this ends the search
RIM = (
    1e-3  # the level of a probe on the edge of the field, where STIR ends a tilted ray up to a voxel sooner than we do
)
WIDEST_FILTER = 24  # voxels from its centre


def spectub_twin(model: Any, data: Any, grid: ImageGrid) -> UBProjector:
    """From the matrix's own account of itself."""
    sirf = stir()
    # SIRF's Python layer does not keep a model's matrix, but its C layer gives it. Every SPECT model has one.
    described = sirf.RayTracingMatrix()
    with borrowed(), explained("describe its matrix"):
        described.handle = sirf.parms.parameter_handle(model.handle, "AcqModUsingMatrix", "matrix")
        text = described.get_info()
        if "by bin spect ub" not in text.lower():
            raise InputError("its matrix is not SPECTUB")
        mu = None
        if stated(text, "attenuation type").lower() != "no":
            matrix = sirf.SPECTUBMatrix()
            matrix.handle = sirf.parms.parameter_handle(model.handle, "AcqModUsingMatrix", "matrix")
            mu = np.nan_to_num(matrix.get_attenuation_image().as_array())[..., :: -1 if mirrors_attenuation() else 1]
    blur = stated(text, "psf type").lower()
    psf = 10 * float(stated(text, "collimator sigma 0")), float(stated(text, "collimator slope"))
    cut = float(stated(text, "maximum number of sigmas"))
    return UBProjector(geometry_of(data), grid, mu, None if blur == "geometrical" else psf, blur == "3d", cut)


def off_the_rim(grid: ImageGrid, square: bool) -> Array:
    """1 in each voxel, but `RIM` in those that the edge of STIR's field of view passes through."""
    (_, ny, nx), (_, dy, dx) = grid.shape, grid.spacing
    y, x = np.abs(np.arange(ny) - ny // 2)[:, None] * dy, np.abs(np.arange(nx) - nx // 2) * dx
    field = min((ny - 1) // 2 * dy, (nx - 1) // 2 * dx)
    distance = np.maximum(y, x) if square else np.hypot(y, x)
    return np.broadcast_to(np.where(np.abs(distance - field) < 0.75 * max(dy, dx), RIM, 1), grid.shape)


def ray_tracing_twin(theirs: SIRFOperator, data: Any, probe: Array, projected: Array) -> PETProjector:
    """By trial, since a model reveals neither its filter nor its factors. `projected` is their P `probe`."""
    scanner, grid = scanner_of(data), theirs.grid
    level = (off_the_rim(grid, False) * off_the_rim(grid, True)).astype(np.float32)
    PETProjector(scanner, grid)  # refuse a grid that it cannot take before any slow step
    flat = theirs.project(torch.from_numpy(level)).numpy()
    flat[flat < 1e-12 * flat.max()] = 0  # SIRF leaves a dead bin just above zero
    lines = [_line(theirs, flat, view, scanner.segments[0].sinograms) for view in (0, scanner.views // 2)]
    views = np.unique([0, scanner.views // 2, scanner.views // 5, 2 * scanner.views // 3]).tolist()
    whole, total, tried = np.ones(grid.shape, bool), np.square(projected[:, :, views], dtype=float).sum(), []
    # A fitted filter is never quite none, and costs as much as the projection, so none is tried first.
    for rays, square, filtered in itertools.product(RAYS, (False, True), (False, True)):
        options: dict[str, Any] = {"rays": rays, "square": square, "axial_offset": axial_offset(grid)}
        if filtered:
            options["filters"] = _filters(PETPlan(PETProjector(scanner, grid, **options), whole, None, views), lines)
        plan = PETPlan(PETProjector(scanner, grid, **options), whole, None, views)
        ours, base = (plan.forward(theirs.tensor(image)).numpy() for image in (probe, level))
        wanted = projected.ravel()[plan.bins].astype(float)
        # Bins that the guess does not reach count against it too.
        squares = np.square(ours * _ratio(flat.ravel()[plan.bins], base) - wanted).sum() + abs(total - wanted @ wanted)
        tried.append((squares, options))
        if squares <= EXACT**2 * total:
            break
    options = min(tried, key=lambda pair: pair[0])[1]
    base = PETProjector(scanner, grid, **options).project(torch.from_numpy(level)).numpy()
    return PETProjector(scanner, grid, factors=_ratio(flat, base), **options)


def _ratio(theirs: Array, ours: Array) -> Array:
    return np.divide(theirs, ours, out=np.zeros_like(theirs), where=ours > 0)


def _line(theirs: SIRFOperator, flat: Array, view: int, direct: int) -> tuple[int, Array]:
    """A live bin of this view, near the middle of the `direct` sinograms; and its back-projection."""
    live = np.argwhere(flat[0, :, view] > 0)
    if not live.size:
        raise InputError(f"its view {view} is dead")
    sinogram, place = live[np.abs(live - (direct // 2, flat.shape[3] // 2)).sum(axis=1).argmin()]
    one = np.zeros_like(flat)
    one[0, sinogram, view, place] = 1
    return int(one.argmax()), theirs.back_project(torch.from_numpy(one)).numpy()


def _filters(plan: PETPlan, lines: list[tuple[int, Array]]) -> list[Array]:
    """The separable filter that takes our back-projections of single bins to theirs."""
    pairs = [
        (plan.adjoint(torch.from_numpy(plan.bins == at).float()).numpy().reshape(image.shape), image)
        for at, image in lines
    ]
    filters = []
    # View 0 runs along y, and so shows the blur along z and x. The view across it shows that along y.
    for axis, line in ((0, 0), (1, 1), (2, 0)):
        ours, theirs = (image.sum(axis=tuple({0, 1, 2} - {axis}), dtype=float) for image in pairs[line])
        half = min(WIDEST_FILTER, ours.size - 1)
        shifted = scipy.linalg.convolution_matrix(ours, 2 * half + 1)[half : half + ours.size]
        taps = scipy.optimize.nnls(shifted[:, half:] + shifted[:, half::-1], theirs)[0]
        taps[0] *= 2
        taps = taps[: np.flatnonzero(taps >= 1e-5 * taps.max())[-1] + 1] if taps.any() else np.ones(1)
        taps = np.concatenate([taps[:0:-1], taps])
        filters.append(taps / taps.sum())
    return filters
