"""Scatter by transport in a SIRF script."""

import numpy as np
import pytest

from sirf_hmc import FastSPECTModel, HMCReconstructor, InputError, estimate_scatter, spectub_model
from sirf_hmc.operators.sirf.data import from_views, image_like, spect_templates, to_views
from sirf_hmc.simulation.scans import block_sums
from tests.pilot.test_scatter import BRIEF, FINE, GEOMETRY, LIMITS, ORGAN, PSF, TRUNK, made

pytestmark = pytest.mark.sirf


@pytest.fixture(scope="module")
def script():
    activity = TRUNK.on(FINE) * (1.0 + 9 * ORGAN.on(FINE))
    truth, (template, image) = made(activity, TRUNK.on(FINE)), spect_templates(GEOMETRY)
    data, side = template.clone(), template.clone()
    for container, counts in zip((data, side), np.random.default_rng(0).poisson(truth.windows()), strict=True):
        container.fill(from_views(counts.astype(np.float32)))
    mu = image_like(image, 0.154 * block_sums(TRUNK.on(FINE), 2) / 8)
    model = FastSPECTModel(data, image, mu, PSF, nuclide="Tc-99m", window=LIMITS[0], side_windows={LIMITS[1]: side})
    return data, image, mu, model, truth, block_sums(activity, 2)


def test_sirfs_own_osem_takes_the_scatter(sirf, script):
    data, image, mu, fast, truth, activity = script
    scatter = estimate_scatter(fast, data)
    assert isinstance(scatter, sirf.AcquisitionData)
    assert to_views(scatter.as_array()).sum() == pytest.approx(truth.rest[0].sum(), rel=0.08)
    model = spectub_model(data, image, mu, PSF)
    model.set_background_term(scatter)
    objective = sirf.make_Poisson_loglikelihood(data)
    objective.set_acquisition_model(model)
    osem, start = sirf.OSMAPOSLReconstructor(), image_like(image, 1.0 * (activity > 0))
    osem.set_objective_function(objective)
    osem.set_num_subsets(4)
    osem.set_num_subiterations(16)
    osem.set_up(start)
    osem.reconstruct(start)
    assert start.as_array()[3:-3].sum() == pytest.approx(activity[3:-3].sum(), rel=0.04)


def test_our_reconstructor_models_it_unless_it_is_given(script):
    data, image, _, model, *_ = script

    def background(**options):
        recon = HMCReconstructor(**BRIEF, **options)
        recon.set_input(data)
        recon.set_acquisition_model(model)
        recon.reconstruct(image.get_uniform_copy(1))
        return recon.get_ensemble().background

    np.testing.assert_allclose(background(), to_views(estimate_scatter(model, data).as_array()), rtol=1e-5)
    assert (background(background=data.get_uniform_copy(2)) == 2).all()


def test_what_transport_lacks_is_named(script):
    data, image, mu, *_ = script
    with pytest.raises(InputError, match="need window="):
        FastSPECTModel(data, image, mu, nuclide="Tc-99m")
    with pytest.raises(InputError, match="no attenuation map"):
        FastSPECTModel(data, image, nuclide="Tc-99m", window=LIMITS[0])
    with pytest.raises(InputError, match="was given mu=, nuclide= and window="):
        estimate_scatter(FastSPECTModel(data, image, mu), data)
