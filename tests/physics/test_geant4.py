"""Transport and the camera's head against Geant4. benchmarks/geant4.py made the tables."""

import json
from pathlib import Path

import numpy as np
import pytest

from sirf_hmc.collimators import COLLIMATORS, psf_from_collimator
from sirf_hmc.geometry import EnergyWindow, ImageGrid, ScanGeometry
from sirf_hmc.physics.camera import Camera
from sirf_hmc.physics.emissions import LINES, Line
from sirf_hmc.physics.transport import Body, Transport

GEANT4 = json.loads((Path(__file__).parent / "geant4.json").read_text())


class Perfect(Camera):
    """Its crystal absorbs every photon, as the tables for water have it."""

    def efficiency(self, energies, windows, lines=()):
        whole = super().efficiency(energies, [EnergyWindow(1, ((0, 1e4),))], lines)[..., :1]
        return super().efficiency(energies, windows, lines) / whole


@pytest.mark.parametrize("kev", GEANT4["water"]["energies"])
def test_a_point_in_a_cylinder_of_water(kev):
    table, line = GEANT4["water"]["energies"][kev], Line(float(kev), 1.0)
    grid, geometry = ImageGrid((75, 101, 101), (4.0, 2.0, 2.0)), ScanGeometry.circular(4, 100, 100, 5.0, 150)
    _, y, x = grid.offsets()
    density, point = np.broadcast_to((50.5 - np.hypot(y, x) / 2).clip(0, 1), grid.shape), np.zeros(grid.shape)
    point[37, 50, 50] = 1
    windows = [EnergyWindow(1, ((a * line.energy, b * line.energy),)) for a, b in GEANT4["water"]["windows"]]
    camera = Perfect((1.0, 0.0))
    counts = Transport([line], camera, windows).counts(point, Body(density, grid.spacing), geometry, 200_000)
    unit = camera.sensitivity([line], windows[0]) / 1e6 / len(geometry.angles)
    assert unit * counts.total.sum(axis=(1, 2, 3)) == pytest.approx(np.array(table["total"])[:, 0], rel=0.02)
    across, profile = geometry.grid.offsets()[2].ravel(), counts.scattered[0].sum(axis=(0, 1))
    # The pixels and the tally's cells add a variance of about 9 mm².
    spread = np.sqrt(np.average(across**2, weights=profile) - 9)
    assert spread == pytest.approx(table["scattered_rms_offset_mm"][0], rel=0.03)


@pytest.mark.parametrize("nuclide", GEANT4["camera"]["cases"])
def test_the_head_of_an_nm670(nuclide):
    case = GEANT4["camera"]["cases"][nuclide]
    collimator, lines = COLLIMATORS["ge-" + case["collimator"]], [Line(*line) for line in case["lines"]]
    camera = Camera(psf_from_collimator(collimator.hole, collimator.length, 0, lines[0].energy), collimator)
    for table in case["windows"]:
        window = EnergyWindow(1, (tuple(table["kev"]),))
        (whole, error), (tails, _) = table["all"]["sensitivity"], table["all"]["beyond_20_mm"]
        assert camera.sensitivity(lines, window) == pytest.approx(whole, rel=0.1, abs=2 * error)
        assert 1 - camera.response(lines, window).within(20) == pytest.approx(tails / whole, rel=0.2)
    assert set(lines) <= set(LINES[nuclide])
