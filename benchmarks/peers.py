"""Other ways to an error bar on the same scan: Pyro's NUTS, and PyTomography's OSEM. All on one core."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from common import QUIET, add_problem, problem, seconds
from pytomography_model import mismatch, system_matrix, to_object, to_projections

from sirf_hmc import Ensemble, Estimate, SPECTProjector, sample
from sirf_hmc.model.measurement import Measurement

Potential = Callable[[dict[str, torch.Tensor]], torch.Tensor]  # Pyro passes log x, under the name "x"


def as_model(run: Ensemble) -> Potential:
    """The posterior as a Pyro user would write it: Pyro's Poisson, and autograd through `operator.forward`."""
    import pyro
    from pyro import distributions
    from pyro.infer.mcmc.util import initialize_model

    whole, support = run.operator, torch.from_numpy(run.support)
    operator = SPECTProjector(whole.geometry, whole.mu, whole.psf, support=run.support)
    reached = operator.forward(run.support) > 0
    counts = operator.tensor(run.counts)[reached].double()

    def model() -> None:
        x = pyro.sample("x", distributions.ImproperUniform(distributions.constraints.positive, (), (run.voxels,)))
        expected = operator.forward(x.new_zeros(support.shape).masked_scatter(support, x))[reached].double()
        pyro.sample("counts", distributions.Poisson(expected, validate_args=False).to_event(1), obs=counts)

    anywhere = pyro.infer.autoguide.init_to_value(values={"x": torch.ones(run.voxels)})
    return initialize_model(model, max_plate_nesting=0, init_strategy=anywhere)[1]


def fused(run: Ensemble) -> Potential:
    """The stronger rival: Pyro gets our energy and gradient whole, so that only the samplers differ."""
    fit = Measurement(run.operator, run.counts).fit(run.support, threads=1)

    class Energy(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, logs: torch.Tensor) -> torch.Tensor:
            x = logs.exp()
            energy, gradient = fit.evaluate(x)
            ctx.gradient = gradient * x - 1
            return energy - logs.sum(dtype=torch.float64)

        @staticmethod
        def backward(ctx: Any, outer: torch.Tensor) -> torch.Tensor:
            return ctx.gradient * float(outer)

    return lambda values: Energy.apply(values["x"])


def nuts(potential: Potential, run: Ensemble, warmup: int, draws: int) -> tuple[dict[str, Estimate], int]:
    """Pyro's defaults on log x, its own way with positive variables, from a start like ours."""
    import pyro
    from pyro.infer import MCMC, NUTS

    calls = 0

    def counted(values: dict[str, torch.Tensor]) -> torch.Tensor:
        nonlocal calls
        calls += 1
        return potential(values)

    pyro.set_rng_seed(0)
    sensitivity = run.operator.tensor(run.store.read("inputs/sensitivity"))
    start = run.operator.tensor(run.store.read("inputs/start")) + 1 / sensitivity
    start = start * run.operator.tensor(np.random.default_rng(0).gamma(2, 0.5, run.voxels))
    chain = MCMC(NUTS(potential_fn=counted), draws, warmup, initial_params={"x": start.log()})
    chain.run()
    images = chain.get_samples()["x"].exp().numpy()
    inside = {name: np.isin(np.flatnonzero(run.support), voxels) for name, voxels in run.regions.items()}
    return {name: Estimate.of(images[None, :, mask].mean(axis=2)) for name, mask in inside.items()}, calls


def osem(operator: SPECTProjector, run: Ensemble, regions: dict[str, Any]) -> None:
    from pytomography.algorithms import OSEM
    from pytomography.callbacks import DataStorageCallback
    from pytomography.likelihoods import PoissonLogLikelihood

    matrix, rng = system_matrix(operator), np.random.default_rng(0)
    difference = mismatch(operator.forward(run.mean()), matrix.forward(to_object(run.mean())))

    def bootstrap() -> None:
        OSEM(PoissonLogLikelihood(matrix, to_projections(rng.poisson(run.counts))))(n_iters=4, n_subsets=8)

    each = seconds(bootstrap, 3)
    print(f"PyTomography OSEM, 4 x 8: {each:.1f} s, so {400 * each:.0f} s for 400 (models differ by {difference:.1%})")
    likelihood = PoissonLogLikelihood(matrix, to_projections(run.counts))
    algorithm = OSEM(likelihood)
    stored = DataStorageCallback(likelihood, algorithm.object_prediction)
    image = algorithm(n_iters=4, n_subsets=8, callback=stored)
    for name, mask in regions.items():
        mean = float((image * to_object(mask)).sum()) / mask.sum()
        print(f"  {name}: {mean:.3f} ± {algorithm.compute_uncertainty(to_object(mask), stored) / mask.sum():.3f}")


def report(name: str, estimates: dict[str, Estimate], gradients: int, took: float) -> float:
    ess = min(estimate.ess for estimate in estimates.values())
    print(f"{name}: {ess:.0f} effective draws in {took:.0f} s and {gradients} gradients: {ess / took:.3g} a second")
    print(*(f"  {region}: {e.mean:.3f} ± {e.sd:.3f}" for region, e in estimates.items()), sep="\n", flush=True)
    return ess / took


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_problem(parser)
    parser.add_argument("--warmup", type=int, default=150, help="Pyro's; 150 just holds its adaptation windows")
    parser.add_argument("--draws", type=int, default=500, help="for both samplers")
    args = parser.parse_args()
    torch.set_num_threads(1)
    operator, scan, regions = problem(args.folder)
    options = {"regions": regions, "prior": "flat", "chains": 1, "workers": 1, **QUIET}
    assert sample(operator, scan, warmup=0, draws=10, steps=1, **options).watched  # imports and compilation
    start = time.perf_counter()
    run = sample(operator, scan, draws=args.draws, **options)
    ours = report("sirf_hmc", run.watched, sum(run.gradients.values()), time.perf_counter() - start)
    osem(operator, run, regions)
    for name, build in {"Pyro NUTS, given our gradient": fused, "Pyro NUTS, as a Pyro model": as_model}.items():
        potential, start = build(run), time.perf_counter()
        theirs = report(name, *nuts(potential, run, args.warmup, args.draws), time.perf_counter() - start)
        print(f"Ratio: {ours / theirs:.1f}" if theirs else "NUTS did not move, so there is no ratio.", flush=True)


if __name__ == "__main__":
    main()
