"""A neck with two equal lesions: their ratio against the radius of the regions. The truth is 1."""

from __future__ import annotations

from study import geometry, options, settings, table

from sirf_hmc import SPECTProjector, sample
from sirf_hmc.analysis.sweeps import ratio_against_radius
from sirf_hmc.simulation.phantoms import neck
from sirf_hmc.simulation.scans import simulate

args = options(__doc__)
scanner, phantom = geometry(args, views=60, pixel_size=3.3, radius=140), neck()
simulation = simulate(phantom, scanner, 4.14e5)
# Phantoms are drawn in (z, y, x); regions take (left, posterior, superior).
centres = [(x, y, -z) for z, y, x in (phantom.regions[name].centre for name in phantom.ratios[0])]
radii = [radius for radius in (6, 9, 12, 16, 20) if radius > 0.87 * scanner.bin_size]
rows = []
for name, mu in (("true", simulation.mu), ("none", None)):
    regions = dict(list(simulation.regions.items())[:2])
    run = sample(SPECTProjector(scanner, mu, simulation.psf), simulation.scan(), regions=regions, **settings(args))
    for weighted in (True, False):
        answers = ratio_against_radius(run, centres[0], centres[1], radii, weighted=weighted).answers
        cells = [f"{answer.mean:.2f} ± {answer.sd:.2f}" for answer in answers]
        rows.append([name, "variance-weighted" if weighted else "plain", *cells, run.converged])
table(["Attenuation", "Mean", *(f"{radius} mm" for radius in radii), "Converged"], rows)
