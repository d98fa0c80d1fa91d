"""A chain's state as named NumPy arrays, to store it or send it to another process."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.geometry import Array
from sirf_hmc.moments import Moments
from sirf_hmc.sampling.chain import ChainState, Tuning, replicated
from sirf_hmc.sampling.integrators import Point
from sirf_hmc.sampling.tempering import Ladder
from sirf_hmc.sampling.warmup import Length, Search

_NO_SUBSETS = {"state.subsets": np.array(1), "state.reference": np.empty(0, np.float32)}  # as in format 1


def to_arrays(state: Any, name: str = "state") -> dict[str, Array]:
    if isinstance(state, tuple):
        keys = state._fields if hasattr(state, "_fields") else range(len(state))
        parts = (to_arrays(part, f"{name}.{key}") for key, part in zip(keys, state, strict=True))
        return {key: array for part in parts for key, array in part.items()}
    return {name: state.cpu().numpy() if isinstance(state, Tensor) else np.asarray(state)}


def _template(replicas: int, like: Tensor, momenta: int = 0) -> ChainState:
    tuning = Tuning(like, Search(0.0), Length(), Moments.empty(like))
    return replicated(replicas, Point(like, 0.0, like), like.new_zeros(momenta), tuning, Ladder.geometric(replicas, 2))


def from_arrays(arrays: Mapping[str, Array], replicas: int, device: torch.device) -> ChainState:
    whole = {**_NO_SUBSETS, **arrays}

    def fill(part: Any, name: str) -> Any:
        if hasattr(part, "_fields"):
            return type(part)(*(fill(item, f"{name}.{key}") for key, item in part._asdict().items()))
        if isinstance(part, tuple):
            return tuple(fill(item, f"{name}.{index}") for index, item in enumerate(part))
        if isinstance(part, Tensor):
            return torch.tensor(whole[name], device=device)
        return np.array(whole[name]) if isinstance(part, np.ndarray) else type(part)(whole[name])

    return fill(_template(replicas, torch.empty(0)), "state")


def is_sound(arrays: Mapping[str, Array], replicas: int, like: Tensor, momenta: int, most_subsets: int) -> bool:
    """Whether stored arrays are the state of a chain on vectors like `like`. Compiled loops will trust their sizes."""
    whole, wanted = {**_NO_SUBSETS, **arrays}, to_arrays(_template(replicas, like, momenta))
    if set(whole) != set(wanted) or any(values.dtype.kind not in "fi" for values in whole.values()):
        return False
    subsets = whole["state.subsets"]
    if subsets.shape or not 1 <= subsets <= most_subsets:
        return False
    vector = to_arrays(like)["state"]
    wanted["state.reference"] = vector if subsets > 1 else whole["state.reference"].ravel()[:0]
    for name, values in whole.items():
        if values.shape != wanted[name].shape or np.isnan(values).any():
            return False
        if values.ndim and values.size and "ladder" not in name and values.dtype != vector.dtype:
            return False
    steps = [whole[f"state.tunings.{rung}.step.value"] for rung in range(replicas)]
    return bool(0 <= whole["state.iteration"] < 2**62 and all(0 < step < np.inf for step in steps))
