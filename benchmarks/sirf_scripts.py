"""SIRF scripts with the class name changed, `set_input` added, and default settings.

    python benchmarks/sirf_scripts.py spect SIRF_DATA SPECT_OSEM.py    SIRF's own example, which needs docopt
    python benchmarks/sirf_scripts.py thorax|brain SIRF_DATA           its PET phantoms, with 1e6 and 1e7 prompts
    python benchmarks/sirf_scripts.py mmr OUTPUT                       a brain on the whole mMR, with 1e8 prompts
    python benchmarks/sirf_scripts.py engines SIRF_DATA                the thorax at 12.5 mm, on both engines

SIRF_DATA is the examples folder of SyneRBI/SIRF_data. A time runs from `set_up` to the end of `reconstruct`.
"""

from __future__ import annotations

import argparse
import contextlib
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import sirf.STIR as pet
from common import peak_gigabytes
from pet_phantoms import RANDOMS, SCATTER, background, brain

from sirf_hmc import Estimate, FastPETModel, HMCReconstructor, PETProjector
from sirf_hmc.operators.sirf.data import image_like


class Timed(HMCReconstructor):
    def set_up(self, image: Any) -> None:
        self.began = time.perf_counter(), time.process_time()
        super().set_up(image)

    def reconstruct(self, image: Any) -> None:
        super().reconstruct(image)
        wall, cpu, run = time.perf_counter() - self.began[0], time.process_time() - self.began[1], self.get_ensemble()
        print(run.verdict, *(f"{name}: {estimate}" for name, estimate in run.watched.items()), sep="\n")
        print(
            f"{wall:.0f} s ({cpu:.0f} s of processor time), peak {peak_gigabytes():.2f} GB, {run.voxels} voxels, ",
            end="",
        )
        print(f"{run.draws_per_chain} draws a chain, subsets {run.summary()['subsets']}, gradients {run.gradients}")


def spect(folder: Path, script: Path) -> None:
    text = script.read_text().replace("sirf.STIR.OSMAPOSLReconstructor", "Timed")
    text = text.replace(
        "OSEM_reconstructor.set_up(", "OSEM_reconstructor.set_input(noisy_data); OSEM_reconstructor.set_up("
    )
    sys.argv = [script.name, "--path", str(folder.resolve() / "SPECT")]
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        exec(compile(text, script.name, "exec"), {"Timed": Timed, "__name__": "__main__"})


def simulated(template: Any, emission: Any, mu: np.ndarray, prompts: float) -> tuple[Any, Any]:
    """A ray-tracing model with attenuation, randoms and scatter; and noisy counts. Our projector saves time here."""
    plain = FastPETModel(template, emission).operator
    operator = PETProjector(plain.scanner, plain.grid, mu, axial_offset=plain.axial_offset)
    trues = operator(emission).numpy()
    trues *= prompts * (1 - RANDOMS - SCATTER) / trues.sum(dtype=float)
    extra, rng = background(trues, plain.scanner), np.random.default_rng(0)
    for sinogram, added in zip(trues[0], extra[0], strict=True):
        sinogram[:] = rng.poisson(sinogram + added)
    factors, term, data = (template.get_uniform_copy(0).fill(values) for values in (operator.factors, extra, trues))
    model = pet.AcquisitionModelUsingRayTracingMatrix()
    model.set_acquisition_sensitivity(pet.AcquisitionSensitivityModel(factors))
    model.set_background_term(term)
    model.set_up(factors, emission)
    return model, data


def run(model: Any, data: Any, image: Any, **options: Any) -> Any:
    recon = Timed(**options)
    recon.set_objective_function(pet.make_Poisson_loglikelihood(data, acq_model=model))
    recon.set_num_subsets(4)
    recon.set_input(data)
    recon.set_up(image)
    recon.reconstruct(image.get_uniform_copy(1))
    return recon.get_ensemble()


def phantom(folder: Path, zoom: float = 1) -> tuple[Any, Any, Any]:
    images = (pet.ImageData(str(folder / f"{name}.hv")) for name in ("emission", "attenuation"))
    emission, mu = (
        one if zoom == 1 else one.zoom_image((1, zoom, zoom), size=(1, 39, 39), scaling="preserve_values")
        for one in images
    )
    template = pet.AcquisitionData(str(folder / "template_sinogram.hs"))
    return *simulated(template, emission, mu.as_array(), 1e7 if folder.name == "brain" else 1e6), emission


def engines(folder: Path) -> None:
    model, data, image = phantom(folder, 0.25)
    ours, theirs = (run(model, data, image, engine=name, seed=seed) for seed, name in enumerate(("builtin", "sirf")))
    regions = ours.rows._patches()
    for name, a, b in zip(
        regions, *(map(Estimate.of, one.region_means(regions).values()) for one in (ours, theirs)), strict=True
    ):
        print(
            f"{name}: means differ by {(a.mean - b.mean) / b.sd:+.2f} ± {np.hypot(a.mcse, b.mcse) / b.sd:.2f} sd, ",
            end="",
        )
        print(f"sds by {a.sd / b.sd - 1:+.0%}")


def mmr(output: Path) -> None:
    template = pet.AcquisitionData("Siemens mMR", span=11, max_ring_diff=60)
    image = template.create_uniform_image(0, 111)
    head = brain(FastPETModel(template, image).grid)
    model, data = simulated(template, image_like(image, head.activity), head.mu, 1e8)
    del template
    run(model, data, image, regions=head.regions, target_ess=200, output=output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=["spect", "thorax", "brain", "mmr", "engines"])
    parser.add_argument("paths", type=Path, nargs="+")
    args = parser.parse_args()
    pet.set_verbosity(0)
    pet.AcquisitionData.set_storage_scheme("memory")
    folder = args.paths[0] / "PET" / ("brain" if args.case == "brain" else "thorax_single_slice")
    if args.case in ("thorax", "brain"):
        run(*phantom(folder))
    elif args.case == "engines":
        engines(folder)
    else:
        (spect if args.case == "spect" else mmr)(*args.paths)


if __name__ == "__main__":
    main()
