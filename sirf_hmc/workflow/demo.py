"""The demo: simulate a striatal scan, save it as a scanner would, and sample it from those files."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from sirf_hmc.ensemble.formulas import FORMULAS, Quantity
from sirf_hmc.geometry import Image
from sirf_hmc.io import check_writable, write_image, write_scan
from sirf_hmc.settings import Settings
from sirf_hmc.simulation.phantoms import striatal
from sirf_hmc.simulation.scans import LEHR_PSF, head_geometry, simulate
from sirf_hmc.validation import number_between
from sirf_hmc.workflow.folder import RunFolder
from sirf_hmc.workflow.outlining import suits_layers

SETTINGS = {"warmup": 120, "draws": 250}
REGIONS = ("left striatum", "right striatum", "occipital")


def prepare_demo(
    output: str | Path, settings: dict[str, Any], voxel_size: float
) -> tuple[dict[str, Any], dict[Quantity, float]]:
    """Write the scan, map, outlines, regions and truth under `output`/input.

    Returns the keywords of `sample` for them, and the true answers.
    """
    pixel_size = number_between("voxel_size", voxel_size, 1.9, 15)
    settings = SETTINGS | settings
    Settings.resolve(**settings)
    RunFolder(output).require_free()
    folder = Path(output, "input").absolute()
    paths = {
        name: folder / name
        for name in ("scan.hs", "mu.hv", "regions.hv", "truth.hv", "outlines.nii.gz", "occipital.nii.gz")
    }
    folder.mkdir(parents=True, exist_ok=True)
    for path in paths.values():
        check_writable(path)
    simulation = simulate(striatal(), head_geometry(pixel_size, round(300 / pixel_size)), counts=1.5e6)
    labels = np.zeros(simulation.truth.shape, np.float32)
    for label, name in enumerate(REGIONS, 1):
        labels[simulation.regions[name]] = label
    write_scan(paths["scan.hs"], simulation.scan(settings.get("seed", 0)))
    write_image(paths["mu.hv"], simulation.mu)
    write_image(paths["truth.hv"], simulation.truth)
    write_image(paths["regions.hv"], Image(labels, simulation.truth.grid))
    model = {"operator": str(paths["scan.hs"]), "mu": str(paths["mu.hv"]), "psf": LEHR_PSF}
    means = {name: simulation.truth.data[labels == label].mean() for label, name in enumerate(REGIONS, 1)}
    specs: dict[str, Any] = {"regions": str(paths["regions.hv"]), "names": list(REGIONS)}
    write_image(paths["outlines.nii.gz"], simulation.outlines)
    write_image(paths["occipital.nii.gz"], Image((labels == len(REGIONS)).astype(np.float32), simulation.truth.grid))
    # Another prior or sampler cannot go with outlines, so its striata are regions with a margin.
    if "prior" not in settings and suits_layers(Settings.resolve(**settings)):
        specs |= {"outlines": str(paths["outlines.nii.gz"]), "regions": str(paths["occipital.nii.gz"])}
        means |= simulation.concentrations
    quantities = [Quantity("mean", (name,)) for name in REGIONS]
    quantities += [Quantity("binding_ratio", pair) for pair in simulation.phantom.binding_ratios]
    truths = {q: float(FORMULAS[q.kind].value(1, *(means[name] for name in q.regions))) for q in quantities}
    return model | specs | settings | {"binding_ratio": simulation.phantom.binding_ratios}, truths
