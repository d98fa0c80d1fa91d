"""The built-in twins against the SIRF models that they stand in for, and the choice between them."""

import numpy as np
import pytest

from sirf_hmc import (
    Ensemble,
    FastPETModel,
    HMCReconstructor,
    InputError,
    ObjectiveSource,
    PETGeometry,
    PETProjector,
    ScanGeometry,
    SIRFOperator,
    adjoint_error,
    resume,
)
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.operators.sirf.data import image_like, spect_templates
from sirf_hmc.operators.sirf.pet import scanner_of
from sirf_hmc.operators.sirf.twin import twin_of
from tests.with_sirf import cases
from tests.with_sirf.cases import LONG, QUICK, relative

pytestmark = [
    pytest.mark.sirf,
    pytest.mark.usefixtures("sirf"),
    pytest.mark.filterwarnings("ignore::sirf_hmc.ConvergenceWarning", "ignore::sirf_hmc.SIRFWarning"),
]


def script(case, objective=None, given=True, **options):
    recon = HMCReconstructor(**options)
    recon.set_objective_function(objective or case.objective())
    recon.set_num_subsets(2)
    if given:
        recon.set_input(case.data)
    recon.set_up(case.image)
    recon.reconstruct(case.image.clone())
    return recon.get_ensemble()


def spots(image):
    """Scattered hot voxels, clear of the edge of the field."""
    _, y, x = np.indices(image.dimensions()) - np.array(image.dimensions())[:, None, None, None] // 2
    return np.random.default_rng(5).random(image.dimensions()) ** 8 * (np.hypot(y, x) < 0.4 * image.dimensions()[2])


@pytest.mark.parametrize(
    ("name", "span", "difference", "mashing", "rays", "size"),
    [("ECAT 931", 1, 3, 8, 1, 33), ("ECAT 953", 3, 7, 4, 2, 40), ("Siemens mMR", 11, 27, 14, 3, 31)],
)
def test_the_pet_projector_is_stirs_ray_tracing(sirf, name, span, difference, mashing, rays, size):
    data = sirf.AcquisitionData(name, span, difference, mashing)
    image = data.create_uniform_image(0, size)
    model = sirf.AcquisitionModelUsingRayTracingMatrix()
    model.set_num_tangential_LORs(rays)
    model.set_up(data, image)
    fast, x = FastPETModel(data, image, rays), image_like(image, spots(image))
    projected = model.forward(x)
    assert relative(fast.forward(x).as_array(), projected.as_array()) < 5e-4
    inside = spots(image) > 0
    assert relative(*(m.backward(projected).as_array()[inside] for m in (fast, model))) < 5e-4
    found = scanner_of(data)
    sizes = (image.dimensions()[0] + 1) // 2, found.detectors, found.radius, found.ring_spacing, found.bins
    made = PETGeometry.cylindrical(*sizes, span=span, max_ring_difference=difference, mashing=mashing)
    assert made.segments == found.segments


def test_the_fast_pet_model_takes_sirfs_terms_and_serves_a_reconstructor(sirf):
    case = cases.pet(rings=2, bins=21, views=24, blur=True)
    fast = FastPETModel(case.data, case.image, rays=3, fwhm=15)
    fast.set_acquisition_sensitivity(case.model.asm)
    fast.set_additive_term(case.model.at)
    fast.set_background_term(case.model.bt)
    x = image_like(case.image, case.truth)
    assert relative(fast.forward(x).as_array(), case.model.forward(x).as_array()) < 2e-3
    parts = sum(fast.backward(case.data, n, 3).as_array() for n in range(3))
    assert relative(parts, fast.backward(case.data).as_array()) < 1e-5
    recon = HMCReconstructor(**QUICK)
    recon.set_input(case.data)
    recon.set_acquisition_model(fast)
    recon.reconstruct(case.image.clone())
    assert relative(recon.get_ensemble().background, case.model.get_constant_term().as_array()) < 1e-5


