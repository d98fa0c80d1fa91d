"""An abdomen whose lesions with no outline, backgrounds and collimator are drawn anew for each scan."""

from __future__ import annotations

import numpy as np

from sirf_hmc.geometry import Vector, vector
from sirf_hmc.simulation.anatomies import ABDOMEN, MEGP_PSF, Patient, abdomen
from sirf_hmc.simulation.phantoms import Ellipsoid
from sirf_hmc.simulation.scans import LEHR_PSF
from sirf_hmc.workflow.anatomy_calibration import Abdomens

LESIONS = [f"lesion {number} with no outline" for number in range(1, 9)]
BACKGROUNDS = [f"background {number}" for number in range(1, 7)]
RADII, BACKGROUND_RADII = (7.0, 18.0), (14.0, 20.0)  # mm
ROOM = np.array([72, 90, 128])  # mm; half-axes of the field of view and of the slimmest trunk
GAP = 8.0  # mm around what is placed, at first


class Metastases(Abdomens):
    """The model is tuned on it. `body` gives only the names."""

    body = ABDOMEN._replace(
        unoutlined=dict.fromkeys(LESIONS, ABDOMEN.unoutlined["lesion with no outline"]),
        lesions=(*LESIONS, "liver tumour", "large node", "small node"),
        backgrounds=dict.fromkeys(BACKGROUNDS, ABDOMEN.backgrounds["background"]),
    )

    def patient(self, number: int) -> Patient:
        rng = np.random.default_rng([self.settings.seed, number])
        taken = [Ellipsoid(centre, half_axes) for centre, half_axes, _ in ABDOMEN.structures.values()]
        lesions, backgrounds = {}, {}
        for name in LESIONS:
            radius = RADII[0] * (RADII[1] / RADII[0]) ** rng.random()
            # From 5 to 1 up to 45 to 1. Small lesions are hotter, or no clinic would ask about them.
            uptake = 7 * 5 ** rng.random() * (10 / radius) ** 0.7
            taken.append(Ellipsoid.ball(_place(rng, radius, taken), radius))
            lesions[name] = taken[-1].centre, taken[-1].half_axes, (uptake, uptake)
        for name in BACKGROUNDS:
            radius = rng.uniform(*BACKGROUND_RADII)
            backgrounds[name] = Ellipsoid.ball(_place(rng, radius, taken), radius)
        psf = tuple(np.add(LEHR_PSF, rng.uniform(0, 1.3) * np.subtract(MEGP_PSF, LEHR_PSF)))
        body = self.body._replace(unoutlined=lesions, backgrounds=backgrounds, psf=psf)
        return abdomen(rng, self.counts, self.voxel_size, self.views, self.errors, body)


def _place(rng: np.random.Generator, radius: float, taken: list[Ellipsoid]) -> Vector:
    """The centre of a ball within the trunk and clear of what is there. In a crowded trunk the gap gives way."""
    gap = GAP
    while True:
        centre, gap = rng.uniform(-1, 1, 3) * (ROOM - radius - GAP / 2), gap - 0.002
        reaches = [np.linalg.norm((centre - one.centre) / one.grown(radius + gap).half_axes) for one in taken]
        if np.linalg.norm((centre / (ROOM - radius - GAP / 2))[1:]) < 1 < min(reaches):
            return vector(centre)
