"""A prior on what a PET scan with more slices than sinograms cannot see: how neighbouring slices share activity.

A prior on logs alone pays less for a rod's edge if the rod is gathered into every other slice. A penalty on the
curvature along the axis costs such beads in every slice, and a true edge only once.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.model.blocks import Gradients
from sirf_hmc.model.lattice import Lattice

CURVATURE = 1.0  # the prior sd of the second difference of log x along the axis


class SliceTies:
    def __init__(self, lattice: Lattice) -> None:
        index = np.full(lattice.inside.shape, -1)
        index[lattice.inside] = np.arange(np.count_nonzero(lattice.inside))
        triples = np.stack([index[:-2], index[1:-1], index[2:]]).reshape(3, -1)
        self._triples = torch.as_tensor(triples[:, (triples >= 0).all(axis=0)], device=lattice.like.device)

    def gradients(self, x: Tensor, with_energy: bool) -> Gradients:
        before, middle, after = (x.double() if with_energy else x).log()[self._triples]
        bends = (before + after - 2 * middle) / CURVATURE
        pulls = torch.cat([bends, -2 * bends, bends]).to(x.dtype) / CURVATURE
        by_logs = torch.zeros_like(x).index_add_(0, self._triples.ravel(), pulls)
        return Gradients(float(bends @ bends) / 2 if with_energy else math.nan, by_logs / x)
