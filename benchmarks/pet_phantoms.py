"""A brain for the PET benchmarks, the backgrounds that they add, and their lines of response."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sirf_hmc import ImageGrid, PETGeometry
from sirf_hmc.simulation.phantoms import Ellipsoid

WATER = 0.096  # 1/cm
RANDOMS, SCATTER = 0.2, 0.25  # of all counts


class Brain(NamedTuple):
    activity: np.ndarray
    mu: np.ndarray
    regions: dict[str, np.ndarray]


def brain(grid: ImageGrid) -> Brain:
    """A folded cortex and two striata, four times as hot as the white matter, in a faint scalp."""
    head, outer, inner = (Ellipsoid((0, 0, 0), (62 + d, 85 + d, 68 + d)).on(grid) for d in (10, 0, -14))
    z, y, x = grid.offsets()
    folds = np.sin(z / 4) + np.sin(y / 5) + np.sin(x / 4.5) > -0.5
    striata = {name: Ellipsoid((0, -10, side), (12, 20, 8)).on(grid) for name, side in (("left", 22), ("right", -22))}
    grey = (outer & ~inner & folds) | striata["left"] | striata["right"]
    regions = {
        f"{name} striatum": Ellipsoid((0, -10, side), (18, 26, 14)).on(grid)
        for name, side in (("left", 22), ("right", -22))
    }
    regions["white matter"] = Ellipsoid((0, 40, 0), (20, 15, 25)).on(grid)
    return Brain((0.3 * head + 0.7 * outer + 3 * grey).astype(np.float32), (WATER * head).astype(np.float32), regions)


def background(trues: np.ndarray, scanner: PETGeometry) -> np.ndarray:
    """Flat randoms, and scatter as the trues blurred by 50 mm along the bins."""
    total, step = trues.sum(dtype=float) / (1 - RANDOMS - SCATTER), scanner.offsets(1)[scanner.bins // 2]
    scatter = ndimage.gaussian_filter1d(trues.mean(axis=2, keepdims=True), 50 / step, mode="constant")
    scatter *= SCATTER * total / scatter.sum(dtype=float) / scanner.views
    return np.broadcast_to(scatter + np.float32(RANDOMS * total / trues.size), trues.shape).copy()


def line_ends(scanner: PETGeometry, view: int) -> list[np.ndarray]:
    """A view's two, each as (sinogram, bin, z y x) in mm, for parallelproj."""
    heights = [(np.arange(s.sinograms) - (s.sinograms - 1) / 2) * scanner.axial_step(s) for s in scanner.segments]
    z, tilts = np.concatenate(heights)[:, None], np.repeat(scanner.slopes(), list(map(len, heights)), axis=1).T
    s, sin, cos = scanner.offsets(), np.sin(scanner.angles[view]), np.cos(scanner.angles[view])
    return [
        np.stack(np.broadcast_arrays(z - a * tilts, s * sin - a * cos, s * cos + a * sin), -1).astype(np.float32, "C")
        for a in np.outer([-1, 1], np.sqrt(scanner.radius**2 - s**2))
    ]
