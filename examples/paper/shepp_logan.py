"""3D Shepp-Logan: MLEM against the ensemble mean in the ideal case, then four attenuation models."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage
from study import geometry, options, settings, table

from sirf_hmc import SPECTProjector, compare, reconstruct, sample
from sirf_hmc.analysis.quality import image_quality
from sirf_hmc.analysis.spectrum import spectrum
from sirf_hmc.simulation.phantoms import WATER_159, shepp_logan
from sirf_hmc.simulation.scans import simulate

COUNTS = 3.28e6
args = options(__doc__)
scanner = geometry(args, views=120, pixel_size=3.125, radius=200, quick=3)
# A head of 180 mm from front to back; the paper does not give its phantom's size.
phantom = shepp_logan(100)

# Ideal: the data come from the very model that reconstructs them.
ideal = simulate(replace(phantom, mu=()), scanner, COUNTS, psf=None, refine=1)
scan, truth = ideal.scan(), ideal.truth.data
head = ndimage.binary_fill_holes(truth > 0)
run = sample(ideal.operator(), scan, **settings(args))
images = {"MLEM": reconstruct(ideal.operator(), scan, support=run.support), "ensemble mean": run.mean()}
rows: list[list[Any]] = []
for name, image in images.items():
    rows += [[name, "the head", *image_quality(image, truth, head, normalise=True)]]
    rows += [[name, "the whole cube", *image_quality(image / truth.max(), truth / truth.max())]]
rows += [["paper, MLEM", "", 0.01039, 0.06266, 29.82, 0.99358], ["paper, mean", "", 0.01299, 0.06964, 29.75, 0.99198]]
table(["Image", "Over", "MSE", "MAE", "PSNR", "SSIM"], rows)

attenuated = simulate(phantom, scanner, COUNTS, psf=None, refine=1)
scan, mu = attenuated.scan(), attenuated.mu.data
depth = ndimage.distance_transform_edt(head)
maps = {"none": None, "uniform": WATER_159 * head, "full": mu, "wrong": mu * (1 - 0.7 * depth / depth.max())}
runs = {name: sample(SPECTProjector(scanner, values), scan, **settings(args)) for name, values in maps.items()}
rows = []
for entry in compare(runs).ranking:
    error = image_quality(runs[entry.run].mean(), attenuated.truth, head, normalise=True).mse
    score = f"{entry.difference:.0f} ± {entry.se:.0f}"
    converged = runs[entry.run].converged
    rows.append([entry.run, score, entry.data_visible_sd, entry.data_visible_relative, error, converged])
table(["Attenuation", "Predictive score", "Data-visible sd", "Over its expected value", "MSE", "Converged"], rows)

split = spectrum(runs["full"], method="lanczos", draws=4, steps=60, probes=2)
shares = split.variance.near_null_share, split.data_visible.near_null_share
print("Near-null modes hold {:.0%} of the variance and {:.1%} of the data-visible variance.".format(*shares))
print(f"They are {split.near_null_modes / np.sum(split.modes):.0%} of the modes.")
