"""The projector's tails and open ends."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sirf_hmc import InputError, Response, ScanGeometry, SPECTProjector, adjoint_error
from sirf_hmc.operators.storage import restore_operator, store_operator

PSF = (2.0, 0.03)
TAILS = [
    (0.2, 0.1, 0.05, 0, 0, 0),
    (0.1, 0.1, 0.1, 0.05, 0, 0),
    (0, 0.1, 0.1, 0.1, 0.05, 0),
    (0, 0, 0.1, 0.1, 0.1, 0.05),
]
RESPONSE = Response(PSF, 0.65, TAILS)
geometries = st.builds(
    ScanGeometry.circular,
    st.integers(2, 7),
    st.integers(1, 9),
    st.integers(5, 14),
    st.floats(3, 16),
    st.floats(60, 200),
)


def uneven(geometry, **options):
    rng, shape = np.random.default_rng(0), geometry.grid.shape
    support = (rng.random(shape) < 0.7) | (np.indices(shape)[2] == shape[2] // 2)
    return SPECTProjector(geometry, 0.2 * rng.random(shape), support=support, **options)


@given(geometries, st.booleans(), st.booleans(), st.sampled_from([PSF, RESPONSE]))
def test_the_adjoint_is_exact(geometry, above, below, psf):
    assert adjoint_error(uneven(geometry, psf=psf, open_ends=(above, below))) < 1e-5


@given(geometries)
def test_subsets_sum_to_the_whole(geometry):
    operator = uneven(geometry, psf=RESPONSE, open_ends=(True, False))
    whole, x = operator.restrict(operator.support), torch.rand(int(operator.support.sum()), generator=torch.Generator())
    counts, parts = np.zeros(operator.data_shape).ravel(), whole.subsets(2)
    for part in parts:
        counts[part.bins] += part.forward(x).numpy()
    np.testing.assert_allclose(counts[whole.bins], whole.forward(x), rtol=1e-4, atol=1e-6)
    back = sum(part.adjoint(torch.tensor(counts[part.bins], dtype=torch.float32)) for part in parts)
    np.testing.assert_allclose(back, whole.adjoint(whole.forward(x)), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("pixel", [2.5, 4.4, 9.6])
def test_a_points_image_is_the_sum_of_the_gaussians(pixel):
    size = round(280 / pixel)
    geometry = ScanGeometry((180.0, 47.0), (170.0,), size, size, pixel, pixel)
    point, (z, y, x), place = (
        np.zeros(geometry.grid.shape),
        geometry.grid.offsets(),
        (size // 2, size // 3, size // 2 + 2),
    )
    point[place] = 1
    z0, y0, x0 = (axis.ravel()[at] for axis, at in zip((z, y, x), place, strict=True))
    tails = (
        SPECTProjector(geometry, None, RESPONSE)(point) - 0.65 * SPECTProjector(geometry, None, PSF)(point)
    ).numpy()
    for found, angle in zip(tails, np.radians(geometry.angles), strict=True):
        distance = 170 - x0 * np.sin(angle) - y0 * np.cos(angle)
        squares = (z[:, 0] - z0) ** 2 + (x[0] - y0 * np.sin(angle) + x0 * np.cos(angle)) ** 2
        shares = [np.interp(distance, (0, 100, 250, 500), one) for one in zip(*TAILS, strict=True)]
        sigmas = 10 * 2.0 ** np.arange(6)
        wanted = sum(
            a * pixel**2 / (2 * np.pi * s**2) * np.exp(-squares / 2 / s**2) for a, s in zip(shares, sigmas, strict=True)
        )
        for radius in (40, 70, 130):
            assert found[squares < radius**2].sum() == pytest.approx(wanted[squares < radius**2].sum(), rel=0.06)


def test_an_open_end_is_a_longer_image():
    geometry, rng = ScanGeometry.circular(5, 8, 16, 5.0, 100), np.random.default_rng(0)
    image, mu = rng.random((2, *geometry.grid.shape))
    longer = [np.pad(values, ((9, 0), (0, 0), (0, 0)), mode="edge") for values in (image, 0.2 * mu)]
    wanted = SPECTProjector(geometry.cropped(-9, 8), longer[1], PSF)(longer[0])[:, 9:]
    found = SPECTProjector(geometry, 0.2 * mu, PSF, open_ends=(True, False))(image)
    np.testing.assert_allclose(found, wanted, rtol=3e-3)


def test_a_run_keeps_both():
    operator = uneven(ScanGeometry.circular(3, 6, 10, 6.0, 90), psf=RESPONSE, open_ends=(False, True))
    restored, image = restore_operator(*store_operator(operator), operator.grid), np.ones(operator.image_shape)
    assert torch.equal(restored(image), operator(image))
    assert torch.equal(operator.with_attenuation(1.0)(image), operator(image))


@pytest.mark.parametrize(("core", "tails"), [(0.0, TAILS), (0.5, TAILS[:2]), (0.5, -np.array(TAILS))])
def test_a_response_that_cannot_be(core, tails):
    with pytest.raises(InputError, match="response"):
        Response(PSF, core, tails)
