import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from sirf_hmc import (
    Ensemble,
    FastSPECTModel,
    HMCReconstructor,
    Image,
    InputError,
    Scan,
    ScanGeometry,
    SIRFOperator,
    SPECTProjector,
    adjoint_error,
    read_image,
    read_scan,
    resume,
    sample,
    spectub_model,
    spectub_operator,
    write_image,
    write_scan,
)
from sirf_hmc.cli import main
from sirf_hmc.operators.sirf.data import geometry_of, image_like, spect_templates, to_views
from sirf_hmc.operators.sirf.spect import mirrors_attenuation
from sirf_hmc.operators.sirf.twin import twin_of
from tests.with_sirf import cases
from tests.with_sirf.cases import LONG, PSF, QUICK, relative

pytestmark = [
    pytest.mark.sirf,
    pytest.mark.usefixtures("sirf"),
    pytest.mark.filterwarnings("ignore::sirf_hmc.ConvergenceWarning", "error::sirf_hmc.SIRFWarning"),
]
CIRCLE = ScanGeometry.circular(12, 4, 24, 4.0, 100.0)
GEOMETRIES = {
    "circle": CIRCLE,
    "odd, half, anticlockwise": ScanGeometry.circular(7, 3, 23, 4.0, np.linspace(70, 130, 7), 33.0, 180.0, "CCW"),
    "shuffled": CIRCLE.take(np.random.default_rng(0).permutation(12)),
    "feet first": replace(CIRCLE, position="FFS", centre=(5.0, 6.0, 7.0)),
}


def smooth_phantom(shape):
    from scipy.ndimage import gaussian_filter

    truth, _, _, mu = cases.phantom(shape, 10.0)
    return gaussian_filter(truth, (0, 1, 1)), gaussian_filter(mu, (0, 1, 1))


@pytest.mark.parametrize(("psf", "limit"), [(None, 0.01), ((1.466, 0.0163), 0.025)])
@pytest.mark.parametrize("name", GEOMETRIES)
def test_spectub_matches_the_built_in_projector(name, psf, limit):
    geometry = GEOMETRIES[name]
    truth, mu = smooth_phantom(geometry.grid.shape)
    op = spectub_operator(geometry, mu, psf)
    assert (op.data_shape, op.grid, op.view_axis) == (geometry.shape, geometry.grid, 0)
    assert adjoint_error(op) < 1e-5
    found = op.forward(truth)
    assert relative(found, SPECTProjector(geometry, mu, psf).forward(truth)) < limit
    assert relative(found, SPECTProjector(geometry, mu[..., ::-1], psf).forward(truth)) > 4 * limit


def test_the_probe_tells_what_plain_spectub_does(sirf):
    data, image = spect_templates(CIRCLE)
    truth, mu = smooth_phantom(CIRCLE.grid.shape)
    matrix = sirf.SPECTUBMatrix()
    matrix.set_keep_all_views_in_cache(True)
    matrix.set_attenuation_image(image_like(image, mu))
    model = sirf.AcquisitionModelUsingMatrix(matrix)
    model.set_up(data, image)
    seen = mu[..., ::-1] if mirrors_attenuation() else mu
    found = to_views(model.forward(image_like(image, truth)).as_array())
    assert relative(found, SPECTProjector(CIRCLE, seen).forward(truth)) < 0.01


def test_the_helpers_first_projection_is_like_the_rest():
    data, image = spect_templates(CIRCLE)
    model = spectub_model(data, image)
    first, second = (model.forward(image.get_uniform_copy(1)).as_array() for _ in range(2))
    assert np.array_equal(first, second)


def test_a_used_matrix_survives_being_set_up_again(sirf):
    data, image = spect_templates(CIRCLE)
    image.fill(1)
    mu = image_like(image, smooth_phantom(CIRCLE.grid.shape)[1])
    ours, matrix = spectub_model(data, image, image_like(image, mu.as_array()[..., ::-1])), sirf.SPECTUBMatrix()
    wanted = ours.forward(image).as_array()
    ours.set_up(data, image)
    assert np.array_equal(ours.forward(image).as_array(), wanted)
    matrix.set_keep_all_views_in_cache(True)
    matrix.set_attenuation_image(image_like(image, mu.as_array()[..., :: 1 if mirrors_attenuation() else -1]))
    theirs = sirf.AcquisitionModelUsingMatrix(matrix)
    theirs.set_up(data, image)
    theirs.forward(image, 0, 2)
    theirs.set_up(data, image)  # STIR now loses the views that it has projected
    with warnings.catch_warnings(action="ignore"):
        assert np.array_equal(SIRFOperator(theirs, image, data).forward(image), wanted)


