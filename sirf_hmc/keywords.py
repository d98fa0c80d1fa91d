"""Every setting of a run, declared once. The keywords, the command's flags and the stored header come from here.

None always stands for the default.
"""

import difflib
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import cache
from os import PathLike
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Protocol, TypedDict, get_args, get_origin, get_type_hints

from msgspec import Meta

from sirf_hmc import defaults
from sirf_hmc.collimators import COLLIMATORS
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import POSITIONS

if TYPE_CHECKING:  # it loads PyTorch
    from sirf_hmc.arrays import Values

File = str | PathLike[str]
Numbers = float | Sequence[float]
Pairs = Sequence[Sequence[str]]
Shapes = Sequence[Sequence[str | float]]
ALLOWANCES = ("auto", "fit", "none")


class DaskClient(Protocol):
    def get_executor(self, **options: Any) -> Executor: ...


def option(unit: str | tuple[str, ...], text: str, default: Any = None, **more: Any) -> Meta:
    """`unit` is what the flag's value is shown as. `more` are msgspec's limits, and argparse's keywords."""
    limits = {name: more.pop(name) for name in ("gt", "ge", "lt", "le", "pattern") if name in more}
    count = {"nargs": len(unit)} if isinstance(unit, tuple) else {}
    return Meta(description=text, extra={"default": default, "flag": {"metavar": unit, **count, **more}}, **limits)


def one_of(choices: Sequence[str], text: str, default: str | None = None) -> Meta:
    return option("|".join(choices), text, default, pattern=rf"\A({'|'.join(choices)})\Z")


def repeated(unit: str | tuple[str, ...], text: str) -> Meta:
    return option(unit, text, action="append")


class ReadingOptions(TypedDict, total=False):
    """How a scan's file is read. `read_scan` explains each. Several windows are photopeaks of one posterior."""

    window: Annotated[int | Sequence[int] | None, option("N", "energy window, from 1 (default: the photopeak)")]
    scatter: Annotated[
        str | None, one_of(defaults.SCATTERS, "model is by transport; auto is that, or else the side windows", "auto")
    ]
    side_windows: Annotated[
        Sequence[int] | None, option("N", "the scatter windows beside the photopeak (default: by energy)", nargs="+")
    ]
    scatter_smoothing: Annotated[float | None, option("MM", "the side windows' sigma (default: to suit); 0 is none")]
    head_count: Annotated[int | None, option("N", "heads that shared views which the file lists as one head's", ge=1)]
    gates: Annotated[str | None, one_of(["sum"], "add up the gates of a gated study")]
    radius: Annotated[Numbers | None, option("MM", "one value, or one for each head or view", nargs="+")]
    start_angle: Annotated[Numbers | None, option("DEG", "the first head's, or one for each", nargs="+")]
    direction: Annotated[str | None, option("CW|CCW", "of rotation")]
    extent: Annotated[float | None, option("DEG", "the arc that each head sweeps")]
    pixel_size: Annotated[Numbers | None, option("MM", "one value, or row and bin", nargs="+")]
    centre: Annotated[Sequence[float] | None, option(("L", "P", "S"), "the scan's middle in the patient, mm")]
    position: Annotated[str | None, one_of(list(POSITIONS), "how the patient lay (Interfile only)")]


class ModelOptions(ReadingOptions, total=False):
    """A scan's forward model. With several photopeaks, a map, a PSF or an energy is given for each, in a list."""

    rows: Annotated[Sequence[int] | None, option(("FIRST", "STOP"), "keep rows FIRST to STOP-1, from 0")]
    bin: Annotated[int | None, option("N", "sum N x N pixels")]
    mu: Annotated[
        "File | Values | Sequence[File | Values] | None",
        option("FILE|VALUE|none", "a CT, a map in 1/cm, or one value in the body; none if there is none to model"),
    ]
    mu_scale: Annotated[float | None, option("FACTOR", "takes a scaled map's values to 1/cm")]
    energy: Annotated[Numbers | None, option("KEV", "for a CT and a collimator (default: the window's)")]
    psf: Annotated[Sequence[Numbers] | str | None, option("SIGMA0 SLOPE|none", "an ideal camera's sigma, in mm")]
    psf_fwhm: Annotated[Sequence[Numbers] | None, option(("D1", "FWHM1", "D2", "FWHM2"), "in mm")]
    collimator: Annotated[
        str | Sequence[float] | None,
        option("NAME|HOLE LENGTH [SEPTUM]", f"in mm, or one of {', '.join(COLLIMATORS)} (default: the file's)"),
    ]
    intrinsic: Annotated[float | None, option("FWHM", "the detector's resolution in mm, with a collimator")]
    crystal: Annotated[float | None, option("MM", "the NaI's thickness", defaults.CRYSTAL)]
    energy_resolution: Annotated[float | None, option("PERCENT", "the FWHM at 140 keV", defaults.ENERGY_RESOLUTION)]
    engine: Annotated[str | None, one_of(defaults.ENGINES, "sirf uses SPECTUB; for a scan, auto is builtin")]
    keep_patient: Annotated[bool | None, option("", "copy a DICOM scan's patient to DICOM output")]


