"""Small models that between them use every part of the GPU's code."""

import numpy as np
import torch

from sirf_hmc import DataSet, ImageGrid, PETGeometry, PETProjector, ScanGeometry, SPECTProjector
from sirf_hmc.model.layer_prior import LayeredPrior
from sirf_hmc.operators.placed import Placed
from sirf_hmc.operators.ub.projector import UBProjector
from tests.model.test_layers import ball, laid
from tests.operators.test_tails import PSF, RESPONSE

SCAN = ScanGeometry.circular(4, 6, 8, 9.0, radius=45)
RINGS = ImageGrid((5, 9, 9), (4.0, 9.0, 9.0))
TIMING = {"timing_bins": 3, "timing_width": 200.0, "timing_resolution": 150.0}


def noise(shape, scale=1.0):
    return scale * np.random.default_rng(0).random(shape)


def spect(psf=PSF, scan=SCAN, **options):
    return SPECTProjector(scan, noise(scan.grid.shape, 0.2), psf, **options)


def pet(timing=None, span=1, **options):
    scanner = PETGeometry.cylindrical(3, 16, 70.0, 8.0, 7, span=span, **timing or {})
    return PETProjector(scanner, RINGS, factors=0.5 + noise(scanner.lines), **{"rays": 1} | options)


OPERATORS = {
    "ideal": lambda: SPECTProjector(SCAN),
    "attenuation and PSF": spect,
    "tails and open ends": lambda: spect(RESPONSE, open_ends=(True, True)),
    "a bed": lambda: Placed(spect(), [1, 2, 3, 4], ImageGrid((9, 8, 8), (9.0,) * 3), 1.3, (1, 2)),
    "SPECTUB": lambda: UBProjector(SCAN, SCAN.grid, noise(SCAN.grid.shape, 0.2), (5.0, 0.05)),
    "Siddon": lambda: pet(rays=2, span=3, fwhm=(5, 9, 12)),
    "Siddon with time of flight": lambda: pet(TIMING),
    "Joseph with time of flight": lambda: pet(TIMING, tracing="joseph", fwhm=8),
}


def scanned(operator, **options):
    expected = operator.forward(20 + noise(operator.image_shape, 20)).numpy() + 3
    return DataSet(operator, np.random.default_rng(1).poisson(expected), **{"background": 3.0} | options)


def layered(grid, moving=(0, 2), **fields):
    """A host, its guest, and a neighbour that crowds the host."""
    balls = ("host", (0, 0, 0), 22), ("guest", (0, 4, 2), 11), ("beside", (0, -20, -18), 11)
    layers = laid([ball(*own, grid) for own in balls], grid)
    size = layers.cells.layer.size
    start, smoothness = 25.0 + 15 * (layers.cells.layer == 0), np.ones(size)
    smoothness[::3], start[::60] = 0.1, 4000  # some cells pass their ceilings
    return LayeredPrior(
        layers.anatomy, layers.cells, start, smoothness, np.zeros(size, int), np.array(moving), **fields
    )


def near(x, count, spread=0.05):
    return x * torch.from_numpy(np.random.default_rng(2).normal(0, spread, (count, len(x)))).exp().float()
