"""Where the time goes, what a second core gives, and how cost grows with the voxels and the outlines."""

from __future__ import annotations

import itertools
import time
import tracemalloc
from functools import partial
from typing import Any

import numpy as np
import torch
from common import QUIET, seconds

from sirf_hmc import ScanGeometry, SPECTProjector, sample
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.model.layer_prior import LayeredPrior
from sirf_hmc.model.layered import LayeredPosterior
from sirf_hmc.model.layers import Cells
from sirf_hmc.model.outlines import Anatomy, Outline, fine_grid
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.model.priors import LogQuadraticPrior
from sirf_hmc.operators.base import Restriction
from sirf_hmc.pilot.outline_fit import REACH
from sirf_hmc.sampling.chain import advance, begin
from sirf_hmc.settings import Settings
from sirf_hmc.simulation.phantoms import paint, striatal
from sirf_hmc.simulation.scans import LEHR_PSF, head_geometry


class Timed:
    """Stands in for a projector during sampling, and counts its seconds."""

    def __init__(self, inner: Restriction) -> None:
        self.inner, self.seconds = inner, 0.0

    def poisson_gradient(self, *arguments: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        start = time.perf_counter()
        result = self.inner.poisson_gradient(*arguments)
        self.seconds += time.perf_counter() - start
        return result


def study(geometry: ScanGeometry) -> tuple[SPECTProjector, torch.Tensor, Any]:
    activity = paint(striatal().activity, geometry.grid)
    operator = SPECTProjector(geometry, paint(striatal().mu, geometry.grid), LEHR_PSF, support=activity)
    expected = operator.forward(activity)
    gain = 2.65e6 / float(expected.sum())
    return operator, torch.poisson(expected * gain, torch.Generator().manual_seed(0)), activity * gain


class Chain:
    """One chain on one core, with trajectories as long as the tuned ones."""

    def __init__(self, voxel_size: float) -> None:
        operator, counts, truth = study(head_geometry(voxel_size, 128))
        support, self.settings = truth > 0, Settings(warmup=0, steps=(7, 7))
        tracemalloc.start()
        self.posterior = Posterior(DataSet(operator, counts), LogQuadraticPrior(), support, threads=1)
        self.state = begin(self.settings, self.posterior, operator.tensor(truth[support]))
        self.voxels, self.megabytes = int(support.sum()), tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        fit: Any = self.posterior.term
        self.timed = fit.projector = Timed(fit.projector)
        self.seconds = 0.0

    def run(self, iterations: int) -> None:
        start = time.perf_counter()
        for _ in range(iterations):
            self.state, _ = advance(self.settings, self.posterior, 0, self.state)
        self.seconds += time.perf_counter() - start

    def costs(self) -> tuple[float, float, float]:
        return self.voxels, 1000 * self.seconds / self.state.sampling_gradients, self.megabytes


def growth() -> None:
    Chain(16).run(1)  # Numba's own start-up memory is not the problem's
    small, large = Chain(3.95), Chain(3.95 / 10 ** (1 / 3))
    for _ in range(4):  # in turns, so that a busy spell of the machine slows both
        small.run(10)
        large.run(1)
    for chain in (small, large):
        share = chain.timed.seconds / chain.seconds
        print(
            "{} voxels: {:.1f} ms a gradient, {:.0f} MB of arrays".format(*chain.costs()), f"{share:.0%} in projections"
        )
    ratios = (b / a for a, b in zip(small.costs(), large.costs(), strict=True))
    print("Growth: voxels x{:.1f}, time x{:.1f}, memory x{:.1f}".format(*ratios), flush=True)


def outlined(count: int) -> tuple[Posterior, torch.Tensor]:
    """So many spheres of 24 mm, each with a sampled shift, in a trunk of 176,000 voxels."""
    geometry = ScanGeometry.circular(60, 56, 72, 4.8, 200)
    grid, (z, y, x) = geometry.grid, fine_grid(geometry.grid).offsets()
    support = np.broadcast_to(np.hypot(*grid.offsets()[1:]) < 152, grid.shape).copy()
    places = np.random.default_rng(0).permutation(list(itertools.product(range(-96, 97, 48), repeat=3)))[:count]
    voxels = (np.flatnonzero((z - a) ** 2 + (y - b) ** 2 + (x - c) ** 2 < 12**2) for a, b, c in places)
    anatomy = Anatomy([Outline.of(str(n), own, np.ones(own.size), grid.shape) for n, own in enumerate(voxels)], grid)
    cells = Cells.around(anatomy, support, np.ones(support.sum()), np.zeros((count, 3)), REACH)
    start, operator = 1.0 + 5 * (cells.layer < count), SPECTProjector(geometry, 0.15 * support, LEHR_PSF)
    prior = LayeredPrior(anatomy, cells, start, np.ones(start.size), 0 * cells.layer, np.arange(count))
    posterior = LayeredPosterior(DataSet(operator, operator.forward(support).round(), 0.1), prior, support, 1)
    return posterior, posterior.inside(start)


def outlines() -> None:
    made = [outlined(count) for count in (10, 100)]
    turns = [[seconds(partial(posterior.gradient, x), 5) for posterior, x in made] for _ in range(4)]
    few, many = 1000 * np.median(turns, axis=0)
    print(f"10 outlines: {few:.1f} ms a gradient; 100: {many:.1f} ms, x{many / few:.1f}", flush=True)


def cores() -> None:
    operator, counts, truth = study(head_geometry(3.95, 128))
    options = {"support": truth > 0, "chains": 2, "warmup": 0, "steps": 7, **QUIET}
    assert sample(operator, counts, draws=8, **options).watched  # loads the libraries
    one, two = (seconds(partial(sample, operator, counts, draws=80, workers=n, **options), 1) for n in (1, 2))
    print(f"One core {one:.1f} s, two cores {two:.1f} s: {one / two:.2f} times as fast")


if __name__ == "__main__":
    torch.set_num_threads(1)
    growth()
    outlines()
    cores()