class AlignmentOptions(TypedDict, total=False):
    """How a scan's map, and what was drawn on a CT, are brought to the activity."""

    align: Annotated[
        str | None, one_of(["auto", "none"], "move the map, with its outlines, if it lies off the activity", "auto")
    ]
    outlines_ct: Annotated[
        "File | Values | None", option("CT", "the CT on which the outlines were drawn, if that is another day's")
    ]


class ActivityOptions(TypedDict, total=False):
    """What ties the image to the activity in the patient. Each replaces what a file says.

    With a sensitivity, images and means are in Bq/mL, and totals in MBq.
    """

    sensitivity: Annotated[Numbers | None, option("CPS_PER_MBQ", "one head's in air, for each photopeak", nargs="+")]
    sensitivity_error: Annotated[float | None, option("PERCENT", "its sd; 0 is exact", defaults.SENSITIVITY_ERROR)]
    mu_error: Annotated[float | None, option("PERCENT", "the sd of the map's scale; 0 is exact", defaults.MU_ERROR)]
    frame_duration: Annotated[Numbers | None, option("SECONDS", "a view's: one value, or one for each bed", nargs="+")]
    nuclide: Annotated[str | None, option("NAME|none", "such as Lu-177, if the file names none; none leaves decay out")]
    bed_starts: Annotated[Sequence[float] | None, option("SECONDS", "when each bed began", nargs="+")]
    hours_after_injection: Annotated[float | None, option("HOURS", "at the start of the scan")]
    injected: Annotated[float | None, option("MBQ", "at the injection, for the percentage of it and SUV")]
    patient_weight: Annotated[float | None, option("KG", "for SUV")]


class RegionOptions(TypedDict, total=False):
    """Further regions. Positions are (left, posterior, superior) in mm."""

    structures: Annotated[
        Sequence[str] | None, option("NAME", "use only these of the regions", nargs="+", action="extend")
    ]
    names: Annotated[
        Sequence[str] | Mapping[int, str] | None,
        option("NAME", "one for each label in rising order, or LABEL=NAME", nargs="+", action="extend"),
    ]
    sphere: Annotated[Shapes | None, repeated(("NAME", "X", "Y", "Z", "RADIUS"), "its centre, then its radius")]
    box: Annotated[Shapes | None, repeated(("NAME", "X", "Y", "Z", "DX", "DY", "DZ"), "its centre, then its full size")]
    margin: Annotated[float | None, option("MM", "grow each of these regions by MM")]


class QuantityOptions(TypedDict, total=False):
    """What is asked of regions, by their names."""

    ratio: Annotated[Pairs | None, repeated(("A", "B"), "the mean of A over the mean of B")]
    binding_ratio: Annotated[Pairs | None, repeated(("TARGET", "REFERENCE"), "(target - reference) / reference")]
    asymmetry: Annotated[Pairs | None, repeated(("LEFT", "RIGHT"), "(left - right) over their average")]
    total: Annotated[Sequence[str] | None, repeated("REGION", "the sum of the region's voxels")]
    density: Annotated[Sequence[str] | None, repeated("REGION", "the region's mean over the support's mean")]


class QuestionOptions(RegionOptions, QuantityOptions, total=False):
    """Further regions, and what is asked of regions."""


