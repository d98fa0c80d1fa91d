import json

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import basic_indices

from sirf_hmc import Ensemble, InputError, MatrixOperator
from sirf_hmc.ensemble.mixing import blocking_curve, image_autocorrelation
from sirf_hmc.ensemble.series import running_mean
from tests.oracles import small_problem
from tests.problems import quiet_sample

SUPPORT = (np.arange(12) % 5 != 2).reshape(3, 4)
REGION = np.arange(12).reshape(3, 4) < 2


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder, (matrix, counts) = tmp_path_factory.mktemp("run"), small_problem()
    options = {"chains": 2, "warmup": 40, "draws": 32, "support": SUPPORT, "regions": {"<b>/é": REGION}}
    quiet_sample(MatrixOperator(matrix, (3, 4)), counts, output=folder, **options)
    dense = np.zeros((2, 32, 3, 4))
    with h5py.File(folder / "ensemble.h5") as file:
        assert file.attrs["format_version"] == 6
        assert json.loads(file["header"][()])["settings"]["draws"] == 32
        dense[:, :, SUPPORT] = file["draws"][()]
    return Ensemble(folder), dense


@given(key=basic_indices((2, 32, 3, 4), allow_newaxis=True))
def test_draws_index_like_an_array(stored, key):
    np.testing.assert_array_equal(stored[0].draws[key], stored[1][key])


def test_draws_take_masks_and_lists(stored):
    ensemble, dense = stored
    for key in (np.s_[:, :, REGION], np.s_[[1, 0], [5, 3]], np.s_[..., [3, 0]]):
        np.testing.assert_array_equal(ensemble.draws[key], dense[key])


def test_streamed_statistics_match_dense_ones(stored, monkeypatch):
    monkeypatch.setattr("sirf_hmc.ensemble.draws.BLOCK_BYTES", 900)
    ensemble, dense = Ensemble(stored[0].folder), stored[1]
    assert len(list(ensemble.blocks())) > 4
    np.testing.assert_allclose(ensemble.mean(), dense.mean(axis=(0, 1)))
    np.testing.assert_allclose(ensemble.sd(), dense.std(axis=(0, 1), ddof=1))
    np.testing.assert_allclose(ensemble.quantile([0.1, 0.9]), np.quantile(dense, [0.1, 0.9], axis=(0, 1)))
    means = dense[:, :, REGION].mean(axis=2)
    row = json.loads((ensemble.folder / "summary.json").read_text())["regions"]["<b>/é"]
    expected = means.mean(), means.std(ddof=1), *np.quantile(means, [0.025, 0.975])
    assert [row[key] for key in ("mean", "sd", "lower", "upper")] == pytest.approx(expected)
    np.testing.assert_allclose(ensemble.to_arviz().posterior["region"].sel(name="<b>/é"), means)
    np.testing.assert_allclose(running_mean(means)[:, 9], means[:, :10].mean(axis=1))


def test_mixing_curves_match_dense_ones(stored):
    ensemble, dense = stored
    change = (dense - dense.mean(axis=(0, 1))).reshape(2, 32, 12)
    products = np.array([(change[:, : 32 - lag] * change[:, lag:]).mean() for lag in range(6)])
    np.testing.assert_allclose(image_autocorrelation(ensemble, 5), products / products[0])
    sizes, curve = blocking_curve(ensemble)
    variances = np.array([change.reshape(-1, b, 12).mean(axis=1).var(axis=0, ddof=1).sum() for b in sizes])
    np.testing.assert_allclose(curve, sizes * variances / variances[0])


def test_foreign_damaged_and_newer_files_are_refused(stored, tmp_path):
    stored[0].save(tmp_path / "copy.h5")
    np.testing.assert_array_equal(Ensemble(tmp_path / "copy.h5").draws[...], stored[1])
    with pytest.raises(InputError, match="exists"):
        stored[0].save(tmp_path / "copy.h5")
    (tmp_path / "cut.h5").write_bytes((tmp_path / "copy.h5").read_bytes()[:3000])
    h5py.File(tmp_path / "other.h5", "w").close()
    with h5py.File(tmp_path / "copy.h5", "r+") as file:
        file.attrs["format_version"] = 99
    for name, message in (("copy.h5", "newer"), ("cut.h5", "damaged"), ("other.h5", "not an ensemble"), ("", "no run")):
        with pytest.raises(InputError, match=message):
            Ensemble(tmp_path / name)
