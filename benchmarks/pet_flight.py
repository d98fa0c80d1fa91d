"""Time of flight and list mode, on clinical scanners.

    python benchmarks/pet_flight.py gradient LIBRARY   ours, STIR's matrix and libparallelproj_c; it needs SIRF
    python benchmarks/pet_flight.py brain OUTPUT       a whole run with default settings
    python benchmarks/pet_flight.py mmr FOLDER         STIR's real list-mode file, in its recon_test_pack; it needs SIRF

The first two are on the Siemens mCT: 621 sinograms of 168 views, 400 bins and 13 timing bins, and a brain with 3e7
prompts, of which 20% are randoms and 25% scatter. Its image is 109 × 71² voxels of 2.03 × 4.07² mm, and a gradient
takes them all, on one thread. STIR and libparallelproj are timed on 12 views, and scaled to 168; STIR's cache is full.
"""

from __future__ import annotations

import argparse
import contextlib
import ctypes
import math
import tempfile
import time
from typing import Any

import numpy as np
import torch
from common import QUIET, peak_gigabytes, seconds
from pet_phantoms import RANDOMS, SCATTER, brain, line_ends
from scipy import ndimage

from sirf_hmc import DataSet, HMCReconstructor, ImageGrid, ListMode, PETGeometry, PETProjector, SIRFOperator, sample
from sirf_hmc.operators.pet.geometry import MM_A_PS
from sirf_hmc.operators.sirf.data import grid_of
from sirf_hmc.operators.sirf.pet import scanner_of

PROMPTS, RATE = 3e7, 2e-3  # and the mMR file's delayed events in a bin of four views
TIMING = {"timing_bins": 13, "timing_width": 312.0, "timing_resolution": 555.0}
MCT = PETGeometry.cylindrical(55, 672, 428.0, 4.054, 400, span=11, max_ring_difference=49, mashing=2, **TIMING)
GRID = ImageGrid((109, 71, 71), (2.027, 4.07, 4.07))


