"""A striatal study: binding ratios against the size of the reference, under three attenuation models."""

from __future__ import annotations

from typing import Any

import numpy as np
from study import geometry, options, settings, table

from sirf_hmc import SPECTProjector, compare, sample
from sirf_hmc.analysis.sweeps import binding_ratio_against_reference
from sirf_hmc.simulation.phantoms import WATER_159, striatal
from sirf_hmc.simulation.scans import simulate

EXPANSIONS = (0, 0.5, 1, 2)
args = options(__doc__)
scanner, phantom = geometry(args, views=128, pixel_size=3.95, radius=140), striatal()
simulation = simulate(phantom, scanner, 2.65e6)
regions, truth = dict(list(simulation.regions.items())[:3]), simulation.truth.data
brain = phantom.activity[2][0].on(scanner.grid) & ~regions["left striatum"] & ~regions["right striatum"]
maps = {"none": None, "water": np.minimum(simulation.mu.data, WATER_159), "water and skull": simulation.mu}
runs = {
    name: sample(SPECTProjector(scanner, mu, simulation.psf), simulation.scan(), regions=regions, **settings(args))
    for name, mu in maps.items()
}
rows: list[list[Any]] = []
for target, reference in phantom.binding_ratios:
    true = truth[regions[target]].mean() / truth[regions[reference]].mean() - 1
    for name, run in runs.items():
        answers = binding_ratio_against_reference(run, target, reference, EXPANSIONS, within=brain).answers
        rows.append([f"{target} (true {true:.2f})", name, *(f"{a.mean:.2f} ± {a.sd:.2f}" for a in answers)])
table(["Target", "Attenuation", *(f"Reference x {1 + step:g}" for step in EXPANSIONS)], rows)
ranking = compare(runs).ranking
rows = [[e.run, f"{e.difference:.0f} ± {e.se:.0f}", e.data_visible_sd, runs[e.run].converged] for e in ranking]
table(["Attenuation", "Predictive score", "Data-visible sd", "Converged"], rows)
