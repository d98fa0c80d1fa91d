"""The priors that follow an anatomical image, against their definitions."""

import numpy as np
import pytest
import torch

from sirf_hmc import GammaPrior, ImageGrid, InputError, KernelPrior, MatrixOperator, ParallelLevelSetsPrior, sample


@pytest.mark.parametrize("only_2d", [False, True])
def test_parallel_level_sets_has_the_stated_energy_and_its_gradient(only_2d):
    anatomy, kappa, image = torch.from_numpy(np.random.default_rng(0).random((3, 4, 5, 6)))
    x = image.clone().requires_grad_()

    def steps(values):
        return torch.stack(
            [
                values.index_select(a, torch.arange(1, n + 1).clamp(max=n - 1)) - values
                for a, n in enumerate(values.shape)
            ][only_2d:]
        )

    along = (steps(x) * steps(anatomy)).sum(0) ** 2 / ((steps(anatomy) ** 2).sum(0) + 0.2**2)
    wanted = 2 * (kappa * ((0.3**2 + (steps(x) ** 2).sum(0) - along).sqrt() - 0.3)).sum()
    energy, gradient = ParallelLevelSetsPrior(anatomy, 2, 0.3, 0.2, kappa=kappa, only_2d=only_2d).evaluate(image)
    assert energy == pytest.approx(wanted.item())
    torch.testing.assert_close(gradient, torch.autograd.grad(wanted, x)[0])


def test_a_kernels_posterior_is_that_of_its_coefficients_on_the_product_of_the_matrices():
    rng, shape = np.random.default_rng(0), (1, 2, 3)
    anatomy, matrix = rng.random(shape), rng.random((12, 6)) ** 4
    places, values = np.argwhere(np.ones(shape)), anatomy.ravel() / anatomy.std(ddof=1)
    offsets = places[:, None] - places
    kernel = np.exp(-((values[:, None] - values) ** 2 + (offsets**2).sum(axis=2)) / 2) * (
        np.abs(offsets).max(axis=2) <= 1
    )
    kernel /= kernel.sum(axis=1, keepdims=True)
    counts, prior = rng.poisson(matrix @ np.full(6, 2.0)), GammaPrior(2.0, 1.0)
    # The oracle weighs draws from the prior by their likelihood.
    images = rng.gamma(2.0, 1.0, (400_000, 6)) @ kernel.T
    logs = (counts * np.log(images @ matrix.T) - images @ matrix.T).sum(axis=1)
    weights = np.exp(logs - logs.max())
    mean = np.average(images, 0, weights)
    sd = np.sqrt(np.average((images - mean) ** 2, 0, weights))
    operator = MatrixOperator(matrix, shape, grid=ImageGrid(shape, 1.0))
    run = sample(
        operator,
        counts,
        prior=KernelPrior(anatomy, prior),
        support="all",
        chains=2,
        draws=400,
        target_accept=0.95,
        progress=False,
    )
    assert np.abs((run.mean().ravel() - mean) / sd).max() < 4 / np.sqrt(300)
    np.testing.assert_allclose(run.sd().ravel(), sd, rtol=4 / np.sqrt(2 * 300))


def test_bad_input_is_named():
    with pytest.raises(InputError, match="odd"):
        KernelPrior(np.ones(3), neighbours=4)
    with pytest.raises(InputError, match="the anatomical image: the shape"):
        ParallelLevelSetsPrior(np.ones(3)).evaluate(np.ones((2, 2)))
