"""A scan and its forward model, from files and plain values. Python and the command line both build them here."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from sirf_hmc import defaults
from sirf_hmc.arrays import Values, non_negative, to_numpy
from sirf_hmc.collimators import checked_psf, collimator_psf, psf_from_fwhm
from sirf_hmc.defaults import ENGINES
from sirf_hmc.errors import InputError, log
from sirf_hmc.geometry import SUPPORTS, Array, Image, Scan, ScanGeometry
from sirf_hmc.io import AttenuationMap, attenuation_map, check_covers, read_background, read_image, read_scan, values_on
from sirf_hmc.io.preparation import prepared
from sirf_hmc.io.scans import ScanFiles
from sirf_hmc.keywords import File, ReadingOptions, part
from sirf_hmc.model.support import body_outline
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.spect.inputs import MapLike
from sirf_hmc.operators.spect.projector import SPECTProjector
from sirf_hmc.optimize.reconstruct import reconstruct
from sirf_hmc.optimize.survey import check_uniform_mu, find_body
from sirf_hmc.validation import number_between, whole_number


def is_file(value: object) -> bool:
    """Whether `value` names a file, or several."""
    items = value if isinstance(value, list | tuple) else [value]
    return bool(items) and all(isinstance(item, str | os.PathLike) for item in items)


@dataclass(frozen=True)
class ModelFiles:
    """`options` go to `read_scan`. The other fields are the keywords of `sample` with the same names."""

    scan: ScanFiles | Scan
    options: dict[str, Any] = field(default_factory=dict)
    rows: tuple[int, int] | None = None
    bin: int | None = None
    mu: Any = None
    energy: float | None = None
    psf: tuple[float, float] | None = None
    background: Any = None
    engine: str = defaults.ENGINE
    mu_scale: float | None = None
    collimator: Any = None
    intrinsic: float | None = None
    trust_frame: bool = False

    @classmethod
    def of(cls, scan: ScanFiles | Scan, keywords: Mapping[str, Any]) -> ModelFiles:
        """From the keywords of `sample`, of which it checks those that need no file."""
        given = {name: value for name, value in keywords.items() if value is not None}
        if isinstance(given.get("window"), list | tuple):
            raise InputError("window= takes one photopeak here; only sampling joins several")
        if len(ways := [name for name in ("psf", "psf_fwhm", "collimator") if name in given]) > 1:
            raise InputError(f"{ways[0]}= and {ways[1]}= both give the PSF; choose one")
        for name, partner in (("intrinsic", "collimator"), ("mu_scale", "mu")):
            if name in given and partner not in given:
                raise InputError(f"{name}= goes with {partner}=")
        for name, size in (("psf_fwhm", 4), ("rows", 2)):
            if name in given and np.shape(given[name]) != (size,):
                raise InputError(f"{name}= takes {size} numbers, not {given[name]!r}")
        if ways and ways != ["collimator"]:
            given["psf"] = checked_psf(given["psf"]) if "psf" in given else psf_from_fwhm(*given["psf_fwhm"])
        if given.get("engine", defaults.ENGINE) not in ENGINES:
            raise InputError(f"engine must be one of {', '.join(ENGINES)}, not {given['engine']!r}")
        if isinstance(given.get("mu"), Real):
            check_uniform_mu(given["mu"])
        if "mu_scale" in given and not (is_file(given["mu"]) or isinstance(given["mu"], Image)):
            raise InputError("mu_scale= is for a map in a file")
        if "energy" in given:
            number_between("energy", given["energy"], 0, np.inf)
        options = part(given, ReadingOptions) | {name: given[name] for name in ["bin_mask"] if name in given}
        return cls(scan, options, **{item.name: given[item.name] for item in fields(cls)[2:] if item.name in given})

    def read(self) -> Scan:
        """The scan, with every background added up."""
        scan = self._as_given() if isinstance(self.scan, Scan) else read_scan(self.scan, **self.options)
        if self.background is not None:
            extra = self.background
            if is_file(extra):
                own = ("window", "scatter", "gates")
                extra = read_background(extra, scan, **{k: v for k, v in self.options.items() if k not in own})
            extra = non_negative(extra, scan.counts.shape, "the background")
            scan = replace(scan, background=extra if scan.background is None else scan.background + extra)
        scan = scan if self.rows is None else scan.cropped(*(whole_number("rows", n, 0) for n in self.rows))
        scan = scan if self.bin is None else scan.binned(whole_number("bin", self.bin))
        return scan if self.collimator is None else replace(scan, notes=(*scan.notes, self._collimator(scan)[1]))

    def _as_given(self) -> Scan:
        assert isinstance(self.scan, Scan)
        for name in part(self.options, ReadingOptions):
            raise InputError(f"{name}= is for reading a file, and this scan has been read; give it to read_scan")
        if "bin_mask" not in self.options:
            return self.scan
        marked = prepared(replace(self.scan, background=None), bin_mask=self.options["bin_mask"])
        masks = [mask for mask in (self.scan.measured, marked.measured) if mask is not None]
        return replace(
            marked, background=self.scan.background, measured=np.logical_and.reduce(masks) if masks else None
        )

    def _collimator(self, scan: Scan) -> tuple[tuple[float, float], str]:
        return collimator_psf(self.collimator, self.energy or scan.window.energy, self.intrinsic)

    def frame(self, scan: Scan) -> str:
        """The frame of reference that other files must be in; empty if any will do."""
        return "" if self.trust_frame else scan.reference.frame

    def mapped(self, scan: Scan, body: Array | None = None) -> MapLike | None:
        """The map on the scan's grid. For one value, the body is found from the counts unless it is given."""
        if isinstance(self.mu, Real):
            return check_uniform_mu(float(self.mu)) * (find_body(scan) if body is None else body)
        image = read_image(self.mu) if is_file(self.mu) else self.mu
        if not isinstance(image, Image):
            return image
        energy = self.energy or scan.window.energy
        return attenuation_map(image, scan.geometry.grid, energy, self.frame(scan), scale=self.mu_scale)

    def attenuation(self, scan: Scan, body: Array | None = None) -> Array | None:
        """The values of `mapped`, checked against the body."""
        mu = self.mapped(scan, body)
        if not isinstance(mu, AttenuationMap):
            return None if mu is None else to_numpy(mu)
        for caution in mu.cautions:
            log.warning("%s", caution)
        check_covers(mu.values, find_body(scan) if body is None else body)
        return mu.values

    def point_spread(self, scan: Scan) -> tuple[float, float] | None:
        return self.psf if self.collimator is None else self._collimator(scan)[0]

    def factory(self, scan: Scan, mu: MapLike | None, geometry: ScanGeometry | None = None) -> Callable[[], Operator]:
        psf, geometry = self.point_spread(scan), geometry or scan.geometry
        if self.engine == "sirf":
            from sirf_hmc.operators.sirf.spectub import spectub_operator

            return partial(spectub_operator, geometry, mu, psf)
        return partial(SPECTProjector, geometry, mu, psf)

    def around(self, image: str | Path) -> tuple[Scan, Array, Callable[[], Operator]]:
        """The scan, an activity image on its grid, and the model, whose body outline is the image's."""
        scan, activity = self.read(), read_image(image)
        grid = scan.geometry.grid
        # Voxel values are counts, so a change of voxel size would change their meaning.
        if not np.allclose(sorted(activity.grid.spacing), sorted(grid.spacing), rtol=1e-4):
            raise InputError(f"the image's grid ({activity.grid}) does not match the scan's ({grid})")
        total = non_negative(activity, activity.shape, "the image").sum()
        values = values_on(activity, grid, self.frame(scan))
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
        operator = self.factory(scan, self.mapped(scan))()
        values = reconstruct(operator, scan, support=read_support(support), trust_frame=self.trust_frame, **options)
        return Image(values, scan.geometry.grid)


def read_support(support: File | Values) -> str | Values:
    is_rule = isinstance(support, str) and support in SUPPORTS
    if isinstance(support, os.PathLike) or (isinstance(support, str) and not is_rule):
        if isinstance(support, str) and support.isalpha() and not os.path.lexists(support):
            raise InputError(f"the support must be a mask or one of {', '.join(SUPPORTS)}, not {support!r}")
        return read_image(support)
    return support
