import logging
from pathlib import Path

import numpy as np
import pytest

from sirf_hmc import (
    Estimate,
    HMCReconstructor,
    InputError,
    ObjectiveSource,
    QuadraticPrior,
    RelativeDifferencePrior,
    SGDReconstructor,
    SIRFOperator,
    SIRFWarning,
    TemperedHMCReconstructor,
    sample,
)
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.operators.sirf.data import grid_of, image_like
from tests.with_sirf import cases
from tests.with_sirf.cases import LONG, QUICK, relative

pytestmark = [
    pytest.mark.sirf,
    pytest.mark.usefixtures("sirf"),
    pytest.mark.filterwarnings("ignore::sirf_hmc.ConvergenceWarning", "error::sirf_hmc.SIRFWarning"),
]


def script(recon, case, objective):
    """The lines that SIRF's OSEM demos run."""
    image = case.image.clone()
    recon.set_objective_function(objective)
    recon.set_num_subsets(2)
    recon.set_num_subiterations(4)
    recon.set_input(case.data)
    recon.set_up(image)
    recon.set_current_estimate(image)
    recon.process()
    return recon.get_output()


def on_arrays(case, ensemble, **options):
    """The same posterior with no SIRF in it."""
    matrix, background = case.matrix()
    matrix.grid = ensemble.grid
    options |= {"background": background, "support": case.body, "regions": case.regions, "seed": 1}
    return sample(matrix, case.data.as_array(), draws=300, **LONG, **options)


def test_pet_script_with_a_prior_converges_to_the_array_posterior(sirf):
    # The virial's sd in one draw is near √Y / N, so few counts in many voxels make the check sharp.
    case = cases.pet(bins=25, views=24, level=3.0)
    prior = sirf.RelativeDifferencePrior()
    prior.set_epsilon(0.1)
    osem = script(sirf.OSMAPOSLReconstructor(), case, case.objective(prior, 1.0))
    masks = {name: image_like(case.image, mask) for name, mask in case.regions.items()}
    recon = HMCReconstructor(support=image_like(case.image, case.body), regions=masks, draws=500, **LONG)
    mean = script(recon, case, case.objective(prior, 1.0))
    ensemble = recon.get_ensemble()
    virial = Estimate.of(ensemble.stats["virial"])
    assert abs(virial.mean - 1) < 0.02
    assert virial.mcse < 0.01
    assert ensemble.settings["prior"] == "objective's RelativeDifferencePrior:beta=1,gamma=2,epsilon=0.1"
    assert grid_of(mean) == grid_of(osem)
    assert relative(mean.as_array(), ensemble.mean()) < 1e-6
    assert relative(recon.get_sd().as_array(), ensemble.sd()) < 1e-6
    reference = on_arrays(case, ensemble, prior=RelativeDifferencePrior(1.0, epsilon=0.1, only_2d=True))
    cases.assert_same_posterior(ensemble, reference, case.regions)


def test_a_script_with_outlines_agrees_with_the_array_posterior(sirf):
    case = cases.pet(bins=15, views=16, level=10.0)
    hot, outlines = case.regions["hot"], {"outline": image_like(case.image, case.regions["hot"])}
    recon = HMCReconstructor(support=image_like(case.image, case.body), outlines=outlines, draws=300, **LONG)
    script(recon, case, case.objective())
    ensemble = recon.get_ensemble()
    answer = ensemble.watched["outline"]
    assert abs(answer.mean - case.truth[hot].mean()) < 3.5 * answer.sd
    cases.assert_same_posterior(ensemble, on_arrays(case, ensemble, outlines={"outline": hot}), case.regions)


def test_spect_script_agrees_with_the_array_posterior(sirf):
    case = cases.spect()
    recon = HMCReconstructor(support=case.body, regions=case.regions, draws=300, **LONG)
    with pytest.warns(SIRFWarning, match="mirrored"):  # an objective does not say who built its model
        script(recon, case, case.objective())
    ensemble = recon.get_ensemble()
    assert ensemble.settings["prior"].startswith("graded")
    cases.assert_same_posterior(ensemble, on_arrays(case, ensemble, prior="graded"), case.regions)


