"""Time-of-flight and list-mode problems: on their twins, and on SIRF's own objective function."""

import os
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

from sirf_hmc import FastPETModel, HMCReconstructor, InputError, ObjectiveSource, SIRFOperator
from sirf_hmc.operators.sirf.data import image_like
from sirf_hmc.operators.sirf.flight import check_flight
from tests.with_sirf import cases
from tests.with_sirf.cases import relative

pytestmark = [pytest.mark.sirf, pytest.mark.filterwarnings("ignore::sirf_hmc.ConvergenceWarning")]
SHORT = {"chains": 1, "warmup": 8, "draws": 4, "steps": 2, "subsets": 2, "progress": False, "support": "all"}


def sampled(objective, image, data, **options):
    recon = HMCReconstructor(**SHORT | options)
    recon.set_objective_function(objective)
    recon.set_input(data)
    recon.set_up(image)
    recon.reconstruct(image.clone())
    return recon.get_ensemble()


def assert_subsets_sum_to_sirfs_gradient(objective, image, level):
    term = ObjectiveSource(objective, image).term(np.ones(image.dimensions(), bool))
    x = term.sensitivity * 0 + level
    wanted = -objective.gradient(image.get_uniform_copy(level)).as_array().ravel()
    parts = [part.evaluate(x)[1] for part in term.subsets(2)]
    assert relative(sum(parts), wanted) < 1e-4
    assert all(0.2 < np.linalg.norm(part) / np.linalg.norm(wanted) < 0.8 for part in parts)


@pytest.mark.parametrize("by_objective", [False, True])
def test_oblique_time_of_flight_is_refused_where_stir_misplaces_it(sirf, by_objective):
    template = sirf.AcquisitionData("GE Discovery 690", 1, 1, 72, 11).get_uniform_copy(1)
    image = sirf.ImageData(template).zoom_image((1, 0.1, 0.1), size=(-1, 7, 7)).get_uniform_copy(1)

    def set_up(model):
        recon = HMCReconstructor(**SHORT)
        model.set_background_term(template)
        if by_objective:
            recon.set_objective_function(sirf.make_Poisson_loglikelihood(template, acq_model=model))
        else:
            recon.set_acquisition_model(model)
        recon.set_input(template)
        recon.set_up(image)

    faulty = tuple(map(int, sirf.get_STIR_version_string().split(".")[:2])) < (6, 4)
    with pytest.raises(InputError, match="misplaces time of flight") if faulty else nullcontext():
        set_up(sirf.AcquisitionModelUsingRayTracingMatrix())
    sound = sirf.AcquisitionModelUsingParallelproj()
    sound.set_up(template, image)
    check_flight(sound, image, template)


def test_an_image_off_the_axis_is_refused(sirf):
    template = sirf.AcquisitionData("Siemens_mMR", 1, 0, 36)
    image = sirf.ImageData(template).zoom_image((1, 0.1, 0.1), (0, 0, 50), (-1, 9, 9))
    with pytest.raises(InputError, match="off the scanner's axis"):
        FastPETModel(template, image)


def test_time_of_flight(sirf):
    template = sirf.AcquisitionData("GE Discovery 690", 1, 0, 36, 11)
    assert template.dimensions()[0] == 5
    image = sirf.ImageData(template).zoom_image((1, 0.1, 0.1), size=(-1, 7, 7)).get_uniform_copy(1)
    model = sirf.AcquisitionModelUsingRayTracingMatrix()
    model.set_up(template, image)
    expected = model.forward(image_like(image, np.full(image.dimensions(), 3.0)))
    data = cases.filled(expected, np.random.default_rng(0).poisson(expected.as_array()))
    objective = sirf.make_Poisson_loglikelihood(data, acq_model=model)
    objective.set_num_subsets(2)
    assert_subsets_sum_to_sirfs_gradient(objective, image, 1.0)
    run = sampled(objective, image, data, engine="sirf")
    assert run.summary()["subsets"] == [2]
    assert np.average(run.mean()[run.support], weights=run.store.read("inputs/sensitivity")) == pytest.approx(
        3, rel=0.1
    )


