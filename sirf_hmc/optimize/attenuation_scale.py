"""How an image would change with the scale of the attenuation map, which the counts can hardly fix."""

from __future__ import annotations

import math

import torch

from sirf_hmc.arrays import to_numpy
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.model.data_sets import Observations
from sirf_hmc.model.terms import FLOOR, ProjectedTerm

STEP, ITERATIONS = 0.05, 25


def by_attenuation(source: Observations, support: Array, image: Array, threads: int | None) -> Array:
    """Each voxel's log by the log of that scale: MLEM on the `image`'s own expected counts, under a denser map."""
    pairs = []
    for data in source.data_sets.values():
        denser = data.operator.with_attenuation(math.exp(STEP))
        if denser is not None:
            measured = data.with_operator(denser)
            pairs.append([ProjectedTerm.of(one, support, threads) for one in (data, measured)])
    if not pairs or len(pairs) < len(source.data_sets):
        raise InputError("mu_error= needs an attenuation map, on a built-in SPECT projector")
    start = pairs[0][0].sensitivity.new_tensor(image).clamp(min=1e-6 * float(image.max()))
    wanted = [old.projector.forward(start).add_(old.background) for old, _ in pairs]
    before, after = (torch.stack([pair[side].sensitivity for pair in pairs]).sum(dim=0) for side in (0, 1))
    x = start * before / after
    for _ in range(ITERATIONS):
        ratios = (
            y / new.projector.forward(x).add_(new.background).clamp_(min=FLOOR)
            for y, (_, new) in zip(wanted, pairs, strict=True)
        )
        x = (
            x
            * torch.stack([new.projector.adjoint(r) for r, (_, new) in zip(ratios, pairs, strict=True)]).sum(dim=0)
            / after
        )
    return to_numpy((x / start).log() / STEP)
