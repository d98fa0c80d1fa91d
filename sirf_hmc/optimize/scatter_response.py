"""How an image would change with the error in a scatter estimate, which the counts are not allowed to fix.

Most of a scan's bins lie beside the body. They would pin any sampled factor, and carry the estimate's misfit there
to the bins behind the organs. So the estimate is held, and its errors follow their prior.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from sirf_hmc.arrays import to_numpy
from sirf_hmc.geometry import Array, ScatterError
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.terms import DataTerm, ProjectedTerm, SummedTerm
from sirf_hmc.operators.base import scan_of

ITERATIONS = 12  # of conjugate gradients; scatter is smooth, and smooth changes converge first
GIVEN = ScatterError(0.05, 0.0)  # for a background of unknown origin


def scatter_errors(source: Observations, layered: bool) -> dict[str, ScatterError]:
    """For each data set whose background is in doubt. One that a caller gave is exact, unless there are outlines."""
    errors = {
        name: data.scatter_error or (GIVEN if layered and scan_of(data.operator) else None)
        for name, data in source.data_sets.items()
        if data.background.any()
    }
    return {name: error for name, error in errors.items() if error}


class _Linearised:
    """One data set's Fisher information about its own counts. A `free` sensitivity takes up what it can."""

    def __init__(self, term: ProjectedTerm, image: Array, free: bool) -> None:
        self._term, self._free = term, free
        self.primary, self.background = self.forward(image), to_numpy(term.background).astype(float)
        expected = self.primary + self.background
        self._weights = 1 / np.maximum(expected, 1e-3 * expected.mean())

    def forward(self, image: Array) -> Array:
        return to_numpy(self._term.projector.forward(self._term.counts.new_tensor(image))).astype(float)

    def back(self, change: Array) -> Array:
        if self._free:
            weighted = self._weights * self.primary
            change = change - self.primary * (weighted @ change) / (weighted @ self.primary)
        return to_numpy(self._term.projector.adjoint(self._term.counts.new_tensor(self._weights * change))).astype(
            float
        )

    def modes(self, error: ScatterError) -> tuple[Array, Array]:
        """One sd more of the scatter; and one sd of it moved to where the unscattered counts lie."""
        moved = self.primary * (self.background.sum() / self.primary.sum()) - self.background
        return error.amount * self.background, error.shape * moved


def by_scatter(
    source: Observations, term: DataTerm, image: Array, errors: Mapping[str, ScatterError], peaks: Collection[str]
) -> Array:
    """(error, voxel): what one sd of each independent error adds to the `image`, which is on `term`'s support.

    Beds share their errors, and each photopeak has its own. `peaks` names the data sets with a sampled sensitivity.
    """
    terms = term.terms if isinstance(term, SummedTerm) else [term]
    models = {
        name: _Linearised(own, image, name in peaks)
        for name, own in zip(source.data_sets, terms, strict=False)
        if isinstance(own, ProjectedTerm)
    }
    forces: dict[tuple[str, int], Array] = {}
    for name in filter(models.__contains__, errors):
        for number, mode in enumerate(models[name].modes(errors[name])):
            key = re.sub(r"^bed \d+", "", name), number
            forces[key] = forces.get(key, 0) - models[name].back(mode)
    shape, steps = (image.size, image.size), image / to_numpy(term.sensitivity)
    curvature = LinearOperator(shape, lambda x: sum(m.back(m.forward(x)) for m in models.values()), dtype=float)
    as_mlem = LinearOperator(shape, steps.__mul__, dtype=float)
    rows = [cg(curvature, force, M=as_mlem, maxiter=ITERATIONS)[0] for force in forces.values() if force.any()]
    return np.array(rows, np.float32).reshape(-1, image.size)
