"""Guess the built-in projector that equals a script's model. `twin` then tests the guess."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import torch

from sirf_hmc.arrays import dot
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid
from sirf_hmc.operators.pet.projector import PETProjector
from sirf_hmc.operators.restriction import Restriction
from sirf_hmc.operators.sirf import plain
from sirf_hmc.operators.sirf.data import geometry_of
from sirf_hmc.operators.sirf.operator import SIRFOperator
from sirf_hmc.operators.sirf.pet import axial_offset, by_line, scanner_of
from sirf_hmc.operators.sirf.plain import stated
from sirf_hmc.operators.sirf.runtime import borrowed, explained, stir
from sirf_hmc.operators.sirf.spect import mirrors_attenuation
from sirf_hmc.operators.ub.projector import UBProjector

RAYS = (2, 1, *range(3, 17))  # SIRF's default comes first, and then STIR's
# A guess as close as this ends the search. With tilted rays or time of flight, even the right one is further off.
EXACT, NEARLY_EXACT = 3e-4, 3e-3
RIM = 1e-3  # a probe's level on the edge of the field, where STIR ends a tilted ray up to a voxel sooner than we do
WIDEST_FILTER = 24  # voxels from its centre
ROUNDS = 3  # of fitting its axes in turn


def _matrix_of(model: Any, kind: str) -> Any:
    """SIRF's Python layer does not keep a model's matrix, but its C layer gives it. Every SPECT model has one."""
    matrix = getattr(stir(), kind)()
    matrix.handle = stir().parms.parameter_handle(model.handle, "AcqModUsingMatrix", "matrix")
    return matrix


def spectub_twin(model: Any, data: Any, grid: ImageGrid, given: Array | None) -> UBProjector:
    """From the matrix's own account of itself. STIR's module hides its map, so that may have to be `given`."""
    is_plain = isinstance(model, plain.Model)
    with borrowed(), explained("describe its matrix"):
        text, mu = model.text if is_plain else _matrix_of(model, "RayTracingMatrix").get_info(), None
        if "by bin spect ub" not in text.lower():
            raise InputError("its matrix is not SPECTUB")
        if stated(text, "attenuation type").lower() != "no":
            if is_plain and given is None:
                raise InputError("STIR hides its attenuation map, so give that as mu=")
            mu = given
            if not is_plain:
                mu = np.nan_to_num(_matrix_of(model, "SPECTUBMatrix").get_attenuation_image().as_array())
                mu = mu[..., ::-1] if mirrors_attenuation() else mu
    blur = stated(text, "psf type").lower()
    psf = 10 * float(stated(text, "collimator sigma 0")), float(stated(text, "collimator slope"))
    cut = float(stated(text, "maximum number of sigmas"))
    return UBProjector(geometry_of(data), grid, mu, None if blur == "geometrical" else psf, blur == "3d", cut)


def _ring_radius(data: Any) -> float:
    return 5 * float(stated(data.get_info(), "Inner ring diameter"))


def off_the_rim(grid: ImageGrid, data: Any) -> Array:
    """1 in each voxel, but `RIM` in those that an edge of STIR's field of view, or the ring, passes through."""
    (_, ny, nx), (_, dy, dx) = grid.shape, grid.spacing
    y, x = np.abs(np.arange(ny) - ny // 2)[:, None] * dy, np.abs(np.arange(nx) - nx // 2) * dx
    field, width = min((ny - 1) // 2 * dy, (nx - 1) // 2 * dx), 0.75 * max(dy, dx)
    edges = (np.abs(np.hypot(y, x) - field) < width) | (np.abs(np.maximum(y, x) - field) < width)
    return np.broadcast_to(np.where(edges | (np.hypot(y, x) > _ring_radius(data) - 2 * width), RIM, 1), grid.shape)


def _guesses(name: str, data: Any, grid: ImageGrid) -> Iterator[dict[str, Any]]:
    """The likeliest first, of the kind that the model's `name` says, if it does.

    For parallelproj, STIR clears the image beyond a whole number of voxels in the ring.
    """
    size, step = grid.shape[2], grid.spacing[2]
    radius = ((size - 1) // 2 - int(max(size / 2 - _ring_radius(data) / step, 0))) * step
    matrices = [{"rays": rays, "square": square} for rays, square in itertools.product(RAYS, (False, True))]
    joseph = {"rays": 1, "tracing": "joseph"}
    named = [tracing for word, tracing in (("matrix", "siddon"), ("parallelproj", "joseph")) if word in name]
    for guess in (
        matrices[0],
        matrices[2],
        joseph | {"field_radius": radius},
        joseph | {"square": True},
        matrices[1],
        *matrices[3:],
    ):
        if not named or guess.get("tracing", "siddon") in named:
            yield guess | {"axial_offset": axial_offset(grid)}


def pet_twin(theirs: SIRFOperator, data: Any, probe: Array, projected: Array) -> PETProjector:
    """By trial, since a model reveals neither its tracing nor its filter. `projected` is their P `probe`."""
    scanner, grid = scanner_of(data), theirs.grid
    PETProjector(scanner, grid)  # refuse a grid that it cannot take before any slow step
    factors, known = by_line(theirs.efficiencies()), np.flatnonzero(projected.any(axis=(0, 1, 3)))
    crossing = [0, scanner.views // 2]
    lines = [_line(theirs, projected, view, scanner.segments[0].sinograms) for view in crossing]
    views = np.union1d(crossing, known[[known.size // 5, 2 * known.size // 3]]).tolist()
    whole, total, tried = np.ones(grid.shape, bool), np.square(projected[:, :, views], dtype=float).sum(), []

    @cache
    def response() -> Array:
        return theirs.project(theirs.tensor(_spread([np.ones(1)] * 3, grid.shape))).numpy()

    def planned(options: dict[str, Any]) -> Restriction:
        return PETProjector(scanner, grid, factors=factors, **options).restrict(whole, views=views)

    # A fitted filter is never quite none, and costs as much as the projection, so none is tried first.
    for options, filtered in itertools.product(_guesses(theirs.model_name, data, grid), (False, True)):
        if filtered and options.get("tracing") == "joseph":
            point = PETProjector(scanner, grid, factors=factors, **options)
            options = options | {"filters": _forward_filters(point, views, response())}
        elif filtered:
            options = options | {"filters": _filters(planned(options), lines)}
        plan = planned(options)
        ours, wanted = plan.forward(theirs.tensor(probe)).numpy(), projected.ravel()[plan.bins]
        # A filter's weights need not sum to 1. Bins that the guess does not reach count against it.
        scale = dot(ours, wanted) / dot(ours, ours) if filtered else 1.0
        squares = np.square(scale * ours - wanted, dtype=float).sum() + abs(total - dot(wanted, wanted))
        tried.append((squares, scale, options))
        if squares <= (NEARLY_EXACT if scanner.timing_resolution or len(scanner.segments) > 1 else EXACT) ** 2 * total:
            break
    _, scale, options = min(tried, key=lambda found: found[0])
    return PETProjector(scanner, grid, factors=factors * np.float32(scale), **options)


def _line(theirs: SIRFOperator, projected: Array, view: int, direct: int) -> tuple[int, Array]:
    """A live bin of this view, near the middle of the `direct` sinograms; and its back-projection."""
    timing = len(projected) // 2
    live = np.argwhere(projected[timing, :, view] > 1e-12 * projected[timing].max())
    if not live.size:
        raise InputError(f"its view {view} is dead")
    sinogram, place = live[np.abs(live - (direct // 2, projected.shape[3] // 2)).sum(axis=1).argmin()]
    one = np.zeros(projected.shape, np.float32)
    one[timing, sinogram, view, place] = 1
    at = np.ravel_multi_index((timing, sinogram, view, place), one.shape)
    return int(at), theirs.back_project(torch.from_numpy(one)).numpy()


def _filters(plan: Restriction, lines: list[tuple[int, Array]]) -> list[Array]:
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
        filters.append(_fitted(shifted[:, half:] + shifted[:, half::-1], theirs))
    return filters


def _fitted(pairs: Array, wanted: Array) -> Array:
    """Symmetric taps that sum to 1. Each column of `pairs` is what two equal taps give, from the middle outward."""
    taps = scipy.optimize.nnls(pairs, wanted)[0]
    taps[0] *= 2
    taps = taps[: np.flatnonzero(taps >= 1e-5 * taps.max())[-1] + 1] if taps.any() else np.ones(1)
    taps = np.concatenate([taps[:0:-1], taps])
    return taps / taps.sum()


def _spread(filters: list[Array], shape: tuple[int, ...]) -> Array:
    """The middle voxel, behind these filters."""
    ends = (
        (size // 2 - taps.size // 2, (size - 1) // 2 - taps.size // 2)
        for taps, size in zip(filters, shape, strict=True)
    )
    return np.einsum("z,y,x->zyx", *map(np.pad, filters, ends))


def _forward_filters(model: PETProjector, views: list[int], response: Array) -> list[Array]:
    """From their `response` to the middle voxel, one axis at a time. Parallelproj's backward has no filter to show."""
    halves, filters = [min(WIDEST_FILTER, (size - 1) // 2) for size in model.image_shape], [np.ones(1)] * 3
    box = _spread([np.ones(2 * half + 1) for half in halves], model.image_shape) > 0
    plan = model.restrict(box, views=views)
    for axis in (2, 1, 0) * ROUNDS:
        pairs = []
        for half in range(halves[axis] + 1):
            filters[axis] = np.bincount([0, 2 * half]).astype(float)
            pairs.append(plan.forward(model.tensor(_spread(filters, model.image_shape)[box])).numpy())
        rows = np.column_stack([*pairs, response.ravel()[plan.bins]])
        rows = rows[rows.any(axis=1)].astype(float)
        # A root of their Gram matrix poses the same least squares in a few rows. The ridge holds unseen taps at zero.
        gram = rows.T @ rows
        small = scipy.linalg.cholesky(gram + 1e-10 * np.trace(gram) * np.eye(len(gram)))
        filters[axis] = _fitted(small[:, :-1], small[:, -1])
    return filters
