"""Accept whatever array-like a user has: NumPy, torch, our own images and scans, SIRF containers."""

import math
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from sirf_hmc.errors import InputError, shape_text
from sirf_hmc.geometry import Array

if TYPE_CHECKING:
    from torch import Tensor

LARGE = 2**24  # bins; more are held in float32
BLOCK = 2**16  # bins that are taken to float64 at a time


class Container(Protocol):
    """One of SIRF's containers: an `ImageData` or an `AcquisitionData`."""

    def as_array(self) -> Array: ...


Values = ArrayLike | Container  # tensors, images and scans are array-like


def to_numpy(values: Any) -> Array:
    if hasattr(values, "as_array"):
        return np.asarray(values.as_array())
    if hasattr(values, "detach"):
        return np.asarray(values.detach().cpu().numpy())
    return np.asarray(values)


def shaped(values: Any, shape: tuple[int, ...], name: str) -> Array:
    """`values` as a finite real array of `shape`. Axes of length one may be missing or extra."""
    array = to_numpy(values)
    if array.dtype.kind not in "buif":
        raise InputError(f"{name} must be an array of real numbers, not {type(values).__name__}")
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        raise InputError(f"{name}: the shape is {shape_text(array.shape)} but the model needs {shape_text(shape)}")
    bad = np.count_nonzero(~np.isfinite(array))
    if bad:
        raise InputError(f"{name}: {bad} values are not finite (NaN or infinity)")
    return array.reshape(shape)


def sinogram_type(shape: tuple[int, ...]) -> type[np.floating]:
    """The precision in which counts of this shape are held."""
    return np.float32 if math.prod(shape) > LARGE else np.float64


def dot(a: Array, b: Array) -> float:
    """Of two vectors, summed in float64 with no whole copy of either."""
    return math.fsum(a[at].astype(float) @ b[at].astype(float) for at in blocks_of(a.size))


def blocks_of(size: int) -> list[slice]:
    return [slice(first, first + BLOCK) for first in range(0, size, BLOCK)]


def non_negative(values: Any, shape: tuple[int, ...], name: str, dtype: type[np.floating] = np.float64) -> Array:
    """As `shaped`, and refusing negative values. A single number fills the shape. Only a large array is not copied."""
    if np.isscalar(values) and not isinstance(values, str):
        values = np.full(shape, values, dtype if np.isrealobj(values) else None)
    array = shaped(values, shape, name).astype(dtype, order="C", copy=math.prod(shape) <= LARGE)
    if (array < 0).any():
        raise InputError(f"{name}: {np.count_nonzero(array < 0)} values are negative (lowest {array.min():g})")
    return array


def flat_float32(values: "Tensor", size: int) -> Array:
    """For a compiled kernel. It checks no bounds, so a wrong size must stop here."""
    return np.ascontiguousarray(values.numpy(), np.float32).reshape(size)
