"""SPECTUB's twin, as an operator on counts in SIRF's shape."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sirf_hmc.arrays import non_negative
from sirf_hmc.collimators import checked_psf
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, ImageGrid, ScanGeometry
from sirf_hmc.io.attenuation import AttenuationMap
from sirf_hmc.operators.base import Detector, Planned, Stored
from sirf_hmc.operators.restriction import Restriction
from sirf_hmc.operators.simd import WIDTH
from sirf_hmc.operators.spect.inputs import sigma_at_axis, spect_facts
from sirf_hmc.operators.spect.shadows import footprints
from sirf_hmc.operators.ub import kernels, weights
from sirf_hmc.validation import number_between

# In units of one slice of one stencil's entry: a chain's other work on a voxel, and Python's on a gradient.
OTHER_COST, CALL_COST = 40, 1_000_000


class UBProjector(Planned):
    """Unlike `SPECTProjector`, it cuts the PSF off and takes a blurred voxel as a point.

    Args:
        scan: The geometry. Counts are (1, row, view, bin).
        grid: The image grid.
        mu: Attenuation in 1/cm, as the matrix reads it.
        psf: (σ₀ in mm, slope).
        axial: Whether the PSF also acts along the rows.
        cut: The sds at which the PSF ends.
        by_views: Take counts as (view, row, bin), like a scan of ours, and so get all that a run does for one.
    """

    kind = "spectub twin"
    title = "built-in twin of SPECTUB"
    thread_safe = True
    view_axis = 2
    grid: ImageGrid

    def __init__(
        self,
        scan: ScanGeometry,
        grid: ImageGrid,
        mu: Array | None = None,
        psf: tuple[float, float] | None = None,
        axial: bool = True,
        cut: float = 2.0,
        by_views: bool = False,
    ) -> None:
        views, rows, bins = scan.shape
        if grid.shape[0] != rows or not math.isclose(grid.spacing[1], grid.spacing[2], rel_tol=1e-4):
            raise InputError("SPECTUB's twin needs square voxels, and a slice for each row")
        if psf is None and grid.spacing[2] > math.sqrt(2) * scan.bin_size:
            raise InputError("with no PSF, SPECTUB's twin needs voxels of at most 1.41 bins")
        self.scan, self.grid, self.axial, self.cut = scan, grid, bool(axial), number_between("cut", cut, 0, 10)
        self.image_shape, self.data_shape = grid.shape, (1, rows, views, bins)
        self.mu = None if mu is None else non_negative(mu, grid.shape, "mu", np.float32)
        self.psf, self.by_views = None if psf is None else checked_psf(psf), bool(by_views)
        self.attenuation = None if self.mu is None else AttenuationMap.whole(self.mu)
        if by_views:
            self.geometry, self.data_shape, self.view_axis = scan, scan.shape, 0

    def on_views(self) -> UBProjector:
        """With its notes and its constant term."""
        made = UBProjector(self.scan, self.grid, self.mu, self.psf, self.axial, self.cut, True)
        made.notes, made.background = self.notes, None if self.background is None else self.background[0].swapaxes(0, 1)
        return made

    def restrict(self, support: Array, threads: int | None = None) -> UBPlan:
        return UBPlan(self, support, threads)

    def detector_layout(self) -> Detector:
        # A blurred voxel is a point here, so only its averaging adds a box.
        sigma, box = sigma_at_axis(self.psf, self.scan) * self.axial, self.grid.spacing[1] ** 2 / 12
        return Detector(sigma, (1, 3 - self.by_views), (self.scan.row_size, self.scan.bin_size), (0.0, box))

    def with_attenuation(self, factor: float) -> UBProjector | None:
        others = self.psf, self.axial, self.cut, self.by_views
        return None if self.mu is None else UBProjector(self.scan, self.grid, factor * self.mu, *others)

    def facts(self) -> dict[str, str]:
        facts = spect_facts(self.mu, self.psf)
        if self.psf is not None:
            facts["PSF"] += f", cut at {self.cut:g} σ" + ", along bins only" * (not self.axial)
        return facts

    def stored(self) -> Stored:
        values = {
            "scan": asdict(self.scan),
            "psf": self.psf,
            "axial": self.axial,
            "cut": self.cut,
            "by_views": self.by_views,
        }
        return Stored(values, {} if self.mu is None else {"mu": self.mu})

    @classmethod
    def restored(cls, values: Mapping[str, Any], arrays: Mapping[str, Array], grid: ImageGrid | None) -> UBProjector:
        if grid is None:
            raise InputError("it has no grid")
        own = {name: values[name] for name in ("psf", "axial", "cut", "by_views") if name in values}
        return cls(ScanGeometry(**values["scan"]), grid, arrays.get("mu"), **own)


class UBPlan(Restriction):
    """The image lies in columns of one `height`. Each of the `tables` is a view's, with its bins as (bin, row)."""

    def __init__(self, model: UBProjector, support: Array, threads: int | None) -> None:
        scan, grid = model.scan, model.grid
        ys, xs = np.nonzero(support.any(axis=0))
        y, x = grid.offsets()[1].ravel()[ys], grid.offsets()[2].ravel()[xs]
        sigma0, slope = model.psf or (0.0, 0.0)
        widest = sigma0 + slope * (max(scan.radii) + np.hypot(y, x).max())
        used, margin = np.flatnonzero(support.any(axis=(1, 2))), math.ceil(model.cut * widest / scan.row_size)
        rows = np.arange(max(used[0] - margin * model.axial, 0), min(used[-1] + margin * model.axial + 1, scan.rows))
        self.rows, self.height = rows.size, -(-rows.size // WIDTH) * WIDTH
        slices, columns = np.nonzero(support[:, ys, xs])
        self.slots, self.size = columns * self.height + slices - rows[0], ys.size * self.height
        mu = np.zeros((*grid.shape[1:], self.height), np.float32)
        if model.mu is not None:
            mu[..., : rows.size] = np.moveaxis(model.mu[rows], 0, -1) / 10
        filled = mu.any(axis=2)

        def laid_out(view: int) -> tuple[kernels.View, Array] | None:
            angle = math.radians(scan.angles[view])
            sin, cos = math.sin(angle), math.cos(angle)
            depths = scan.radii[view] - x * sin - y * cos
            seen = np.flatnonzero(depths > 0)
            if not seen.size:
                return None
            if model.psf is None:
                first, before, after = footprints(y[seen], x[seen], angle, grid, scan)
                ones = np.ones(seen.size, np.int32)
                shares = np.column_stack([before, 1 - before - after, after]).ravel().astype(np.float32)
                tables = ones, ones.astype(np.float32), 3 * ones, (first[:, None] + np.arange(3)).ravel(), shares
            else:
                centres = (y[seen] * sin - x[seen] * cos) / scan.bin_size + scan.bins / 2
                sigmas = np.maximum(sigma0 + slope * depths[seen], 1e-6)
                tables = weights.stencils(
                    centres, sigmas / scan.bin_size, model.axial * sigmas / scan.row_size, model.cut
                )
            codes = np.empty((0, self.height), np.uint16)
            if filled.any():
                codes = weights.survival(mu, filled, ys[seen], xs[seen], depths[seen], sin, cos, grid.spacing[2])
            # What misses the detector goes to a spare bin at either end.
            places = np.clip(tables[3], -1, scan.bins)
            real = np.arange(max(places.min(), 0), min(places.max() + 1, scan.bins))
            if not real.size:
                return None
            places = ((places - real[0] + 1) * self.height).astype(np.int32)
            lines = view * scan.rows + rows if model.by_views else rows * len(scan.angles) + view
            bins = (lines * scan.bins + real[:, None]).ravel()
            return kernels.View(seen * self.height, codes, *tables[:3], places, tables[4]), bins

        with ThreadPoolExecutor(threads or torch.get_num_threads()) as pool:
            views = [view for view in pool.map(laid_out, np.argsort(scan.angles, kind="stable")) if view]
        if not views:
            raise InputError("no view sees the support")
        self._take(views)
        work = np.mean([view.places.size + view.sizes.size for view, _ in views]) * self.height
        self.views, self.view_cost = len(views), float(work) / (OTHER_COST * self.slots.size + CALL_COST)

    def _take(self, views: list[tuple[kernels.View, Array]]) -> None:
        self.tables, self.bins = views, np.concatenate([bins for _, bins in views])

    def subsets(self, count: int) -> list[Restriction]:
        parts = [copy.copy(self) for _ in range(count)]
        for number, part in enumerate(parts):
            part._take(self.tables[number::count])
            part.views = 1
        return list(parts)

    def _plane(self, bins: Array) -> Array:
        return np.zeros((bins.size // self.rows + 2, self.height), np.float32)

    def forward(self, x: Tensor) -> Tensor:
        image, parts = np.zeros(self.size, np.float32), []
        image[self.slots] = x.numpy().ravel()
        for view, bins in self.tables:
            plane = self._plane(bins)
            kernels.project(view, image, self.height, plane)
            parts.append(plane[1:-1, : self.rows])
        return torch.from_numpy(np.concatenate(parts).ravel())

    def adjoint(self, y: Tensor) -> Tensor:
        image, values, at = np.zeros(self.size, np.float32), y.numpy().reshape(-1, self.rows), 0
        for view, bins in self.tables:
            plane = self._plane(bins)
            plane[1:-1, : self.rows] = values[at : at + len(plane) - 2]
            kernels.back_project(view, plane, self.height, image)
            at += len(plane) - 2
        return torch.from_numpy(image[self.slots])
