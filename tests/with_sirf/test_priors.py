import numpy as np
import pytest

import sirf_hmc
from sirf_hmc.operators.sirf.data import grid_of, image_like
from tests.with_sirf.cases import relative

pytestmark = pytest.mark.sirf

PRIORS = [
    ("QuadraticPrior", sirf_hmc.QuadraticPrior, {}),
    ("LogcoshPrior", sirf_hmc.LogCoshPrior, {"scalar": 2.5}),
    ("RelativeDifferencePrior", sirf_hmc.RelativeDifferencePrior, {"gamma": 1.5, "epsilon": 0.3}),
    ("RelativeDifferencePrior", sirf_hmc.RelativeDifferencePrior, {"gamma": 2.0, "epsilon": 0.0}),
]


@pytest.mark.parametrize(("name", "ours", "numbers"), PRIORS)
@pytest.mark.parametrize(("slices", "with_kappa", "only_2d"), [(4, 0, 0), (4, 1, 0), (4, 1, 1), (1, 0, 0)])
def test_value_and_gradient_match_sirfs(sirf, name, ours, numbers, slices, with_kappa, only_2d):
    rng = np.random.default_rng(0)
    template = sirf.ImageData()
    template.initialise((slices, 5, 6), (3.0, 2.0, 1.5))
    values = rng.gamma(2.0, 1.0, (slices, 5, 6))
    values[:, :2, :2] = 1e-15  # SIRF's relative difference is NaN at zero, with no epsilon
    image, kappa = image_like(template, values), image_like(template, rng.uniform(0.5, 2, values.shape))
    theirs = getattr(sirf, name)()
    theirs.set_penalisation_factor(0.7)
    for key, value in numbers.items():
        getattr(theirs, f"set_{key}")(value)
    if with_kappa:
        theirs.set_kappa(kappa)
    if only_2d:  # SIRF has the parameter, but no Python method for it
        sirf.parms.set_int_par(theirs.handle, name, "only_2D", 1)
    theirs.set_up(image)
    prior = ours(0.7, **numbers, kappa=kappa if with_kappa else None, only_2d=bool(only_2d))
    value, gradient = prior.evaluate(image, grid_of(image))
    assert value == pytest.approx(theirs.value(image), rel=1e-5)
    assert relative(gradient, theirs.gradient(image).as_array()) < 1e-5
