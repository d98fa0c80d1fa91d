import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import sirf_hmc as hmc
from sirf_hmc.analysis.fit import fit_statement, predictive_check
from sirf_hmc.analysis.projection import Projection, thinned
from sirf_hmc.analysis.score import predictive_score
from sirf_hmc.analysis.spectrum import spectrum
from sirf_hmc.analysis.variance import Normalised, backprojected_chi2, data_visible, residual_backprojection
from tests.analysis import problems
from tests.analysis.problems import DATA, SHAPE, SUPPORT, box, dense, matrix


def close(found, wanted, tolerance):
    assert_allclose(found, wanted, rtol=0, atol=tolerance * np.abs(wanted).max())


def check_variances(ensemble, P, tolerance, mask=None):
    d, support = dense(ensemble, P, mask), ensemble.support
    normalised, visible = Normalised(ensemble, mask), data_visible(ensemble, mask, probes=ensemble.voxels)
    close(normalised.mean[support], d.tilde.mean(axis=0), tolerance)
    close(normalised.variance[support], d.tilde.var(axis=0), tolerance)
    seen, inside = ((d.delta @ d.H) ** 2).mean(axis=0), (support if mask is None else mask)[support]
    close(visible.variance[support], seen, tolerance)
    close(visible.expected[support], np.sqrt(np.diag(d.H)) / d.scale, tolerance)
    close(visible.relative, d.scale * np.sqrt(seen[inside].sum() / np.diag(d.H)[inside].sum()), tolerance)


def check_residuals(ensemble, P, tolerance):
    d, support, residual = dense(ensemble, P), ensemble.support, residual_backprojection(ensemble)
    projected, root = d.P @ d.tilde.mean(axis=0), np.sqrt(d.W)
    (beta,) = np.linalg.lstsq((root @ projected)[:, None], root @ (d.y - d.r), rcond=None)[0]
    close(residual.beta, beta, tolerance)
    close(residual.image[support], d.P.T @ d.W @ (d.y - d.r - beta * projected), tolerance)
    close(backprojected_chi2(ensemble)[support], d.P.T @ d.W @ (d.y - d.m.mean(axis=0)) ** 2 / d.P.sum(0), tolerance)


def check_prediction(ensemble, P, tolerance, view_axis=0):
    d, check, shape = dense(ensemble, P), predictive_check(ensemble), ensemble.counts.shape
    m = d.m.mean(axis=0)
    close(check.sd.ravel(), d.m.std(axis=0), tolerance)
    close(check.predictive_sd.ravel() ** 2, m + d.m.var(axis=0), tolerance)
    close(check.chi2, np.mean(((d.y - d.m) ** 2 / (d.m + 1)).sum(1) / (d.m / (d.m + 1)).sum(1)), tolerance)
    close(check.residuals.ravel()[m >= 1], ((d.y - m) / np.sqrt(m))[m >= 1], tolerance)
    index = np.indices(shape).reshape(len(shape), -1)
    for found, axis, scale in ((check.by_view(), view_axis, d.y.sum() / m.sum()), (check.by_bin(), -1, 1)):
        measured, expected = np.bincount(index[axis], d.y), scale * np.bincount(index[axis], m)
        close(found, (measured - expected) / np.sqrt(expected), tolerance)
    log_p = scipy.stats.poisson.logpmf(d.y, np.maximum(d.m, 1e-3))
    wanted = np.log(np.exp(log_p).mean(axis=0)) - log_p.var(axis=0, ddof=1)
    close(predictive_score(ensemble).pointwise, wanted, tolerance)


