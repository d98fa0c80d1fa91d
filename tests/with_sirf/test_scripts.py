"""What today's scripts do beyond one plain reconstruction: anatomical priors, outlines, maps and frames."""

import warnings

import numpy as np
import pytest
from scipy.ndimage import binary_dilation

from sirf_hmc import Ensemble, HMCReconstructor, InputError, KernelPrior, ParallelLevelSetsPrior, SIRFWarning, curves
from sirf_hmc.operators.sirf.data import grid_of, image_like
from sirf_hmc.operators.sirf.spect import mirrors_attenuation
from tests.with_sirf import cases
from tests.with_sirf.cases import QUICK, relative

pytestmark = [pytest.mark.sirf, pytest.mark.filterwarnings("ignore::sirf_hmc.ConvergenceWarning")]


def run(recon, case, objective=None):
    recon.set_objective_function(objective or case.objective())
    recon.set_input(case.data)
    recon.set_up(case.image)
    recon.reconstruct(case.image.clone())
    return recon.get_ensemble()


@pytest.mark.parametrize(("only_2d", "weighted"), [(False, False), (True, True)])
def test_the_parallel_level_sets_prior_is_stirs(sirf, only_2d, weighted):
    case, rng, theirs = cases.pet(rings=3), np.random.default_rng(0), sirf.PLSPrior()
    anatomy, kappa, x = rng.random((3, *case.truth.shape))
    theirs.set_anatomical_image(image_like(case.image, anatomy))
    theirs.set_alpha(0.3)
    theirs.set_eta(0.2)
    theirs.set_only_2D(only_2d)
    if weighted:
        theirs.set_kappa(image_like(case.image, kappa))
    ensemble = run(HMCReconstructor(engine="builtin", **QUICK), case, case.objective(theirs, 0.5))
    assert "PLSPrior:beta=0.5,alpha=0.3,eta=0.2" in ensemble.settings["prior"]
    ours = ParallelLevelSetsPrior(anatomy, 0.5, 0.3, 0.2, kappa=kappa if weighted else None, only_2d=only_2d)
    energy, gradient = ours.evaluate(x)
    assert energy == pytest.approx(theirs(image_like(case.image, x)) - theirs(case.image), rel=1e-5)
    if not weighted:
        inner = (slice(1, -1),) * 3
        assert relative(gradient[inner], theirs.get_gradient(image_like(case.image, x)).as_array()[inner]) < 1e-5


def test_a_kernel_is_kosmaposls(sirf, tmp_path):
    case, rng = cases.pet(rings=3), np.random.default_rng(0)
    anatomy, alpha = (image_like(case.image, values) for values in rng.random((2, *case.truth.shape)))
    theirs, ours = sirf.KOSMAPOSLReconstructor(), HMCReconstructor(output=tmp_path / "run", report=False, **QUICK)
    for recon in (theirs, ours):
        recon.set_anatomical_prior(anatomy)
        recon.set_num_neighbours(5)
        recon.set_num_non_zero_features(1)
        recon.set_sigma_m(0.7)
        recon.set_sigma_dm(2.0)
        recon.set_hybrid(False)
        recon.set_objective_function(case.objective())
        recon.set_input(case.data)
        recon.set_up(case.image)
    kernel = KernelPrior(anatomy, neighbours=5, sigma_m=0.7, sigma_dm=2.0)
    found = kernel.matrix(np.ones(case.truth.shape, bool), grid_of(case.image).spacing) @ alpha.as_array().ravel()
    # SIRF's call also adds α over its row's sum, which a uniform α shows.
    summed, ones = (theirs.compute_kernelised_image(one, alpha).as_array() for one in (alpha, case.image))
    assert relative(found, (summed - alpha.as_array() * (ones - 1)).ravel()) < 1e-5
    ours.reconstruct(case.image.clone())
    ours.resume(case.image.clone(), draws=6)
    assert ours.get_ensemble().draws_per_chain == 6
    assert "under a kernel:neighbours=5" in ours.get_ensemble().settings["prior"]
    with pytest.raises(InputError, match="defines no posterior"):
        ours.set_hybrid(True)


