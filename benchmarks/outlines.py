"""Coverage for organs and lesions as they are drawn, on a fresh abdomen for each scan.

    python benchmarks/outlines.py OUTPUT STUDY [STUDY ...] --scans 40    run them; repeat it to resume
    python benchmarks/outlines.py OUTPUT                                 the tables of all that OUTPUT holds

The terms: 4.8 mm voxels, 60 views, 30% scatter from noisy windows, and one chain with the default warm-up.
Every scan counts, whatever its verdict. A bias is the mean of (estimate - truth) / sd.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sirf_hmc.analysis.outline_checks import contradictions
from sirf_hmc.simulation.anatomies import BACKGROUND, NO_OUTLINE, WITH_MARGIN, ModelErrors
from sirf_hmc.workflow.anatomy_calibration import QUANTITIES, Abdomens, truths_of
from sirf_hmc.workflow.settings import Settings

CLASSES = {
    "organs": ["liver", "spleen", "right kidney", "left kidney"],
    "lesions": ["liver tumour", "large node", "small node"],
    "cold": ["vertebra", "cyst"],
    "ratios": [quantity.name for quantity in QUANTITIES],
    "no outline": [NO_OUTLINE],
    "margins": [NO_OUTLINE, *WITH_MARGIN.values()],
    "background": [BACKGROUND],
}
WIDTHS = ("left kidney", "large node")
EXACT = ModelErrors()
FIRST = 220  # the scans before this one were looked at while the model was made, as were those from 1,000 on
# Each one's counts, errors, whether it has outlines, and settings.
STUDIES: dict[str, tuple[float, ModelErrors, bool, dict[str, Any]]] = {
    "high": (3e6, EXACT, True, {}),
    "low": (3e5, EXACT, True, {}),
    "shifted": (3e6, ModelErrors(shift=5, psf=0.1), True, {}),
    "resized": (3e6, ModelErrors(size=1), True, {"outline_error": 1.0}),
    "resized-unsaid": (3e6, ModelErrors(size=2), True, {}),
    "plain": (3e6, EXACT, False, {}),
    "plain-low": (3e5, EXACT, False, {}),
    "plain-layers": (3e6, EXACT, False, {"prior": "layers"}),
}


def study_of(name: str, draws: int = 1) -> Abdomens:
    counts, errors, outlined, own = STUDIES[name]
    settings = Settings(chains=1, draws=draws, **({"prior": "layers"} if outlined else {}) | own)
    return Abdomens(counts, 4.8, 60, errors, outlined, settings)


def run(output: Path, name: str, number: int, draws: int) -> None:
    torch.set_num_threads(1)
    study = study_of(name, draws)
    patient = study.patient(number)
    ensemble, rows = study.sampled(patient, number), {}
    for row, true in truths_of(patient).items():
        rows[row] = {"true": true, **ensemble.judged[row].as_dict()}
        rows[row]["contradicted"] = row in ensemble.outlines and any(contradictions(ensemble, row))
    layers = ensemble.header["layers"]
    record = {
        "rows": rows,
        "gradients": ensemble.gradients["sampling"],
        "parameters": {title: estimate.as_dict() for title, estimate in ensemble.sampled.items()},
        "hot_spots": layers["hot_spots"] if layers else [],
        "diverged": int(ensemble.stats["diverging"].sum()),
    }
    (output / f"{name}.{number}.json").write_text(json.dumps(record))


def tabulate_classes(name: str, scans: Sequence[dict[str, Any]]) -> None:
    print(f"\n{name}, {len(scans)} scans")
    print("  class       covered       bias/sd  rms error  mean sd  contradicted  silent misses")
    for title, names in CLASSES.items():
        rows = [scan[row] for scan in scans for row in names]
        true, mean, sd, low, high, said = (
            np.array([row[key] for row in rows]) for key in ("true", "mean", "sd", "lower", "upper", "contradicted")
        )
        held = (low <= true) & (true <= high)
        print(
            f"  {title:11} {held.mean():4.0%} of {held.size:3}  {np.mean((mean - true) / sd):+8.2f}  "
            f"{np.sqrt(np.mean((mean / true - 1) ** 2)):9.1%}  {np.mean(sd / true):7.1%}  {said.mean():12.0%}  "
            f"{np.mean(~held & ~said):13.0%}"
        )


def tabulate(name: str, scans: list[dict[str, Any]]) -> None:
    tabulate_classes(name, [scan["rows"] for scan in scans])
    widths = (f"{row} {np.mean([s['rows'][row]['sd'] / s['rows'][row]['true'] for s in scans]):.1%}" for row in WIDTHS)
    outlines = [row for title in ("organs", "lesions", "cold") for row in CLASSES[title]]
    rates = [[1000 * scan["rows"][row]["ess"] / scan["gradients"] for row in outlines] for scan in scans]
    worst = np.min(rates, axis=1)
    print(f"  sd: {', '.join(widths)}; {sum(scan['diverged'] for scan in scans)} divergences")
    print(
        f"  effective draws per 1,000 gradients, worst outline: median {np.median(worst):.0f}, least {worst.min():.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--scans", type=int, default=40)
    parser.add_argument("--first", type=int, default=FIRST, help="the first scan's seed")
    parser.add_argument("--draws", type=int, default=120)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    wanted = [(name, number) for number in range(args.first, args.first + args.scans) for name in args.studies]
    left = [(name, number) for name, number in wanted if not (args.output / f"{name}.{number}.json").exists()]
    with ProcessPoolExecutor(args.workers, multiprocessing.get_context("spawn")) as pool:
        for future in [pool.submit(run, args.output, *task, args.draws) for task in left]:
            future.result()
    for name in STUDIES:
        if scans := [json.loads(path.read_text()) for path in sorted(args.output.glob(f"{name}.*.json"))]:
            tabulate(name, scans)


if __name__ == "__main__":
    main()
