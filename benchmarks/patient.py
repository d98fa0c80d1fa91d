"""Checks on a real Lu-177 SPECT/CT: bed 2 of the scan in PyTomography/SlicerSPECTRecon.

    python benchmarks/patient.py FOLDER mlem            MLEM against PyTomography's, under the same model
    python benchmarks/patient.py FOLDER halves OUTPUT   two runs on random halves of the counts; repeat it to resume
    python benchmarks/patient.py FOLDER lesions OUTPUT  a run with kidney outlines, and lesions added to the counts

FOLDER holds NM/ (unzipped) and CT/.
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.stats
from scipy import ndimage

from sirf_hmc import DataSet, Image, Scan, Sphere, read_image, read_scan, reconstruct, region_mean, resume, sample
from sirf_hmc.analysis.regions import as_mask, as_regions
from sirf_hmc.io.preparation import prepared
from sirf_hmc.optimize.camera import head_sensitivities
from sirf_hmc.simulation.scans import block_sums, fine_projection, finer
from sirf_hmc.workflow.files import ModelFiles

KIDNEYS = {"left kidney": Sphere((86, 62, -153), 55), "right kidney": Sphere((-68, 57, -153), 55)}
ITERATIONS, CUBE = 10, 16
CORTEX = {"left kidney": (100, 72, -155), "right kidney": (-75, 78, -155)}
FAT_EDGE, OPENING = -35, 6.0  # HU, and mm
# The last one gets no outline. Their uptake is about twice a kidney's.
LESIONS = {
    "16 mm lesion": Sphere((10, -10, -260), 8),
    "22 mm lesion": Sphere((95, 60, -235), 11),
    "36 mm lesion": Sphere((-85, 68, -225), 18),
    "20 mm lesion with no outline": Sphere((60, 15, -235), 10),
}
UPTAKE = 20.0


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
            # An adaptive prior would differ between the halves.
            own = {"prior": "log-quadratic", "regions": regions, "seed": number, "output": folder, "report": False}
            runs.append(sample(operator, scan, **own, **settings))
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


def kidney_outlines(folder: Path) -> dict[str, Image]:
    """Model-labelled, and checked by no clinician: the soft tissue that fat encloses around a point in each cortex."""
    ct = read_image(folder / "CT")
    steps, outlines = np.array(ct.grid.spacing), {}
    soft = ndimage.gaussian_filter(ct.data, 1.2 / steps) > FAT_EDGE
    for name, point in CORTEX.items():
        near = as_mask(as_regions({name: Sphere(KIDNEYS[name].centre, 75)}, soft.shape, ct.grid)[name], soft.shape)
        box = ndimage.find_objects(near.astype(int))[0]
        # An opening parts the kidney from its vessels and from what it touches.
        pieces = ndimage.label(ndimage.distance_transform_edt((soft & near)[box], steps) > OPENING)[0]
        seed = as_mask(as_regions({name: Sphere(point, 4)}, soft.shape, ct.grid)[name], soft.shape)[box]
        mask = np.zeros(soft.shape, np.float32)
        mask[box] = soft[box] & (ndimage.distance_transform_edt(pieces != pieces[seed].max(), steps) <= OPENING + 1)
        outlines[name] = Image(mask, ct.grid)
    return outlines


def lesions(files: ModelFiles, folder: Path, output: Path, seed: int, **settings: int) -> None:
    """A lesion's truth is what was added, plus the little that MLEM finds there without it. It adds no scatter.

    It is seen through the stated PSF, and by heads whose sensitivities are those that the real counts show.
    """
    scan = files.read()
    operator = files.factory(scan, files.mapped(scan))()
    grid, native = finer(scan.geometry, 2).grid, reconstruct(operator, scan, iterations=30)
    balls = {name: as_mask(voxels, grid.shape) for name, voxels in as_regions(LESIONS, grid.shape, grid).items()}
    added = sum(balls.values()) * np.float32(UPTAKE / 8)
    mu = np.kron(operator.mu, np.ones((2, 2, 2), np.float32))
    heads = head_sensitivities(DataSet(operator, scan), operator(native).numpy(), forced=True)
    gains = np.array([1, *heads.ratios])
    seen = fine_projection(added, mu, scan.geometry, operator.psf, 2) * (gains / gains.mean())[heads.heads, None, None]
    extra = np.random.default_rng(seed).poisson(seen)
    print(f"The second head's sensitivity is {gains[1]:.3f} times the first's.")
    *drawn, bare = LESIONS
    regions = {bare: Sphere(LESIONS[bare].centre, LESIONS[bare].radius + 12)}
    if (output / "ensemble.h5").exists():
        run = resume(output, draws=settings.get("draws"))
    else:
        outlines = kidney_outlines(folder) | {name: Image(balls[name].astype(np.float32), grid) for name in drawn}
        counts = replace(scan, counts=scan.counts + extra)
        run = sample(operator, counts, outlines=outlines, regions=regions, output=output, **settings)
    print(run.verdict)
    for name in KIDNEYS:
        print(f"{name}: {region_mean(run, name)}", *region_mean(run, name).cautions, sep="\n  ")
    for name in LESIONS:
        own = UPTAKE if name in drawn else block_sums(added, 2).flat[run.regions[name]].mean()
        true, found = own + native.flat[run.regions[name]].mean(), region_mean(run, name)
        print(f"{name}: {found}; true {true:.3f} ({own:.3f} added), z {(found.mean - true) / found.sd:+.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("check", choices=["mlem", "halves", "lesions"])
    parser.add_argument("output", type=Path, nargs="?", default=Path("halves"))
    parser.add_argument("--seed", type=int, default=0, help="of the split, or of the added counts")
    for name in ("chains", "draws"):
        parser.add_argument(f"--{name}", type=int)
    args = parser.parse_args()
    if args.check == "mlem":
        mlem(model(args.folder))
    elif args.check == "lesions":
        lesions(model(args.folder), args.folder, args.output, args.seed, chains=args.chains, draws=args.draws)
    else:
        halves(model(args.folder), args.output, args.seed, chains=args.chains, draws=args.draws)


if __name__ == "__main__":
    main()
