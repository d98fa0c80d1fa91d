"""The errors of a scatter estimate follow their prior, and no bins in air can set them."""

from dataclasses import replace

import numpy as np
import pytest

from sirf_hmc import DataSet, MatrixOperator, region_total, sample
from sirf_hmc.geometry import ScatterError
from sirf_hmc.model.data_sets import DataSets
from sirf_hmc.model.effects import PeakSensitivity
from sirf_hmc.pilot.systematics import Stated, of_image
from tests.problems import tank

SHORT = {"chains": 1, "warmup": 30, "draws": 60, "max_gradients": 24, "progress": False, "warn": False}


def responses(source, image, error):
    for data in source.data_sets.values():
        data.scatter_error = error
    return of_image(source, np.ones(image.size, bool), image, Stated(), 1).shared * image


def test_the_response_is_that_of_weighted_least_squares():
    rng = np.random.default_rng(0)
    matrix, image, scatter = rng.random((40, 5)) ** 4, rng.uniform(50, 100, 5), rng.uniform(10, 30, 40)
    primary = matrix @ image
    data = DataSet(MatrixOperator(matrix), np.rint(primary + scatter), scatter)
    found = responses(data, image, ScatterError(0.2, 0.1))
    roots = (primary + scatter) ** -0.5
    changes = 0.2 * scatter, 0.1 * (primary * scatter.sum() / primary.sum() - scatter)
    wanted = [-np.linalg.lstsq(matrix * roots[:, None], change * roots, rcond=None)[0] for change in changes]
    np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-4)


def test_a_further_peaks_sensitivity_takes_up_scatter_that_looks_like_its_counts():
    rng = np.random.default_rng(0)
    matrix, image = rng.random((40, 5)) ** 4, rng.uniform(50, 100, 5)
    one = DataSet(MatrixOperator(matrix), np.rint(1.5 * matrix @ image), 0.5 * matrix @ image)
    both = DataSets({"first": one, "second": one.with_effects({"": [PeakSensitivity(1.0, 0.01)]})})
    first, *second = responses(both, image, ScatterError(0.2, 0.0))
    np.testing.assert_allclose(first, -0.1 * image, rtol=1e-3)
    assert np.abs(second).max(initial=0) < 1e-4 * image.max()


def test_an_estimate_that_is_too_high_in_air_does_not_raise_what_is_outlined():
    made = tank(12.0, 3e5, 16)
    inside = made.expected > 0.05 * made.expected.mean()
    true = 0.3 * made.expected.mean() * np.where(inside, 1, 0.3)
    scan = replace(made.scan(), counts=np.random.default_rng(0).poisson(made.expected + true).astype(float))
    scan = replace(scan, background=np.full(true.shape, true.max()), scatter_error=ScatterError(0.2, 0.15))
    body = made.mu.data > 0
    held, exact = (
        region_total(sample(made.operator(), scan, outlines={"a": body}, stray="none", **SHORT, **own), "a")
        for own in ({}, {"scatter_scale": "none"})
    )
    assert held.trace.mean() == pytest.approx(exact.trace.mean(), rel=0.002)
    assert abs(held.mean - made.truth.data.sum()) < held.sd
    # A fifth more of a flat background takes that many counts from the bins behind the body.
    assert held.budget["scatter"] / held.mean > 0.5 * 0.2 * true[inside].sum() / made.expected.sum()
    assert "scatter" not in exact.budget
