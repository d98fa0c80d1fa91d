import os
import pickle

import numpy as np
import pytest
import torch

from sirf_hmc import InputError, SIRFOperator, SIRFWarning, adjoint_error, read_image, sample
from sirf_hmc.operators.sirf.data import grid_of, image_like, spect_templates
from sirf_hmc.operators.sirf.runtime import borrowed
from sirf_hmc.workflow.executors import single_threaded
from tests.with_sirf import cases
from tests.with_sirf.cases import QUICK, relative

pytestmark = [
    pytest.mark.sirf,
    pytest.mark.usefixtures("sirf"),
    pytest.mark.filterwarnings("ignore::sirf_hmc.ConvergenceWarning", "error::sirf_hmc.SIRFWarning"),
]


def operator_of(case):
    return SIRFOperator(case.model, case.image, case.data)


@pytest.mark.parametrize(
    "options", [{}, {"rings": 3}, {"blur": True}, {"rings": 2, "blur": True, "dead": True}], ids=str
)
def test_pet_operator_is_the_model(options):
    case = cases.pet(**options)
    wanted = case.model.forward(image_like(case.image, case.truth)).as_array()
    op = operator_of(case)
    assert relative(op.forward(case.truth).numpy() + op.background, wanted) < 1e-6
    assert relative(op.background, case.model.get_constant_term().as_array()) < 1e-6
    assert relative(op.adjoint(case.data), case.model.backward(case.data).as_array()) < 1e-6
    assert adjoint_error(op) < 1e-5
    assert op.data_shape[op.view_axis] == 12


def test_autograd_and_batches():
    case = cases.pet()
    op = operator_of(case)
    x = op.tensor(np.stack([case.truth, 2 * case.truth])).requires_grad_()
    projected = op(x)
    (projected * op.tensor(case.data)).sum().backward()
    assert torch.equal(projected[1], 2 * projected[0])
    assert relative(x.grad[0], case.model.backward(case.data).as_array()) < 1e-6


def test_the_scripts_subset_is_not_used_and_its_objects_are_untouched(sirf):
    data, image = cases.pet_templates()
    model = sirf.AcquisitionModelUsingRayTracingMatrix()
    model.set_up(data, image)
    wanted = model.forward(image).as_array()
    model.num_subsets, modality = 2, image.modality
    op = SIRFOperator(model, image, data)
    assert relative(op.forward(image), wanted) < 1e-6
    op.adjoint(wanted)
    assert (model.num_subsets, model.at, model.bt, op.background) == (2, None, None, None)
    assert (image.as_array() == 1).all()
    assert not data.as_array().any()
    assert image.modality == modality


def test_settings_are_left_as_found_and_no_file_is_made(sirf, capfd, tmp_path):
    case = cases.pet()
    with borrowed(2):
        sirf.set_verbosity(2)
        sirf.AcquisitionData.set_storage_scheme("file")
        try:
            capfd.readouterr()
            os.utime(tmp_path, (0, 0))  # a file made and deleted at once still moves this
            sample(operator_of(case), case.data, **QUICK)
            found = sirf.get_verbosity(), sirf.AcquisitionData.get_storage_scheme(), sirf.get_max_omp_threads()
            assert tmp_path.stat().st_mtime == 0
            assert tuple(capfd.readouterr()) == ("", "")
            case.model.backward(case.data)
            assert tmp_path.stat().st_mtime > 0, "SIRF alone does make one"
        finally:
            sirf.set_verbosity(0)
            sirf.AcquisitionData.set_storage_scheme("memory")
    assert found == (2, "file", 2)


def test_a_chain_does_not_throttle_sirf(sirf, monkeypatch):
    case, seen = cases.pet(), []
    with borrowed(2):
        op = operator_of(case)
    forward = op._linear.forward
    monkeypatch.setattr(op._linear, "forward", lambda *a: seen.append(sirf.get_max_omp_threads()) or forward(*a))
    x = op.tensor(case.truth[case.body])
    with single_threaded():
        for threads in (None, 1, 8):
            op.restrict(case.body, threads).forward(x)
        assert torch.get_num_threads() == 1
    assert seen == [2, 1, 2]


def test_one_worker_repeats_a_seed():
    case = cases.pet()
    with borrowed(2):
        first, second = (sample(operator_of(case), case.data, seed=3, **QUICK).draws[...] for _ in range(2))
    assert np.array_equal(first, second)


def test_worker_processes_build_their_own_operator():
    case = cases.pet()

    def build():
        with borrowed():
            return operator_of(cases.pet())

    here, there = (sample(build, case.data, **QUICK | {"chains": 2, "workers": workers}) for workers in (1, 2))
    assert np.array_equal(here.draws[...], there.draws[...])


def test_counts_in_dead_bins_are_reported():
    case = cases.pet(dead=True)
    counts = case.data.as_array()
    counts[0, 0, 2, 4] = 7
    ensemble = sample(operator_of(case), counts, **QUICK)
    assert ensemble.summary()["unreachable_counts"] == 7
    assert np.isfinite(ensemble.draws[...]).all()


def test_a_spect_model_of_the_users_own_is_warned_about(sirf):
    data, image = spect_templates(cases.spect_geometry())
    matrix = sirf.SPECTUBMatrix()
    matrix.set_keep_all_views_in_cache(True)
    with pytest.warns(SIRFWarning, match="mirrored"):
        op = SIRFOperator(sirf.AcquisitionModelUsingMatrix(matrix), image, data)
    first = op.forward(np.ones(op.image_shape))
    assert first[0, 0, :, 0].all(), "the bins that SPECTUB drops on its first pass"
    assert any("mirrored" in line for line in sample(op, first.round(), **QUICK).verdict.warnings)


def test_an_uncached_matrix_is_warned_about_and_kept_on_one_thread(sirf):
    data, image = spect_templates(cases.spect_geometry())
    with borrowed(2), pytest.warns(SIRFWarning) as caught:
        op = SIRFOperator(sirf.AcquisitionModelUsingMatrix(sirf.SPECTUBMatrix()), image, data)
    assert any("set_keep_all_views_in_cache" in str(warning.message) for warning in caught)
    assert op.threads == 1


@pytest.mark.parametrize("origin", [(0.0, 0.0, 0.0), (3.0, -5.0, 8.0)])
def test_the_grid_is_that_of_the_written_file(sirf, origin):
    image = sirf.ImageData()
    image.initialise((3, 4, 5), (2.0, 3.0, 4.0), origin)
    image.write("image.hv")
    assert grid_of(image).matches(read_image("image.hv").grid)


def test_bad_input(sirf):
    case = cases.pet()
    with pytest.raises(InputError, match="image template must be a sirf.STIR.ImageData, not AcquisitionData"):
        SIRFOperator(case.model, case.data, case.image)
    with pytest.raises(InputError, match="empty ImageData"):
        SIRFOperator(case.model, sirf.ImageData(), case.data)
    with pytest.raises(InputError, match="model itself"):
        SIRFOperator(case.model.get_linear_acquisition_model(), case.image, case.data)
    with pytest.raises(TypeError, match="do not pickle"):
        pickle.dumps(operator_of(case))
    data, _ = spect_templates(cases.spect_geometry(rows=3))
    with pytest.raises(InputError, match=r"^SIRF cannot set up the acquisition model: [^\n]*sampling[^\n]*$"):
        SIRFOperator(sirf.AcquisitionModelUsingMatrix(sirf.SPECTUBMatrix()), case.image.zoom_image((3.0, 1, 1)), data)
