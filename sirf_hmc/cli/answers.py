"""The commands that read finished runs: `report`, `regions` and `compare`."""

from __future__ import annotations

import argparse
import json
import math
from pathlib import Path
from typing import Any

from sirf_hmc.errors import InputError


def add_region_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "regions",
        "X Y Z are patient coordinates in mm: to the left, the back and the head. The middle of an Interfile scan "
        "is at 0 0 0. The report shows the coordinates of every voxel.",
    )
    group.add_argument("--regions", metavar="LABELS", help="a label image, on any grid; 0 is no region")
    group.add_argument(
        "--names", nargs="+", default=[], metavar="NAME", help="one for each label in rising order, or LABEL=NAME"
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


def region_specs(args: argparse.Namespace) -> dict[str, Any]:
    """The region options as JSON values, for `analysis.regions.regions_from_specs`."""
    return {
        "labels": None if args.regions is None else str(Path(args.regions).absolute()),
        "names": list(args.names),
        "spheres": [[name, *(_number("--sphere", text) for text in rest)] for name, *rest in args.sphere],
        "boxes": [[name, *(_number("--box", text) for text in rest)] for name, *rest in args.box],
        "margin": _number("--margin", args.margin),
    }


def _number(option: str, text: str | float) -> float:
    try:
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise InputError(f"{option}: {text!r} is not a number")


PAIRS = {
    "ratio": (("A", "B"), "the mean of A over the mean of B"),
    "binding_ratio": (("TARGET", "REFERENCE"), "(target - reference) / reference"),
    "asymmetry": (("LEFT", "RIGHT"), "(left - right) over their average"),
}
SINGLES = {"total": "the sum of the region's voxels", "density": "the region's mean over the support's mean"}


def add_parsers(commands: Any) -> None:
    report = commands.add_parser("report", help="write a run's report.html and regions.csv again")
    report.add_argument("folder", metavar="DIR")
    report.add_argument("-o", "--output", metavar="FILE.html", help="write only the page, here")
    report.add_argument("--overwrite", action="store_true", help="let -o replace a file")
    report.set_defaults(run=_report)

    regions = commands.add_parser("regions", help="show a run's intervals, and add regions and ratios to it")
    regions.add_argument("folder", metavar="DIR")
    add_region_options(regions)
    group = regions.add_argument_group("quantities", "Each can be repeated, and takes regions by name.")
    for kind, (names, text) in PAIRS.items():
        group.add_argument(
            f"--{kind.replace('_', '-')}", nargs=2, action="append", default=[], metavar=names, help=text
        )
    for kind, text in SINGLES.items():
        group.add_argument(f"--{kind}", nargs=1, action="append", default=[], metavar="REGION", help=text)
    group.add_argument(
        "--threshold",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="give the probability that a row, named as in the table, is above VALUE",
    )
    group.add_argument("--remove", action="append", default=[], metavar="NAME", help="drop a row that was added")
    regions.add_argument("--no-save", action="store_true", help="only print; leave the run's folder as it is")
    regions.add_argument("--json", action="store_true", help="print JSON")
    regions.set_defaults(run=_regions)

    compare = commands.add_parser("compare", help="rank runs on the same data by how well they predict it")
    compare.add_argument("folders", nargs="+", metavar="DIR")
    compare.add_argument("--json", action="store_true", help="print JSON")
    compare.set_defaults(run=_compare)


def _report(args: argparse.Namespace) -> None:
    from sirf_hmc.ensemble.ensemble import Ensemble
    from sirf_hmc.report import write_report

    ensemble = Ensemble(args.folder)
    path = write_report(ensemble, args.output, overwrite=args.overwrite)
    print(f"{ensemble.verdict}\nWrote {path}")


def _regions(args: argparse.Namespace) -> None:
    from sirf_hmc.analysis.formulas import Quantity
    from sirf_hmc.analysis.regions import regions_from_specs
    from sirf_hmc.ensemble.ensemble import Ensemble
    from sirf_hmc.report import add_regions, table_text

    ensemble = Ensemble(args.folder)
    masks = regions_from_specs(region_specs(args), ensemble.image_shape, ensemble.grid)
    quantities = [Quantity(kind, names) for kind in (*PAIRS, *SINGLES) for names in getattr(args, kind)]
    thresholds = {name: _number("--threshold", value) for name, value in args.threshold}
    save = bool(masks or quantities or thresholds or args.remove) and not args.no_save
    table = add_regions(ensemble, masks, quantities, thresholds, remove=args.remove, save=save)
    if args.json:
        print(json.dumps(table.as_dict(), indent=2, allow_nan=False))
    else:
        print(table_text(table) + "\nSaved with the run. The report command adds them to report.html." * save)


def _compare(args: argparse.Namespace) -> None:
    from sirf_hmc.analysis.comparison import compare
    from sirf_hmc.report import comparison_text

    comparison = compare(args.folders)
    print(json.dumps(comparison.as_dict(), indent=2, allow_nan=False) if args.json else comparison_text(comparison))
