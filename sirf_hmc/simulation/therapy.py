"""A Lu-177 patient of known activity, as the DICOM files of two photopeaks, two beds and several days."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from sirf_hmc.collimators import collimator_psf
from sirf_hmc.geometry import Array, Exam, ImageGrid, ScanGeometry, vector
from sirf_hmc.io.files import write_files
from sirf_hmc.nuclides import NUCLIDES
from sirf_hmc.simulation import dicom_files
from sirf_hmc.simulation.anatomies import SCATTER_TAILS
from sirf_hmc.simulation.phantoms import LONG, Ellipsoid
from sirf_hmc.simulation.scans import fine_projection, finer

COLLIMATOR, NUCLIDE = "ge-megp", NUCLIDES["Lu-177"]
INJECTION, INJECTED, WEIGHT = datetime(2000, 1, 3, 9), 7400.0, 70.0  # MBq and kg
REFINE, SCAN_MINUTES, OVERLAP = 2, 10.0, 10.0  # a bed's; and mm
BODY = Ellipsoid((0, 0, 0), (LONG, 62, 88))
# Each one's shape, its Bq/mL at the injection, and its effective half-life in hours. The lesion lies on the seam.
ORGANS = {
    "left kidney": (Ellipsoid((22, 18, 44), (30, 20, 22)), 8e5, 52.0),
    "right kidney": (Ellipsoid((-18, 18, -44), (30, 20, 22)), 7e5, 48.0),
    "lesion": (Ellipsoid.ball((0, -26, 6), 13), 2.5e6, 95.0),
}
REST = 5e4, 35.0


class Peak(NamedTuple):
    limits: tuple[float, float]  # keV
    sensitivity: float  # cps/MBq
    water: float  # 1/cm, from NIST's table
    scatter: float  # over the primary counts


PEAKS = Peak((187.2, 228.8), 9.0, 0.1351, 0.3), Peak((101.7, 124.3), 8.0, 0.1643, 0.7)
SIDE, LOWER_SHARE = 0.25, 0.8  # a side window's width over its peak's; and the lower one's share of the estimate


class Course(NamedTuple):
    """What was written, and the truth.

    Attributes:
        scans: For each time, its beds' files. Windows 1 and 2 are the photopeaks.
        ct: A folder.
        outlines: An RTSTRUCT.
        totals: Each organ's MBq at the start of each time's first bed.
        integrals: In MBq·h.
    """

    scans: list[list[Path]]
    ct: Path
    outlines: Path
    totals: dict[str, list[float]]
    integrals: dict[str, float]


@dataclass(frozen=True)
class Camera:
    """Two heads. `gain` is its true sensitivity over that of `PEAKS`; one of `beds` is as long as two would be."""

    voxel_size: float = 4.8
    views: int = 40
    beds: int = 2
    gain: float = 1.0

    @property
    def whole(self) -> ScanGeometry:
        sizes = 2 * round(66 / self.voxel_size), 2 * round(105 / self.voxel_size)
        return ScanGeometry.circular(self.views, *sizes, self.voxel_size, radius=150)

    def rows(self) -> list[tuple[int, int]]:
        count, shared = self.whole.rows, max(round(OVERLAP / 2 / self.voxel_size), 1)
        return [(0, count)] if self.beds == 1 else [(0, count // 2 + shared), (count // 2 - shared, count)]


def write_course(
    folder: str | Path,
    hours: Sequence[float] = (24, 96, 168),
    camera: Camera = Camera(),  # noqa: B008 - it is frozen
    seed: int = 0,
) -> Course:
    """The `seed` sets the noise, and varies each organ's place, uptake and half-life."""
    folder, rng, grid = Path(folder), np.random.default_rng(seed), finer(camera.whole, REFINE).grid
    shapes, uptakes = {}, {"rest": REST}
    for name, (shape, *uptake) in ORGANS.items():
        shapes[name] = replace(shape, centre=vector(shape.centre + rng.uniform(-2, 2, 3)))
        uptakes[name] = tuple(uptake * rng.uniform(0.8, 1.2, 2))
    masks = {name: shape.on(grid) for name, shape in shapes.items()}
    masks["rest"] = BODY.on(grid) & ~np.any(list(masks.values()), axis=0)
    field = ndimage.gaussian_filter(rng.standard_normal(grid.shape), 8 / grid.spacing[0])
    voxel, uneven = math.prod(grid.spacing) / 1e9, np.exp(0.15 * field / field.std())
    images = {name: (mask * uneven * uptakes[name][0] * voxel).astype(np.float32) for name, mask in masks.items()}
    rates = {name: math.log(2) / half_life for name, (_, half_life) in uptakes.items()}
    exam = Exam(
        injection=INJECTION.isoformat(), nuclide=NUCLIDE.name, drug="simulated", injected=INJECTED, weight=WEIGHT
    )
    study = dicom_files.Study.new()
    files = dicom_files.ct_series(folder / "CT", np.where(BODY.on(grid), 0, -1000), grid, study)
    files[folder / "outlines.dcm"] = dicom_files.rtstruct({n: _contours(s, grid) for n, s in shapes.items()}, study)
    per_second = [{name: _rate(image, peak, camera, grid) for name, image in images.items()} for peak in PEAKS]
    seconds, scans = 60 * SCAN_MINUTES / (camera.views // 2), list[list[Path]]()
    for hour in hours:
        scans.append([])
        for bed, (first, stop) in enumerate(camera.rows()):
            begins = hour + bed * (SCAN_MINUTES + 1) / 60
            middles = begins + (np.arange(camera.views) % (camera.views // 2) + 0.5) * seconds / 3600
            fading = {name: seconds * np.exp(-rate * middles)[:, None, None] for name, rate in rates.items()}
            primaries = [np.sum([own[name] * fading[name] for name in own], axis=0) for own in per_second]
            windows = {k: rng.poisson(v[:, first:stop]) for k, v in _windows(primaries, camera.voxel_size).items()}
            own = replace(exam, start=(INJECTION + timedelta(hours=begins)).isoformat(), durations=(seconds,))
            scans[-1].append(folder / f"{hour:g}h-bed{bed + 1}.dcm")
            files[scans[-1][-1]] = dicom_files.projections(windows, camera.whole.cropped(first, stop), own, study)
    write_files(files, overwrite=False)
    at_first = {name: float(images[name].sum(dtype=float)) for name in ORGANS}
    totals = {name: [mbq * math.exp(-rates[name] * hour) for hour in hours] for name, mbq in at_first.items()}
    integrals = {name: mbq / float(rates[name]) for name, mbq in at_first.items()}
    return Course(scans, folder / "CT", folder / "outlines.dcm", totals, integrals)


def _rate(image: Array, peak: Peak, camera: Camera, grid: ImageGrid) -> Array:
    psf = collimator_psf(COLLIMATOR, sum(peak.limits) / 2, None)[0]
    mu = np.float32(peak.water) * BODY.on(grid)
    return camera.gain * peak.sensitivity * fine_projection(image, mu, camera.whole, psf, REFINE).clip(0)


def _windows(primaries: list[Array], pixel: float) -> dict[tuple[float, float], Array]:
    """Expected counts by each window's limits: the peaks, then the side windows that give their scatter."""
    peaks, sides = {}, {}
    for peak, primary in zip(PEAKS, primaries, strict=True):
        tails = (w * ndimage.gaussian_filter(primary, (0, s / pixel, s / pixel)) for s, w in SCATTER_TAILS.items())
        scatter, (low, high) = peak.scatter * np.sum(list(tails), axis=0), peak.limits
        peaks[low, high], width = primary + scatter, SIDE * (high - low)
        sides[low - width, low] = 2 * SIDE * LOWER_SHARE * scatter
        sides[high, high + width] = 2 * SIDE * (1 - LOWER_SHARE) * scatter
    return peaks | sides


def _contours(shape: Ellipsoid, grid: ImageGrid) -> list[Array]:
    """An ellipse in each slice that cuts the shape, in patient coordinates."""
    angles, found = np.linspace(0, 2 * np.pi, 60, endpoint=False), []
    (z0, y0, x0), (c, b, a) = shape.centre, shape.half_axes
    for z in grid.offsets()[0].ravel():
        if abs(z - z0) < c:
            scale = math.sqrt(1 - ((z - z0) / c) ** 2)
            offsets = np.column_stack(
                [z + 0 * angles, y0 + b * scale * np.sin(angles), x0 + a * scale * np.cos(angles)]
            )
            found.append(grid.centre + offsets @ np.array(grid.axes))
    return found
