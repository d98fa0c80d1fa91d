"""What the benchmarks share."""

from __future__ import annotations

import argparse
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sirf_hmc import Scan, SPECTProjector, read_image, read_scan
from sirf_hmc.analysis.regions import as_mask, as_regions
from sirf_hmc.simulation.phantoms import spheres
from sirf_hmc.simulation.scans import LEHR_PSF, head_geometry, simulate

QUIET: dict[str, Any] = {"progress": False, "warn": False}


def seconds(function: Callable[[], Any], repeats: int) -> float:
    """The median wall time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="?", type=Path, help="holds counts.hs, mu.hv and regions.hv (default: simulate)"
    )


def problem(folder: Path | None) -> tuple[SPECTProjector, Scan, dict[str, Any]]:
    """The operator, the scan and the regions' masks."""
    if folder is None:
        simulation = simulate(spheres(), head_geometry(6, 32), 5e5)
        return simulation.operator(), simulation.scan(), dict(list(simulation.regions.items())[:3])
    scan = read_scan(folder / "counts.hs")
    operator = SPECTProjector(scan.geometry, read_image(folder / "mu.hv"), LEHR_PSF)
    regions = as_regions(read_image(folder / "regions.hv"), operator.image_shape, operator.grid)
    return operator, scan, {name: as_mask(voxels, operator.image_shape) for name, voxels in regions.items()}
