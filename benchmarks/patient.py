"""Checks on a real Lu-177 SPECT/CT: bed 2 of the scan in PyTomography/SlicerSPECTRecon.

    python benchmarks/patient.py FOLDER mlem            MLEM against PyTomography's, under the same model
    python benchmarks/patient.py FOLDER halves OUTPUT   two runs on random halves of the counts; repeat it to resume

FOLDER holds NM/ (unzipped) and CT/.
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.stats
from scipy import ndimage

from sirf_hmc import Scan, Sphere, read_scan, reconstruct, region_mean, resume, sample
from sirf_hmc.analysis.regions import as_mask, as_regions
from sirf_hmc.io.preparation import prepared
from sirf_hmc.workflow.files import ModelFiles

KIDNEYS = {"left kidney": Sphere((86, 62, -153), 55), "right kidney": Sphere((-68, 57, -153), 55)}
ITERATIONS, CUBE = 10, 16


def model(folder: Path) -> ModelFiles:
    keywords = {"window": 2, "scatter": "tew", "mu": folder / "CT", "collimator": "ge-megp"}
    return ModelFiles.of(folder / "NM/bed2_projections.dcm", keywords)


def mlem(files: ModelFiles) -> None:
    import torch
    from pytomography.algorithms import OSEM
    from pytomography.likelihoods import PoissonLogLikelihood
    from pytomography_model import system_matrix, to_object, to_projections

    # PyTomography has no mask of bins here, so both are given every bin and every voxel.
    scan = replace(files.read(), measured=None)
    operator = files.factory(scan, files.mapped(scan))()
    ours = reconstruct(operator, scan, iterations=ITERATIONS)
    likelihood = PoissonLogLikelihood(system_matrix(operator), to_projections(scan), to_projections(scan.background))
    start = to_object(np.full(ours.shape, ours.mean()))
    with torch.no_grad():
        theirs = OSEM(likelihood, object_initial=start)(n_iters=ITERATIONS, n_subsets=1).numpy().T
    for name, voxels in as_regions(KIDNEYS, ours.shape, operator.grid).items():
        a, b = ours.flat[voxels], theirs.flat[voxels]
        print(f"{name}: mean {a.mean():.4g} against {b.mean():.4g} ({a.mean() / b.mean() - 1:+.2%}); ", end="")
        print(f"voxels differ by {np.linalg.norm(a - b) / np.linalg.norm(b):.1%}")


def split(files: ModelFiles, seed: int) -> list[Scan]:
    """Every window is thinned, so that each half has a scatter estimate of its own."""
    rng, peak = np.random.default_rng(seed), files.read()
    raw = read_scan(files.scan, window=2, scatter="tew", scatter_smoothing=0).background
    sides = [read_scan(files.scan, window=number).counts.astype(int) for number in (3, 4)]
    weights = np.linalg.lstsq(np.stack(sides, axis=-1).reshape(-1, 2), raw.ravel(), rcond=None)[0]
    whole = np.array([peak.counts.astype(int), *sides])
    first = rng.binomial(whole, 0.5)
    halves = [
        replace(peak, counts=c[0].astype(float), background=np.tensordot(weights, c[1:], 1), notes=())
        for c in (first, whole - first)
    ]
    return [prepared(half, bin_mask=peak.measured) for half in halves]


def cubes(mu: np.ndarray, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Disjoint cubes that lie in the body and in the measured rows. They are chosen from the CT alone."""
    body = np.array([ndimage.binary_fill_holes(plane) for plane in mu > 0.06]) & rows[:, None, None]
    found = {}
    for corner in np.ndindex(*(n // CUBE for n in mu.shape)):
        box = tuple(
            slice(CUBE * c + offset, CUBE * (c + 1) + offset) for c, offset in zip(corner, (8, 4, 0), strict=True)
        )
        if body[box].sum() > 0.95 * CUBE**3:
            found[f"cube {corner}"] = as_mask(np.arange(mu.size).reshape(mu.shape)[box].ravel(), mu.shape)
    return found


def halves(files: ModelFiles, output: Path, seed: int, **settings: int) -> None:
    scans = split(files, seed)
    mu, runs = files.mapped(scans[0]), []
    regions = KIDNEYS | cubes(mu.values, scans[0].measured.any(axis=(0, 2)))
    for number, scan in enumerate(scans):
        folder, operator = output / f"half-{seed}-{number}", files.factory(scan, mu)()
        if (folder / "ensemble.h5").exists():
            runs.append(resume(folder, draws=settings.get("draws"), report=False))
        else:
            runs.append(sample(operator, scan, regions=regions, seed=number, output=folder, report=False, **settings))
    scores = []
    for name in regions:
        a, b = (run.watched.get(name) or region_mean(run, name) for run in runs)
        scores.append((a.mean - b.mean) / np.hypot(a.sd, b.sd))
        print(f"{name:18} {a.mean:9.4f} ± {a.sd:.4f} {b.mean:9.4f} ± {b.sd:.4f}", end="  ")
        print(f"z {scores[-1]:+.2f}  ESS {min(a.ess, b.ess):.0f}")
    z = np.array(scores)
    print(f"{z.size} regions: rms z {np.sqrt(np.mean(z**2)):.2f}, largest {np.abs(z).max():.2f}, ", end="")
    print(f"{np.sum(np.abs(z) > 1.96)} beyond 1.96, p of so large a χ² {scipy.stats.chi2.sf(z @ z, z.size):.2f}")
    print("Converged:", [run.converged for run in runs])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("check", choices=["mlem", "halves"])
    parser.add_argument("output", type=Path, nargs="?", default=Path("halves"))
    parser.add_argument("--seed", type=int, default=0, help="of the split")
    for name in ("chains", "draws"):
        parser.add_argument(f"--{name}", type=int)
    args = parser.parse_args()
    if args.check == "mlem":
        mlem(model(args.folder))
    else:
        halves(model(args.folder), args.output, args.seed, chains=args.chains, draws=args.draws)


if __name__ == "__main__":
    main()
