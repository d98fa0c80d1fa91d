"""Groups of options that several commands share."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sirf_hmc.collimators import checked_psf, psf_from_collimator, psf_from_fwhm
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import POSITIONS, SUPPORTS

if TYPE_CHECKING:
    from sirf_hmc.workflow.files import ModelFiles

Options = dict[str, dict[str, Any]]


def number(text: str) -> float:
    """float() alone would take "nan" and "inf"."""
    if not math.isfinite(float(text)):
        raise ValueError(text)
    return float(text)


SCAN: Options = {
    "window": {"type": int, "metavar": "N", "help": "energy window, from 1 (default: the photopeak)"},
    "scatter": {"choices": ["dew", "tew"], "help": "dual- or triple-window scatter estimate, as a background"},
    "radius": {"type": number, "nargs": "+", "metavar": "MM", "help": "one value, or one for each head or view"},
    "start_angle": {"type": number, "nargs": "+", "metavar": "DEG", "help": "the first head's, or one for each"},
    "direction": {"metavar": "CW|CCW", "help": "of rotation"},
    "extent": {"type": number, "metavar": "DEG", "help": "the arc that each head sweeps"},
    "pixel_size": {"type": number, "nargs": "+", "metavar": "MM", "help": "one value, or row and bin"},
    "centre": {"type": number, "nargs": 3, "metavar": ("L", "P", "S"), "help": "the scan's middle in the patient, mm"},
    "position": {"choices": list(POSITIONS), "help": "how the patient lay (Interfile only)"},
}
SETTINGS: Options = {
    "chains": {"type": int, "metavar": "N", "help": "default 4"},
    "warmup": {"type": int, "metavar": "N", "help": "tuning iterations for each chain (default 100)"},
    "draws": {"type": int, "metavar": "N", "help": "kept for each chain (default 500)"},
    "target_ess": {"type": number, "metavar": "N", "help": "sample until every region has N effective draws"},
    "seed": {"type": int, "metavar": "N", "help": "default 0"},
    "prior": {"metavar": "NAME[:VALUES]", "help": "log-quadratic (default), flat, gamma, quadratic, rdp or log-cosh"},
    "likelihood": {"metavar": "poisson|chi2", "help": "default poisson"},
    "epsilon": {"type": number, "help": "chi2 weights are 1/(y + epsilon) (default 1)"},
    "preset": {"metavar": "published", "help": "the paper's recipe, whole"},
    "boundary": {"metavar": "smooth|reflect|project|clip", "help": "default smooth; the last two are inexact"},
    "thin": {"type": int, "metavar": "N", "help": "keep one iteration in N"},
    "start": {"metavar": "mlem|sgd", "help": "MLEM with noise (default), or the SGD optimum"},
    "mass": {"metavar": "tuned|identity", "help": "default tuned"},
    "integrator": {"metavar": "NAME", "help": "leapfrog, two-stage or three-stage (default)"},
    "steps": {"type": int, "nargs": 2, "metavar": ("MIN", "MAX"), "help": "steps in a trajectory (default: tuned)"},
    "max_gradients": {"type": int, "metavar": "N", "help": "the most in a tuned trajectory (default 128)"},
    "target_accept": {"type": number, "metavar": "P", "help": "default 0.85"},
    "persistence": {"type": number, "metavar": "A", "help": "the share of momentum kept between draws (default 0.7)"},
    "replicas": {"type": int, "metavar": "N", "help": "2 or more turns on parallel tempering"},
    "ladder": {"metavar": "tuned|geometric", "help": "default tuned"},
    "ladder_ratio": {"type": number, "metavar": "R", "help": "of a geometric ladder (default 1.25)"},
    "max_temperature": {"type": number, "metavar": "T", "help": "fix the hottest replica's temperature"},
}
RESOURCES: Options = {
    "workers": {"type": int, "metavar": "N", "help": "cores to use here (default: all)"},
    "scheduler": {"metavar": "ADDRESS", "help": "run on this Dask scheduler's workers"},
}


def add_group(parser: argparse.ArgumentParser, title: str, options: Options) -> Any:
    group = parser.add_argument_group(title)
    for name, details in options.items():
        group.add_argument(f"--{name.replace('_', '-')}", **details)
    return group


def given(args: argparse.Namespace, options: Options) -> dict[str, Any]:
    return {name: getattr(args, name) for name in options if getattr(args, name) is not None}


def add_resources(parser: argparse.ArgumentParser) -> Any:
    group = add_group(parser, "where it runs", RESOURCES)
    group.add_argument("--quiet", "--no-progress", action="store_true", help="no progress bar")
    return group


def resources(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, RESOURCES) | {"progress": not args.quiet}


def add_model(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("forward model")
    group.add_argument("--mu", metavar="FILE|VALUE", help="attenuation in 1/cm: a map, a CT, or one value in the body")
    group.add_argument("--energy", type=number, metavar="KEV", help="for converting a CT (default: the window's)")
    psf = group.add_mutually_exclusive_group()
    psf.add_argument("--psf", type=number, nargs=2, metavar=("SIGMA0", "SLOPE"), help="sigma in mm at distance d")
    psf.add_argument("--psf-fwhm", type=number, nargs=4, metavar=("D1", "FWHM1", "D2", "FWHM2"), help="in mm")
    psf.add_argument("--collimator", type=number, nargs=2, metavar=("HOLE", "LENGTH"), help="in mm")
    group.add_argument("--intrinsic", type=number, metavar="FWHM", help="detector resolution, with --collimator")
    group.add_argument("--background", metavar="FILE", help="expected scatter or other counts, added to the model")
    group.add_argument("--engine", choices=["builtin", "sirf"], default="builtin", help="sirf uses SPECTUB")
    group = add_group(parser, "reading the scan (geometry options replace the file's values)", SCAN)
    group.add_argument("--rows", type=int, nargs=2, metavar=("FIRST", "STOP"), help="keep rows FIRST to STOP-1, from 0")
    group.add_argument("--bin", type=int, metavar="N", help="sum N x N pixels")


def absolute(path: str | None) -> str | None:
    return None if path is None else str(Path(path).absolute())


def model_files(args: argparse.Namespace, scan: str) -> ModelFiles:
    from sirf_hmc.optimize.survey import check_uniform_mu
    from sirf_hmc.workflow.files import ModelFiles

    if args.intrinsic is not None and not args.collimator:
        raise InputError("--intrinsic goes with --collimator")
    psf = checked_psf(args.psf) if args.psf else psf_from_fwhm(*args.psf_fwhm) if args.psf_fwhm else None
    if args.collimator:
        psf = psf_from_collimator(args.collimator[0], args.collimator[1], args.intrinsic or 0.0)
    mu: str | float | None
    try:
        mu = float(args.mu)
    except (TypeError, ValueError):
        mu = absolute(args.mu)
    if isinstance(mu, float):
        check_uniform_mu(mu)
    return ModelFiles(
        str(absolute(scan)),
        given(args, SCAN),
        args.rows,
        args.bin,
        mu,
        args.energy,
        psf,
        absolute(args.background),
        args.engine,
    )


def support_option(text: str) -> str:
    return text if text in SUPPORTS else str(absolute(text))
