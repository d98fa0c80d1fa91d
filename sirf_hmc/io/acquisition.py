"""What every scan format states, and how that and the user's overrides become a `Scan`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import (
    Array,
    DicomReference,
    EnergyWindow,
    Exam,
    Scan,
    ScanGeometry,
    Vector,
    rotation_sign,
    vector,
)
from sirf_hmc.io.limits import check_size
from sirf_hmc.io.windows import choose_window, with_window_scatter

Numbers = float | Sequence[float]
SAME_ANGLE = 0.05  # degrees


@dataclass(frozen=True)
class ScanOptions:
    """The user's choices. Each one given replaces the file's value, which is then not even parsed."""

    window: int | None = None
    scatter: str | None = None
    radius: Numbers | None = None
    start_angle: Numbers | None = None
    direction: str | None = None
    pixel_size: Numbers | None = None
    centre: Sequence[float] | None = None
    extent: float | None = None
    position: str | None = None
    gates: str | None = None

    def __post_init__(self) -> None:
        if self.gates not in (None, "sum"):
            raise InputError(f"gates= must be 'sum', not {self.gates!r}")


@dataclass(frozen=True)
class Sweep:
    """One head's pass around the patient. None marks what the file leaves out.

    `indices` count the steps from the start to each stored view, of the `planned` views. `head` counts from 0.
    A view lasts `duration` seconds, and the head took `earlier` views in other rotations.
    """

    indices: Array
    start: float | None
    direction: str | None
    step: float | None
    radii: Sequence[float] | None
    head: int = 0
    planned: int | None = None
    duration: float | None = None
    earlier: int = 0


@dataclass(frozen=True)
class Acquisition:
    """An opened scan file. `sweeps` and `counts` take a window's number, and list views alike."""

    windows: tuple[EnergyWindow, ...]
    rows: int
    bins: int
    sweeps: Callable[[int], list[Sweep]]
    counts: Callable[[int], Array]
    pixel_size: tuple[float, float] | None  # Row, then bin.
    centre: Vector = (0.0, 0.0, 0.0)
    middle: Vector | None = None
    position: str = "HFS"
    notes: tuple[str, ...] = ()
    reference: DicomReference = DicomReference()
    exam: Exam = Exam()


def stated_angles(sweep: Sweep) -> Array | None:
    """The views' angles by the file alone; None if it leaves them to the user."""
    if sweep.start is None or not sweep.indices.any():
        return None if sweep.start is None else np.full(1, sweep.start)
    try:
        sign = rotation_sign(sweep.direction or "")
    except InputError:
        return None
    return sweep.start + sign * sweep.step * sweep.indices if sweep.step and 0 < sweep.step <= 360 else None


def axis_point(middles: Array, across: Array) -> Vector:
    """The point on the rotation axis, from frames' middles and the directions of their bins.

    A frame may be placed at the detector's face, so only its position across the view and along the patient is
    trusted. What that leaves open is settled by the mean.
    """
    mean = middles.mean(axis=0)
    offsets = np.einsum("ij,ij->i", across, middles - mean)
    return vector(np.round(mean + np.linalg.lstsq(across, offsets, rcond=0.1)[0], 6) + 0.0)


def check_gates(count: int, options: ScanOptions, notes: list[str]) -> None:
    """Gates are summed only on request, since the sum blurs what they were taken to resolve."""
    if count > 1 and options.gates is None:
        raise InputError(f"it is a gated study with {count} gates; give gates='sum' to use their sum")
    if count > 1:
        notes.append(f"the {count} gates were summed")