@pytest.mark.parametrize("beta", [0, 100])
def test_a_real_list_mode_file(sirf, monkeypatch, beta):
    folder = Path(os.environ.get("SIRF_HMC_STIR_SOURCE", "absent")) / "recon_test_pack"
    if not folder.is_dir():
        pytest.skip("needs STIR's source, at SIRF_HMC_STIR_SOURCE")
    monkeypatch.chdir(folder)
    events = sirf.ListmodeData("PET_ACQ_small.l.hdr.STIR")
    template = sirf.AcquisitionData("Siemens mMR", 1, 0)
    image = sirf.ImageData(template).zoom_image((1, 0.05, 0.05), size=(-1, 9, 9)).get_uniform_copy(1)
    objective = sirf.PoissonLogLikelihoodWithLinearModelForMeanAndListModeDataWithProjMatrixByBin()
    objective.set_acquisition_data(events)
    objective.set_acquisition_model(sirf.AcquisitionModelUsingRayTracingMatrix())
    prior = sirf.QuadraticPrior()
    prior.set_penalisation_factor(beta)
    objective.set_prior(prior)
    objective.set_max_segment_num_to_process(0)
    objective.set_num_subsets(2)
    assert_subsets_sum_to_sirfs_gradient(objective, image, 1e-2)
    run = sampled(objective, image, events)
    assert "list mode hides its events and its model" in run.notes[0]
    assert run.summary()["subsets"] == [2]
    assert run.stats["acceptance"].max() > 0.2


def flight_case(sirf, kind, mashing=11, fwhm=0):
    """Oblique segments, with attenuation, dead lines and a background."""
    template = sirf.AcquisitionData("GE Discovery 690", 2, 5, 24, mashing).get_uniform_copy(0)
    image = sirf.ImageData(template).zoom_image((1, 0.2, 0.2), size=(-1, 25, 25)).get_uniform_copy(1)
    model, rng = getattr(sirf, f"AcquisitionModelUsing{kind}")(), np.random.default_rng(0)
    lines = sirf.AcquisitionData("GE Discovery 690", 2, 5, 24, 0).get_uniform_copy(0)
    factors = rng.uniform(0.5, 1, lines.dimensions()) * (rng.random(lines.dimensions()) > 0.05)
    model.set_acquisition_sensitivity(sirf.AcquisitionSensitivityModel(cases.filled(lines, factors)))
    model.set_background_term(template.get_uniform_copy(0.01))
    if fwhm:
        smoothing = sirf.SeparableGaussianImageFilter()
        smoothing.set_fwhms((fwhm,) * 3)
        model.set_image_data_processor(smoothing)
    model.set_up(template, image)
    expected = model.forward(image_like(image, cases.phantom(image.dimensions(), 0.1)[0]))
    return model, image, cases.filled(expected, rng.poisson(expected.as_array()))


@pytest.mark.parametrize(
    ("kind", "mashing", "fwhm", "large"),
    [
        ("RayTracingMatrix", 11, 0, False),
        ("RayTracingMatrix", 5, 12, True),
        ("Parallelproj", 11, 0, True),
        ("Parallelproj", 0, 0, False),
    ],
)
def test_a_twin_has_sirfs_gradient(sirf, monkeypatch, kind, mashing, fwhm, large):
    if kind != "Parallelproj" and tuple(map(int, sirf.get_STIR_version_string().split(".")[:2])) < (6, 4):
        pytest.skip("this STIR misplaces time of flight")
    for module in ("model.data_sets", "operators.sirf.operator") * large:
        monkeypatch.setattr(f"sirf_hmc.{module}.LARGE", 1000)
    model, image, data = flight_case(sirf, kind, mashing, fwhm)
    recon = HMCReconstructor(engine="builtin", **SHORT)
    recon.set_input(data)
    recon.set_acquisition_model(model)
    recon.set_up(image)
    source = recon._source()
    assert (source.counts.ndim == 1) == large
    truth, body, _, _ = cases.phantom(image.dimensions(), 0.1)
    x = image_like(image, truth * np.random.default_rng(1).uniform(0.5, 2, truth.shape))
    ratio, ones = model.backward(data / model.forward(x)), model.backward(data.get_uniform_copy(1))
    found = source.term(body).gradient(source.operator.tensor(x.as_array()[body]))
    assert relative(found, (ones - ratio).as_array()[body]) < 0.005


