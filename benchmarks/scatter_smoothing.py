"""How far noisy scatter windows move MLEM's regional means from those with the exact scatter, raw and smoothed.

python benchmarks/scatter_smoothing.py
"""

import numpy as np
from scipy import ndimage

from sirf_hmc.geometry import Scan
from sirf_hmc.io.scatter import smoothed_scatter
from sirf_hmc.simulation.phantoms import spheres
from sirf_hmc.simulation.scans import head_geometry, simulate
from sirf_hmc.workflow.reconstruct import reconstruct

COUNTS, SCATTER_SHARE, WEIGHT, PIXEL, REPEATS = 1e5, 0.3, 2.0, 8.0, 20
REGIONS = ("large sphere", "small sphere", "background", "cold sphere")


def main() -> None:
    study = simulate(spheres(), head_geometry(PIXEL, 32), (1 - SCATTER_SHARE) * COUNTS)
    operator, masks = study.operator(), [study.regions[name] for name in REGIONS]
    print("root-mean-square shift in noise sd:", ", ".join(REGIONS), "| mean shift of the total")
    for blur in (10, 25, 40):
        exact = ndimage.gaussian_filter(study.expected, (0, blur / PIXEL, blur / PIXEL), mode="constant")
        exact *= SCATTER_SHARE * COUNTS / exact.sum()
        means: dict[str, list[list[float]]] = {"exact": [], "raw": [], "smoothed": []}
        for rng in map(np.random.default_rng, range(REPEATS)):
            counts, raw = rng.poisson(study.expected + exact), WEIGHT * rng.poisson(exact / WEIGHT)
            smoothed = smoothed_scatter(Scan(counts, study.geometry, raw)).values
            for found, background in zip(means.values(), (exact, raw, smoothed), strict=True):
                image = reconstruct(operator, counts, iterations=40, background=background)
                found.append([*(image[mask].mean() for mask in masks), image.sum()])
        truth = np.array(means.pop("exact"))
        for name, found in means.items():
            shifts = np.array(found) - truth
            rms = np.sqrt((shifts**2).mean(axis=0)) / truth.std(axis=0, ddof=1)
            total = shifts[:, -1].mean() / truth[:, -1].mean()
            print(f"scatter blurred by {blur} mm, {name:8}", *(f"{x:.2f}" for x in rms[:-1]), f"| {total:+.1%}")


if __name__ == "__main__":
    main()
