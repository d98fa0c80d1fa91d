"""Independent answers, in plain NumPy. Nothing here imports the product."""

import numpy as np


def small_problem(seed=0, voxels=12, bins=40, level=8.0):
    """A sparse positive matrix and counts, from an image with some empty voxels."""
    rng = np.random.default_rng(seed)
    matrix = rng.random((bins, voxels)) * (rng.random((bins, voxels)) < 0.35)
    matrix[np.arange(bins), np.arange(bins) % voxels] += 0.5
    truth = level * rng.gamma(2, 0.5, voxels) * (np.arange(voxels) % 4 > 0)
    return matrix, rng.poisson(matrix @ truth).astype(float)


def gibbs(matrix, counts, draws, shape=1.0, rate=0.0, background=0.0, seed=0):
    """Split each bin's counts among the voxels and the background, then draw each voxel from its gamma."""
    rng = np.random.default_rng(seed)
    x, out = np.ones(matrix.shape[1]), []
    for _ in range(draws + 200):
        shares = np.column_stack([matrix * x, np.broadcast_to(background, counts.shape)])
        split = rng.multinomial(counts.astype(int), shares / shares.sum(axis=1, keepdims=True))
        x = rng.gamma(split[:, :-1].sum(axis=0) + shape, 1 / (matrix.sum(axis=0) + rate))
        out.append(x)
    return np.array(out[200:])


def quadrature(energy, upper, points=700):
    """E[x] and E[x²] under exp(-energy) on [0, upper]², by the midpoint rule."""
    axis = (np.arange(points) + 0.5) * upper / points
    x = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    values = energy(x)
    weights = np.exp(values.min() - values)
    weights /= weights.sum()
    return weights @ x, weights @ x**2


def batch_error(values, batches=30):
    """The Monte Carlo error of the mean over the first axis, from batch means."""
    means = np.array([part.mean(axis=0) for part in np.array_split(values, batches)])
    return means.std(axis=0, ddof=1) / np.sqrt(batches)


def assert_mean(values, expected, expected_error=0.0, sigmas=4.5):
    error = np.hypot(batch_error(values), expected_error)
    scores = (values.mean(axis=0) - expected) / error
    assert np.abs(scores).max() < sigmas, f"off by {scores} standard errors"
    assert np.all(error < 0.15 * values.std(axis=0)), "too few effective draws for this test to mean anything"


def metropolis(energy, size, walkers=3000, sweeps=300, seed=0):
    """Independent draws of x > 0 under exp(-energy): the last states of many random walks in log x."""
    rng = np.random.default_rng(seed)
    logs = np.zeros((walkers, size))
    current = energy(np.exp(logs)) - logs.sum(axis=1)
    for sweep in range(sweeps):
        for voxel in range(size):
            moved = logs.copy()
            moved[:, voxel] += rng.normal(size=walkers) * (0.5, 1.5)[sweep % 2]
            proposed = energy(np.exp(moved)) - moved.sum(axis=1)
            taken = np.log(rng.random(walkers)) < current - proposed
            logs[taken], current[taken] = moved[taken], proposed[taken]
    return np.exp(logs)
