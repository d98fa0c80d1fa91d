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

from sirf_hmc.geometry import Array, Exam, ImageGrid, ScanGeometry, vector
from sirf_hmc.io.files import write_files
from sirf_hmc.nuclides import NUCLIDES
from sirf_hmc.physics.photopeak import camera_of
from sirf_hmc.simulation import dicom_files, photons
from sirf_hmc.simulation.phantoms import LONG, Ellipsoid
from sirf_hmc.simulation.scans import finer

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


SENSITIVITIES = 5.8, 5.5  # cps/MBq at 208 and 113 keV: what the model of the head gives for this camera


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
    """Two heads. `gain` is its true sensitivity over `SENSITIVITIES`; one of `beds` is as long as two would be."""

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
    per_second = {name: _rates(image, BODY.on(grid), camera, seed) for name, image in images.items()}
    seconds, scans = 60 * SCAN_MINUTES / (camera.views // 2), list[list[Path]]()
    for hour in hours:
        scans.append([])
        for bed, (first, stop) in enumerate(camera.rows()):
            begins = hour + bed * (SCAN_MINUTES + 1) / 60
            middles = begins + (np.arange(camera.views) % (camera.views // 2) + 0.5) * seconds / 3600
            fading = {name: seconds * np.exp(-rate * middles)[:, None, None] for name, rate in rates.items()}
            windows = {
                limits: rng.poisson(sum(own[limits][:, first:stop] * fading[name] for name, own in per_second.items()))
                for limits in per_second["rest"]
            }
            own = replace(exam, start=(INJECTION + timedelta(hours=begins)).isoformat(), durations=(seconds,))
            scans[-1].append(folder / f"{hour:g}h-bed{bed + 1}.dcm")
            files[scans[-1][-1]] = dicom_files.projections(windows, camera.whole.cropped(first, stop), own, study)
    write_files(files, overwrite=False)
    at_first = {name: float(images[name].sum(dtype=float)) for name in ORGANS}
    totals = {name: [mbq * math.exp(-rates[name] * hour) for hour in hours] for name, mbq in at_first.items()}
    integrals = {name: mbq / float(rates[name]) for name, mbq in at_first.items()}
    return Course(scans, folder / "CT", folder / "outlines.dcm", totals, integrals)


def _rates(image: Array, body: Array, camera: Camera, seed: int) -> dict[tuple[float, float], Array]:
    """Counts a second by each window's limits: the peaks, and then their side windows."""
    peaks, sides = {}, dict[tuple[float, float], Array]()
    for limits, sensitivity in zip(photons.WINDOWS[NUCLIDE.name], SENSITIVITIES, strict=True):
        head = photons.as_built(camera_of(None, COLLIMATOR, sum(limits[0]) / 2))
        counts = image.sum() * sensitivity * 60 * SCAN_MINUTES  # two heads, and half of it attenuated
        made = photons.expected(
            image, body.astype(np.float32), camera.whole, REFINE, NUCLIDE.name, limits, head, counts, seed
        )
        peaks[limits[0]], *beside = camera.gain * sensitivity * made.windows()
        sides |= zip(limits[1:], beside, strict=True)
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
