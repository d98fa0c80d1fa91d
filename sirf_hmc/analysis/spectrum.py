"""The spectrum of H in a mask, and the split of the fluctuations into a visible and a near-null part."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from sirf_hmc.analysis.projection import Projection, unit
from sirf_hmc.analysis.variance import Normalised
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.validation import whole_number

EXACT_VOXELS, MOST_EXACT_VOXELS = 2000, 10_000
Product = Callable[[Array], Array]


class Split(NamedTuple):
    """Images of a variance. The parts add up to the whole over the mask, but not voxel by voxel."""

    whole: Array
    visible: Array
    near_null: Array

    @property
    def near_null_share(self) -> float:
        return float(self.near_null.sum() / self.whole.sum())


class Spectrum(NamedTuple):
    """Each of `eigenvalues` stands for `modes` eigenvectors: one, if exact.

    `error` is how far the near-null part moved in the second half of the Lanczos steps, relative to
    the size of the fluctuations. It is 0 if exact.
    """

    eigenvalues: Array
    modes: Array
    cut: float
    variance: Split
    data_visible: Split
    error: float
    flag: str

    @property
    def near_null_modes(self) -> float:
        return float(self.modes[self.eigenvalues <= self.cut].sum())


def spectrum(
    ensemble: Ensemble,
    mask: Any = None,
    *,
    cut: float | None = None,
    method: str = "auto",
    draws: int | None = 32,
    steps: int = 100,
    probes: int = 8,
) -> Spectrum:
    """Split at the eigenvalue `cut`. The default, 1 / (the image's mean)², marks the modes that the
    counts alone fix no better than to that mean.

    "exact" costs a product with H for each voxel of the mask. "lanczos" costs `steps` of them for
    each of `draws` and `probes`, and keeps `steps` images. "auto" is exact for small masks.
    """
    if method not in ("auto", "exact", "lanczos"):
        raise InputError(f"method must be auto, exact or lanczos, not {method!r}")
    if cut is not None and not 0 < cut < np.inf:
        raise InputError(f"the cut must be a positive eigenvalue, not {cut}")
    model, normalised = Projection(ensemble), Normalised(ensemble, mask)
    inside, size = normalised.inside, int(normalised.inside.sum())
    limit = normalised.scale**-2 if cut is None else cut
    exact = method == "exact" or (method == "auto" and size <= EXACT_VOXELS)

    def padded(x: Array) -> Array:
        full = np.zeros(ensemble.voxels)
        full[inside] = x
        return full

    def product(x: Array) -> Array:
        return model.hessian(padded(x))[inside]

    if exact:
        if size > MOST_EXACT_VOXELS:
            raise InputError(f"the exact spectrum takes at most {MOST_EXACT_VOXELS} voxels, not {size}; use lanczos")
        eigenvalues, vectors = scipy.linalg.eigh(np.array([product(unit(size, j)) for j in range(size)]))
        modes, weak = np.ones(size), vectors[:, eigenvalues <= limit]
    else:
        eigenvalues, modes = _density(product, size, whole_number("steps", steps, 2), whole_number("probes", probes))

    squares, moved, count = np.zeros((6, size)), 0.0, 0
    for change in normalised.fluctuations(draws):
        x = change[inside]
        low, earlier = (weak @ (x @ weak),) * 2 if exact else _below(product, x, limit, steps)
        seen, seen_low = product(x), product(low)
        squares += np.square([x, x - low, low, seen, seen - seen_low, seen_low])
        moved, count = moved + float(np.square(low - earlier).sum()), count + 1
    images = [ensemble.unpack(padded(values / count)) for values in squares]
    error = float(np.sqrt(moved / squares[0].sum())) if moved else 0.0
    return Spectrum(eigenvalues, modes, limit, Split(*images[:3]), Split(*images[3:]), error, normalised.flag)


def _lanczos(product: Product, start: Array, steps: int) -> tuple[Array, Array, Array]:
    """An orthonormal Krylov basis (rows), and the diagonal and off-diagonal of H in it."""
    basis = np.empty((min(steps, start.size), start.size))
    diagonal, beside, vector = [], [], start / np.linalg.norm(start)
    for k in range(len(basis)):
        basis[k] = vector
        vector = product(vector)
        diagonal.append(basis[k] @ vector)
        for _ in range(2):  # A float32 projector ruins the three-term recurrence, and one sweep does not repair it.
            vector = vector - (basis[: k + 1] @ vector) @ basis[: k + 1]
        beside.append(np.linalg.norm(vector))
        if beside[-1] <= 1e-12 * max(diagonal):
            break
        vector /= beside[-1]
    return basis[: len(diagonal)], np.array(diagonal), np.array(beside[:-1])


def _below(product: Product, x: Array, cut: float, steps: int) -> tuple[Array, Array]:
    """The part of x in the modes up to `cut`: after all the steps, and after half of them."""
    if not x.any():
        return x, x
    basis, diagonal, beside = _lanczos(product, x, steps)

    def after(k: int) -> Array:
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal[:k], beside[: k - 1])
        return np.linalg.norm(x) * (vectors @ (vectors[0] * (values <= cut))) @ basis[:k]

    return after(len(basis)), after(len(basis) if len(basis) < steps or steps == x.size else steps // 2)


def _density(product: Product, size: int, steps: int, probes: int) -> tuple[Array, Array]:
    """Stochastic Lanczos quadrature: nodes, and the number of modes that each stands for."""
    rng, nodes, weights = np.random.default_rng(0), [], []
    for _ in range(probes):
        values, vectors = scipy.linalg.eigh_tridiagonal(*_lanczos(product, rng.choice([-1.0, 1.0], size), steps)[1:])
        nodes.append(values)
        weights.append(vectors[0] ** 2 * size / probes)
    order = np.argsort(np.concatenate(nodes))
    return np.concatenate(nodes)[order], np.concatenate(weights)[order]