@pytest.mark.parametrize(
    ("options", "subsets"), [({}, 1), ({"rings": 2, "blur": True}, 3), ({"dead": True}, 3)], ids=str
)
def test_an_objective_gives_the_full_posterior(sirf, options, subsets):
    case = cases.pet(**options)
    objective = case.objective(sirf.QuadraticPrior(), 0.002)
    objective.set_num_subsets(subsets)
    source = ObjectiveSource(objective, case.image)
    theirs = Posterior(source, source.choose_prior(QuadraticPrior(0.001), "log-quadratic"), case.body)
    measurement = DataSet(SIRFOperator(case.model, case.image, case.data), case.data)
    ours = Posterior(measurement, QuadraticPrior(0.003), case.body)
    a, b = (ours.lattice.tensor(case.truth[case.body] * scale) for scale in (0.7, 1.1))
    change = [posterior.evaluate(a)[0] - posterior.evaluate(b)[0] for posterior in (theirs, ours)]
    assert change[0] == pytest.approx(change[1], abs=0.01)
    assert relative(theirs.gradient(a), ours.gradient(a)) < 1e-5
    assert relative(theirs.term.sensitivity, ours.term.sensitivity) < 1e-5
    assert relative(theirs.term.em_numerator(a), ours.term.em_numerator(a)) < 1e-5
    assert objective.get_num_subsets() == subsets


def test_sirfs_relative_difference_prior_needs_no_epsilon_outside_the_support(sirf):
    case, prior = cases.pet(), sirf.RelativeDifferencePrior()
    prior.set_epsilon(0)
    fit = ObjectiveSource(case.objective(prior, 1.0), case.image).term(case.body)
    energy, gradient = fit.evaluate(fit.sensitivity)
    assert np.isfinite([energy, *gradient]).all()


def test_a_spect_objective_with_its_model_runs_again_and_again(sirf):
    case = cases.spect()
    recon, objective = HMCReconstructor(**QUICK), case.objective(sirf.QuadraticPrior(), 0.001)
    recon.set_acquisition_model(case.model)  # which also shows that the map is the right way round
    first, second = (script(recon, case, objective).as_array() for _ in range(2))
    assert np.array_equal(first, second)
    case.model.set_up(case.data, case.image)
    osem = script(sirf.OSMAPOSLReconstructor(), case, case.objective()).as_array()
    assert osem.sum() == pytest.approx(case.truth.sum(), rel=0.05)


def test_an_objective_whose_gradient_is_capped_is_refused(sirf):
    case = cases.pet()
    model = sirf.AcquisitionModelUsingRayTracingMatrix()
    model.set_acquisition_sensitivity(sirf.AcquisitionSensitivityModel(case.data.get_uniform_copy(1e5)))
    with pytest.raises(InputError, match="value and gradient disagree"):
        ObjectiveSource(case._replace(model=model).objective(), case.image)


def test_an_objective_with_counts_in_dead_bins_is_refused():
    case = cases.pet(dead=True)
    counts = case.data.as_array()
    counts[0, 0, 2, 4] = 20
    with pytest.raises(InputError, match="dead bins"):
        ObjectiveSource(case._replace(data=cases.filled(case.data, counts)).objective(), case.image)