@pytest.mark.parametrize(("mashing", "with_objective"), [(0, False), (11, True)])
def test_parallelproj_with_a_filter_runs_on_its_forward(sirf, mashing, with_objective):
    """STIR leaves the filter out of that projector's backward."""
    model, image, data = flight_case(sirf, "Parallelproj", mashing, 12)
    with pytest.raises(InputError, match="only on our twin"):
        SIRFOperator(model, image, data)
    recon, x = HMCReconstructor(engine="builtin", **SHORT), cases.phantom(image.dimensions(), 1.0)[0]
    if with_objective:
        objective = sirf.make_Poisson_loglikelihood(data)
        objective.set_acquisition_model(model)
        recon.set_objective_function(objective)
    recon.set_input(data)
    recon.set_acquisition_model(model)
    recon.set_up(image)
    wanted = model.get_linear_acquisition_model().forward(image_like(image, x)).as_array()
    assert relative(recon._source().operator.forward(x), wanted) < 0.005
    ours = FastPETModel(data, image, 1, 12, "joseph")
    ours.set_acquisition_sensitivity(model.asm)
    assert relative(ours.forward(image_like(image, x)).as_array(), wanted) < 0.005


@pytest.mark.parametrize("with_objective", [False, True])
def test_a_list_mode_file_runs_on_its_events(sirf, monkeypatch, with_objective):
    folder = Path(os.environ.get("SIRF_HMC_STIR_SOURCE", "absent")) / "recon_test_pack"
    if not folder.is_dir():
        pytest.skip("needs STIR's source, at SIRF_HMC_STIR_SOURCE")
    monkeypatch.chdir(folder)
    template = sirf.AcquisitionData("Siemens mMR", 1, 0)
    image = sirf.ImageData(template).zoom_image((1, 0.12, 0.12), size=(-1, 31, 31)).get_uniform_copy(1)
    model, recon = sirf.AcquisitionModelUsingRayTracingMatrix(), HMCReconstructor(**SHORT)
    model.set_up(template, image)
    if with_objective:
        objective = sirf.PoissonLogLikelihoodWithLinearModelForMeanAndListModeDataWithProjMatrixByBin()
        objective.set_acquisition_model(model)
        objective.set_max_segment_num_to_process(0)
        recon.set_objective_function(objective)
    recon.set_acquisition_model(model)
    if not with_objective:
        recon.set_input(sirf.ListmodeData("PET_ACQ_small.l.hdr.STIR"))
        with pytest.raises(InputError, match="cannot rewind"):
            recon.set_up(image)
    recon.set_input("PET_ACQ_small.l.hdr.STIR")
    totals = []
    for interval in ((0, 9), (0, 0.3), (0.3, 9))[: 1 if with_objective else 3]:
        recon.set_time_interval(*interval)
        recon.set_up(image)
        recon.reconstruct(image.clone())
        assert "on a list of events" in recon.get_ensemble().operator.title
        totals.append(recon.get_ensemble().counts.sum())
    if with_objective:
        recon.set_time_interval(0, 0.3)
        recon.engine = "builtin"
        with pytest.raises(InputError, match="has other events"):
            recon.set_up(image)
    else:
        assert totals[0] == totals[1] + totals[2] > 1.5 * totals[1]
