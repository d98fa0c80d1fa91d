"""A scan and its forward model, named by files and plain values: what MODEL means on the command line."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sirf_hmc.arrays import non_negative, to_numpy
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import SUPPORTS, Array, Image, Scan
from sirf_hmc.io import attenuation_on, check_covers, input_files, read_background, read_image, read_scan, values_on
from sirf_hmc.model.measurement import Measurement
from sirf_hmc.model.support import body_outline
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.spect.projector import SPECTProjector
from sirf_hmc.optimize.reconstruct import reconstruct
from sirf_hmc.optimize.survey import check_uniform_mu, find_body, uniform_attenuation


@dataclass(frozen=True)
class ModelFiles:
    """`options` go to `read_scan`. `mu` is a file, or a value inside the body outline."""

    scan: str
    options: dict[str, Any] = field(default_factory=dict)
    rows: tuple[int, int] | None = None
    bin: int | None = None
    mu: str | float | None = None
    energy: float | None = None
    psf: tuple[float, float] | None = None
    background: str | None = None
    engine: str = "builtin"

    def read(self) -> Scan:
        scan = read_scan(self.scan, **self.options)
        if self.background is not None:
            geometry = {name: value for name, value in self.options.items() if name not in ("window", "scatter")}
            extra = non_negative(
                read_background(self.background, scan, **geometry), scan.counts.shape, "the background"
            )
            scan = replace(scan, background=extra if scan.background is None else scan.background + extra)
        scan = scan if self.rows is None else scan.cropped(*self.rows)
        return scan if self.bin is None else scan.binned(self.bin)

    def attenuation(self, scan: Scan, body: Array | None = None) -> Array | None:
        """The map on the scan's grid. The body is found from the counts unless it is given."""
        if self.mu is None:
            return None
        if not isinstance(self.mu, str):
            return uniform_attenuation(scan, self.mu).data if body is None else body * check_uniform_mu(self.mu)
        energy = self.energy or scan.window.energy
        mu = attenuation_on(read_image(self.mu), scan.geometry.grid, energy, scan.reference.frame)
        check_covers(mu, find_body(scan) if body is None else body)
        return mu

    def factory(self, scan: Scan, mu: Array | None) -> Callable[[], Operator]:
        if self.engine == "sirf":
            from sirf_hmc.operators.sirf.spectub import spectub_operator

            return partial(spectub_operator, scan.geometry, mu, self.psf)
        return partial(SPECTProjector, scan.geometry, mu, self.psf)

    def around(self, image: str | Path) -> tuple[Scan, Array, Callable[[], Operator]]:
        """The scan, an activity image on its grid, and the model, whose body outline is the image's."""
        scan, activity = self.read(), read_image(image)
        grid = scan.geometry.grid
        # Voxel values are counts, so a change of voxel size would change their meaning.
        if not np.allclose(sorted(activity.grid.spacing), sorted(grid.spacing), rtol=1e-4):
            raise InputError(f"the image's grid ({activity.grid}) does not match the scan's ({grid})")
        total = non_negative(activity, activity.shape, "the image").sum()
        values = values_on(activity, grid, scan.reference.frame)
        if not np.isclose(values.sum(dtype=float), total, rtol=1e-3):
            raise InputError(f"the image's grid ({activity.grid}) does not match the scan's ({grid}): activity is cut")
        mu = self.attenuation(scan, body_outline(values) if total else np.zeros(grid.shape, bool))
        return scan, values, self.factory(scan, mu)

    def project(self, image: str | Path) -> Scan:
        """The expected counts of an activity image, in the scan's geometry."""
        scan, values, factory = self.around(image)
        counts = to_numpy(factory().forward(values))
        return replace(scan, counts=counts if scan.background is None else counts + scan.background, background=None)

    def reconstruct(self, scan: Scan, support: str = "all", **options: Any) -> Image:
        operator = self.factory(scan, self.attenuation(scan))()
        for note in Measurement(operator, scan).notes:
            log.warning(note)
        return Image(reconstruct(operator, scan, support=read_support(support), **options), scan.geometry.grid)


def read_support(support: str) -> str | Image:
    return support if support in SUPPORTS else read_image(support)


def digest(path: str | Path) -> str:
    """A hash of every file that reading `path` involves."""
    total = hashlib.sha256()
    for name in input_files(path):
        with name.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()
