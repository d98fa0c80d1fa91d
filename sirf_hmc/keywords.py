"""The keywords that `sample` and its relatives share, in groups that an editor and a type checker can see.

Each is also an option of the command line. None always stands for the default.
"""

from __future__ import annotations

import difflib
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from os import PathLike
from typing import TYPE_CHECKING, Any, Protocol, TypedDict

from sirf_hmc.errors import InputError

if TYPE_CHECKING:
    from sirf_hmc.arrays import Values

File = str | PathLike[str]
Numbers = float | Sequence[float]


class DaskClient(Protocol):
    def get_executor(self, **options: Any) -> Executor: ...


class ReadingOptions(TypedDict, total=False):
    """How a scan's file is read. `read_scan` explains each. Several windows are photopeaks of one posterior.

    Here `scatter` may also be "model", for transport, or "auto", the default: transport where there is a map and the
    nuclide is known, or else the side windows.
    """

    window: int | Sequence[int] | None
    scatter: str | None
    scatter_smoothing: float | None
    gates: str | None
    radius: Numbers | None
    start_angle: Numbers | None
    direction: str | None
    extent: float | None
    pixel_size: Numbers | None
    centre: Sequence[float] | None
    position: str | None


class ModelOptions(ReadingOptions, total=False):
    """A scan's forward model. With several photopeaks, a map, a PSF or an energy is given for each, in a list.

    Attributes:
        rows: Keep the rows from the first to just before the second, counted from 0.
        bin: Sum this many pixels along each side.
        mu: Attenuation in 1/cm: a map or a CT, as a file or an `Image`; an array; or one value inside the body.
        mu_scale: The factor that takes a scaled map to 1/cm.
        energy: The photons' energy in keV; by default the middle of the window.
        psf: (σ₀ in mm, slope), of an ideal camera.
        psf_fwhm: (distance, FWHM, another distance, its FWHM), in mm.
        collimator: A name such as "ge-megp", or (hole diameter, hole length, septum) in mm. It brings the whole
            camera's response. Without the septum it gives only the PSF.
        intrinsic: The detector's FWHM in mm, with `collimator`.
        crystal: The NaI's thickness in mm; by default 9.5.
        energy_resolution: The FWHM at 140 keV, in percent; by default 9.5.
        engine: "builtin", which "auto" also means here; or "sirf" for SPECTUB.
        keep_patient: Copy a DICOM scan's patient to DICOM output.
    """

    rows: Sequence[int] | None
    bin: int | None
    mu: File | Values | Sequence[File | Values] | None
    mu_scale: float | None
    energy: Numbers | None
    psf: Sequence[Numbers] | None
    psf_fwhm: Sequence[Numbers] | None
    collimator: str | Sequence[float] | None
    intrinsic: float | None
    crystal: float | None
    energy_resolution: float | None
    engine: str | None
    keep_patient: bool | None


class ActivityOptions(TypedDict, total=False):
    """What ties the image to the activity in the patient. Each replaces what a file says.

    Attributes:
        sensitivity: Counts a second for each MBq, for one head in air; one for each photopeak. Images and means are
            then in Bq/mL, and totals in MBq.
        sensitivity_error: Its sd, in percent.
        mu_error: The sd of the attenuation map's scale, in percent.
        frame_duration: The seconds that a view lasted: one value, or one for each bed.
        nuclide: Such as "Lu-177", for decay and for transport; or "none", to leave decay out.
        bed_starts: When each bed began, in seconds.
        hours_after_injection: At the start of the scan.
        injected: In MBq, at the injection.
        patient_weight: In kg.
    """

    sensitivity: Numbers | None
    sensitivity_error: float | None
    mu_error: float | None
    frame_duration: Numbers | None
    nuclide: str | None
    bed_starts: Sequence[float] | None
    hours_after_injection: float | None
    injected: float | None
    patient_weight: float | None


class QuestionOptions(TypedDict, total=False):
    """Further regions, and what is asked of regions. Positions are (left, posterior, superior) in mm.

    Attributes:
        structures: The names to pick from `regions`.
        names: For a label image: one name for each label in rising order, or "label=name".
        sphere: Each is (name, x, y, z, radius).
        box: Each is (name, x, y, z, and its full size along those).
        margin: Grow every region by this many mm.
        ratio: Pairs of regions: the mean of the first over that of the second.
        binding_ratio: Pairs: (target - reference) / reference.
        asymmetry: Pairs: (left - right) over their average.
        total: Regions whose voxels are summed.
        density: Regions whose mean is divided by the support's.
    """

    structures: Sequence[str] | None
    names: Sequence[str] | Mapping[int, str] | None
    sphere: Sequence[Sequence[str | float]] | None
    box: Sequence[Sequence[str | float]] | None
    margin: float | None
    ratio: Sequence[Sequence[str]] | None
    binding_ratio: Sequence[Sequence[str]] | None
    asymmetry: Sequence[Sequence[str]] | None
    total: Sequence[str] | None
    density: Sequence[str] | None


class SamplingOptions(TypedDict, total=False):
    """What decides a run's draws, apart from its data and its prior. docs/sampling.md explains each."""

    chains: int | None
    warmup: int | None
    shared_warmup: float | None
    draws: int | None
    target_ess: float | None
    seed: int | None
    likelihood: str | None
    epsilon: float | None
    stray: str | None
    heads: str | None
    resolution: str | None
    scatter_scale: str | None
    outline_error: float | None
    preset: str | None
    boundary: str | None
    thin: int | None
    start: str | None
    mass: str | None
    integrator: str | None
    steps: int | Sequence[int] | None
    max_gradients: int | None
    target_accept: float | None
    persistence: float | None
    subsets: int | None
    replicas: int | None
    ladder: str | None
    ladder_ratio: float | None
    max_temperature: float | None


class RunningOptions(TypedDict, total=False):
    """How a run goes. None of it changes the draws.

    Attributes:
        time_budget: Stop after this many seconds.
        executor: A `concurrent.futures` executor or a Dask client, to run the chains.
        scheduler: A Dask scheduler's address, for the same.
        workers: The cores to use here; by default all.
        progress: Show a progress bar. True by default.
        warn: Give a `ConvergenceWarning` for an unconverged run. True by default.
        report: Write report.html in the run's folder. True by default.
    """

    time_budget: float | None
    executor: Executor | DaskClient | None
    scheduler: str | None
    workers: int | None
    progress: bool
    warn: bool
    report: bool


class RunOptions(ActivityOptions, QuestionOptions, SamplingOptions, RunningOptions, total=False):
    """Those that suit any model."""


class SampleOptions(RunOptions, ModelOptions, total=False):
    """Those that suit a scan."""


class CalibrationOptions(QuestionOptions, SamplingOptions, total=False):
    """Those of `calibrate`."""


def names_of(group: type) -> list[str]:
    return list(group.__annotations__)


def part(options: Mapping[str, Any], group: type) -> dict[str, Any]:
    """Those of `options` that belong to a group, and are given."""
    return {name: options[name] for name in names_of(group) if options.get(name) is not None}


def only(options: Mapping[str, Any], *groups: type) -> None:
    known = [name for group in groups for name in names_of(group)]
    for name in options:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            raise InputError(f"there is no setting '{name}'" + (f"; did you mean '{close[0]}'?" if close else ""))
