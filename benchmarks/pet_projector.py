"""Forward plus back on the Siemens mMR at span 11: ours, STIR's ray-tracing matrix and libparallelproj.

    python benchmarks/pet_projector.py [--parallelproj libparallelproj_c.so]

The terms: all 72.6 million bins, 127 × 101² voxels with none left out, and the same threads for each. STIR and ours
trace 2 rays across a bin, and libparallelproj one. Set-up, and STIR's filling of its cache, are not timed.
"""

from __future__ import annotations

import argparse
import ctypes
import time

import numpy as np
import sirf.STIR as pet
import torch
from common import seconds
from pet_phantoms import brain, line_ends

from sirf_hmc import FastPETModel, PETProjector


def parallelproj(library: str, operator: PETProjector, image: np.ndarray) -> tuple[float, np.ndarray]:
    """The time inside its two calls, view by view, and its projection in voxel widths."""
    calls, scanner, grid = ctypes.CDLL(library), operator.scanner, operator.grid
    spacing = np.array(grid.spacing, np.float32)
    origin, shape = (-(np.array(grid.shape) - 1) / 2 * spacing).astype(np.float32), np.array(grid.shape, np.int32)
    out, back, took = np.zeros(operator.data_shape, np.float32), np.zeros_like(image), 0.0
    for view in range(scanner.views):
        start, end = line_ends(scanner, view)
        values, began = np.zeros(start.shape[:2], np.float32), time.perf_counter()
        for call, volume in ((calls.joseph3d_fwd, image), (calls.joseph3d_back, back)):
            call(
                *(a.ctypes for a in (start, end, volume, origin, spacing, values)),
                ctypes.c_longlong(values.size),
                shape.ctypes,
            )
        took += time.perf_counter() - began
        out[0, :, view] = values / spacing[2]
    return took, out


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parallelproj", metavar="LIBRARY")
    args = parser.parse_args()
    pet.set_verbosity(0)
    pet.AcquisitionData.set_storage_scheme("memory")
    pet.set_max_omp_threads(torch.get_num_threads())
    data = pet.AcquisitionData("Siemens mMR", span=11, max_ring_diff=60)
    image = data.create_uniform_image(0, 101)
    operator = FastPETModel(data, image).operator
    values = brain(operator.grid).activity
    image.fill(values)
    plan, x = operator.restrict(np.ones(values.shape, bool)), operator.tensor(values.ravel())
    ours = seconds(lambda: plan.adjoint(plan.forward(x)), 5)
    projected = operator(values)
    wanted = projected.numpy(), operator.adjoint(projected).numpy()
    print(f"ours: {ours:.3f} s on {torch.get_num_threads()} threads")

    def difference(theirs: np.ndarray, own: np.ndarray) -> str:
        return f"{np.sqrt(np.square(theirs - own).sum(dtype=float) / np.square(theirs).sum(dtype=float)):.4%}"

    model = pet.AcquisitionModelUsingRayTracingMatrix()
    model.set_up(data, image)
    model.forward(image, out=data)
    back = image.clone()
    took = seconds(lambda: (model.forward(image, out=data), model.backward(data, out=back)), 1)
    errors = difference(data.as_array(), wanted[0]), difference(back.as_array(), wanted[1])
    print(f"STIR: {took:.1f} s, {took / ours:.0f} times ours; forward differs by {errors[0]}, and back by {errors[1]}")
    if args.parallelproj:
        took, found = parallelproj(args.parallelproj, operator, values)
        error = difference(found, wanted[0])
        print(f"libparallelproj: {took:.1f} s, {took / ours:.0f} times ours; forward differs by {error}")


if __name__ == "__main__":
    main()
