"""Where the time goes, what a second core gives, and how cost grows with size, on the striatal study."""

from __future__ import annotations

import time
import tracemalloc
from typing import Any

import torch
from common import QUIET

from sirf_hmc import ScanGeometry, SPECTProjector, sample
from sirf_hmc.model.measurement import Measurement
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.model.priors import LogQuadraticPrior
from sirf_hmc.operators.base import Restriction
from sirf_hmc.sampling.chain import Recipe, advance, begin
from sirf_hmc.simulation.phantoms import paint, striatal
from sirf_hmc.simulation.scans import LEHR_PSF, head_geometry


class Timed:
    def __init__(self, inner: Restriction) -> None:
        self.inner, self.bins, self.seconds = inner, inner.bins, 0.0

    def _timed(self, function: Any, values: torch.Tensor) -> torch.Tensor:
        start = time.perf_counter()
        result = function(values)
        self.seconds += time.perf_counter() - start
        return result

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self._timed(self.inner.forward, x)

    def adjoint(self, y: torch.Tensor) -> torch.Tensor:
        return self._timed(self.inner.adjoint, y)


def study(geometry: ScanGeometry) -> tuple[SPECTProjector, torch.Tensor, Any]:
    activity = paint(striatal().activity, geometry.grid)
    operator = SPECTProjector(geometry, paint(striatal().mu, geometry.grid), LEHR_PSF, support=activity)
    expected = operator.forward(activity)
    gain = 2.65e6 / float(expected.sum())
    return operator, torch.poisson(expected * gain, torch.Generator().manual_seed(0)), activity * gain


def cost(voxel_size: float, iterations: int) -> tuple[int, float, float]:
    operator, counts, truth = study(head_geometry(voxel_size, 128))
    support, recipe = truth > 0, Recipe(warmup=0, steps=(5, 5))
    tracemalloc.start()
    posterior = Posterior(Measurement(operator, counts), LogQuadraticPrior(), support, threads=1)
    state = begin(recipe, posterior, operator.tensor(truth[support]))
    memory = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    fit: Any = posterior.fit
    fit.projector = Timed(fit.projector)
    start = time.perf_counter()
    for _ in range(iterations):
        state, _ = advance(recipe, posterior, 0, state)
    took = time.perf_counter() - start
    each = 1000 * took / state.sampling_gradients
    share = fit.projector.seconds / took
    print(f"{support.sum()} voxels: {each:.1f} ms a gradient, {share:.0%} in projections, {memory:.0f} MB of arrays")
    return int(support.sum()), each, memory


def main() -> None:
    torch.set_num_threads(1)
    small, large = cost(3.95, 25), cost(3.95 / 10 ** (1 / 3), 3)
    print(
        "Growth: voxels x{:.1f}, time x{:.1f}, memory x{:.1f}".format(
            *(b / a for a, b in zip(small, large, strict=True))
        )
    )
    operator, counts, truth = study(head_geometry(3.95, 128))
    times = []
    for workers in (1, 1, 2):
        draws, start = 60 if times else 8, time.perf_counter()  # the first run only loads the libraries
        sample(operator, counts, support=truth > 0, chains=2, warmup=0, draws=draws, steps=5, workers=workers, **QUIET)
        times.append(time.perf_counter() - start)
    print(f"One core {times[1]:.1f} s, two cores {times[2]:.1f} s: {times[1] / times[2]:.2f} times as fast")


if __name__ == "__main__":
    main()