def check_spectrum(ensemble, P, tolerance, mask, method):
    d, shown = dense(ensemble, P, mask), mask & ensemble.support
    inside = mask[ensemble.support]
    H, delta = d.H[np.ix_(inside, inside)], d.delta[:, inside]
    values, vectors = np.linalg.eigh(H)
    half = len(values) // 2
    cut, draws = values[half - 1 : half + 1].mean(), ensemble.draws_per_chain
    result = spectrum(ensemble, mask, cut=cut, method=method, draws=4, probes=30 if method == "lanczos" else 1)
    delta = delta.reshape(ensemble.chains, draws, -1)[:, :: ensemble.chains * draws // 4].reshape(4, -1)
    low = delta @ vectors[:, :half] @ vectors[:, :half].T
    for split, factor in ((result.variance, np.eye(len(H))), (result.data_visible, H)):
        for found, part in zip(split, (delta, delta - low, low), strict=True):
            close(found[shown], ((part @ factor) ** 2).mean(axis=0), tolerance)
    assert result.near_null_modes == pytest.approx(half, abs=0 if method == "exact" else 2)
    assert result.data_visible.near_null_share < result.variance.near_null_share
    if method == "exact":
        close(result.eigenvalues, values, tolerance)


@pytest.mark.parametrize("mask", [None, box(0)])
def test_variances_match_dense(good, mask):
    check_variances(good, matrix(), 1e-9, mask)


def test_residual_maps_match_dense(good):
    check_residuals(good, matrix(), 1e-9)


def test_prediction_and_score_match_dense(own):
    check_prediction(own, matrix(), 1e-9)


@pytest.mark.parametrize("method", ["exact", "lanczos"])
def test_spectrum_matches_dense(good, method):
    check_spectrum(good, matrix(), 1e-6, box(0), method)


def test_lanczos_with_few_steps_is_near_the_exact_split_and_knows_its_error(good):
    exact, rough = (spectrum(good, cut=0.001, method=m, draws=8, steps=30, probes=1) for m in ("exact", "lanczos"))
    assert 0.2 < exact.variance.near_null_share < 0.95
    assert rough.variance.near_null_share == pytest.approx(exact.variance.near_null_share, abs=0.05)
    assert exact.error == 0
    assert 0 < rough.error < spectrum(good, cut=0.001, method="lanczos", draws=8, steps=4, probes=1).error


def test_the_probed_diagonal_is_unbiased(good):
    ratio = Projection(good).hessian_diagonal(60) / np.diag(dense(good, matrix()).H)
    assert ratio.mean() == pytest.approx(1, abs=0.1)
    assert 0.05 < ratio.std() < 0.3


def test_a_run_s_own_weights_enter_h():
    weights = np.random.default_rng(0).uniform(0.001, 0.01, DATA)
    ensemble, P = problems.run(likelihood="chi2", weights=weights), matrix()[:, SUPPORT.ravel()]
    x = np.arange(ensemble.voxels, dtype=float)
    assert_allclose(Projection(ensemble).hessian(x), P.T @ (weights.ravel() * (P @ x)))


def test_thinning_spreads_over_every_chain(good):
    assert_allclose(list(thinned(good, 10)), good.draws[:, ::50][..., SUPPORT].reshape(10, -1))


def test_another_operator_is_refused(good):
    with pytest.raises(hmc.InputError, match="not the one that the run was sampled with"):
        predictive_check(hmc.Ensemble(good.folder, hmc.MatrixOperator(matrix(0), SHAPE, DATA)))


def test_the_built_in_projector_s_fast_path_matches_dense():
    geometry = hmc.ScanGeometry.circular(6, 2, 8, 4.0, 60)
    operator = hmc.SPECTProjector(geometry, np.full((2, 8, 8), 0.15), (1.0, 0.01))
    P = operator.forward(np.eye(128).reshape(-1, 2, 8, 8)).numpy().reshape(128, -1).T.astype(float)
    support = np.pad(np.ones((2, 3, 3), bool), ((0, 0), (2, 3), (3, 2)))
    counts = np.random.default_rng(0).poisson(P @ (30 * support.ravel()) + 1).reshape(geometry.shape)
    ensemble = problems.quietly(operator, counts, background=1.0, support=support, warmup=10, draws=10)
    assert operator.restrict(support).bins.size < counts.size
    for check in (check_variances, check_residuals, check_prediction):
        check(ensemble, P, 1e-3)


def test_the_statement_tells_a_true_model_from_a_wrong_one(good, wrong):
    assert fit_statement(good).headline == "The residuals are noise."
    statement = fit_statement(wrong)
    assert statement.headline.endswith("The residuals exceed the noise.")
    assert "The model misses something" in statement.problems[0]


def test_the_statement_names_each_kind_of_misfit(good):
    check = predictive_check(good, draws=20)
    decay, ripple = np.linspace(1.1, 0.9, 10)[:, None, None], 1 + 0.06 * np.linspace(-4, 4, 9)
    for changed, words in [
        (check._replace(counts=check.counts * decay), "views' totals"),
        (check._replace(counts=check.counts * ripple * check.mean.sum() / (check.counts * ripple).sum()), "scatter"),
        (check._replace(mean=check.mean * 1.1), "more counts than were measured"),
        (check._replace(chi2=0.3), "less noisy"),
    ]:
        assert words in " ".join(fit_statement(good, changed).problems)


def test_repeated_scans_have_the_predicted_sd(good):
    check = predictive_check(good, draws=20)
    repeats = np.random.default_rng(0).poisson(check.mean, (400, *DATA))
    assert np.abs(check.against_repeats(repeats) / np.sqrt(check.mean)).max() < 0.2
    assert (check.against_repeats(2 * repeats) > 0).all()


@pytest.mark.sirf
def test_every_diagnostic_is_the_same_through_sirf(tmp_path):
    import sirf.STIR as stir

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        data = stir.AcquisitionData("ECAT 931", span=1, max_ring_diff=0, view_mash_factor=32)
        data = data.rebin(1, 1, 168)
        image = data.create_uniform_image(1.0, 9)
        model = stir.AcquisitionModelUsingRayTracingMatrix()
        model.set_background_term(data.get_uniform_copy(2.0))
        operator = hmc.SIRFOperator(model, image, data)
        support = np.zeros(operator.image_shape, bool)
        support[6:8, 3:6, 3:6] = True

        # The matrix comes from SIRF's own forward, not through the operator.
        P = np.zeros((np.prod(operator.data_shape), support.size))
        for voxel in np.flatnonzero(support):
            image.fill(100 * np.eye(1, support.size, voxel, dtype=np.float32).reshape(support.shape))
            P[:, voxel] = (model.forward(image).as_array().ravel() - 2) / 100
        counts = np.random.default_rng(0).poisson(P @ (30 * support.ravel()) + 2).reshape(operator.data_shape)
        ensemble = problems.quietly(operator, counts, support=support, warmup=5, draws=8, steps=3, scatter_scale="none")
        check_variances(ensemble, P, 1e-3)
        check_residuals(ensemble, P, 1e-3)
        check_prediction(ensemble, P, 1e-3, view_axis=2)
        check_spectrum(ensemble, P, 1e-2, support, "exact")
