"""Effective draws per 1,000 gradients after warm-up, for the worst region, with all replicas counted.

A chain that hardly moves has no usable ESS estimate, so it gets an upper bound. For a reversible
chain the autocorrelation time is at least (1 + ρ)/(1 - ρ), and 1 - ρ is the mean squared jump over
twice the posterior variance, which a well-mixed run of the same posterior supplies.
"""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
from common import QUIET, add_problem, problem

from sirf_hmc import Ensemble, sample

FLAT: dict[str, Any] = {"prior": "flat", "chains": 2, "warmup": 100, "draws": 300}
SLOW: dict[str, Any] = {"chains": 1, "warmup": 50, "draws": 20, "persistence": 0}  # the bound needs a reversible chain
ROWS: dict[str, dict[str, Any]] = {
    "smooth": FLAT | {"draws": 800},
    "smooth, log-quadratic": FLAT | {"prior": "log-quadratic", "draws": 800},
    "smooth, log-quadratic, no persistence": FLAT | {"prior": "log-quadratic", "persistence": 0, "draws": 500},
    "smooth, chi2": FLAT | {"likelihood": "chi2", "draws": 300},
    "smooth, 3 replicas": FLAT | {"replicas": 3, "chains": 1},
    "reflect, tuned mass": FLAT | SLOW | {"boundary": "reflect"},
    "reflect, tuned mass, 3 replicas": FLAT | SLOW | {"boundary": "reflect", "replicas": 3},
    "published, 1 replica": SLOW | {"preset": "published", "replicas": 1, "warmup": 200, "draws": 100},
    "published, 10 replicas": SLOW | {"preset": "published", "draws": 20},
}


def bound(run: Ensemble, reference: Ensemble) -> float:
    jumps = [np.mean(np.diff(e.values) ** 2) / reference.watched[name].sd ** 2 for name, e in run.watched.items()]
    return min(jumps) / (4 - min(jumps)) * run.chains * run.draws_per_chain


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_problem(parser)
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    operator, scan, regions = problem(args.folder)
    mixed: dict[str, Ensemble] = {}
    print(
        "| Sampler | ESS per 1,000 gradients | Region sds | Virial | Swap rate | Converged |\n|---|---|---|---|---|---|"
    )
    for name, settings in ROWS.items():
        run = sample(operator, scan, regions=regions, workers=args.workers, **QUIET, **settings)
        if run.settings["boundary"] == "smooth":
            ess, prefix = min(estimate.ess for estimate in run.watched.values()), ""
            if run.settings["prior"] == "flat":
                mixed.setdefault(run.settings["likelihood"], run)
        else:
            ess, prefix = bound(run, mixed[run.settings["likelihood"]]), "at most "
        sds = ", ".join(f"{estimate.sd:.2g}" for estimate in run.watched.values())
        swaps = f"{run.progress['swap_rates'].mean():.0%}" if "swap_rates" in run.progress else ""
        rate = f"{prefix}{1000 * ess / run.gradients['sampling']:.2g}"
        print(
            f"| {name} | {rate} | {sds} | {run.virial:.3f} | {swaps} | {'yes' if run.converged else 'no'} |", flush=True
        )


if __name__ == "__main__":
    main()
