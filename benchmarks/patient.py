"""Checks on a real Lu-177 SPECT/CT: bed 2 of the scan in PyTomography/SlicerSPECTRecon.

    python benchmarks/patient.py FOLDER mlem            MLEM against PyTomography's, under the same model
    python benchmarks/patient.py FOLDER halves OUTPUT   two runs on random halves of the counts; repeat it to resume
    python benchmarks/patient.py FOLDER lesions OUTPUT  a run with kidney outlines, and lesions added to the counts
    python benchmarks/patient.py FOLDER spheres OUTPUT  the kidneys' spheres by MLEM, and with outlines or --plain
    python benchmarks/patient.py FOLDER peaks           113 keV over 208 keV by MLEM, in both beds
    python benchmarks/patient.py FOLDER cost            of transport, and of a gradient with tails, on one core

FOLDER holds NM/ (unzipped) and CT/.
"""

from __future__ import annotations

import argparse
import cProfile
import multiprocessing
import pstats
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy.stats
import torch
from common import peak_gigabytes, seconds
from scipy import ndimage

from sirf_hmc import (
    DataSet,
    Ensemble,
    Image,
    ImageGrid,
    Scan,
    SPECTProjector,
    Sphere,
    cli,
    read_image,
    read_scan,
    reconstruct,
    region_mean,
    resume,
    sample,
    write_image,
)
from sirf_hmc.analysis.fit import predictive_check
from sirf_hmc.analysis.regions import as_mask, as_regions
from sirf_hmc.io import attenuation_map, values_on
from sirf_hmc.io.hounsfield import DENSITY
from sirf_hmc.physics.emissions import LINES, within
from sirf_hmc.physics.photopeak import camera_of
from sirf_hmc.pilot.camera import head_sensitivities
from sirf_hmc.pilot.image import pilot_image
from sirf_hmc.simulation.scans import block_sums, fine_projection, finer
from sirf_hmc.workflow.beds import read_study
from sirf_hmc.workflow.scatter import modelled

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


def model(folder: Path, bed: int = 2, **options: Any) -> tuple[SPECTProjector, Scan]:
    """The projector and the scan with its scatter, as `sample` makes them."""
    keywords = {"window": 2, "mu": folder / "CT", "collimator": "ge-megp"} | options
    study = modelled(read_study(folder / f"NM/bed{bed}_projections.dcm", keywords))
    return study.factory()(), study.first.scan


def mlem(folder: Path) -> None:
    from pytomography.algorithms import OSEM
    from pytomography.likelihoods import PoissonLogLikelihood
    from pytomography_model import system_matrix, to_object, to_projections

    # PyTomography has no mask of bins here, so both are given every bin and every voxel, and a Gaussian PSF.
    whole, scan = model(folder, scatter="tew")
    operator, scan = (
        SPECTProjector(read_scan(folder / "NM/bed2_projections.dcm", window=2), whole.mu, whole.psf),
        replace(scan, measured=None),
    )
    ours = reconstruct(operator, scan, iterations=ITERATIONS)
    likelihood = PoissonLogLikelihood(system_matrix(operator), to_projections(scan), to_projections(scan.background))
    start = to_object(np.full(ours.shape, ours.mean()))
    with torch.no_grad():
        theirs = OSEM(likelihood, object_initial=start)(n_iters=ITERATIONS, n_subsets=1).numpy().T
    for name, voxels in as_regions(KIDNEYS, ours.shape, operator.grid).items():
        a, b = ours.flat[voxels], theirs.flat[voxels]
        print(f"{name}: mean {a.mean():.4g} against {b.mean():.4g} ({a.mean() / b.mean() - 1:+.2%}); ", end="")
        print(f"voxels differ by {np.linalg.norm(a - b) / np.linalg.norm(b):.1%}")


def split(scan: Scan, seed: int) -> list[Scan]:
    """Every window is thinned, so that each half has a pilot of its own."""
    whole = np.array([scan.counts, *scan.others.values()]).astype(int)
    first = np.random.default_rng(seed).binomial(whole, 0.5)
    halves = (counts.astype(float) for counts in (first, whole - first))
    return [replace(scan, counts=peak, others=dict(zip(scan.others, rest, strict=True))) for peak, *rest in halves]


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


def halves(source: Path, output: Path, seed: int, **settings: int) -> None:
    whole, runs = read_scan(source / "NM/bed2_projections.dcm", window=2), []
    keywords = {"mu": source / "CT", "collimator": "ge-megp"}
    mu = attenuation_map(read_image(source / "CT"), whole.geometry.grid, whole.window.energy)
    regions = KIDNEYS | cubes(mu.values, whole.measured.any(axis=(0, 2)))
    for number, scan in enumerate(split(whole, seed)):
        folder = output / f"half-{seed}-{number}"
        if (folder / "ensemble.h5").exists():
            runs.append(resume(folder, draws=settings.get("draws"), report=False))
        else:
            # An adaptive prior would differ between the halves.
            own = {"prior": "log-quadratic", "regions": regions, "seed": number, "output": folder, "report": False}
            runs.append(sample(scan, **keywords, **own, **settings))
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


def lesions(folder: Path, output: Path, seed: int, **settings: int) -> None:
    """A lesion's truth is what was added, plus the little that MLEM finds there without it. It adds no scatter.

    It is seen through the stated response, and by heads whose sensitivities are those that the real counts show.
    """
    operator, scan = model(folder)
    grid, native = finer(scan.geometry, 2).grid, reconstruct(operator, scan, iterations=30)
    balls = {name: as_mask(voxels, grid.shape) for name, voxels in as_regions(LESIONS, grid.shape, grid).items()}
    added = sum(balls.values()) * np.float32(UPTAKE / 8)
    mu = np.kron(operator.mu, np.ones((2, 2, 2), np.float32))
    heads = head_sensitivities(DataSet(operator, scan), operator(native).numpy(), forced=True)
    gains = np.array([1, *heads.ratios])
    seen = (
        fine_projection(added, mu, scan.geometry, operator.response, 2)
        * (gains / gains.mean())[heads.heads, None, None]
    )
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