def test_pinhole_spect_takes_the_same_path(sirf):
    views = 8
    holes = "".join(f"h{i}: {i} 0. 0. 0. round 0.2 0.2 0. 0. 45. 45.\n" for i in range(1, views + 1))
    Path("collimator.txt").write_text(
        f"Model (cyl/pol): pol\nCollimator radius(cm): 2.8\nWall thickness (cm): 1.\nNumber of holes: {views}\n{holes}"
    )
    Path("detector.txt").write_text(
        "number of rings: 1\nSigma(cm): 0.04\nCrystal thickness (cm): 0.3\nCrystal attenuation (cm-1): 4.4\n"
        f"Nangles: {views}\nang0(deg): 180.\nincr(deg): 45.\nz0(cm): 0.\n"
    )
    data, _ = spect_templates(ScanGeometry.circular(views, 16, 16, 3.0, 54.8, direction="CCW"))
    image, matrix = sirf.ImageData(), sirf.PinholeSPECTUBMatrix()
    image.initialise((4, 8, 8), (2.0, 2.0, 2.0))
    matrix.set_detector_file("detector.txt")
    matrix.set_collimator_file("collimator.txt")
    matrix.set_object_radius(0.6)
    matrix.set_keep_all_views_in_cache(True)
    model = sirf.AcquisitionModelUsingMatrix(matrix)
    model.set_up(data, image)
    _, wanted = (model.forward(image.get_uniform_copy(1e5)).as_array() for _ in range(2))
    with warnings.catch_warnings(action="ignore"):
        op = SIRFOperator(model, image, data)
    assert relative(op.forward(np.full(op.image_shape, 1e5)), wanted) < 1e-6
    assert adjoint_error(op) < 1e-5
    assert np.isfinite(sample(op, wanted.round(), **QUICK).draws[...]).all()
    with pytest.raises(InputError, match="its matrix is not SPECTUB"):
        twin_of(model, image, data, wanted.round())
    image = sirf.ImageData()
    image.initialise((4, 6, 6), (2.0, 2.0, 2.0))
    with pytest.raises(InputError, match="a second time"):
        SIRFOperator(model, image, data)


def test_a_run_on_spectub_is_rebuilt_and_resumed():
    geometry = cases.spect_geometry()
    truth, _, _, mu = cases.phantom(geometry.grid.shape, 20.0)
    op = spectub_operator(geometry, mu, PSF)
    counts = op.forward(truth).round()
    whole = sample(op, counts, **QUICK | {"draws": 6})
    sample(op, counts, output="run", **QUICK)
    assert np.array_equal(resume("run", draws=6, workers=1, progress=False).draws[...], whole.draws[...])
    for again in (Ensemble("run").operator, pickle.loads(pickle.dumps(op))):
        assert np.array_equal(again.forward(truth), op.forward(truth))


def test_engine_sirf_gives_the_built_in_image():
    truth, mu = smooth_phantom(CIRCLE.grid.shape)
    write_scan("scan.hs", Scan(SPECTProjector(CIRCLE, mu).forward(10 * truth).round().numpy(), CIRCLE))
    write_image("mu.hv", Image(mu, CIRCLE.grid))
    for engine in ("builtin", "sirf"):
        main(f"reconstruct scan.hs --mu mu.hv --engine {engine} --iterations 10 -o {engine}.hv".split())
    assert 0 < relative(read_image("sirf.hv"), read_image("builtin.hv")) < 0.01


def test_fast_model_on_sirf_containers(sirf):
    geometry = GEOMETRIES["odd, half, anticlockwise"]
    data, image = spect_templates(geometry)
    found = geometry_of(data)
    assert np.allclose([found.angles, found.radii], [geometry.angles, geometry.radii], rtol=1e-4)
    truth, mu = (image_like(image, values) for values in smooth_phantom(geometry.grid.shape))
    slow, fast = spectub_model(data, image, mu), FastSPECTModel(data, image, mu)
    for model in (slow, fast):
        model.set_background_term(data.get_uniform_copy(3))
        model.set_additive_term(data.get_uniform_copy(2))
        model.set_up(data, image)
    projected = fast.forward(truth)
    assert isinstance(projected, sirf.AcquisitionData)
    assert relative(projected.as_array(), slow.forward(truth).as_array()) < 0.01
    inside = mu.as_array() > 0.05
    for subset in ((0, 1), (1, 3)):
        ours, theirs = (model.backward(projected, *subset) for model in (fast, slow))
        assert isinstance(ours, sirf.ImageData)
        assert relative(ours.as_array()[inside], theirs.as_array()[inside]) < 0.03


def test_hmc_through_sirf_agrees_with_the_built_in_projector():
    case = cases.spect(rows=2)
    mu = cases.phantom(case.truth.shape, 1.0)[3]
    runs = []
    for seed, model in enumerate([case.model, FastSPECTModel(case.data, case.image, mu)]):
        recon = HMCReconstructor(support=case.body, regions=case.regions, draws=300, seed=seed, **LONG)
        recon.set_input(case.data)
        recon.set_acquisition_model(model)
        recon.reconstruct(case.image.clone())
        runs.append(recon.get_ensemble())
    assert type(runs[1].operator) is SPECTProjector
    # The projectors are held to 1% of each other.
    cases.assert_same_posterior(*runs, case.regions, slack=0.01)


def test_bad_input(sirf):
    data, image = spect_templates(CIRCLE)
    coarse = sirf.ImageData()
    coarse.initialise(CIRCLE.grid.shape, (4.0, 5.0, 5.0))
    with pytest.raises(InputError, match="mu has 4x24x24 voxels of 4x5x5 mm"):
        spectub_model(data, image, coarse)
    with pytest.raises(InputError, match="1/mm"):
        spectub_model(data, image, image.get_uniform_copy(0.015))
    for build in (spectub_model, FastSPECTModel):
        with pytest.raises(InputError, match="SPECT data"):
            build(*cases.pet_templates())
    with pytest.raises(InputError, match="equally spaced"):
        spectub_operator(CIRCLE.take(np.array([0, 1, 5])))
    with pytest.raises(InputError, match="geometry"):
        FastSPECTModel(data, image).set_up(spect_templates(replace(CIRCLE, radii=(90.0,)))[0], image)


@pytest.mark.shared
def test_spectub_operator_repeats_the_reference_projections(shared):
    scan = read_scan(shared / "spectub/attenuated.hs")
    truth, mu = (read_image(shared / f"spectub/{name}.hv").data for name in ("activity", "mu"))
    rows = slice(15, 17)  # with no PSF the rows are independent
    op = spectub_operator(scan.cropped(15, 17).geometry, mu[rows])
    assert relative(op.forward(truth[rows]), scan.counts[:, rows]) < 1e-4