@pytest.mark.parametrize("options", [{}, {"rings": 3}, {"rings": 3, "blur": True}, {"dead": True}], ids=str)
def test_a_ray_tracing_model_is_recognised(options):
    case = cases.pet(bins=31, views=32, **options)
    twin = twin_of(case.model, case.image, case.data, case.data.as_array())
    assert twin.operator.rays == 3
    x = spots(case.image)
    found = twin.operator(x).numpy() + twin.operator.background
    assert relative(found, case.model.forward(image_like(case.image, x)).as_array()) < 1e-4


def spectub(sirf, geometry, psf=None, mu=True):
    """As a script builds it, with no care for the mirror."""
    template, image = spect_templates(geometry)
    truth, body, regions, values = cases.phantom(image.dimensions(), 30.0)
    matrix = sirf.SPECTUBMatrix()
    matrix.set_keep_all_views_in_cache(True)
    if mu:
        matrix.set_attenuation_image(image_like(image, values))
    if psf:
        matrix.set_resolution_model(*psf)
    model = sirf.AcquisitionModelUsingMatrix(matrix)
    model.set_up(template, image)
    model.forward(image)
    return cases._measured(model, image.get_uniform_copy(1), truth, body, regions)


@pytest.mark.parametrize(
    ("rows", "bins", "psf", "mu"),
    [
        (1, 20, None, True),
        (18, 17, (2.0, 0.04, True), True),
        (1, 16, (2.07, 0.031, True), False),
        (3, 16, (1.5, 0.02, False), True),
    ],
)
def test_spectubs_twin_has_its_weights(sirf, rows, bins, psf, mu):
    case = spectub(sirf, ScanGeometry.circular(10, rows, bins, 4.0, 90.0), psf, mu)
    operator, x = twin_of(case.model, case.image, case.data, case.data.as_array()).operator, spots(case.image)
    whole = operator(x).numpy()
    # On one row, SPECTUB's 3D weights are all about 0.15% above those of an exact Gaussian.
    assert relative(whole, case.model.forward(image_like(case.image, x)).as_array()) < (1e-3 if mu else 2e-3)
    assert adjoint_error(operator) < 1e-5
    support = x > 0
    support[: rows // 2] = False
    found, wanted = np.zeros(whole.size), operator(x * support).numpy().ravel()
    for part in operator.restrict(support).subsets(3):
        found[part.bins] += part.forward(operator.tensor(x[support])).numpy()
    assert relative(found, wanted) < 1e-6


@pytest.mark.parametrize("kind", ["pet", "spect"])
def test_both_engines_give_one_posterior(sirf, kind):
    if kind == "pet":
        case, prior = cases.pet(bins=15, views=16, level=10.0), sirf.RelativeDifferencePrior()
        prior.set_kappa(image_like(case.image, 1 + case.regions["left"]))
        prior.set_epsilon(0.1)
    else:
        case, prior = spectub(sirf, cases.spect_geometry(1), (2.0, 0.02, False)), None
    options = {"support": case.body, "regions": case.regions, "draws": 300, **LONG}
    options |= {} if prior else {"prior": "graded"}  # with outlines, only the twin could allow for the map and the PSF
    options |= dict.fromkeys(("stray", "heads", "scatter_scale"), "none")  # an objective function hides what they need
    runs = [script(case, case.objective(prior, 0.5), engine=name, **options) for name in ("auto", "sirf")]
    assert "built-in" in runs[0].notes[0]
    assert runs[1].header["operator"]["kind"] == "objective"
    assert runs[0].settings == runs[1].settings
    cases.assert_same_posterior(*runs, case.regions)


@pytest.mark.parametrize("name", ["QuadraticPrior", "RelativeDifferencePrior", "LogcoshPrior"])
def test_sirfs_priors_come_along(sirf, name):
    case = cases.pet(rings=2, bins=31, views=32)
    run = script(case, case.objective(getattr(sirf, name)(), 0.01), engine="builtin", **QUICK)
    assert isinstance(run.operator, PETProjector)
    assert run.settings["prior"].startswith(f"objective's {name}")


def test_hidden_counts_are_found_or_asked_for(capsys):
    case, options = cases.pet(), QUICK | {"progress": True}
    assert script(case, given=False, **options).header["operator"]["kind"] == "objective"
    said = capsys.readouterr().err
    assert said.count("Add recon.set_input(data)") == 1
    assert "times as fast" in said
    case.model.set_up(case.data, case.image)
    assert np.array_equal(script(case, given=False, **QUICK).counts, case.data.as_array())
    other = case.data.as_array()
    other[0, 0, 3, 4] += 20
    case.model.set_up(cases.filled(case.data, other), case.image)
    assert script(case, given=False, **QUICK).header["operator"]["kind"] == "objective"


def test_what_cannot_be_matched_stays_on_sirf(sirf):
    case = cases.pet(bins=15, views=16)
    unknown = sirf.AcquisitionModelUsingRayTracingMatrix()
    unknown.set_image_data_processor(sirf.TruncateToCylinderProcessor())
    unknown.get_matrix().set_restrict_to_cylindrical_FOV(False)
    run = script(case._replace(model=unknown), **QUICK)
    assert "stays on SIRF's model: the nearest built-in projector differs" in run.notes[0]
    with pytest.raises(InputError, match="engine must be one of"):
        HMCReconstructor(engine="fast")


def test_a_model_that_is_changed_after_set_up_is_probed_again():
    case, recon = cases.pet(), HMCReconstructor(**QUICK)
    recon.set_input(case.data)
    recon.set_acquisition_model(case.model)
    recon.set_up(case.image)
    case.model.set_background_term(case.model.bt * 1.01)
    recon.reconstruct(case.image.clone())
    assert relative(recon.get_ensemble().background, case.model.get_constant_term().as_array()) < 1e-6


def test_a_twins_run_goes_on_with_no_script_and_sirfs_on_its_own_engine(tmp_path):
    case = cases.pet()
    for engine in ("auto", "sirf"):
        script(case, engine=engine, output=tmp_path / engine, report=False, **QUICK)
    whole = script(case, **QUICK | {"draws": 6})
    assert np.array_equal(resume(tmp_path / "auto", draws=6, report=False).draws[...], whole.draws[...])
    recon = HMCReconstructor(output=tmp_path / "sirf", report=False, **QUICK)
    recon.set_objective_function(case.objective())
    recon.set_num_subsets(2)
    recon.set_input(case.data)
    recon.resume(case.image.clone(), draws=6)
    assert Ensemble(tmp_path / "sirf").header["operator"]["kind"] == "objective"


@pytest.mark.parametrize("through", ["model", "objective"])
@pytest.mark.parametrize(
    "make", [lambda: cases.pet(rings=2, views=32, bins=15, dead=True), cases.spect], ids=["pet", "spect"]
)
def test_sirfs_subsets_sum_to_the_whole(make, through):
    case = make()
    if through == "model":
        source = DataSet(SIRFOperator(case.model, case.image, case.data), case.data)
    else:
        objective = case.objective()
        objective.set_num_subsets(4)
        source = ObjectiveSource(objective, case.image)
    term = source.term(case.body)
    x = term.sensitivity * 0 + 20
    (energy, gradient), parts = term.evaluate(x), [part.evaluate(x) for part in term.subsets(4)]
    assert sum(part[0] for part in parts) == pytest.approx(energy, rel=1e-6)
    assert relative(sum(part[1] for part in parts), gradient) < 1e-5
    assert all(0.1 < float(part[1].norm() / gradient.norm()) < 0.6 for part in parts)


def test_a_reconstructor_gives_becquerels_and_goes_on_in_them(sirf, tmp_path):
    case = spectub(sirf, cases.spect_geometry(2))
    options = {
        "sensitivity": 50,
        "frame_duration": 10,
        "mu": "none",
        "psf": "none",
        "output": tmp_path,
        "report": False,
        **QUICK,
    }
    run = script(case, **options | {"warmup": 30})
    per_unit = 50 * 10 * 0.064e-6
    assert run.unit == "Bq/mL"
    assert run.mean().sum() * per_unit == pytest.approx(case.truth.sum(), rel=0.05)
    recon = HMCReconstructor(**options)
    recon.set_objective_function(case.objective())
    recon.set_input(case.data)
    recon.resume(case.image.clone(), draws=6)
    assert recon.get_ensemble().draws_per_chain == 6
