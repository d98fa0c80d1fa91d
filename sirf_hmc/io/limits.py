"""Size limits, well above real scans, that are checked before anything is allocated."""

import math

from sirf_hmc.errors import InputError, shape_text

MAX_VALUES = 2**29  # A 512x512 CT of 2048 slices.
MAX_AXIS = 16384
MAX_WINDOWS = 64
MAX_HEADER_BYTES = 2**20


def check_size(shape: tuple[int, ...], name: str) -> None:
    if min(shape) < 1:
        raise InputError(f"{name} is empty: its size is {shape_text(shape)}")
    if max(shape) > MAX_AXIS or math.prod(shape) > MAX_VALUES:
        limit = f"{MAX_AXIS} along an axis and {MAX_VALUES} values in all"
        raise InputError(f"{name} is {shape_text(shape)}, past the limit of {limit}")