def scan(scanner: PETGeometry, grid: ImageGrid, **options: Any) -> tuple[PETProjector, ListMode, float]:
    """A model, its prompts, and the factor on the phantom. The scatter is the trues blurred by 50 mm."""
    head, rng = brain(grid), np.random.default_rng(0)
    expected = PETProjector(scanner, grid, head.mu, **options)(head.activity).numpy()
    gain = PROMPTS * (1 - RANDOMS - SCATTER) / expected.sum(dtype=float)
    expected *= gain
    widths = 50 / (scanner.timing_width * MM_A_PS), 0, 0, 50 / scanner.offsets(1)[scanner.bins // 2]
    extra = ndimage.gaussian_filter(expected.mean(axis=2, keepdims=True), widths, mode="constant")
    extra = extra * np.float32(SCATTER * PROMPTS / extra.sum(dtype=float) / scanner.views) + np.float32(
        RANDOMS * PROMPTS / expected.size
    )
    events = []
    for timing, own in enumerate(expected):
        counts = rng.poisson(own + extra[timing])
        places = np.repeat(np.array(np.nonzero(counts), np.int16), counts[counts > 0], axis=1)
        events.append(np.vstack([np.full_like(places[0], timing), places]))
    expected[:] = extra
    return PETProjector(scanner, grid, head.mu, background=expected, **options), ListMode(*np.hstack(events)), gain


def parallelproj(library: str, operator: PETProjector, image: np.ndarray, views: list[int]) -> tuple[float, np.ndarray]:
    """The time inside its two calls, and its projection of these views in voxel widths."""
    calls, scanner, grid = ctypes.CDLL(library), operator.scanner, operator.grid
    spacing, shape = np.array(grid.spacing, np.float32), np.array(grid.shape, np.int32)
    origin, back, out, took = (-(shape - 1) / 2 * spacing).astype(np.float32), np.zeros_like(image), [], 0.0
    sigma, offset = np.float32([scanner.timing_resolution * MM_A_PS / 2.355]), np.zeros(1, np.float32)
    timing = ctypes.c_float(scanner.timing_width * MM_A_PS), sigma.ctypes, offset.ctypes, ctypes.c_float(4)
    for view in views:
        start, end = line_ends(scanner, view)
        values, began = np.zeros((*start.shape[:2], scanner.timing_bins), np.float32), time.perf_counter()
        for call, volume in ((calls.joseph3d_fwd_tof_sino, image), (calls.joseph3d_back_tof_sino, back)):
            arrays = (a.ctypes for a in (start, end, volume, origin, spacing, values))
            sizes = ctypes.c_short(scanner.timing_bins), ctypes.c_ubyte(0), ctypes.c_ubyte(0)
            call(*arrays, ctypes.c_longlong(start.size // 3), shape.ctypes, *timing, *sizes)
        took += time.perf_counter() - began
        out.append(values / spacing[2])
    return took, np.transpose(out, (3, 1, 0, 2))


def gradient(library: str) -> None:
    import sirf.STIR as pet

    torch.set_num_threads(1)
    pet.set_verbosity(0)
    pet.AcquisitionData.set_storage_scheme("memory")
    data = pet.AcquisitionData("Siemens mCT", span=11, max_ring_diff=49, view_mash_factor=2, tof_mash_factor=1)
    image, model = (
        pet.ImageData(data).zoom_image((1, 0.5, 0.5), size=GRID.shape),
        pet.AcquisitionModelUsingRayTracingMatrix(),
    )
    theirs, scanner = SIRFOperator(model, image, data, checked=False, sparing=True), scanner_of(data)
    grid, whole = theirs.grid, np.ones(GRID.shape, bool)
    x = torch.from_numpy(brain(grid).activity * np.random.default_rng(0).uniform(0.5, 1.5, GRID.shape).astype("f"))
    projected = theirs.project(x)
    views = np.flatnonzero(projected.numpy().any(axis=(0, 1, 3))).tolist()
    # What SIRF does to the whole sinogram for any subset is left out of its time.
    began = time.perf_counter()
    theirs._linear.forward(theirs._image, *theirs.subset, theirs._data)
    theirs._linear.backward(theirs._data, *theirs.subset)
    took = time.perf_counter() - began
    peers = {"siddon": ("STIR", took, projected.numpy()[:, :, views])}
    del theirs, model, data, projected
    events = scan(scanner, grid)[1]
    for tracing, rays in (("siddon", 2), ("joseph", 1)):
        operator = PETProjector(scanner, grid, rays=rays, tracing=tracing, background=0.01)
        name, took, wanted = peers.get(tracing) or ("parallelproj", *parallelproj(library, operator, x.numpy(), views))
        plan, found = operator.restrict(whole, views=views), np.zeros(scanner.shape, np.float32)
        found.ravel()[plan.bins] = plan.forward(x.ravel())
        error = np.linalg.norm((found[:, :, views] - wanted).astype(float)) / np.linalg.norm(wanted.astype(float))
        term, took = DataSet(operator, events).term(whole), took * scanner.views / len(views)
        ours = seconds(lambda term=term: term.gradient(x.ravel()), 3)
        print(f"{name}: {took:.0f} s; ours {ours:.2f} s, {took / ours:.0f} times as fast, and within {error:.2%}")


def whole_run(output: str) -> None:
    operator, events, gain = scan(MCT, GRID, rays=1, tracing="joseph", fwhm=4.5)
    head, began = brain(GRID), time.perf_counter()
    data = DataSet(operator, events)
    del operator, events
    run = sample(data, regions=head.regions, output=output, warn=False)
    print(
        run.verdict,
        f"{time.perf_counter() - began:.0f} s, peak {peak_gigabytes():.1f} GB, {run.voxels} voxels",
        sep="\n",
    )
    for name, found in run.watched.items():
        true = head.activity[head.regions[name]].mean()
        print(f"{name}: {found.mean / gain:.3f} ± {found.sd / gain:.3f}, truly {true:.3f}")


def mmr(folder: str) -> None:
    import sirf.STIR as pet

    pet.set_verbosity(0)
    pet.AcquisitionData.set_storage_scheme("memory")
    template = pet.AcquisitionData("Siemens mMR", span=11, max_ring_diff=60, view_mash_factor=4)
    image = pet.ImageData(template).zoom_image((1, 0.125, 0.125), size=(127, 37, 37))
    z, y, x = np.ogrid[-63:64, -18:19, -18:19]
    support = np.broadcast_to(np.hypot(y, x) < 10, (127, 37, 37))
    regions = {
        name: support & side
        for name, side in {"head": z < 0, "feet": z > 0, "front": y < 0, "core": np.hypot(y, x) < 4}.items()
    }
    options = {
        "support": support,
        "regions": regions,
        "prior": "graded",
        "chains": 2,
        "warmup": 60,
        "draws": 80,
        **QUIET,
    }
    model = pet.AcquisitionModelUsingRayTracingMatrix()
    model.set_background_term(template.get_uniform_copy(RATE))
    model.set_up(template, image)
    with contextlib.chdir(folder), tempfile.TemporaryDirectory() as scratch:
        began, recon, sorter = time.perf_counter(), HMCReconstructor(**options), pet.ListmodeToSinograms()
        recon.set_input("PET_ACQ_small.l.hdr.STIR")
        recon.set_acquisition_model(model)
        recon.set_up(image)
        print(f"set_up took {time.perf_counter() - began:.0f} s")
        recon.reconstruct(image)
        print(f"{recon.get_ensemble().counts.sum():.0f} prompts took {time.perf_counter() - began:.0f} s")
        sorter.set_input("PET_ACQ_small.l.hdr.STIR")
        sorter.set_template(template)
        sorter.set_output_prefix(f"{scratch}/prompts")
        sorter.set_time_interval(0, 10)
        sorter.set_up()
        sorter.process()
        counts = sorter.get_output().as_array()
    # Several data sets are never listed, so this one is sampled on the other kernel, bin by bin.
    whole = {"sinogram": DataSet(PETProjector(scanner_of(template), grid_of(image), background=RATE), counts)}
    runs = recon.get_ensemble(), sample(whole, seed=1, **options)
    for name in regions:
        a, b = (run.watched[name] for run in runs)
        errors = (a.mean - b.mean) / math.hypot(a.mcse, b.mcse)
        print(f"{name}: they differ by {a.mean / b.mean - 1:+.3%}, or {errors:+.1f} Monte Carlo errors")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=["gradient", "brain", "mmr"])
    parser.add_argument("path")
    args = parser.parse_args()
    {"gradient": gradient, "brain": whole_run, "mmr": mmr}[args.case](args.path)


if __name__ == "__main__":
    main()
