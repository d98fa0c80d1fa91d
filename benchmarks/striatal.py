"""The yardstick: the time to 400 effective draws of both binding ratios in the clinical-size striatal study."""

from __future__ import annotations

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import peak_gigabytes

from sirf_hmc import ScanGeometry, binding_ratio, sample, write_report
from sirf_hmc.simulation.phantoms import striatal
from sirf_hmc.simulation.scans import simulate

GOAL = 400


def baseline(checkout: Path) -> float:
    """The time that another checkout's own copy of this benchmark takes. A first short run compiles its kernels."""
    options = {"cwd": checkout, "env": os.environ | {"PYTHONPATH": str(checkout.resolve())}, "text": True}
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "sirf_hmc", "demo", "-o", folder, "--draws", "8", "--warmup", "8"],
            capture_output=True,
            **options,
        )
    said = subprocess.check_output([sys.executable, "benchmarks/striatal.py"], **options)
    print(said)
    return float(re.search(r"(\d+) s, then", said)[1])


def timed(seed: int) -> float:
    simulation = simulate(striatal(), ScanGeometry.circular(128, 128, 128, 3.95, radius=140), 2.65e6)
    regions = dict(list(simulation.regions.items())[:3])
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        pairs = simulation.phantom.binding_ratios
        options = {"regions": regions, "binding_ratio": pairs, "target_ess": GOAL, "output": folder, "report": False}
        run = sample(simulation.operator(), simulation.scan(), seed=seed, **options)
        answers = [binding_ratio(run, *pair) for pair in pairs]
        took = time.perf_counter() - start
        write_report(run)
        print(run.verdict)
        print(
            f"{took:.0f} s, then {time.perf_counter() - start - took:.0f} s of report; peak {peak_gigabytes():.2f} GB"
        )
        print(f"{run.voxels} voxels, {run.draws_per_chain} draws in each chain, gradients {run.gradients}")
    truth = simulation.truth.data
    for (target, reference), answer in zip(simulation.phantom.binding_ratios, answers, strict=True):
        true = truth[regions[target]].mean() / truth[regions[reference]].mean() - 1
        print(f"{target}: {answer.mean:.3f} ± {answer.sd:.3f} (true {true:.3f}), {answer.ess:.0f} effective draws")
    return took


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="time another commit first")
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    before = baseline(args.against) if args.against else None
    times = [timed(seed) for seed in range(args.seeds)]
    if before:
        print("Sooner by", ", ".join(f"{before / took:.2f}" for took in times), "times")


if __name__ == "__main__":
    main()
