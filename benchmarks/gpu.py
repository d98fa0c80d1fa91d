"""The GPU against the CPU: values, adjoints and a short posterior, and then its speed. It needs no network.

    python benchmarks/gpu.py
    TRITON_INTERPRET=1 python benchmarks/gpu.py --small    with no GPU; the times then mean nothing

Each stage has a time limit, so that the whole should take under 8 minutes. It exits with 1 if a check fails.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from common import QUIET, seconds

from sirf_hmc import Image, ImageGrid, Operator, PETGeometry, PETProjector, ScanGeometry, SPECTProjector, sample
from sirf_hmc.gpu.choice import PROJECTION_LIMIT, found_device
from sirf_hmc.gpu.terms import projection
from sirf_hmc.simulation.phantoms import LONG, Ellipsoid, Phantom, paint, shepp_logan
from sirf_hmc.simulation.scans import LEHR_PSF, finer, simulate

MOST_ERRORS = 4.0  # Monte Carlo errors by which two runs' means may differ


def spect(size: int, views: int) -> SPECTProjector:
    geometry = ScanGeometry.circular(views, size, size, 400 / size, 220)
    return SPECTProjector(geometry, paint(shepp_logan(200).mu, geometry.grid), LEHR_PSF)


def pet(rings: int, size: int, tracing: str) -> PETProjector:
    timing = {"timing_bins": 5, "timing_width": 312.0, "timing_resolution": 400.0}
    scanner = PETGeometry.cylindrical(rings, 3 * size + 3, 300.0, 4.0, size, **timing)
    return PETProjector(
        scanner, ImageGrid((2 * rings - 1, size, size), (2.0, *[280 / size] * 2)), tracing=tracing, fwhm=5
    )


def projected(name: str, operator: Operator, device: torch.device, repeats: int) -> bool:
    """Forward and back, on the whole image."""
    support, rng = np.ones(operator.image_shape, bool), np.random.default_rng(0)
    plan = operator.restrict(support)
    x, y = (torch.from_numpy(rng.random(size, np.float32) ** 8) for size in (support.size, plan.bins.size))
    project, leaf, slope = projection(operator, support, plan.bins, device), x.to(device)[None], y.to(device)[None]

    def there_and_back() -> tuple[torch.Tensor, torch.Tensor]:
        forward = project(leaf.requires_grad_())
        (back,) = torch.autograd.grad(forward, leaf, slope)
        float(back[0, 0])  # it waits for the GPU
        return forward.detach()[0], back[0]

    forward, back = (own.cpu().double() for own in there_and_back())
    errors = [float((a - b).norm() / b.norm()) for a, b in ((forward, plan.forward(x)), (back, plan.adjoint(y)))]
    errors.append(abs(float(forward @ y.double() / (back @ x.double())) - 1))
    ours, cpu = seconds(there_and_back, repeats), seconds(lambda: plan.adjoint(plan.forward(x)), 3)
    print(f"{name}: {1000 * ours:.2f} ms, {cpu / ours:.3g} times as fast as {torch.get_num_threads()} CPU threads")
    print("  differences: {:.1e} forward, {:.1e} back, {:.1e} from the adjoint".format(*errors), flush=True)
    return max(errors) <= PROJECTION_LIMIT


def kidneys(size: int, rows: int, views: int, counts: float) -> Callable[..., Any]:
    """`sample` on a trunk with two outlined kidneys. The field is 566 mm across, like a clinical camera's."""
    geometry, body = ScanGeometry.circular(views, rows, size, 566 / size, 260), Ellipsoid((0, 0, 0), (LONG, 140, 200))
    shapes = {"left": Ellipsoid((0, 50, 80), (55, 30, 35)), "right": Ellipsoid((0, 50, -80), (55, 30, 35))}
    activity = [(body, 1.0), *((shape, 12.0) for shape in shapes.values())]
    made = simulate(Phantom(activity, [(body, 0.135)], {}), geometry, counts, psf=(1.9, 0.021), refine=1)
    grid = finer(geometry, 2).grid
    outlines = {name: Image(shape.on(grid).astype(np.float32), grid) for name, shape in shapes.items()}
    model = {"mu": made.mu, "psf": (1.9, 0.021), "outlines": outlines, "scatter": "none", **QUIET}
    return lambda **options: sample(made.scan(), **model, **options)


def same_posterior(run: Callable[..., Any], **options: Any) -> bool:
    gpu, cpu = run(device="cuda", seed=1, **options), run(device="cpu", seed=2, **options)
    errors = []
    for name in gpu.regions:
        a, b = gpu.watched[name], cpu.watched[name]
        errors.append((a.trace.mean() - b.trace.mean()) / math.hypot(a.mcse, b.mcse))
        ratio = a.trace.std() / b.trace.std()
        print(f"{name}: the means differ by {errors[-1]:+.1f} Monte Carlo errors; the sds' ratio is {ratio:.2f}")
    return all(abs(error) <= MOST_ERRORS for error in errors)


def timed_posterior(run: Callable[..., Any], **options: Any) -> None:
    began = time.perf_counter()
    found = run(device="cuda", **options)
    sampling = found.store.read("chains/seconds").max()
    print(f"A patient of {found.voxels} voxels: {time.perf_counter() - began:.0f} s with the pilot on the CPU")
    print(f"  the chains took {sampling:.0f} s, for {found.draws_per_chain} draws each. {found.verdict.headline}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--small", action="store_true", help="sizes that Triton's interpreter can take")
    small, device = parser.parse_args().small, found_device("cuda")
    print(torch.cuda.get_device_name(device) if device.type == "cuda" else "Triton's interpreter")
    size, views, rings, across, repeats = (10, 4, 2, 7, 1) if small else (128, 120, 16, 95, 20)
    passed = [projected(f"SPECT, {size}³ voxels and {views} views", spect(size, views), device, repeats)]
    for tracing in ("siddon", "joseph"):
        passed.append(projected(f"PET with time of flight, {tracing}", pet(rings, across, tracing), device, repeats))
    if small:
        run, brief = kidneys(10, 3, 4, 1e4), {"chains": 2, "warmup": 10, "draws": 20, "steps": 2}
        passed.append(same_posterior(run, **brief))
        timed_posterior(run, **brief)
    else:
        passed.append(same_posterior(kidneys(40, 12, 30, 3e5), draws=200, time_budget=60))
        timed_posterior(kidneys(128, 100, 120, 5e6), time_budget=120)
    print("Every check passed." if all(passed) else "A CHECK FAILED.")
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