@pytest.mark.parametrize(
    ("kind", "beta", "given", "recorded"),
    [
        (HMCReconstructor, None, None, "graded"),
        (HMCReconstructor, 0.0, None, "graded"),
        (HMCReconstructor, 0.5, None, "objective's QuadraticPrior:beta=0.5"),
        (HMCReconstructor, 0.5, "gamma:2", "objective's QuadraticPrior:beta=0.5 + gamma"),
        (TemperedHMCReconstructor, None, None, "flat"),
        (TemperedHMCReconstructor, 0.5, None, "objective's QuadraticPrior:beta=0.5"),
    ],
)
def test_the_run_records_its_true_prior(sirf, kind, beta, given, recorded):
    case = cases.pet()
    recon = kind(prior=given, **QUICK | {"warmup": 1, "draws": 1})
    script(recon, case, case.objective() if beta is None else case.objective(sirf.QuadraticPrior(), beta))
    settings = recon.get_ensemble().settings
    assert settings["prior"] == recorded or settings["prior"].startswith(recorded + ":")
    tempered = kind is TemperedHMCReconstructor
    assert (settings["boundary"] == "reflect", settings["replicas"] > 1) == (tempered, tempered)


def test_sirf_prints_nothing_while_an_objective_is_sampled(sirf, capfd):
    case = cases.pet()
    objective = case.objective(sirf.QuadraticPrior(), 0.01)
    sirf.set_verbosity(2)
    try:
        capfd.readouterr()
        sample(ObjectiveSource(objective, case.image), **QUICK)
        assert tuple(capfd.readouterr()) == ("", "")
    finally:
        sirf.set_verbosity(0)


def test_an_update_loop_samples_once_and_says_so_once(sirf, caplog):
    case, prior = cases.pet(), sirf.QuadraticPrior()
    recon, image = HMCReconstructor(**QUICK), case.image.clone()
    recon.set_objective_function(case.objective(prior, 0.01))
    recon.set_num_subsets(4)
    recon.set_num_subiterations(2)
    recon.set_up(image)
    runs = []
    with caplog.at_level(logging.WARNING, "sirf_hmc"):
        while recon.get_subiteration_num() <= recon.get_num_subiterations():
            assert recon.update(image) is image
            runs.append(recon.get_ensemble())
    assert len(runs) == 2
    assert runs[0] is runs[1]
    assert runs[0].draws_per_chain == QUICK["draws"]
    assert sum("num_subsets=4, num_subiterations=2" in line for line in caplog.messages) == 1
    recon.set_current_estimate(case.image)
    recon.update_current_estimate()
    assert np.array_equal(recon.get_current_estimate().as_array(), image.as_array())
    assert (case.image.as_array() == 1).all()
    prior.set_penalisation_factor(0.02)
    recon.update(image)
    assert "0.02" in recon.get_ensemble().settings["prior"]


def test_set_input_replaces_the_objectives_data_as_in_sirf(sirf):
    case = cases.pet()
    for recon in (sirf.OSMAPOSLReconstructor(), SGDReconstructor(iterations=30)):
        plain = script(recon, case, case.objective()).as_array().sum()
        assert script(recon, case._replace(data=case.data * 3), case.objective()).as_array().sum() > 2 * plain


def test_results_are_images_and_files_with_the_templates_geometry(sirf):
    case = cases.pet(rings=2)
    recon = HMCReconstructor(**QUICK | {"warmup": 20})
    recon.set_output_filename_prefix("out")
    script(recon, case, case.objective())
    assert not list(Path().iterdir()), "as in SIRF, a prefix alone writes nothing"
    recon.set_save_interval(2)
    recon.process()
    ensemble = recon.get_ensemble()
    for image, values in [
        (recon.get_mean(), ensemble.mean()),
        (recon.get_quantile(0.9), ensemble.quantile(0.9)),
        (recon.get_draw(2), ensemble.draws[0, 2]),
        (sirf.ImageData("out_mean.hv"), ensemble.mean()),
        (sirf.ImageData("out_sd.hv"), ensemble.sd()),
    ]:
        assert relative(image.as_array(), values) < 1e-6
        assert np.allclose(image.transf_matrix(), case.image.transf_matrix(), atol=1e-3)
    assert "NOT CONVERGED" in Path("out_sd.hv").read_text()
    with pytest.raises(InputError, match="exists"):
        recon.process()
    assert recon.get_ensemble() is ensemble


