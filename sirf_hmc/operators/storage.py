"""Our own operators as plain values and arrays, so that an ensemble file can rebuild its model."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import scipy.sparse

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid, ScanGeometry
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.matrix import MatrixOperator
from sirf_hmc.operators.sirf.spectub import SPECTUBOperator
from sirf_hmc.operators.spect.projector import SPECTProjector

LARGEST_MATRIX = 10_000_000  # entries; a larger one is not copied into every run


def to_recipe(operator: Operator | None) -> tuple[dict[str, Any], dict[str, Array]]:
    """JSON values and arrays. The kind is "other" for an operator that cannot be rebuilt."""
    if operator is None:
        return {"kind": "objective"}, {}
    values: dict[str, Any] = {"kind": "other", "class": type(operator).__name__, "view_axis": operator.view_axis}
    arrays = {}
    if type(operator) is SPECTProjector:
        values |= {"kind": "spect", "geometry": asdict(operator.geometry), "psf": operator.psf}
        arrays = {"support": operator.support} | ({} if operator.mu is None else {"mu": operator.mu})
    elif type(operator) is SPECTUBOperator:
        values |= {"kind": "spectub", "geometry": asdict(operator.geometry), "psf": operator.psf}
        arrays = {} if operator.mu is None else {"mu": operator.mu}
    elif type(operator) is MatrixOperator and operator.matrix.size <= LARGEST_MATRIX:
        values |= {"kind": "matrix", "image_shape": operator.image_shape, "data_shape": operator.data_shape}
        matrix, sparse = operator.matrix, scipy.sparse.issparse(operator.matrix)
        arrays = {key: getattr(matrix, key) for key in ("data", "indices", "indptr")} if sparse else {"dense": matrix}
    return values, arrays


def from_recipe(values: dict[str, Any], arrays: dict[str, Array], grid: ImageGrid | None) -> Operator:
    if values["kind"] == "spect":
        geometry = ScanGeometry(**values["geometry"])
        return SPECTProjector(geometry, arrays.get("mu"), values["psf"], grid=grid, support=arrays["support"])
    if values["kind"] == "spectub":
        return SPECTUBOperator(ScanGeometry(**values["geometry"]), arrays.get("mu"), values["psf"])
    if values["kind"] == "matrix":
        matrix: Any = arrays.get("dense")
        if matrix is None:
            shape = len(arrays["indptr"]) - 1, int(np.prod(values["image_shape"]))
            matrix = scipy.sparse.csr_array((arrays["data"], arrays["indices"], arrays["indptr"]), shape)
        return MatrixOperator(matrix, values["image_shape"], values["data_shape"], grid=grid)
    if values["kind"] == "objective":
        raise InputError(
            "this needs the counts and the model, which an objective function does not reveal: "
            "call set_input(data) and set_acquisition_model(model) on the reconstructor"
        )
    raise InputError(f"the run's {values['class']} is not stored with it: pass it as operator=")
