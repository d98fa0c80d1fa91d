"""Forward plus adjoint, with attenuation and PSF, beside PyTomography, RTK's Zeng projector and SIRF's cached SPECTUB.

Our projector works on the whole cube here; sampling restricts it to the support, which is faster still.
"""

from __future__ import annotations

import importlib.util

import numpy as np
from common import peak_gigabytes, seconds
from pytomography_model import mismatch, system_matrix, to_object, to_projections
from rtk_model import Zeng

from sirf_hmc import ScanGeometry, SPECTProjector, spectub_operator
from sirf_hmc.geometry import Array
from sirf_hmc.simulation.phantoms import paint, shepp_logan
from sirf_hmc.simulation.scans import LEHR_PSF


def ours(size: int, views: int, pixel_size: float) -> tuple[SPECTProjector, Array, float]:
    half = size * pixel_size / 2
    geometry, phantom = ScanGeometry.circular(views, size, size, pixel_size, half + 20), shepp_logan(half)
    operator, image = (
        SPECTProjector(geometry, paint(phantom.mu, geometry.grid), LEHR_PSF),
        paint(phantom.activity, geometry.grid),
    )
    first = seconds(lambda: operator.adjoint(operator.forward(image)), 1)
    time = seconds(lambda: operator.adjoint(operator.forward(image)), 9)
    print(f"{size}^3, {views} views: ours {time:.4f} s ({first:.1f} s with set-up)", flush=True)
    return operator, image, time


def main() -> None:
    large, image, time = ours(128, 120, 3.125)
    print(f"  peak memory of this process so far: {peak_gigabytes():.2f} GB")
    if importlib.util.find_spec("pytomography"):
        matrix, results = system_matrix(large), []
        theirs = seconds(lambda: results.append(matrix.forward(to_object(image))), 1)
        theirs += seconds(lambda: matrix.backward(to_projections(large.forward(image))), 1) - time / 2
        difference = mismatch(large.forward(image), results[0])
        print(f"  PyTomography {theirs:.1f} s: {theirs / time:.0f} times ours; projections differ by {difference:.1%}")
    else:
        print("  PyTomography is not installed")
    if importlib.util.find_spec("itk"):
        zeng, results, wanted = Zeng(large), [], large.forward(image).numpy()
        theirs = seconds(lambda: results.append(zeng.forward(image)), 1) + seconds(lambda: zeng.backward(wanted), 1)
        difference = np.linalg.norm(results[0] - wanted) / np.linalg.norm(wanted)
        print(f"  RTK {theirs:.1f} s: {theirs / time:.0f} times ours; projections differ by {difference:.1%}")
    else:
        print("  RTK is not installed")
    small, image, time = ours(64, 64, 4.0)
    if importlib.util.find_spec("sirf"):
        spectub = spectub_operator(small.geometry, small.mu, small.psf)
        expected = spectub.forward(image)  # fills the cache
        theirs = seconds(lambda: spectub.adjoint(spectub.forward(image)), 5)
        difference = float((small.forward(image) - expected).norm() / expected.norm())
        print(f"  SPECTUB {theirs:.2f} s: {theirs / time:.0f} times ours; projections differ by {difference:.1%}")
    else:
        print("  SIRF is not installed")


if __name__ == "__main__":
    main()
