"""The options that name regions, and what is asked of them."""

from __future__ import annotations

import argparse
import math
from typing import Any

from sirf_hmc.cli.spelling import flag
from sirf_hmc.errors import InputError

PAIRS = {
    "ratio": (("A", "B"), "the mean of A over the mean of B"),
    "binding_ratio": (("TARGET", "REFERENCE"), "(target - reference) / reference"),
    "asymmetry": (("LEFT", "RIGHT"), "(left - right) over their average"),
}
SINGLES = {"total": "the sum of the region's voxels", "density": "the region's mean over the support's mean"}


def add_region_options(parser: argparse.ArgumentParser, outlines: bool = False) -> None:
    group = parser.add_argument_group(
        "regions",
        "X Y Z are patient coordinates in mm: to the left, the back and the head. The middle of an Interfile scan "
        "is at 0 0 0. The report shows the coordinates of every voxel.",
    )
    group.add_argument(
        "--regions",
        action="append",
        metavar="FILE",
        help="RTSTRUCT, DICOM SEG, NRRD, a label image, a mask or a folder of masks; may be repeated",
    )
    if outlines:
        text = "organs and lesions at whose edges the activity may jump, in the same formats; may be repeated"
        group.add_argument("--outlines", action="append", metavar="FILE", help=text)
    group.add_argument("--structures", nargs="+", action="extend", metavar="NAME", help="use only these of the regions")
    group.add_argument(
        "--names",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="one for each label in rising order, or LABEL=NAME",
    )
    group.add_argument("--sphere", nargs=5, action="append", default=[], metavar=("NAME", "X", "Y", "Z", "RADIUS"))
    group.add_argument(
        "--box",
        nargs=7,
        action="append",
        default=[],
        metavar=("NAME", "X", "Y", "Z", "DX", "DY", "DZ"),
        help="its centre, then its full size",
    )
    group.add_argument("--margin", type=float, default=0.0, metavar="MM", help="grow each of these regions by MM")


def add_quantity_options(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("quantities", "Each can be repeated, and takes regions by name.")
    for kind, (names, text) in PAIRS.items():
        group.add_argument(flag(kind), nargs=2, action="append", metavar=names, help=text)
    for kind, text in SINGLES.items():
        group.add_argument(flag(kind), action="append", metavar="REGION", help=text)
    return group


def region_specs(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `sample` for the region options that were given."""
    keywords: dict[str, Any] = {name: vars(args).get(name) for name in ("regions", "outlines", "structures", "names")}
    for name in ("sphere", "box"):
        keywords[name] = [[title, *(finite(flag(name), text) for text in rest)] for title, *rest in vars(args)[name]]
    keywords["margin"] = finite("--margin", args.margin)
    for name in ("regions", "outlines"):
        if len(keywords[name] or ()) == 1:
            keywords[name] = keywords[name][0]
    return {name: value for name, value in keywords.items() if value}


def quantity_keywords(args: argparse.Namespace) -> dict[str, Any]:
    return {kind: vars(args)[kind] for kind in (*PAIRS, *SINGLES) if vars(args)[kind]}


def finite(option: str, text: str | float) -> float:
    try:
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{option}: {text!r} is not a number")
