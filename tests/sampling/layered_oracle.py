"""The layered model of docs/model.md for one outline on a line of voxels, in plain NumPy and without a chain."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

VOXELS, SIZE = 8, 4.8
LOW, HIGH = 2 + 2 / 3, 5 + 1 / 3  # the outline's ends, in voxels
BACKGROUND = 0.5


def blur_matrix():
    return 0.4 * np.exp(-((np.arange(2 * VOXELS)[:, None] / 2 - 0.25 - np.arange(VOXELS)) ** 2) / (2 * 0.7**2))


def overlap(shift):
    """Each voxel's share of the outline, once that is moved by `shift` mm."""
    low, high = (np.asarray(shift)[..., None] / SIZE + end - np.arange(VOXELS) for end in (LOW, HIGH))
    return np.clip(high, 0, 1) - np.clip(low, 0, 1)


class Line(NamedTuple):
    """What a first fit fixes: each cell's layer, voxel, start and smoothness, and the shift that they lie around."""

    layer: np.ndarray
    voxel: np.ndarray
    start: np.ndarray
    smoothness: np.ndarray
    centre: float

    def _shares(self, shift):
        inner = overlap(shift) * np.isin(np.arange(VOXELS), self.voxel[self.layer == 0])
        return np.where(self.layer == 0, inner[..., self.voxel], 1 - inner[..., self.voxel])

    def _roughness(self, layer):
        smoothness = self.smoothness[self.layer == layer]
        steps = np.diff(np.eye(smoothness.size), axis=0)
        return steps.T @ np.diag(SIZE / 1.8 * np.minimum(smoothness[1:], smoothness[:-1])) @ steps

    def depths(self):
        """How far inside the outline its own cells lie, in mm."""
        places = self.voxel + 0.5 - self.centre / SIZE
        return SIZE * np.minimum(places - LOW, HIGH - places) * (self.layer == 0)

    def likeliest(self, counts, scale, strength=1.0, trend=0.0):
        """The image and the outline's total, with the shift and the scale held.

        The prior's strength is multiplied by `strength`, and it expects the log cells to follow `trend`.
        """

        def amounts(logs):
            return np.exp(logs) * self._shares(self.centre)

        def energy(logs):
            means, off = blur_matrix()[:, self.voxel] @ amounts(logs) + BACKGROUND * scale, logs - trend
            rough = sum(off[self.layer == n] @ self._roughness(n) @ off[self.layer == n] for n in (0, 1))
            return (means - counts - counts * np.log(means / counts)).sum() + strength * rough / 2

        found = amounts(minimize(energy, np.log(self.start), tol=1e-8).x)
        return np.bincount(self.voxel, found), found[self.layer == 0].sum()

    def _overshoot(self, cells, levels):
        """The energy of weak cells above their ceilings. `cells` are over their layers' levels."""
        near = (np.abs(self.voxel - self.voxel[:, None]) <= 1) & (self.layer == self.layer[:, None])
        blurred = np.linalg.matrix_power(near / near.sum(axis=1, keepdims=True), 4) @ self.start
        ceilings = np.maximum(3 * blurred / np.take(levels, self.layer), 50)
        excess = np.log(cells / ceilings).clip(0) * (self.smoothness < 0.4)
        return np.square(excess / 0.25).sum(axis=1) / 2

    def prior_draws(self, rng, count):
        """Images, the outline's totals, its shifts in mm, and the background's scales."""
        weight, cells, levels = self._shares(self.centre) + 1e-6, [], []
        for layer in (0, 1):
            own = self.layer == layer
            smoothness, n = self.smoothness[own], own.sum()
            pin = np.full(n, 1 / (3 * n)) if layer else weight[own] / (0.3 * np.linalg.norm(weight[own]))
            precision = self._roughness(layer) + np.outer(pin, pin)
            logs = rng.multivariate_normal(np.zeros(n), np.linalg.inv(precision), count)
            cells.append(np.exp(logs - 0.75 / (3 * SIZE / 1.8 * smoothness)))
            levels.append(np.exp(np.average(np.log(self.start[own]), weights=weight[own])))
        kept = rng.random(count) < np.exp(-self._overshoot(np.hstack(cells), levels))
        cells, count = [own[kept] for own in cells], kept.sum()
        cells = np.hstack([cells[0] * rng.gamma(0.5, 10 * max(levels), (count, 1)), cells[1] * levels[1]])
        shift = rng.normal(0, np.hypot(2, 3), count)
        middle = np.rint(self.centre / 1.6) * 1.6
        amounts = cells * self._shares(np.clip(shift, middle - 8, middle + 8))
        images = amounts @ np.eye(VOXELS)[self.voxel]
        return images, amounts[:, self.layer == 0].sum(axis=1), shift, rng.lognormal(0, 0.2, count)


def expected(images, scales):
    return images @ blur_matrix().T + BACKGROUND * scales[:, None]


def importance(line, counts, draws=3_000_000):
    """Rows of (voxels, total, shift, scale) from the prior, and their weights under the counts."""
    rng, rows, logs = np.random.default_rng(0), [], []
    for _ in range(10):
        images, *others = line.prior_draws(rng, draws // 10)
        means = expected(images, others[-1])
        log = np.log(means) @ counts - means.sum(axis=1)
        kept = log > log.max() - 20
        rows.append(np.column_stack([images, *others])[kept])
        logs.append(log[kept])
    weights = np.exp(np.concatenate(logs) - max(map(max, logs)))
    return np.concatenate(rows), weights / weights.sum()