class SamplingOptions(TypedDict, total=False):
    """What decides a run's draws, apart from its data and its prior. docs/sampling.md explains each."""

    chains: Annotated[int | None, option("N", "independent chains", 4, ge=1)]
    warmup: Annotated[int | None, option("N", "tuning iterations for each chain", 100, ge=0)]
    shared_warmup: Annotated[
        float | None, option("SHARE", "of the warm-up that further chains take from the first two", 0.7, ge=0, lt=1)
    ]
    draws: Annotated[int | None, option("N", "kept for each chain; a large run stops sooner if it can", 500, ge=1)]
    target_ess: Annotated[float | None, option("N", "sample until every row has N effective draws", gt=0)]
    seed: Annotated[int | None, option("N", "fixes every draw", 0, ge=0)]
    likelihood: Annotated[str | None, one_of(["poisson", "chi2"], "of the counts", defaults.LIKELIHOOD)]
    epsilon: Annotated[float | None, option("COUNTS", "chi2 weights are 1/(y + epsilon)", defaults.EPSILON, gt=0)]
    stray: Annotated[str | None, one_of(ALLOWANCES, "sample a level of stray counts; auto, if air shows one", "auto")]
    heads: Annotated[str | None, one_of(ALLOWANCES, "sample the heads' sensitivities; auto, if they differ", "auto")]
    resolution: Annotated[
        str | None, one_of(ALLOWANCES, "the PSF's error: a prior if there are outlines, sampled, or none", "auto")
    ]
    scatter_scale: Annotated[str | None, one_of(ALLOWANCES, "the scatter's error: a prior, sampled, or none", "auto")]
    # A layer has no cells further out than a few times the most.
    outline_error: Annotated[
        float | None, option("MM", "the sd of each outline's surface; 0 is exact", defaults.OUTLINE_ERROR, ge=0, le=3)
    ]
    preset: Annotated[str | None, one_of(["default", "published"], "published is the paper's recipe", "default")]
    boundary: Annotated[
        str | None, one_of(["smooth", "reflect", "project", "clip"], "at zero; the last two are inexact", "smooth")
    ]
    thin: Annotated[int | None, option("N", "keep one iteration in N", 1, ge=1)]
    start: Annotated[str | None, one_of(["mlem", "sgd"], "MLEM with noise, or the SGD optimum", "mlem")]
    mass: Annotated[str | None, one_of(["tuned", "identity"], "the mass matrix", "tuned")]
    integrator: Annotated[str | None, one_of(["leapfrog", "two-stage", "three-stage"], "of a step", "three-stage")]
    steps: Annotated[int | Sequence[int] | None, option(("MIN", "MAX"), "steps in a trajectory (default: tuned)")]
    max_gradients: Annotated[int | None, option("N", "the most in a tuned trajectory", 128, ge=1)]
    target_accept: Annotated[float | None, option("P", "the acceptance rate that sets the step", 0.85, gt=0, lt=1)]
    persistence: Annotated[float | None, option("A", "the share of momentum kept between draws", 0.7, ge=0, lt=1)]
    subsets: Annotated[int | None, option("N", "ordered subsets inside a trajectory (default: tuned)", ge=1)]
    replicas: Annotated[int | None, option("N", "2 or more turns on parallel tempering", 1, ge=1)]
    ladder: Annotated[str | None, one_of(["tuned", "geometric"], "of temperatures", "tuned")]
    ladder_ratio: Annotated[float | None, option("R", "of a geometric ladder", 1.25, gt=1)]
    max_temperature: Annotated[float | None, option("T", "fix the hottest replica's temperature", gt=1)]


class RunningOptions(TypedDict, total=False):
    """How a run goes. None of it changes the draws, but for a GPU's rounding.

    Attributes:
        executor: A `concurrent.futures` executor or a Dask client, to run the chains.
        progress: Show a progress bar. True by default.
        warn: Give a `ConvergenceWarning` for an unconverged run. True by default.
        report: Write report.html in the run's folder. True by default.
    """

    time_budget: Annotated[float | None, option("TIME", "stop after so many seconds; or as 15m or 2h", gt=0)]
    workers: Annotated[int | None, option("N", "cores to use here (default: all)")]
    device: Annotated[str | None, one_of(["auto", "cpu", "cuda"], "where the chains run; auto tries a GPU", "auto")]
    scheduler: Annotated[str | None, option("ADDRESS", "run on this Dask scheduler's workers")]
    executor: Executor | DaskClient | None
    progress: bool
    warn: bool
    report: bool


class RunOptions(ActivityOptions, QuestionOptions, SamplingOptions, RunningOptions, total=False):
    """Those that suit any model."""


class SampleOptions(RunOptions, ModelOptions, AlignmentOptions, total=False):
    """Those that suit a scan."""


class ResampleOptions(QuestionOptions, SamplingOptions, RunningOptions, total=False):
    """Those of `resample`."""


class CalibrationOptions(QuestionOptions, SamplingOptions, total=False):
    """Those of `calibrate`."""


class Declared(NamedTuple):
    """A setting: the type of one of its values, its limits and help, its default, and argparse's keywords."""

    kind: type
    meta: Meta
    default: Any
    flag: dict[str, Any]


@cache
def declared(group: type) -> dict[str, Declared]:
    """Those of a group that the command line has too."""
    found = {}
    for name, hint in get_type_hints(group, localns={"Values": object}, include_extras=True).items():
        if get_origin(hint) is Annotated:
            kind, meta = get_args(hint)
            while get_args(kind):
                kind = get_args(kind)[0]
            found[name] = Declared(kind, meta, **meta.extra)
    return found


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
