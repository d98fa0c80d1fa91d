"""Several bed positions and photopeaks as data sets that see one image."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import EnergyWindow, ImageGrid, Scan
from sirf_hmc.io import AttenuationMap, read_image
from sirf_hmc.io.acquisition import ScanOptions
from sirf_hmc.io.scans import bed_files
from sirf_hmc.keywords import ActivityOptions, ReadingOptions, part
from sirf_hmc.model.data_sets import DataSet
from sirf_hmc.operators.base import Operator
from sirf_hmc.operators.placed import Placed, slab
from sirf_hmc.operators.spect.shadows import PSF_REACH
from sirf_hmc.physics.photopeak import open_ends
from sirf_hmc.workflow.activity import Activity, activity_of
from sirf_hmc.workflow.files import ModelFiles, is_file, is_none, suits_any_energy

ACROSS = 0.25  # voxels by which beds may differ across the axis
SAME_WINDOW = 1.0  # keV, at either limit
ALIGNED = 0.02  # slices; a smaller offset is the rounding of a position


class Part(NamedTuple):
    """One peak at one bed."""

    name: str
    files: ModelFiles
    scan: Scan


@dataclass(frozen=True, eq=False)
class Study:
    """`beds` holds each bed's peaks, in the order given. `maps` holds each peak's, once the study is `modelled`."""

    beds: list[list[Part]]
    grid: ImageGrid
    offsets: list[float]
    activity: Activity
    maps: Sequence[AttenuationMap | None] = ()

    @property
    def first(self) -> Part:
        return self.beds[0][0]

    @property
    def lone(self) -> bool:
        return len(self.beds) == len(self.beds[0]) == 1

    @property
    def further_peaks(self) -> list[str]:
        """The data sets of all but the first peak, whose calibration the image takes."""
        return [one.name for bed in self.beds for one in bed[1:]]

    def acquired(self) -> dict[str, Any] | None:
        """The fields of `Acquired` as plain values; None for an image in counts."""
        record, peaks = self.activity.record, self.beds[0]
        if not (record and record["unit"]):
            return None
        held = {"ATTN": peaks[0].files.mu is not None, "SCAT": peaks[0].scan.background is not None}
        return {
            "exam": asdict(replace(self.activity.exam, durations=(), turns=())),
            "ranges": [list(limits) for one in peaks for limits in one.scan.window.ranges],
            "corrections": [term for term, done in (held | {"DECY": record["decay"]}).items() if done],
        }

    def factory(self) -> Callable[[], Operator | Mapping[str, DataSet]]:
        """Of the lone scan's operator, or else of all the data sets."""
        if self.lone:
            return self.projector(0, 0, self.maps[0])
        makers = {
            one.name: (self.projector(bed, peak, self.maps[peak]), one.scan)
            for bed, parts in enumerate(self.beds)
            for peak, one in enumerate(parts)
        }
        return partial(_data_sets, makers)

    def projector(
        self, bed: int, peak: int, mu: AttenuationMap | None, one: Part | None = None
    ) -> Callable[[], Operator]:
        """A factory of one part's projector, of the whole image and in its units. `one` stands in for the part."""
        _, files, scan = one or self.beds[bed][peak]
        geometry, offset, gains = scan.geometry, self.offsets[bed], self.activity.gains[bed][peak]
        above, below = open_ends(None if mu is None else mu.values)
        if self.lone:
            inner = files.factory(scan, mu, open_ends=(above, below))
            return inner if (gains == 1).all() else partial(_placed, inner, gains)
        psf = files.camera(scan).psf
        reach = math.ceil(PSF_REACH * (psf[0] + psf[1] * max(geometry.radii)) / geometry.row_size)
        room = math.ceil(offset), math.ceil(self.grid.shape[0] - offset - geometry.rows)
        margins = min(reach, room[0]), min(reach, room[1])
        wider = geometry.cropped(-margins[0], geometry.rows + margins[1])
        own = None if mu is None else slab(mu.values, offset - margins[0], wider.rows)
        inner = files.factory(scan, own, wider, (above and room[0] <= reach, below and room[1] <= reach))
        return partial(_placed, inner, gains, self.grid, offset - margins[0], margins, mu)


def _placed(inner: Callable[[], Operator], *placing: Any) -> Placed:
    return Placed(inner(), *placing)


def _data_sets(makers: Mapping[str, tuple[Callable[[], Operator], Scan]]) -> dict[str, DataSet]:
    return {name: DataSet(make(), scan) for name, (make, scan) in makers.items()}


def _for_each_peak(keywords: Mapping[str, Any]) -> list[dict[str, Any]]:
    windows = keywords.get("window")
    if not isinstance(windows, list | tuple):
        return [dict(keywords)]
    if not windows or len(set(windows)) < len(windows):
        raise InputError(f"window= must name each photopeak once, not {list(windows)}")
    each = [{**keywords, "window": window} for window in windows]
    # How deep a keyword's value is nested when it is for one peak.
    for name, depth in (("mu", 0), ("psf", 1), ("psf_fwhm", 1), ("energy", 0), ("background", 0)):
        if is_none(value := keywords.get(name)):
            continue
        listed = isinstance(value, list | tuple) and (not depth or all(np.ndim(item) for item in value))
        if listed and value is not None and len(value) == len(windows):
            for own, item in zip(each, value, strict=True):
                own[name] = item
        elif value is not None and (listed or (len(windows) > 1 and not (name == "mu" and _suits_any_energy(value)))):
            hint = {"mu": ", or a CT", "psf": ", or give collimator="}.get(name, "")
            raise InputError(f"{len(windows)} photopeaks need {name}= once for each{hint}")
    return each


