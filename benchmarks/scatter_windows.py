"""How far `--scatter tew` moves the posterior's regional means from those with the exact scatter, at 1e5 counts.

    python benchmarks/scatter_windows.py FOLDER

FOLDER holds an abdomen: expected.hs, mu.nii.gz, outlines.nii.gz and truth.json.
"""

from __future__ import annotations

import argparse
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import QUIET
from scipy import ndimage

from sirf_hmc import SPECTProjector, read_image, read_scan, sample
from sirf_hmc.io.preparation import prepared

COUNTS, SCATTER_SHARE, WEIGHT = 1e5, 0.3, 2.0
TAILS = {12.0: 0.3, 40.0: 0.7}  # the scatter kernel: each Gaussian's σ in mm, and its share


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=4)
    args = parser.parse_args()
    template = read_scan(args.folder / "expected.hs", bin_mask="none")
    psf = json.loads((args.folder / "truth.json").read_text())["psf"]
    operator = SPECTProjector(template, read_image(args.folder / "mu.nii.gz"), psf)
    primary = template.counts * (1 - SCATTER_SHARE) * COUNTS / template.counts.sum()
    pixel = template.geometry.bin_size
    exact = sum(
        w * ndimage.gaussian_filter(primary, (0, s / pixel, s / pixel), mode="constant") for s, w in TAILS.items()
    )
    exact *= SCATTER_SHARE * COUNTS / exact.sum()
    settings = {"regions": args.folder / "outlines.nii.gz", "chains": 2, "draws": 250, **QUIET}
    settings["prior"] = "log-quadratic"  # the same for both scatters, which would move an adaptive one
    shifts, errors = [], []
    for seed in range(args.seeds):
        rng = np.random.default_rng(seed)
        scan = replace(template, counts=rng.poisson(primary + exact).astype(float))
        windows = prepared(replace(scan, background=WEIGHT * rng.poisson(exact / WEIGHT)))
        true, found = (sample(operator, one, **settings).watched for one in (replace(scan, background=exact), windows))
        shifts.append([(found[name].mean - true[name].mean) / true[name].sd for name in true])
        errors.append([np.hypot(found[name].mcse, true[name].mcse) / true[name].sd for name in true])
        print(f"seed {seed}, shifts in sds:", *(f"{shift:+.2f}" for shift in shifts[-1]), flush=True)
    print(f"rms {np.sqrt(np.mean(np.square(shifts))):.2f}, largest {np.abs(shifts).max():.2f}; ", end="")
    print(f"Monte Carlo error alone gives an rms of {np.sqrt(np.mean(np.square(errors))):.2f}")


if __name__ == "__main__":
    main()
