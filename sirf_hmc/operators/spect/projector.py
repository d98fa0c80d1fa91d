"""The built-in parallel-hole SPECT projector."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.arrays import Values, shaped
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid, Scan, ScanGeometry
from sirf_hmc.operators.base import Stored
from sirf_hmc.operators.restriction import Restriction
from sirf_hmc.operators.spect.inputs import MapLike, SPECTModel
from sirf_hmc.operators.spect.plan import SPECTPlan
from sirf_hmc.operators.spect.tails import Tails, WithTails
from sirf_hmc.physics.response import Response


class SPECTProjector(SPECTModel):
    """Attenuation and a Gaussian PSF of σ = σ₀ + slope · distance, with or without tails, for any angles and radii.

    An unattenuated voxel of value 1 gives one count in each view.

    Args:
        geometry: A scan, or its geometry. A scan also gives the energy.
        mu: Attenuation in 1/cm, as an array on the image grid; or an `Image` on any grid, which may be a CT.
        psf: (σ₀ in mm, slope), or a `Response`.
        grid: The image grid; by default the scan's own.
        support: A mask. Voxels outside it are taken as empty, and cost nothing.
        threads: By default, torch's thread count.
        energy: The photons' energy in keV, for converting a CT.
        open_ends: Whether the activity goes on beyond the first slice, and beyond the last, as it is in that slice.
    """

    kind = "spect"
    title = "built-in SPECT projector"
    thread_safe = True

    def __init__(
        self,
        geometry: Scan | ScanGeometry,
        mu: MapLike | None = None,
        psf: Sequence[float] | Response | None = None,
        *,
        grid: ImageGrid | None = None,
        support: Values | None = None,
        threads: int | None = None,
        energy: float | None = None,
        open_ends: Sequence[bool] = (False, False),
    ) -> None:
        self.response = psf if isinstance(psf, Response) else None
        self._take(geometry, mu, psf.psf if isinstance(psf, Response) else psf, grid, energy)
        above, below = map(bool, open_ends)
        self.threads, self.open_ends = threads, (above, below)
        geometry = self.geometry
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
        self.support = np.ones(self.image_shape, bool)
        if support is not None:
            self.support = shaped(support, self.image_shape, "the support") != 0
            if not self.support.any():
                raise InputError("the support is empty")

    def visible(self) -> Array:
        return self.support

    def with_attenuation(self, factor: float) -> SPECTProjector | None:
        if self.mu is None:
            return None
        return self.with_map(factor * self.mu)

    def with_map(self, mu: MapLike) -> SPECTProjector:
        psf = self.response or self.psf
        return SPECTProjector(self.geometry, mu, psf, grid=self.grid, support=self.support, open_ends=self.open_ends)

    def facts(self) -> dict[str, str]:
        facts = super().facts()
        if self.response:
            facts["PSF"] += f", with {1 - self.response.core:.0%} of the counts in tails"
        return facts | ({"beyond the rows": "the activity goes on as in the end slice"} if any(self.open_ends) else {})

    def stored(self) -> Stored:
        values, arrays = super().stored()
        values |= {"response": self.response and asdict(self.response), "open_ends": self.open_ends}
        return Stored(values, arrays | {"support": self.support})

    @classmethod
    def restored(cls, values: Mapping[str, Any], arrays: Mapping[str, Array], grid: ImageGrid | None) -> SPECTProjector:
        geometry, mu, psf = cls._stored_inputs(values, arrays)
        psf = Response(**values["response"]) if values.get("response") else psf
        return cls(geometry, mu, psf, grid=grid, support=arrays["support"], open_ends=values.get("open_ends", (0, 0)))

    def restrict(self, support: Array, threads: int | None = None) -> Restriction:
        core = SPECTPlan(self.geometry, self.grid, self.mu, self.psf, support, threads or self.threads, self.open_ends)
        if self.response is None:
            return core
        return WithTails(core, Tails(self.response, self.geometry, self.grid, self.mu, support), self.geometry)

    @cached_property
    def _plan(self) -> Restriction:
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
