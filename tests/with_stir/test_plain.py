"""Scripts that `import stir`, against STIR's own values."""

import os
import runpy
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from sirf_hmc import (
    HMCReconstructor,
    InputError,
    ObjectiveSource,
    ScanGeometry,
    SGDReconstructor,
    read_image,
    spectub_model,
)
from sirf_hmc.operators.sirf.data import grid_of, spect_templates
from sirf_hmc.operators.sirf.runtime import borrowed
from tests.with_sirf.cases import QUICK, phantom, relative

pytestmark = [pytest.mark.stir, pytest.mark.filterwarnings("ignore::sirf_hmc.ConvergenceWarning")]


@pytest.fixture
def stir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = import_module("stir")
    with borrowed(1):
        yield module


def like(template, values):
    if hasattr(template, "clone"):
        made = template.clone()
    else:
        made = import_module("stir").ProjDataInMemory(template.get_exam_info(), template.get_proj_data_info())
    made.fill(np.broadcast_to(values, made.as_array().shape).astype(np.float32, "C"))
    return made


def pair_of(stir, kind):
    if kind == "parallelproj":
        return stir.ProjectorByBinPairUsingParallelproj()
    pair = stir.ProjectorByBinPairUsingProjMatrixByBin()
    pair.set_proj_matrix_sptr(stir.ProjMatrixByBinUsingRayTracing())
    return pair


def objective_of(stir, pair, template, image, norm=1.0, additive=0.0):
    truth, body, _, _ = phantom(image.shape(), 3.0)
    expected = like(template, 0)
    pair.set_up(template.get_proj_data_info(), image)
    pair.get_forward_projector().forward_project(expected, like(image, truth))
    counts = np.random.default_rng(0).poisson((expected.as_array() + additive) / norm)
    objective = stir.PoissonLogLikelihoodWithLinearModelForMeanAndProjData3DFloat()
    objective.set_input_data(like(template, counts))
    objective.set_projector_pair_sptr(pair)
    if additive:
        objective.set_additive_proj_data_sptr(like(template, additive))
        objective.set_normalisation_sptr(stir.BinNormalisationFromProjData(like(template, norm)))
    return objective, truth, body


def pet(stir, kind="matrix", mashing=0, difference=3):
    scanner, exam = stir.Scanner.get_scanner_from_name("GE Discovery 690"), stir.ExamInfo()
    scanner.set_num_rings(6)
    scanner.set_up()
    exam.imaging_modality = stir.ImagingModality(stir.ImagingModality.PT)
    info = stir.ProjDataInfo.construct_proj_data_info(scanner, 1, difference, 16, 61, False, mashing)
    template, image = stir.ProjDataInMemory(exam, info), stir.FloatVoxelsOnCartesianGrid(exam, info, 0.2)
    norm = np.random.default_rng(1).uniform(1, 2, template.as_array().shape[1:])
    return image, *objective_of(stir, pair_of(stir, kind), template, image, norm, 0.5)


def run(objective, image, **options):
    recon = HMCReconstructor(**QUICK | options)
    recon.set_objective_function(objective)
    recon.set_disable_output(True)
    assert recon.set_up(image) == import_module("stir").Succeeded(import_module("stir").Succeeded.yes)
    recon.reconstruct(image)
    return recon


def assert_has_stirs_gradient(ensemble, objective, image, body):
    x = np.random.default_rng(2).uniform(2, 8, body.shape) * body
    wanted, term = like(image, 0), ensemble.data_sets[""].term(body)
    objective.compute_gradient_without_penalty(wanted, like(image, x))
    assert relative(term.gradient(ensemble.operator.tensor(x[body])), -wanted.as_array()[body]) < 0.005


@pytest.mark.parametrize(
    ("kind", "mashing", "difference"), [("matrix", 0, 3), ("matrix", 11, 0), ("parallelproj", 11, 3)]
)
def test_an_objective_function_moves_to_a_twin(stir, kind, mashing, difference):
    image, objective, _, body = pet(stir, kind, mashing, difference)
    prior = stir.RelativeDifferencePrior3DFloat()
    prior.set_penalisation_factor(0.3)
    prior.set_gamma(1.5)
    prior.set_epsilon(0.01)
    objective.set_prior_sptr(prior)
    recon = run(objective, image, engine="builtin", support=like(image, body))
    assert recon.get_ensemble().settings["prior"].startswith("objective's RelativeDifferencePrior:beta=0.3,gamma=1.5")
    assert_has_stirs_gradient(recon.get_ensemble(), objective, image, body)
    assert all(isinstance(own, stir.FloatVoxelsOnCartesianGrid) for own in (recon.get_sd(), recon.get_target_image()))
    assert relative(image.as_array(), recon.get_ensemble().mean()) < 1e-6
    assert relative(recon.get_subset_sensitivity().as_array(), objective.get_subset_sensitivity(0).as_array()) == 0