@pytest.mark.parametrize("engine", ["auto", "sirf"])
def test_outlines_take_the_place_of_the_objectives_prior(sirf, engine):
    case = cases.pet(bins=15, views=16)
    options = QUICK | {"outlines": {"hot": case.regions["hot"]}, "engine": engine, "support": case.body}
    plain = run(HMCReconstructor(**options), case)
    found = run(HMCReconstructor(**options), case, case.objective(sirf.RelativeDifferencePrior(), 50.0))
    assert any("their own takes its place" in caution for caution in found.cautions)
    assert relative(found.pilot, plain.pilot) < 1e-3
    assert found.watched["hot"].mean == pytest.approx(plain.watched["hot"].mean, rel=0.1)


def test_a_scripts_own_models_follow_the_map(sirf):
    case = cases.pet(bins=25, views=64)
    body = np.hypot(*np.ogrid[-12:13, -12:13])[None] < 5.5  # the usual one overfills this scanner's field
    counts = np.random.default_rng(0).poisson(case.model.forward(image_like(case.image, 30.0 * body)).as_array())
    case = case._replace(data=cases.filled(case.data, counts))
    ensemble = run(HMCReconstructor(mu=image_like(case.image, 0.096 * body), **QUICK), case)
    np.testing.assert_array_equal(ensemble.support, binary_dilation(body))
    assert {"amount of scatter", "amount of randoms"} <= set(ensemble.cut)
    spect = run(HMCReconstructor(stray="fit", **QUICK), cases.spect())
    assert "stray counts" in spect.parameters
    assert spect.operator.attenuation is not None


def test_the_mirror_is_warned_of_once(sirf):
    case = cases.spect()
    matrix = sirf.SPECTUBMatrix()
    matrix.set_keep_all_views_in_cache(True)
    case = case._replace(model=sirf.AcquisitionModelUsingMatrix(matrix))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(HMCReconstructor(**QUICK), case)
    assert sum(own.category is SIRFWarning for own in caught) == mirrors_attenuation()


def test_a_loop_over_frames_keeps_each_and_can_be_resumed(sirf, tmp_path):
    frames = [cases.pet(level=level) for level in (10.0, 30.0, 90.0)]
    options = QUICK | {"regions": {"left": frames[0].regions["left"]}, "prior": "gamma", "report": False, "warmup": 30}
    recon = HMCReconstructor(output=tmp_path / "run", **options)
    first = [run(recon, case) for case in frames[:2]]
    assert first[0].initial is None
    assert np.corrcoef(first[1].initial, first[0].mean()[first[1].support])[0, 1] > 0.99
    recon = HMCReconstructor(output=tmp_path / "run", **options)
    for case in frames:
        recon.set_objective_function(case.objective())
        recon.set_input(case.data)
        recon.resume(case.image.clone(), draws=20)
    folders = [tmp_path / name for name in ("run", "run-2", "run-3")]
    assert np.array_equal(Ensemble(folders[1]).draws[:, :4], first[1].draws[...])
    found = curves(folders, durations=[10, 30, 90]).regions["left"].values
    assert [value.mean for value in found] == pytest.approx([1, 1, 1], rel=0.3)


def test_the_subset_sensitivity_is_osmaposls(sirf):
    case, found = cases.pet(), []
    for recon in (sirf.OSMAPOSLReconstructor(), HMCReconstructor(**QUICK)):
        recon.set_objective_function(case.objective())
        recon.set_input(case.data)
        recon.set_num_subsets(3)
        recon.set_up(case.image)
        recon.set_current_subset_num(1)
        found.append(recon.get_subset_sensitivity().as_array())
    assert relative(*found) < 1e-6