def option_values(value: Any, option: str, counts: tuple[int, ...]) -> Array:
    try:
        values = np.ravel(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{option} must be given in numbers") from None
    if values.size not in counts or not np.isfinite(values).all():
        raise InputError(f"{option} needs {' or '.join(map(str, sorted(set(counts))))} finite value(s)")
    return values


def given_pixel_size(options: ScanOptions) -> tuple[float, float] | None:
    if options.pixel_size is None:
        return None
    sizes = option_values(options.pixel_size, "pixel_size=", (1, 2))
    return float(sizes[0]), float(sizes[-1])


def assemble(acquisition: Acquisition, options: ScanOptions) -> Scan:
    windows, notes = acquisition.windows, list(acquisition.notes)
    peak = choose_window(windows, options.window)
    if len(windows) > 1:
        role = ", the photopeak" if options.window is None else ""
        notes.append(f"using energy window {peak} of {len(windows)}{role}; window= chooses another")
    geometry = _geometry(acquisition, peak.number, options)
    sweeps = acquisition.sweeps(peak.number)
    for sweep in sweeps:
        if sweep.indices.size < (sweep.planned or 0):
            notes.append(f"head {sweep.head + 1} has {sweep.indices.size} of the rotation's {sweep.planned} views")
    others = {}
    for window in (window for window in windows if window != peak and window.energy):
        with suppress(InputError):  # A window that is needed and lacking is refused where it is needed.
            others[window.number] = _side_counts(acquisition, window, geometry, options)
    counts = acquisition.counts(peak.number)
    heads = np.repeat([sweep.head for sweep in sweeps], [sweep.indices.size for sweep in sweeps])
    numbered = tuple(np.unique(heads, return_inverse=True)[1].tolist())
    durations = tuple(sweep.duration or 0.0 for sweep in sweeps for _ in sweep.indices)
    turns = tuple(sweep.earlier + index for sweep in sweeps for index in sweep.indices.tolist())
    exam = replace(acquisition.exam, durations=durations * all(durations), turns=turns)
    scan = Scan(counts, geometry, None, peak, windows, tuple(notes), acquisition.reference, None, numbered, exam)
    scan = replace(scan, others=others)
    return scan if options.scatter in (None, "none") else with_window_scatter(scan, options.scatter)


def matching_views(found: Sequence[float], wanted: Sequence[float]) -> list[int]:
    """For each wanted angle in turn, the first unused view at it. The list ends at the first that has none."""
    unused, order = np.array(found), []
    for angle in wanted:
        matches = np.flatnonzero(np.abs((unused - angle + 180) % 360 - 180) <= SAME_ANGLE)
        if not matches.size:
            break
        order.append(int(matches[0]))
        unused[matches[0]] = np.nan
    return order


def _side_counts(acquisition: Acquisition, side: EnergyWindow, peak: ScanGeometry, options: ScanOptions) -> Array:
    angles = _geometry(acquisition, side.number, options).angles
    order = matching_views(angles, peak.angles)
    if not len(order) == len(angles) == len(peak.angles):
        raise InputError(f"window {side} has other views than the photopeak")
    return acquisition.counts(side.number)[order]


def _geometry(acquisition: Acquisition, window: int, options: ScanOptions) -> ScanGeometry:
    sweeps, rows, bins = acquisition.sweeps(window), acquisition.rows, acquisition.bins
    check_size((sum(sweep.indices.size for sweep in sweeps), rows, bins), "the scan")
    check_size((rows, bins, bins), "the scan's image")
    pixel_size = given_pixel_size(options) or acquisition.pixel_size
    if pixel_size is None:
        raise InputError("the pixel size is missing; give pixel_size= in mm")
    centre, middle = acquisition.centre, acquisition.middle
    if options.centre is not None:
        centre, middle = vector(option_values(options.centre, "centre=", (3,))), None
    starts = _starts(sweeps, options)
    angles = np.concatenate([start + _turns(sweep, options) for start, sweep in zip(starts, sweeps, strict=True)])
    radii = _radii(sweeps, options)
    return ScanGeometry(tuple(angles), tuple(radii), rows, bins, *pixel_size, centre, acquisition.position, middle)


def _starts(sweeps: list[Sweep], options: ScanOptions) -> Array:
    stated = np.array([np.nan if sweep.start is None else sweep.start for sweep in sweeps])
    if options.start_angle is not None:
        given = option_values(options.start_angle, "start_angle=", (1, len(sweeps)))
        # One value is the first head's: the others keep their angle to it.
        stated = given if given.size == len(sweeps) else given + stated - stated[0]
    if np.isnan(stated).any():
        each = f", one value for each of the {len(sweeps)} heads" if len(sweeps) > 1 else ""
        raise InputError(f"a start angle is missing; give start_angle= in degrees{each}")
    return stated


def _turns(sweep: Sweep, options: ScanOptions) -> Array:
    if not sweep.indices.any():
        return np.zeros(1)
    direction, step = options.direction or sweep.direction, sweep.step
    if not direction:
        raise InputError("the direction of rotation is missing; give direction= CW or CCW")
    if options.extent is not None:
        step = option_values(options.extent, "extent=", (1,))[0] / (sweep.indices.max() + 1)
    if step is None:
        raise InputError("the extent of rotation is missing; give extent= in degrees for each head")
    if not 0 < step <= 360:
        raise InputError(f"the step between views is {step:g} degrees; give a positive extent=")
    return rotation_sign(direction) * step * sweep.indices


def _radii(sweeps: list[Sweep], options: ScanOptions) -> Array:
    sizes = [sweep.indices.size for sweep in sweeps]
    if options.radius is not None:
        given = option_values(options.radius, "radius=", (1, len(sweeps), sum(sizes)))
        return np.repeat(given, sizes) if given.size == len(sweeps) else given
    radii = []
    for sweep in sweeps:
        if not sweep.radii:
            raise InputError("the radius of the orbit is missing; give radius= in mm")
        if len(sweep.radii) not in (1, sweep.indices.max() + 1):
            raise InputError(f"there are {len(sweep.radii)} radii for {sweep.indices.size} views; give radius=")
        radii.append(np.take(sweep.radii, sweep.indices, mode="clip"))
    return np.concatenate(radii)
