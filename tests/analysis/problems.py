"""A tiny tomography problem as a dense matrix, its runs, and ways to plant known draws in a run."""

import shutil
import warnings
from functools import cache
from types import SimpleNamespace

import h5py
import numpy as np

from sirf_hmc import ConvergenceWarning, Ensemble, ImageGrid, MatrixOperator, sample

SHAPE, DATA = (2, 6, 6), (10, 2, 9)
GRID = ImageGrid(SHAPE, (5.0, 4.0, 4.0))
BACKGROUND = 0.5


def matrix(mu=0.08):
    """Two slices seen by ten views, attenuated by `mu` for each voxel of depth."""
    y, x = np.mgrid[-2.5:3, -2.5:3].reshape(2, -1)
    full = np.zeros((*DATA, 2, 36))
    for view, angle in enumerate(np.arange(10) * 0.61):
        along, depth = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        for row in range(2):
            full[view, row, :, row] = np.maximum(1 - abs(np.arange(-4, 5)[:, None] - along), 0) * np.exp(-mu * depth)
    return full.reshape(-1, 72)


def box(*index):
    mask = np.zeros(SHAPE, bool)
    mask[index] = True
    return mask


SUPPORT = ~box(np.s_[:], 0, np.s_[:2])
HOT, WARM, REST = box(np.s_[:], np.s_[1:3], np.s_[3:5]), box(0, np.s_[3:5], np.s_[1:3]), box(1, np.s_[4:], np.s_[:])
REGIONS = {"hot": HOT, "warm": WARM, "rest": REST}
TRUTH = 40.0 * SUPPORT + 80 * HOT + 40 * WARM
COUNTS = np.random.default_rng(1).poisson(matrix() @ TRUTH.ravel() + BACKGROUND).reshape(DATA).astype(float)


def quietly(*arguments, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return sample(
            *arguments, **{"prior": "flat", "progress": False, "workers": 1, "chains": 2, "report": False} | settings
        )


def run(output=None, mu=0.08, counts=COUNTS, operator=None, **settings):
    operator = operator or MatrixOperator(matrix(mu), SHAPE, DATA, grid=GRID)
    settings = {"background": BACKGROUND, "support": SUPPORT, "regions": REGIONS, "warmup": 5, "draws": 10} | settings
    return quietly(operator, counts, output=output, **settings)


@cache
def good_run(root):
    return run(root / "good", prior="log-quadratic", target_accept=0.9, warmup=80, draws=250, thin=3)


@cache
def wrong_run(root):
    """Attenuation from the wrong side."""
    return run(root / "wrong", mu=-0.08, prior="log-quadratic", warmup=40, draws=40)


def copied(ensemble, folder, draws=None):
    """The run in a new folder, with `draws` (chain, draw, *image) in place of its own."""
    folder.mkdir()
    shutil.copy(ensemble.store.path, folder)
    if draws is not None:
        with h5py.File(folder / "ensemble.h5", "r+") as h5:
            h5["draws"][...] = draws[..., ensemble.support]
    return Ensemble(folder)


def dense(ensemble, P, mask=None):
    """Every ingredient of the diagnostics, by whole-array NumPy on the support's voxels."""
    support = ensemble.support.ravel()
    x = ensemble.draws[...].reshape(-1, support.size).astype(float)
    tilde = x / x[:, support if mask is None else mask.ravel()].mean(axis=1, keepdims=True)
    y, r, P = ensemble.counts.ravel(), ensemble.background.ravel(), P[:, support]
    W, x, tilde = np.diag(1 / (y + 1)), x[:, support], tilde[:, support]
    return SimpleNamespace(
        P=P,
        y=y,
        r=r,
        W=W,
        x=x,
        H=P.T @ W @ P,
        tilde=tilde,
        delta=tilde - tilde.mean(axis=0),
        m=x @ P.T + r,
        scale=(x / tilde)[:, 0].mean(),
    )
