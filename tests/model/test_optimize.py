import numpy as np
import pytest
import scipy.optimize

from sirf_hmc import InputError, MatrixOperator, ScanGeometry, SPECTProjector, reconstruct, uniform_attenuation
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.pilot.image import pilot_image
from sirf_hmc.simulation.phantoms import Ellipsoid, paint, striatal
from sirf_hmc.simulation.scans import head_geometry, simulate
from tests.oracles import small_problem

MATRIX, COUNTS = small_problem()


def test_mlem_is_the_textbook_update():
    x = np.full(12, COUNTS.sum() / MATRIX.sum())
    for _ in range(7):
        x = x * (MATRIX.T @ (COUNTS / (MATRIX @ x + 0.5))) / MATRIX.sum(axis=0)
    np.testing.assert_allclose(reconstruct(MatrixOperator(MATRIX), COUNTS, iterations=7, background=0.5), x)


def test_mlem_stops_by_its_rule():
    x, errors, images = np.ones(12), [], []
    for _ in range(1000):
        x = x * (MATRIX.T @ (COUNTS / (MATRIX @ x))) / MATRIX.sum(axis=0)
        errors.append(np.mean((COUNTS - MATRIX @ x) ** 2 / (COUNTS + 1)))
        images.append(x)
    stop = next(n for n in range(5, 1000) if (np.abs(np.diff(errors[n - 5 : n + 1])) < 1e-5).all())
    np.testing.assert_allclose(reconstruct(MatrixOperator(MATRIX), COUNTS), images[stop], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_sgd_finds_the_constrained_optimum_in_any_units(unit):
    root = 1 / np.sqrt(COUNTS + 1)
    best, _ = scipy.optimize.nnls(MATRIX * root[:, None], COUNTS * root)
    found = reconstruct(MatrixOperator(MATRIX * unit), COUNTS, "sgd") * unit
    np.testing.assert_allclose(found, best, atol=0.01 * best.mean())
    np.testing.assert_allclose(found, reconstruct(MatrixOperator(MATRIX), COUNTS, "sgd"), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("level", [0.05, 1.0])
def test_support_keeps_faint_activity_beside_a_hot_source(level):
    geometry = ScanGeometry.circular(24, 16, 40, 6, 160)
    ring, core = Ellipsoid((0, 0, -30), (30, 50, 50)), Ellipsoid((0, 0, -30), (99, 25, 25))
    layers = [(ring, level), (core, 0), (Ellipsoid.ball((0, 36, -30), 9), 3000), (Ellipsoid.ball((9, -50, 70), 8), 0.5)]
    truth = paint(layers, geometry.grid)
    operator = SPECTProjector(geometry, psf=(1.5, 0.016))
    counts = np.random.default_rng(0).poisson(operator.forward(truth).numpy())
    support = pilot_image(DataSet(operator, counts)).support
    assert support[truth > 0].all()
    assert support[6:10][ring.on(geometry.grid)[6:10]].all()
    assert support.mean() < 0.5


def test_uniform_mu_fills_the_body_and_not_only_its_hot_spots():
    simulation = simulate(striatal(), head_geometry(7, 24), 3e5)
    mu, body = uniform_attenuation(simulation.scan(), 0.15).data, simulation.mu.data > 0.07
    assert set(np.unique(mu)) == {0, np.float32(0.15)}
    assert 2 * (body & (mu > 0)).sum() / (body.sum() + (mu > 0).sum()) > 0.9
    with pytest.raises(InputError, match="1/mm"):
        uniform_attenuation(simulation.scan(), 0.015)
