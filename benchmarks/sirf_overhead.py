"""What our layer adds to SIRF's own projection time, and whether memory or temporary files grow with a run.

    python benchmarks/sirf_overhead.py [--toy] [--gradients N]

It needs SIRF and Linux. It runs in a read-only folder, with SIRF's storage scheme left at "file".
"""

from __future__ import annotations

import argparse
import contextlib
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sirf_hmc import ObjectiveSource, ScanGeometry, SIRFOperator, spectub_model
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.operators.sirf.data import spect_templates
from sirf_hmc.operators.sirf.runtime import borrowed, stir
from sirf_hmc.workflow.executors import single_threaded


def pet(toy: bool) -> tuple[Any, Any, Any]:
    sirf = stir()
    data = sirf.AcquisitionData("RATPET", 1, 0, 7) if toy else sirf.AcquisitionData("ECAT 931", 1, 1)
    data.fill(0.5)
    image = data.create_uniform_image(1.0, 15 if toy else 64)
    image.set_modality("PT")
    model = sirf.AcquisitionModelUsingRayTracingMatrix()
    model.set_acquisition_sensitivity(sirf.AcquisitionSensitivityModel(data))
    model.set_background_term(data.get_uniform_copy(1))
    return model, image, data


def spect(toy: bool) -> tuple[Any, Any, Any]:
    views, rows, bins = (8, 2, 12) if toy else (32, 16, 32)
    data, image = spect_templates(ScanGeometry.circular(views, rows, bins, 6.0, 150.0))
    image.fill(1)
    return spectub_model(data, image, image * 0.1, (1.466, 0.0163)), image, data


def ratio(ours: Callable[[], Any], theirs: Callable[[], Any], repeats: int) -> tuple[float, float]:
    """SIRF's median seconds, and the median of our time over SIRF's. They take turns, so drift cancels."""
    pairs = []
    for _ in range(repeats + 1):
        with borrowed():
            start = time.perf_counter()
            theirs()
            reference = time.perf_counter() - start
        with single_threaded():
            start = time.perf_counter()
            ours()
            pairs.append((reference, (time.perf_counter() - start) / reference))
    seconds, ratios = zip(*pairs[1:], strict=True)
    return statistics.median(seconds), statistics.median(ratios)


def megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def sources(build: Callable[[bool], tuple[Any, Any, Any]], toy: bool) -> dict[str, tuple[Any, Any]]:
    """For each way in: one of our gradients, and SIRF's own work for it on containers made beforehand."""
    with borrowed():
        model, image, template = build(toy)
        model.set_up(template, image)
        data = model.forward(image * 10)
        data.fill(np.random.default_rng(0).poisson(data.as_array()))
        objective = stir().make_Poisson_loglikelihood(data, acq_model=model)
        projected, back = data.clone(), image.clone()
    by_objective = ObjectiveSource(objective, image, data, model)
    operator = SIRFOperator(model, image, data)
    linear, support = model.get_linear_acquisition_model(), np.ones(operator.image_shape, bool)
    first, second = DataSet(operator, data).term(support), by_objective.term(support)
    x = operator.tensor(np.ones(support.size))

    def project() -> None:
        linear.forward(image, 0, 1, projected)
        linear.backward(projected, 0, 1, back)

    return {
        "model": (lambda: first.gradient(x), project),
        "objective": (lambda: second.gradient(x), lambda: objective.gradient(image, -1, back)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--toy", action="store_true", help="time tiny problems, only to check that this runs")
    parser.add_argument("--gradients", type=int, default=5000, help="for memory and files, always on tiny problems")
    args = parser.parse_args()
    stir().set_verbosity(0)
    stir().AcquisitionData.set_storage_scheme("file")
    print(f"STIR {stir().get_STIR_version_string()}, {stir().get_max_omp_threads()} OpenMP threads")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        # The folder's time changes with any file made in it, even one deleted at once, and even for root.
        os.utime(folder, (0, 0))
        Path(folder).chmod(0o555)
        print("\n| Problem | Through | SIRF's time | A gradient adds |\n|---|---|---|---|")
        for name, build in (("PET", pet), ("SPECT", spect)):
            for way, (ours, theirs) in sources(build, args.toy).items():
                seconds, times = ratio(ours, theirs, 3 if args.toy else 15)
                print(f"| {name} | {way} | {1e3 * seconds:.1f} ms | {times - 1:+.1%} |", flush=True)
        print(f"\n| Problem | Through | Memory added by {args.gradients} gradients |\n|---|---|---|")
        for name, build in (("PET", pet), ("SPECT", spect)):
            for way, (ours, _) in sources(build, toy=True).items():
                with single_threaded():
                    for _ in range(10):
                        ours()
                    before = megabytes()
                    for _ in range(args.gradients):
                        ours()
                print(f"| {name} | {way} | {megabytes() - before:+.1f} MB |")
        print("\nFiles made in the working folder:", "some" if Path(folder).stat().st_mtime else "none")


if __name__ == "__main__":
    main()