def test_stirs_own_projectors_serve_too(stir):
    image, objective, _, body = pet(stir)
    assert_has_stirs_gradient(run(objective, image, engine="sirf", support=body).get_ensemble(), objective, image, body)
    objective.set_zero_seg0_end_planes(True)
    ensemble = run(objective, image, support=body).get_ensemble()
    assert "stays on" in ensemble.notes[0]
    assert any("taken as exact" in caution for caution in ensemble.cautions)
    term = ObjectiveSource(objective, image).term(body)
    first, second = (term.evaluate(term.sensitivity * 0 + level)[0] for level in (2, 5))
    wanted = [objective.compute_objective_function(like(image, level * body)) for level in (2, 5)]
    assert first - second == pytest.approx(wanted[1] - wanted[0], rel=1e-4)


def test_spectub_has_a_twin_with_the_map_the_right_way_round(stir):
    template, image = (own.native for own in spect_templates(ScanGeometry.circular(12, 2, 10, 4.0, 120.0), True))
    mu = like(image, phantom(image.shape(), 1)[3])
    objective, _, body = objective_of(stir, spectub_model(template, image, mu, (2.0, 0.03)), template, image)
    with pytest.raises(InputError, match="give that as mu="):
        run(objective, image, engine="builtin")
    assert_has_stirs_gradient(run(objective, image, engine="builtin", mu=mu).get_ensemble(), objective, image, body)


def test_an_image_has_the_grid_of_its_file(stir):
    image = pet(stir)[0]
    image.set_origin(stir.FloatCartesianCoordinate3D(3.0, -5.0, 7.0))
    image.write_to_file("image.hv")
    assert grid_of(image).matches(read_image("image.hv").grid)


def test_sgd_takes_projectors_with_no_objective_function(stir):
    image, objective, truth, body = pet(stir)
    recon = SGDReconstructor(iterations=150, support=body)
    recon.set_input_data(objective.get_proj_data())
    terms = {"normalisation": objective.get_normalisation(), "additive": objective.get_additive_proj_data_sptr()}
    recon.set_acquisition_model(objective.get_projector_pair(), **terms)
    recon.reconstruct(image)
    assert image.as_array().sum() == pytest.approx(truth.sum(), rel=0.05)


def test_a_list_mode_file(stir, monkeypatch):
    folder = Path(os.environ.get("SIRF_HMC_STIR_SOURCE", "absent")) / "recon_test_pack"
    if not folder.is_dir():
        pytest.skip("needs STIR's source, at SIRF_HMC_STIR_SOURCE")
    monkeypatch.chdir(folder)
    events = stir.ListModeData.read_from_file("PET_ACQ_small.l.hdr.STIR")
    info = stir.ProjDataInfo.construct_proj_data_info(events.get_scanner(), 1, 1, 252, 344, False)
    image, recon = (
        stir.FloatVoxelsOnCartesianGrid(events.get_exam_info(), info, 0.12),
        HMCReconstructor(engine="builtin", **QUICK),
    )
    recon.set_input_data(events)
    recon.set_acquisition_model(pair_of(stir, "matrix"), template=stir.ProjDataInMemory(events.get_exam_info(), info))
    recon.reconstruct(image)
    record, place, wanted = events.get_empty_record(), stir.Bin(), 0
    events.reset()
    while events.get_next_record(record) == stir.Succeeded(stir.Succeeded.yes):
        if record.is_event() and record.event().is_prompt():
            record.event().get_bin(place, info)
            wanted += place.bin_value > 0 and abs(place.segment_num) <= 1
    assert recon.get_ensemble().counts.sum() == wanted


def test_the_tutorial(stir, monkeypatch):
    monkeypatch.setenv("SIRF_HMC_SMALL", "1")
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples/07_frames_in_plain_stir.py"))
    slope = names["result"].regions["lesion"].patlak.slope
    assert abs(slope.mean - names["KI"]) < 4 * slope.sd < 0.6 * names["KI"]
