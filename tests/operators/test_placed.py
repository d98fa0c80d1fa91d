"""A bed's operator on a longer image, against one projector of the whole length."""

import numpy as np
import pytest
import torch

from sirf_hmc import ScanGeometry, SPECTProjector, adjoint_error
from sirf_hmc.operators.placed import Placed
from sirf_hmc.operators.storage import restore_operator, store_operator

WHOLE, PSF = ScanGeometry.circular(6, 20, 12, 5.0, radius=60), (2.0, 0.02)
GAINS = np.linspace(1, 2, 6)
IMAGE = np.random.default_rng(0).random(WHOLE.grid.shape, np.float32)


def bed(offset=3.0):
    return Placed(SPECTProjector(WHOLE.cropped(3, 17), psf=PSF), GAINS, WHOLE.grid, offset, (3, 3))


def test_a_bed_sees_its_rows_of_the_whole_projection():
    expected = SPECTProjector(WHOLE, psf=PSF).forward(IMAGE).numpy()[:, 6:14] * GAINS[:, None, None]
    np.testing.assert_allclose(bed().forward(IMAGE), expected, rtol=1e-4, atol=1e-4)


def test_an_offset_between_slices_moves_the_counts_by_as_much():
    image = np.zeros(WHOLE.grid.shape, np.float32)
    image[10, 6, 6] = 1
    rows = [bed(offset).forward(image).numpy().sum(axis=(0, 2)) for offset in (3.0, 3.25)]
    assert np.diff([np.average(range(8), weights=own) for own in rows]) == pytest.approx(-0.25, abs=1e-3)


@pytest.mark.parametrize("offset", [3.0, 2.5])
def test_it_has_an_exact_adjoint_subsets_and_a_stored_form(offset):
    operator = bed(offset)
    assert adjoint_error(operator) < 1e-5
    whole, found = operator.forward(IMAGE).numpy(), np.zeros(operator.data_shape)
    for part in operator.restrict(np.ones(IMAGE.shape, bool)).subsets(3):
        found.flat[part.bins] += part.forward(torch.from_numpy(IMAGE.ravel())).numpy()
    np.testing.assert_allclose(found, whole, rtol=1e-5)
    np.testing.assert_array_equal(restore_operator(*store_operator(operator), WHOLE.grid).forward(IMAGE), whole)
