import numpy as np
import pytest
import torch

from sirf_hmc import ImageGrid, PETGeometry, PETProjector, sample
from sirf_hmc.model.lattice import Lattice
from sirf_hmc.model.slice_ties import SliceTies


def test_it_follows_its_formula():
    image = torch.tensor(np.random.default_rng(0).uniform(1, 9, (5, 2, 3)))

    def formula(x):
        return x.log().diff(2, dim=0).square().sum() / 2

    energy, gradient, _ = SliceTies(Lattice(np.ones(image.shape, bool), None, image)).gradients(image.ravel(), True)
    assert energy == pytest.approx(float(formula(image)))
    np.testing.assert_allclose(gradient, torch.autograd.functional.jacobian(formula, image).ravel())


def test_a_rod_seen_by_direct_planes_alone_is_not_beaded():
    grid, (y, x) = ImageGrid((15, 25, 25), (3.0, 3.9, 3.9)), np.ogrid[-12:13, -12:13]
    operator = PETProjector(PETGeometry.cylindrical(8, 96, 120, 6.0, 31, max_ring_difference=0), grid)
    rod = np.broadcast_to(6.0 * (np.hypot(y - 2, x + 3) < 1.5), grid.shape)
    counts = np.random.default_rng(0).poisson(operator(rod.copy()).numpy())
    run = sample(operator, counts, chains=1, warmup=60, draws=100, progress=False, warn=False, workers=1)
    slices = run.map(lambda image: image.sum(axis=(1, 2)))[0] / rod[0].sum()
    assert (np.abs(slices.mean(axis=0) - 1) < np.minimum(3 * slices.std(axis=0), 0.3)).all()
