"""Our sampler beside Pyro's NUTS, on one core, with the log-quadratic prior. Times include warm-up."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from common import QUIET, add_problem, problem

from sirf_hmc import Ensemble, Estimate, sample
from sirf_hmc.model.posterior import Posterior
from sirf_hmc.model.priors import as_prior

Potential = Callable[[dict[str, torch.Tensor]], torch.Tensor]  # Pyro passes log x, under the name "x"


def fused(run: Ensemble) -> Potential:
    """Pyro gets our energy and gradient whole, so that only the samplers differ."""
    fit = Posterior(run.data_sets[""], as_prior(run.settings["prior"]), run.support, threads=1)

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

    pyro.set_rng_seed(run.settings["seed"])
    sensitivity = run.operator.tensor(run.store.read("inputs/sensitivity"))
    start = run.operator.tensor(run.store.read("inputs/start")) + 1 / sensitivity
    start = start * run.operator.tensor(np.random.default_rng(run.settings["seed"]).gamma(2, 0.5, run.voxels))
    chain = MCMC(NUTS(potential_fn=counted), draws, warmup, disable_progbar=True, initial_params={"x": start.log()})
    chain.run()
    images = chain.get_samples()["x"].exp().numpy()
    inside = {name: np.isin(np.flatnonzero(run.support), voxels) for name, voxels in run.regions.items()}
    return {name: Estimate.of(images[None, :, mask].mean(axis=2)) for name, mask in inside.items()}, calls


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
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    torch.set_num_threads(1)
    operator, scan, regions = problem(args.folder)
    options = {"regions": regions, "prior": "log-quadratic", "chains": 1, "workers": 1, **QUIET}
    assert sample(operator, scan, warmup=40, draws=10, max_gradients=6, **options).watched  # imports and compilation
    for seed in args.seeds:
        start = time.perf_counter()
        run = sample(operator, scan, draws=args.draws, seed=seed, **options)
        ours = report("sirf_hmc", run.watched, sum(run.gradients.values()), time.perf_counter() - start)
        potential, start = fused(run), time.perf_counter()
        theirs = report("Pyro NUTS", *nuts(potential, run, args.warmup, args.draws), time.perf_counter() - start)
        print(f"Ratio: {ours / theirs:.1f}" if theirs else "NUTS did not move, so there is no ratio.", flush=True)


if __name__ == "__main__":
    main()
