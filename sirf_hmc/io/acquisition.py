"""What every scan format states, and how that and the user's overrides become a `Scan`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, DicomReference, EnergyWindow, Scan, ScanGeometry, Vector, rotation_sign, vector
from sirf_hmc.io.limits import check_size
from sirf_hmc.io.windows import choose_window, scatter_weights

Numbers = float | Sequence[float]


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


@dataclass(frozen=True)
class Sweep:
    """One head's pass around the patient. None marks what the file leaves out.

    `indices` count the steps from the start to each stored view.
    """

    indices: Array
    start: float | None
    direction: str | None
    step: float | None
    radii: Sequence[float] | None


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
    background = None
    if options.scatter is not None:
        weights = scatter_weights(windows, peak, options.scatter)
        if any(_geometry(acquisition, side.number, options).angles != geometry.angles for side in weights):
            raise InputError("scatter= needs the scatter windows to have the same views as the photopeak")
        background = np.sum([weight * acquisition.counts(side.number) for side, weight in weights.items()], axis=0)
        terms = " + ".join(f"{weight:.4g} x window {side}" for side, weight in weights.items())
        notes.append(f"the {options.scatter.upper()} scatter estimate, {terms}, is modelled as background")
    counts = acquisition.counts(peak.number)
    return Scan(counts, geometry, background, peak, windows, tuple(notes), acquisition.reference)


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
