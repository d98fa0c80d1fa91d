"""A PET support leaves out empty air, and never air with activity in it."""

import numpy as np
import pytest

from sirf_hmc import DataSet, ImageGrid, PETGeometry, PETProjector
from sirf_hmc.pilot.image import pilot_image
from sirf_hmc.simulation.phantoms import LONG, Ellipsoid

GRID = ImageGrid((7, 61, 61), (4.0, 4.0, 4.0))
BODY, SYRINGE = Ellipsoid((0, 0, 0), (LONG, 45, 55)).on(GRID), Ellipsoid.ball((0, 0, 100), 7).on(GRID)


def support(extra, seed):
    operator = PETProjector(PETGeometry.cylindrical(4, 160, 220.0, 8.0, 63), GRID)
    trues = operator(BODY + extra).numpy().clip(0)
    trues *= 6e5 / trues.sum()
    randoms = np.full(trues.shape, 4e5 / trues.size)
    return pilot_image(DataSet(operator, np.random.default_rng(seed).poisson(trues + randoms), randoms)).support


@pytest.mark.parametrize("seed", range(3))
def test_empty_air_is_left_out(seed):
    found = support(0.0, seed)
    assert found[BODY].all()
    assert found.sum() < 2.2 * BODY.sum()


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_source_or_a_haze_in_the_air_is_kept(seed):
    assert support(0.4 * SYRINGE, seed)[SYRINGE].all()
    haze = Ellipsoid((0, 0, 0), (LONG, 110, 110)).on(GRID)
    assert support(0.005 * haze, seed)[haze].mean() > 0.9