def _suits_any_energy(mu: Any) -> bool:
    return suits_any_energy(read_image(mu) if is_file(mu) else mu)


def read_study(files: Any, keywords: Mapping[str, Any]) -> Study:
    """`files` is a scan in any form that `sample` takes, or a list of the files of several beds."""
    peaks = _for_each_peak(keywords)
    ModelFiles.of(files, peaks[0])  # the keywords are checked before any file is read
    if isinstance(files, Scan):
        groups: list[Any] = [files]
    else:
        reading = {name: value for name, value in part(peaks[0], ReadingOptions).items() if "scatter" not in name}
        groups = bed_files(files, ScanOptions(**reading))
    for name in ("centre", "background", "rows") if len(groups) > 1 else ():
        if keywords.get(name) is not None:
            raise InputError(f"{name}= is for one bed, and these files hold {len(groups)}")
    beds: list[list[Part]] = []
    for number, group in enumerate(groups, 1):
        models = [ModelFiles.of(group, own) for own in peaks]
        scans = [model.read() for model in models]
        for peak, first in enumerate(beds[0] if beds else ()):
            if (window := _matching(first.scan.window, scans[peak])) != scans[peak].window.number:
                models[peak] = ModelFiles.of(group, peaks[peak] | {"window": window})
                scans[peak] = models[peak].read()
        if beds and _sides(scans[0]) != _sides(beds[0][0].scan):
            raise InputError("the beds' files number their windows differently, so side_windows= cannot name them")
        names = [[f"bed {number}"] * (len(groups) > 1) + [_title(scan)] * (len(peaks) > 1) for scan in scans]
        beds.append([Part(", ".join(name), *pair) for name, *pair in zip(names, models, scans, strict=True)])  # type: ignore[arg-type]
    scans = [bed[0].scan for bed in beds]
    if any(one.scan.geometry != bed[0].scan.geometry for bed in beds for one in bed):
        raise InputError("the photopeaks do not have the same views")
    exams, views = [scan.exam for scan in scans], [len(scan.counts) for scan in scans]
    activity = activity_of(exams, views, len(peaks), scans[0].geometry.grid, part(keywords, ActivityOptions))
    return Study(beds, *_joined_grid(scans, bool(keywords.get("trust_frame"))), activity)


def _matching(wanted: EnergyWindow, scan: Scan) -> int:
    """The number of this window in another bed's scan, whose file may list them in another order."""
    if not (wanted.ranges and scan.window.ranges):
        return scan.window.number

    def apart(one: EnergyWindow) -> float:
        return max(abs(one.lower - wanted.lower), abs(one.upper - wanted.upper)) if one.ranges else math.inf

    if apart(nearest := min((scan.window, *scan.windows), key=apart)) > SAME_WINDOW:
        raise InputError(f"the first bed's energy window {wanted} is not in every bed's file; sample each on its own")
    return nearest.number


def _sides(scan: Scan) -> list[int]:
    return sorted(round(window.energy or 0) for window in scan.windows if window.number in scan.side_windows)


def _title(scan: Scan) -> str:
    return f"{scan.window.energy:.0f} keV" if scan.window.energy else f"window {scan.window.number}"


def _joined_grid(scans: Sequence[Scan], trust_frame: bool) -> tuple[ImageGrid, list[float]]:
    """The grid that holds all the beds, and the slice at which each begins."""
    grids = [scan.geometry.grid for scan in scans]
    if len(grids) == 1:
        return grids[0], [0.0]
    first = grids[0]
    if not trust_frame and len({scan.reference.frame for scan in scans}) > 1:
        raise InputError("the beds are in different frames of reference; if they are aligned, give trust_frame=True")
    if any(
        (g.shape[1:], g.axes) != (first.shape[1:], first.axes) or not np.allclose(g.spacing, first.spacing, rtol=1e-3)
        for g in grids
    ):
        raise InputError("the beds differ in their pixels, or in how the patient lies")
    corners = np.array([np.linalg.solve(first.affine, grid.affine[:, 3])[:3] for grid in grids])
    if (apart := np.abs(corners[:, 1:]).max()) > ACROSS:
        raise InputError(f"the beds' axes lie {apart * first.spacing[1]:.1f} mm apart; sample each on its own")
    begins = np.where(np.abs(corners[:, 0] - corners[:, 0].round()) < ALIGNED, corners[:, 0].round(), corners[:, 0])
    rows = [
        np.flatnonzero(np.ones(s.counts.shape[1]) if s.measured is None else s.measured.any(axis=(0, 2))) for s in scans
    ]
    spans = sorted((begin + live[0], begin + live[-1] + 1) for begin, live in zip(begins, rows, strict=True))
    for (_, end), (begin, _) in itertools.pairwise(spans):
        if begin - end > 1:
            raise InputError(
                f"the beds do not meet: {(begin - end) * first.spacing[0]:.0f} mm between them was not scanned"
            )
    low = math.floor(begins.min())
    slices = math.ceil(max(begin + grid.shape[0] for begin, grid in zip(begins, grids, strict=True))) - low
    return replace(first.slices(low, slices), middle=None), (begins - low).tolist()