def sphere_means(image: np.ndarray, grid: ImageGrid) -> np.ndarray:
    return np.array([image.flat[voxels].mean() for voxels in as_regions(KIDNEYS, grid.shape, grid).values()])


def spheres(folder: Path, output: Path, plain: bool, **settings: int) -> None:
    """By the README's command."""
    words = [folder / "NM/bed2_projections.dcm", "--window", 2, "--mu", folder / "CT", "--collimator", "ge-megp"]
    words += [word for name, one in KIDNEYS.items() for word in ("--sphere", name, *one.centre, one.radius)]
    words += [word for name, value in settings.items() if value for word in (f"--{name}", value)]
    with TemporaryDirectory() as scratch:
        for name, one in ({} if plain else kidney_outlines(folder)).items():
            write_image(Path(scratch) / f"{name} outline.nii.gz", one)
        cli.main(["sample", *map(str, words), *["--outlines", scratch] * (not plain), "-o", str(output)])
    run = Ensemble(output)
    (data,), (record,) = run.data_sets.values(), run.header["data_sets"]
    image = reconstruct(data.operator, data.counts, iterations=60, background=data.background, bin_mask=data.measured)
    print(*(f"{fit['limits']} keV: χ² {fit['chi_square']:.3f}" for fit in record["windows"]), sep="\n")
    print("The views' totals, in sds of their noise:", np.sqrt(np.mean(predictive_check(run).by_view() ** 2)))
    for name, mean in zip(KIDNEYS, sphere_means(image, run.grid), strict=True):
        print(f"{name}: {region_mean(run, name)}; 60 iterations of MLEM give {mean:.4g}")


def peaks(folder: Path) -> None:
    for bed in (1, 2):
        amounts, expected = [], []
        for window in (1, 2):
            operator, scan = model(folder, bed, window=window)
            image = reconstruct(operator, scan, iterations=60)
            rows = np.flatnonzero(scan.measured.any(axis=(0, 2)))[5:-5]
            amounts.append([image[rows].sum(), *(sphere_means(image, operator.grid) if bed == 2 else ())])
            camera = camera_of(None, "ge-megp", scan.window.energy)
            expected.append(camera.sensitivity(within(LINES["Lu-177"], scan.window), scan.window))
        print(f"Bed {bed}, in all and around each kidney:", np.divide(*amounts).round(3), end="; ")
        print(f"the model of the head expects {np.divide(*expected):.3f}")


def _transport_cost(scan: Scan, mu: Image) -> tuple[float, float, float]:
    torch.set_num_threads(1)
    profile, start = cProfile.Profile(time.process_time), time.process_time()
    profile.runcall(modelled, read_study(scan, {"mu": mu, "collimator": "ge-megp"}), 1)
    timed = pstats.Stats(profile).stats
    ours = (
        times[3] for (file, _, name), times in timed.items() if "transport" in file and name in ("counts", "__init__")
    )
    return sum(ours), time.process_time() - start, peak_gigabytes()


def cost(folder: Path) -> None:
    torch.set_num_threads(1)
    operator, scan = model(folder, scatter="tew")
    support = pilot_image(DataSet(operator, scan)).support
    terms = [DataSet(one, scan).term(support, 1) for one in (SPECTProjector(scan, operator.mu, operator.psf), operator)]
    x = torch.ones(int(support.sum()))
    core, tails = np.median([[seconds(partial(term.gradient, x), 3) for term in terms] for _ in range(10)], axis=0)
    print(
        f"A gradient takes {1e3 * core:.0f} ms, and {1e3 * tails:.0f} ms with tails: {tails / core:.2f} times as long"
    )
    raw, ct = read_scan(folder / "NM/bed2_projections.dcm", window=2), read_image(folder / "CT")
    grid = raw.geometry.grid.slices(-46, 220)
    # A process of its own, with the CT already on a small grid, so that the peak of memory is the pilot's.
    small = Image(values_on(replace(ct, data=np.maximum(ct.data, -1000) + 1000.0), grid), grid, DENSITY)
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        found = pool.submit(_transport_cost, raw, small).result()
    print(
        "Transport takes {:.0f} core-seconds, and the whole pilot {:.0f}, in a process that peaks at {:.2f} GB".format(
            *found
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("check", choices=["mlem", "halves", "lesions", "spheres", "peaks", "cost"])
    parser.add_argument("output", type=Path, nargs="?", default=Path("halves"))
    parser.add_argument("--seed", type=int, default=0, help="of the split, or of the added counts")
    for name in ("chains", "draws", "workers"):
        parser.add_argument(f"--{name}", type=int)
    parser.add_argument("--plain", action="store_true", help="with no outlines")
    args = parser.parse_args()
    settings = {"chains": args.chains, "draws": args.draws, "workers": args.workers}
    if args.check == "spheres":
        spheres(args.folder, args.output, args.plain, **settings)
    elif args.check in ("lesions", "halves"):
        (lesions if args.check == "lesions" else halves)(args.folder, args.output, args.seed, **settings)
    else:
        {"mlem": mlem, "peaks": peaks, "cost": cost}[args.check](args.folder)


if __name__ == "__main__":
    main()
