"""What each rule of the layered prior buys: outlines.py on the same scans, with one of them changed.

    python benchmarks/rules.py OUTPUT [VARIANT ...]

The terms: two scans of each of four bodies at 3e5 counts, 50 warm-up iterations and 80 draws.
"""

from __future__ import annotations

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import outlines

from sirf_hmc.model.layered import LayeredPosterior
from sirf_hmc.pilot import hot_spots, outline_fit

SCALE = 0.04  # per mm, of the heavy-tailed prior on the gradient of the log
SEEDS = (1000, 1001)


def heavy_tailed() -> list[Any]:
    """Student's prior on gradients in place of all the rules. Its field of strengths is found by EM."""
    made: list[Any] = []

    def remembered(source: Any, prior: Any, **others: Any) -> LayeredPosterior:
        made[:] = source, others
        return LayeredPosterior(source, prior, **others)

    def eased(model: Any, _: Any) -> tuple[Any, list]:
        prior, layers = model.field.prior, model.field.layers
        for last in (False, False, True):
            prior = replace(prior, smoothness=1 / (1 + outline_fit.squared_gradients(layers, prior.start) / SCALE**2))
            prior = prior if last else outline_fit._refitted(LayeredPosterior(made[0], prior, **made[1]), 20)
        return prior, []

    return [patch.object(outline_fit, "LayeredPosterior", remembered), patch.object(outline_fit, "_eased", eased)]


VARIANTS = {
    "all": [],
    "heavy-tailed": heavy_tailed(),
    "no-faint-spots": [patch.object(outline_fit, "faint_spots", lambda _, even, *__: np.zeros(even.size, bool))],
    "no-count-level": [patch.object(one, "by_counts", lambda *given: given[2][1]) for one in (outline_fit, hot_spots)],
    "one-spot-strength": [patch.multiple(outline_fit, SPOT=outline_fit.FREE, LARGE_SPOT=outline_fit.FREE)],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("output", type=Path)
    parser.add_argument("variants", nargs="*", default=list(VARIANTS), help=", ".join(VARIANTS))
    args = parser.parse_args()
    for variant in args.variants:
        folder, scans = args.output / variant, []
        folder.mkdir(parents=True, exist_ok=True)
        for change in VARIANTS[variant]:
            change.start()
        for body, seed in ((body, seed) for body in outlines.BODIES for seed in SEEDS):
            if not (path := outlines.path_of(folder, body, "low", seed)).exists():
                outlines.run(folder, body, "low", seed, 80, warmup=50)
            scans.append((outlines.study_of(body, "low"), json.loads(path.read_text())["rows"]))
        patch.stopall()
        outlines.tabulate_classes(variant, scans)


if __name__ == "__main__":
    main()
