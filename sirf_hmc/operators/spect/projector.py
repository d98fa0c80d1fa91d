"""The built-in parallel-hole SPECT projector."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.arrays import non_negative, shaped
from sirf_hmc.collimators import checked_psf
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, Image, ImageGrid, ScanGeometry
from sirf_hmc.io.attenuation import attenuation_on
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.spect.plan import SPECTPlan


class SPECTProjector(Operator):
    """Attenuation and a Gaussian PSF of σ = σ₀ + slope · distance, for any angles and radii.

    `mu` is in 1/cm: an array on the image grid, or an `Image` on any grid. `psf` is (σ₀ in mm,
    slope). An unattenuated voxel of value 1 gives one count in each view. Voxels outside
    `support` are taken as empty and cost nothing. `threads` defaults to torch's thread count.
    """

    thread_safe = True
    grid: ImageGrid

    def __init__(
        self,
        geometry: ScanGeometry,
        mu: Any = None,
        psf: Sequence[float] | None = None,
        *,
        grid: ImageGrid | None = None,
        support: Any = None,
        threads: int | None = None,
    ) -> None:
        self.geometry, self.threads = geometry, threads
        self.grid = grid or geometry.grid
        self.image_shape, self.data_shape = self.grid.shape, geometry.shape
        slices_match = self.grid.shape[0] == geometry.rows and math.isclose(
            self.grid.spacing[0], geometry.row_size, rel_tol=1e-4
        )
        # A voxel's shadow must fit in three bins at every angle.
        if not slices_match or math.hypot(*self.grid.spacing[1:]) > 2 * geometry.bin_size:
            raise InputError(
                f"the image grid ({self.grid}) does not match the scan: it needs {geometry.rows} slices of "
                f"{geometry.row_size:g} mm and voxels at most 1.41 times the {geometry.bin_size:g} mm bins"
            )
        if isinstance(mu, Image):
            mu = attenuation_on(mu, self.grid)
        elif mu is not None and np.isscalar(mu):
            raise InputError("mu must be a map; for one value inside the body, use uniform_attenuation(scan, value)")
        self.mu = None if mu is None else non_negative(mu, self.image_shape, "mu").astype(np.float32)
        self.psf = None if psf is None else checked_psf(psf)
        self.support = np.ones(self.image_shape, bool)
        if support is not None:
            self.support = shaped(support, self.image_shape, "the support") != 0
            if not self.support.any():
                raise InputError("the support is empty")

    def restrict(self, support: Array, threads: int | None = None) -> SPECTPlan:
        return SPECTPlan(self.geometry, self.grid, self.mu, self.psf, support, threads or self.threads)

    @cached_property
    def _plan(self) -> SPECTPlan:
        return self.restrict(self.support)

    def project(self, x: Tensor) -> Tensor:
        out = np.zeros(self.data_shape, np.float32)
        out.ravel()[self._plan.bins] = self._plan.forward(torch.from_numpy(x.numpy()[self.support])).numpy()
        return torch.from_numpy(out)

    def back_project(self, y: Tensor) -> Tensor:
        out = np.zeros(self.image_shape, np.float32)
        out[self.support] = self._plan.adjoint(torch.from_numpy(y.numpy().take(self._plan.bins))).numpy()
        return torch.from_numpy(out)

    def __getstate__(self) -> dict[str, Any]:
        """The tables are far larger than the inputs they come from, so workers rebuild them."""
        return {name: value for name, value in vars(self).items() if name != "_plan"}
