"""Coverage in PET, with outlines, on hot and cold spheres.

    python benchmarks/pet_coverage.py --scans 20

The terms: 3e6 prompts, of which 20% are randoms and 25% scatter; a scatter estimate that is 10% too high or too low,
in turn; 4 mm voxels, simulated from a third of that with a 5 mm FWHM; uneven normalisation; a new placing of the
spheres for each scan; one chain of 100 draws with the default warm-up. Every scan counts, whatever its verdict.
"""

from __future__ import annotations

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from pet_phantoms import RANDOMS, SCATTER, WATER, background
from tqdm import tqdm

from sirf_hmc import Image, ImageGrid, Labels, PETGeometry, PETProjector, sample
from sirf_hmc.simulation.phantoms import LONG, Ellipsoid
from sirf_hmc.simulation.scans import block_sums

PROMPTS, FWHM, OFF = 3e6, 5.0, 0.1
SPHERES = {13: 4.0, 17: 4.0, 22: 4.0, 28: 4.0, 30: 0.25, 37: 0.25}  # diameter in mm, and uptake over the background's
SCANNER = PETGeometry.cylindrical(9, 192, 245.0, 8.0, 59, span=3, max_ring_difference=7)


def scores(number: int) -> dict[str, tuple[bool, float, float]]:
    """For each row: whether its interval holds the truth, its error in sds, and its error as a share."""
    rng = np.random.default_rng(number)
    grid, fine = ImageGrid((17, 57, 57), 4.0), ImageGrid((51, 171, 171), 4 / 3)
    body = Ellipsoid((0, 0, 0), (LONG, 90, 100)).on(fine)
    labels, activity, turn = np.zeros(fine.shape, np.uint8), body.astype(np.float32), rng.uniform(0, 2 * np.pi)
    for label, (size, uptake) in enumerate(SPHERES.items(), 1):
        angle = turn + label * np.pi / 3
        inside = Ellipsoid.ball((rng.uniform(-4, 4), 55 * np.sin(angle), 55 * np.cos(angle)), size / 2).on(fine)
        labels[inside], activity[inside] = label, uptake
    efficiency = rng.uniform(0.8, 1.2, SCANNER.shape)
    trues = PETProjector(SCANNER, fine, WATER * body, factors=efficiency, rays=6, fwhm=FWHM)(activity).numpy()
    gain = PROMPTS * (1 - RANDOMS - SCATTER) / trues.sum(dtype=float)
    trues *= gain
    extra, mu = background(trues, SCANNER), block_sums(WATER * body, 3) / 27
    estimate = extra + (-1) ** number * OFF * (extra - RANDOMS * PROMPTS / trues.size)
    operator = PETProjector(SCANNER, grid, mu, factors=efficiency, background=estimate, fwhm=FWHM)
    names = [f"{'hot' if uptake > 1 else 'cold'}, {size} mm" for size, uptake in SPHERES.items()]
    regions = {"background": Ellipsoid((0, 0, 0), (20, 22, 22)).on(grid)}
    options = {"chains": 1, "draws": 100, "seed": number, "progress": False, "warn": False, "workers": 1}
    run = sample(
        operator, rng.poisson(trues + extra), outlines=Labels(Image(labels, fine), names), regions=regions, **options
    )
    # A line integral is in voxel widths.
    truths = dict(zip([*names, "background"], 3 * gain * np.array([*SPHERES.values(), 1]), strict=True))
    found = ((name, run.watched[name], true) for name, true in truths.items())
    return {name: (e.lower <= true <= e.upper, (e.mean - true) / e.sd, e.mean / true - 1) for name, e, true in found}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scans", type=int, default=20)
    parser.add_argument("--first", type=int, default=0, help="the first scan's seed")
    args = parser.parse_args()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        scans = list(tqdm(pool.map(scores, range(args.first, args.first + args.scans)), total=args.scans))
    for name in scans[0]:
        held, z, error = np.array([scan[name] for scan in scans]).T
        rms = np.sqrt(np.mean(error**2))
        print(f"{name:12} covered {held.sum():.0f} of {held.size}, bias {z.mean():+.2f} sd, rms error {rms:.1%}")


if __name__ == "__main__":
    main()
