"""Groups of options that several commands share."""

from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sirf_hmc import defaults
from sirf_hmc.cli.spelling import flag
from sirf_hmc.collimators import COLLIMATORS
from sirf_hmc.geometry import POSITIONS, SUPPORTS

if TYPE_CHECKING:
    from sirf_hmc.workflow.files import ModelFiles

Options = dict[str, dict[str, Any]]


def number(text: str) -> float:
    """float() alone would take "nan" and "inf"."""
    if not math.isfinite(float(text)):
        raise ValueError(text)
    return float(text)


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


class Gathered(argparse.Action):
    """An option given once is its value; given again, it is a list with one for each photopeak."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        found = vars(namespace).setdefault(f"each_{self.dest}", [])
        found.append(values)
        setattr(namespace, self.dest, found if len(found) > 1 else values)


SCAN: Options = {
    "window": {"type": int, "metavar": "N", "help": "energy window, from 1 (default: the photopeak)"},
    "scatter": {
        "choices": defaults.SCATTERS,
        "help": "model is by transport; auto (default) is that if it can be, else from the side windows",
    },
    "scatter_smoothing": {
        "type": number,
        "metavar": "MM",
        "help": "the side windows' sigma (default: to suit its counts); 0 is none",
    },
    "gates": {"choices": ["sum"], "help": "add up the gates of a gated study"},
    "bin_mask": {"metavar": "FILE|none", "help": "0 in bins to leave out; none keeps even those that look dead"},
    "radius": {"type": number, "nargs": "+", "metavar": "MM", "help": "one value, or one for each head or view"},
    "start_angle": {"type": number, "nargs": "+", "metavar": "DEG", "help": "the first head's, or one for each"},
    "direction": {"metavar": "CW|CCW", "help": "of rotation"},
    "extent": {"type": number, "metavar": "DEG", "help": "the arc that each head sweeps"},
    "pixel_size": {"type": number, "nargs": "+", "metavar": "MM", "help": "one value, or row and bin"},
    "centre": {"type": number, "nargs": 3, "metavar": ("L", "P", "S"), "help": "the scan's middle in the patient, mm"},
    "position": {"choices": list(POSITIONS), "help": "how the patient lay (Interfile only)"},
}
CROPPING: Options = {
    "rows": {"type": int, "nargs": 2, "metavar": ("FIRST", "STOP"), "help": "keep rows FIRST to STOP-1, from 0"},
    "bin": {"type": int, "metavar": "N", "help": "sum N x N pixels"},
}
TRUST: Options = {
    "trust_frame": {
        "action": "store_true",
        "default": None,
        "help": "files in another DICOM frame of reference are aligned",
    },
}
MODEL: Options = {
    "mu": {
        "type": number_or_text,
        "metavar": "FILE|VALUE",
        "help": "attenuation in 1/cm: a map, a CT, or one value in the body",
    },
    "mu_scale": {"type": number, "metavar": "FACTOR", "help": "takes a scaled map's values to 1/cm"},
    **TRUST,
    "energy": {"type": number, "metavar": "KEV", "help": "for a CT and a collimator (default: the window's)"},
    "psf": {"type": number, "nargs": 2, "metavar": ("SIGMA0", "SLOPE"), "help": "an ideal camera's sigma, in mm"},
    "psf_fwhm": {"type": number, "nargs": 4, "metavar": ("D1", "FWHM1", "D2", "FWHM2"), "help": "in mm"},
    "collimator": {
        "metavar": "NAME|HOLE LENGTH [SEPTUM]",
        "help": f"its sizes in mm, or one of {', '.join(COLLIMATORS)}",
    },
    "intrinsic": {"type": number, "metavar": "FWHM", "help": "detector resolution, with --collimator"},
    "crystal": {"type": number, "metavar": "MM", "help": "the NaI's thickness (default 9.5)"},
    "energy_resolution": {"type": number, "metavar": "PERCENT", "help": "the FWHM at 140 keV (default 9.5)"},
    "nuclide": {"metavar": "NAME|none", "help": "such as Lu-177, if the file names none; none leaves decay out"},
    "background": {"metavar": "FILE", "help": "expected scatter or other counts, added to the model"},
    "engine": {"choices": ["auto", "builtin", "sirf"], "help": "sirf uses SPECTUB; for a scan, auto is builtin"},
}
ACTIVITY: Options = {
    "sensitivity": {"type": number, "nargs": "+", "metavar": "CPS_PER_MBQ", "help": "one head's, for each photopeak"},
    "sensitivity_error": {"type": number, "metavar": "PERCENT", "help": "its sd"},
    "mu_error": {"type": number, "metavar": "PERCENT", "help": "the sd of the attenuation map's scale"},
    "frame_duration": {"type": number, "nargs": "+", "metavar": "SECONDS", "help": "one value, or one for each bed"},
    "bed_starts": {"type": number, "nargs": "+", "metavar": "SECONDS", "help": "when each bed began"},
    "hours_after_injection": {"type": number, "metavar": "HOURS", "help": "at the start of the scan"},
    "injected": {"type": number, "metavar": "MBQ", "help": "at the injection, for the percentage of it and SUV"},
    "patient_weight": {"type": number, "metavar": "KG", "help": "for SUV"},
}
PER_PEAK = ("window", "mu", "energy", "psf", "psf_fwhm", "background")
SETTINGS: Options = {
    "chains": {"type": int, "metavar": "N", "help": f"default {defaults.CHAINS}"},
    "warmup": {"type": int, "metavar": "N", "help": f"tuning iterations for each chain (default {defaults.WARMUP})"},
    "shared_warmup": {
        "type": number,
        "metavar": "SHARE",
        "help": f"of the warm-up that further chains take from the first two (default {defaults.SHARED_WARMUP})",
    },
    "draws": {"type": int, "metavar": "N", "help": f"kept for each chain (default {defaults.DRAWS})"},
    "target_ess": {"type": number, "metavar": "N", "help": "sample until every row has N effective draws"},
    "seed": {"type": int, "metavar": "N", "help": f"default {defaults.SEED}"},
    "prior": {
        "metavar": "NAME[:VALUES]",
        "help": "graded (default), adaptive, log-quadratic, layers, flat, gamma, quadratic, rdp or log-cosh",
    },
    "likelihood": {"metavar": "poisson|chi2", "help": f"default {defaults.LIKELIHOOD}"},
    "epsilon": {"type": number, "help": f"chi2 weights are 1/(y + epsilon) (default {defaults.EPSILON:g})"},
    "stray": {"metavar": "auto|fit|none", "help": "sample a level of stray counts: by default, if air shows one"},
    "heads": {"metavar": "auto|fit|none", "help": "sample the heads' sensitivities: by default, if they differ"},
    "resolution": {"metavar": "auto|fit|none", "help": "sample the PSF's width: by default, with outlines"},
    "scatter_scale": {"metavar": "auto|fit|none", "help": "the scatter's error: a prior (default), sampled, or none"},
    "outline_error": {"type": number, "metavar": "MM", "help": "the sd of each outline's surface (default 0)"},
    "preset": {"metavar": "published", "help": "the paper's recipe, whole"},
    "boundary": {"metavar": "smooth|reflect|project|clip", "help": "default smooth; the last two are inexact"},
    "thin": {"type": int, "metavar": "N", "help": "keep one iteration in N"},
    "start": {"metavar": "mlem|sgd", "help": "MLEM with noise (default), or the SGD optimum"},
    "mass": {"metavar": "tuned|identity", "help": "default tuned"},
    "integrator": {"metavar": "NAME", "help": "leapfrog, two-stage or three-stage (default)"},
    "steps": {"type": int, "nargs": 2, "metavar": ("MIN", "MAX"), "help": "steps in a trajectory (default: tuned)"},
    "max_gradients": {
        "type": int,
        "metavar": "N",
        "help": f"the most in a tuned trajectory (default {defaults.MAX_GRADIENTS})",
    },
    "target_accept": {"type": number, "metavar": "P", "help": f"default {defaults.TARGET_ACCEPT}"},
    "persistence": {
        "type": number,
        "metavar": "A",
        "help": f"the share of momentum kept between draws (default {defaults.PERSISTENCE})",
    },
    "subsets": {"type": int, "metavar": "N", "help": "ordered subsets inside a trajectory (default: tuned)"},
    "replicas": {"type": int, "metavar": "N", "help": "2 or more turns on parallel tempering"},
    "ladder": {"metavar": "tuned|geometric", "help": "default tuned"},
    "ladder_ratio": {
        "type": number,
        "metavar": "R",
        "help": f"of a geometric ladder (default {defaults.LADDER_RATIO})",
    },
    "max_temperature": {"type": number, "metavar": "T", "help": "fix the hottest replica's temperature"},
}
RESOURCES: Options = {
    "workers": {"type": int, "metavar": "N", "help": "cores to use here (default: all)"},
    "scheduler": {"metavar": "ADDRESS", "help": "run on this Dask scheduler's workers"},
}


def add_group(parser: argparse.ArgumentParser, title: str, options: Options) -> Any:
    group = parser.add_argument_group(title)
    for name, details in options.items():
        group.add_argument(flag(name), **details)
    return group


def given(args: argparse.Namespace, options: Options) -> dict[str, Any]:
    return {name: vars(args)[name] for name in options if vars(args).get(name) is not None}


def add_resources(parser: argparse.ArgumentParser) -> Any:
    group = add_group(parser, "where it runs", RESOURCES)
    group.add_argument("--quiet", "--no-progress", action="store_true", help="no progress bar")
    return group


def resources(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, RESOURCES) | {"progress": not args.quiet}


def add_model(parser: argparse.ArgumentParser, peaks: bool = False) -> None:
    reading = "reading the scan (geometry options replace the file's values)"
    for title, options in (("forward model", MODEL), (reading, SCAN | CROPPING)):
        repeated = {
            name: details | {"action": Gathered, "help": details["help"] + "; repeat it for each photopeak"}
            for name, details in options.items()
            if peaks and name in PER_PEAK
        }
        add_group(parser, title, options | repeated)


def model_keywords(args: argparse.Namespace) -> dict[str, Any]:
    keywords = given(args, MODEL | SCAN | CROPPING)
    if "collimator" in keywords:
        parts = [number_or_text(word) for word in keywords["collimator"].split()]
        keywords["collimator"] = (
            parts if parts and all(isinstance(one, float) for one in parts) else keywords["collimator"]
        )
    return keywords


def with_collimator_joined(words: Sequence[str]) -> list[str]:
    """argparse has no option of one to three words that leaves a file's name after it alone."""
    joined: list[str] = []
    for word in words:
        is_option = len(joined) > 1 and len(joined[-2]) > 3 and "--collimator".startswith(joined[-2])
        if is_option and all(isinstance(number_or_text(text), float) for text in (*joined[-1].split(), word)):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def model_files(args: argparse.Namespace, scan: str | list[str]) -> ModelFiles:
    from sirf_hmc.workflow.files import ModelFiles

    return ModelFiles.of(scan, model_keywords(args))


def scan_files(paths: list[str]) -> str | list[str]:
    return paths[0] if len(paths) == 1 else paths


def absolute(path: str | None) -> str | None:
    return None if path is None else str(Path(path).absolute())


def support_option(text: str) -> str:
    return text if text in SUPPORTS else str(absolute(text))