def test_analyses_name_the_calls_that_they_need(sirf, caplog):
    case = cases.pet()
    recon = HMCReconstructor(engine="sirf", **QUICK)
    script(recon, case, case.objective(sirf.QuadraticPrior(), 0.01))
    with pytest.raises(InputError, match=r"set_input\(data\) and set_acquisition_model\(model\)"):
        _ = recon.get_ensemble().counts
    recon.set_acquisition_model(cases.pet(blur=True).model)
    with pytest.raises(InputError, match="set_acquisition_model"):
        _ = recon.get_ensemble().operator
    assert "not those that were sampled" in caplog.text
    recon.set_acquisition_model(case.model)
    for _ in range(2):  # given after the run, and before it
        ensemble = recon.get_ensemble()
        assert np.array_equal(ensemble.counts, case.data.as_array())
        assert np.array_equal(ensemble.background, ensemble.operator.background)
        assert ensemble.settings["prior"].startswith("objective's")
        recon.process()
    recon.set_acquisition_model(cases.pet(blur=True).model)
    with pytest.raises(InputError, match="not those given"):
        recon.process()


@pytest.mark.parametrize("alone", [True, False])
def test_resume_gives_the_unbroken_draws(sirf, alone):
    case = cases.pet()

    def made(beta=0.01, **options):
        recon = HMCReconstructor(prior="gamma:2", **QUICK | options)
        recon.set_objective_function(case.objective(sirf.QuadraticPrior(), beta) if alone else case.objective())
        if not alone:
            recon.set_input(case.data)
            recon.set_acquisition_model(case.model)
        return recon

    whole, again = made(draws=7), made(output="run")
    whole.reconstruct(case.image.clone())
    made(output="run").reconstruct(case.image.clone())
    again.resume(case.image.clone(), draws=7)
    assert np.array_equal(again.get_ensemble().draws[...], whole.get_ensemble().draws[...])
    if alone:
        with pytest.raises(InputError, match="differ"):
            made(0.02, output="run").resume(case.image.clone())


def test_sgd_finds_the_optimum_that_sirf_does(sirf):
    case = cases.pet()
    objective, image = case.objective(sirf.QuadraticPrior(), 0.001), case.image.clone()
    found = script(SGDReconstructor(), case, objective)
    osl = sirf.OSMAPOSLReconstructor()
    osl.set_objective_function(objective)
    osl.set_num_subiterations(300)
    osl.set_up(image)
    osl.reconstruct(image)
    assert objective.value(found) > objective.value(image) - 0.5
    assert relative(found.as_array(), image.as_array()) < 0.03


def test_bad_input(sirf):
    case = cases.pet()
    with pytest.raises(InputError, match="did you mean 'chains'"):
        HMCReconstructor(chain=2)
    with pytest.raises(InputError, match="set_prior"):
        HMCReconstructor(prior=sirf.QuadraticPrior())
    with pytest.raises(InputError, match="for sampling"):
        SGDReconstructor(prior="log-quadratic")
    with pytest.raises(InputError, match="call set_objective_function"):
        HMCReconstructor().set_up(case.image)
    with pytest.raises(InputError, match="nothing has been sampled"):
        HMCReconstructor().get_sd()
    with pytest.raises(InputError, match="chi2 cannot be used"):
        script(HMCReconstructor(preset="published", engine="sirf"), case, case.objective())
    with pytest.raises(InputError, match="fixes the counts"):
        sample(ObjectiveSource(case.objective(), case.image), likelihood="chi2")
    other = sirf.ImageData()
    other.initialise(case.image.dimensions(), (10.0, 7.0, 7.0))
    with pytest.raises(InputError, match='region "a" has 1x9x9 voxels of 10x7x7 mm'):
        script(HMCReconstructor(regions={"a": other}), case, case.objective())
    other.initialise(case.image.dimensions(), case.image.voxel_sizes(), (0.0, 0.0, 10.0))
    with pytest.raises(InputError, match="the support does not have the image's origin"):
        script(HMCReconstructor(support=other), case, case.objective())
