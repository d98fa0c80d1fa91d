"""The scans of outlines.py, by PyTomography's OSEM with its own error estimate, with and without recovery coefficients.

    python benchmarks/outlines_osem.py high low --scans 40

The terms: 10 iterations of 10 subsets, the same attenuation, PSF and scatter estimate, and no filter. An outline's mean
weights each voxel by its fraction. The coefficients follow 1 / (1 + (a / V)^b), fitted to noise-free spheres at 8 to 1
in a like body, and serve the hot outlines. Our projector stands in for PyTomography's, which would take hours.
"""

from __future__ import annotations

import argparse
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from bodies import BODIES, USUAL, classes
from outlines import FIRST, STUDIES, study_of, tabulate_classes
from pytomography.algorithms import OSEM
from pytomography.callbacks import DataStorageCallback
from pytomography.likelihoods import PoissonLogLikelihood
from scipy.optimize import curve_fit

from sirf_hmc import SPECTProjector
from sirf_hmc.simulation.anatomies import REFINE, Patient
from sirf_hmc.simulation.phantoms import LONG, Ellipsoid, Phantom
from sirf_hmc.simulation.scans import block_sums, simulate
from sirf_hmc.workflow.anatomy_calibration import Abdomens
from sirf_hmc.workflow.beds import read_study
from sirf_hmc.workflow.scatter import modelled

ITERATIONS, SUBSETS = 10, 10
RADII, CONTRAST = (6.5, 8.5, 11, 14, 18.5, 30, 45), 8.0


class SystemMatrix:
    """What PyTomography's OSEM asks of a model."""

    def __init__(self, operator: SPECTProjector) -> None:
        views = np.arange(len(operator.geometry.angles))
        self.subset_indices_array = [torch.tensor(views[first::SUBSETS]) for first in range(SUBSETS)]
        self.proj_meta = SimpleNamespace(shape=operator.data_shape)
        parts = [operator.geometry.take(own.numpy()) for own in self.subset_indices_array]
        self.parts = [SPECTProjector(part, operator.mu, operator.psf) for part in parts]

    def set_n_subsets(self, number: int) -> None:
        assert number == SUBSETS

    def get_projection_subset(self, projections: torch.Tensor, subset_idx: int) -> torch.Tensor:
        return projections[subset_idx::SUBSETS]

    def forward(self, image: torch.Tensor, subset_idx: int) -> torch.Tensor:
        return self.parts[subset_idx].forward(image)

    def backward(self, projections: torch.Tensor, subset_idx: int) -> torch.Tensor:
        return self.parts[subset_idx].adjoint(projections)

    def compute_normalization_factor(self, subset_idx: int) -> torch.Tensor:
        return self.backward(torch.ones(self.parts[subset_idx].data_shape), subset_idx)


def tensor(values: Any) -> torch.Tensor:
    return torch.tensor(np.asarray(values, np.float32))


def osem(operator: SPECTProjector, counts: Any, background: Any) -> tuple[np.ndarray, Any]:
    """The image, and a function that gives the sd of its sum with any weights."""
    likelihood = PoissonLogLikelihood(SystemMatrix(operator), tensor(counts), tensor(background))
    algorithm = OSEM(likelihood, object_initial=tensor(operator.visible()))
    stored = DataStorageCallback(likelihood, algorithm.object_prediction)
    image = algorithm(n_iters=ITERATIONS, n_subsets=SUBSETS, callback=stored).numpy()
    return image, lambda weights: float(algorithm.compute_uncertainty(tensor(weights), stored))


def recovery(volume: Any, a: float, b: float) -> Any:
    return 1 / (1 + (a / volume) ** b)


def fitted_recovery(study: Abdomens) -> np.ndarray:
    geometry, water = study.patient(0).scan.geometry, study.body.mu[0]
    body, volumes, found = Ellipsoid((0, 0, 0), (LONG, 94, 133)), [], []
    for radius in RADII:
        ball = Ellipsoid.ball((0, 20, 57), radius)
        phantom = Phantom(activity=[(body, 1.0), (ball, CONTRAST)], mu=[(body, water)], outlines={"ball": ball})
        made = simulate(phantom, geometry, 1e6, psf=study.body.psf, refine=REFINE)
        shares = block_sums(made.outlines.data, REFINE) / REFINE**3
        image = osem(made.operator(), made.expected, 0 * made.expected)[0]
        volumes.append(shares.sum())
        found.append(np.average(image, weights=shares) / made.concentrations["ball"])
    return curve_fit(recovery, volumes, found, p0=(5, 0.5))[0]


def rows_of(study: Abdomens, patient: Patient, curve: np.ndarray) -> list[dict[str, dict[str, Any]]]:
    """Without the coefficients, and with them."""
    ours = modelled(read_study(patient.scan, patient.model), 1)  # OSEM gets the same physics
    image, sd_of = osem(ours.factory()(), patient.scan.counts, ours.first.scan.background)
    labels = enumerate(study.body.structures, 1)
    shares = {name: block_sums(patient.outlines.data == n, REFINE) / REFINE**3 for n, name in labels}
    shares |= patient.regions
    plain = {name: (np.average(image, weights=w), sd_of(w) / w.sum()) for name, w in shares.items()}
    hot = classes(study)["organs"] + classes(study)["lesions"]
    corrected = plain | {name: np.divide(plain[name], recovery(shares[name].sum(), *curve)) for name in hot}
    truths, tables = study.truths(patient), []
    for pairs in (plain, corrected):
        for quantity in study.quantities:
            (a, a_sd), (b, b_sd) = (pairs[name] for name in quantity.regions)
            pairs[quantity.name] = a / b, a / b * np.hypot(a_sd / a, b_sd / b)
        tables.append(
            {
                name: {"true": truths[name], "mean": mean, "sd": sd, "contradicted": False}
                | {"lower": mean - 1.96 * sd, "upper": mean + 1.96 * sd}
                for name, (mean, sd) in pairs.items()
            }
        )
    return tables


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--bodies", nargs="+", choices=BODIES, default=USUAL)
    parser.add_argument("--scans", type=int, default=40, help="of each body")
    parser.add_argument("--first", type=int, default=FIRST, help="the first scan's seed")
    args = parser.parse_args()
    curves = {body: fitted_recovery(study_of(body, args.studies[0])) for body in args.bodies}
    for name in args.studies:
        scans = [
            (study, rows_of(study, study.patient(args.first + number), curves[body]))
            for body in args.bodies
            for study in [study_of(body, name)]
            for number in range(args.scans)
        ]
        for n, title in enumerate(("OSEM", "OSEM with recovery coefficients")):
            tabulate_classes(f"{name}, {title}", [(study, tables[n]) for study, tables in scans])


if __name__ == "__main__":
    main()
