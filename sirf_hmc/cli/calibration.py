"""The command `calibrate`."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sirf_hmc import defaults
from sirf_hmc.cli import options
from sirf_hmc.cli.questions import add_quantity_options, add_region_options, quantity_keywords, region_specs
from sirf_hmc.cli.spelling import flag
from sirf_hmc.errors import InputError
from sirf_hmc.simulation.phantoms import PHANTOMS

if TYPE_CHECKING:
    from sirf_hmc.analysis.calibration import Calibration

ABDOMEN = "abdomen"
FRESH: options.Options = {
    "wrong_shift": {"type": options.number, "metavar": "MM", "help": "move the outlines by up to this"},
    "wrong_size": {"type": options.number, "metavar": "MM", "help": "grow or shrink each outline by this"},
    "wrong_psf": {"type": options.number, "metavar": "FRACTION", "help": "misstate the PSF's width by this"},
    "wrong_scatter": {
        "type": options.number,
        "metavar": "FRACTION",
        "help": "give the scans this much more or less scatter",
    },
    "plain_regions": {"action": "store_true", "default": None, "help": "give the structures as regions, not outlines"},
}


def add_parsers(commands: Any) -> None:
    parser = commands.add_parser("calibrate", help="test the intervals on repeated simulated scans")
    parser.add_argument(
        "source", metavar="SOURCE", help=f"a run's folder, an image, or one of {', '.join(PHANTOMS)}, {ABDOMEN}"
    )
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="repeat the command to resume")
    parser.add_argument("--repeats", type=int, default=defaults.REPEATS, metavar="N", help="default %(default)s")
    parser.add_argument("--like", metavar="SCAN", help="for an image: the scan whose geometry to use")
    parser.add_argument("--counts", type=float, metavar="N", help="for a phantom or an image: expected counts in all")
    parser.add_argument(
        "--voxel-size",
        type=float,
        metavar="MM",
        help=f"for a built-in phantom (default {defaults.PHANTOM_VOXEL_SIZE:g})",
    )
    parser.add_argument(
        "--views", type=int, metavar="N", help=f"for a built-in phantom (default {defaults.PHANTOM_VIEWS})"
    )
    parser.add_argument("--ranks", action="store_true", help="draw each truth from a gamma prior, to test the sampler")
    parser.add_argument("--json", action="store_true", help="print JSON")
    options.add_group(parser, f"{ABDOMEN}: a new anatomy for each repeat, at 4.8 mm and 60 views by default", FRESH)
    add_region_options(parser, outlines=True)
    add_quantity_options(parser)
    options.add_model(parser)
    options.add_group(parser, "sampling", options.SETTINGS)
    options.add_resources(parser)
    parser.set_defaults(run=_calibrate)


def _calibrate(args: argparse.Namespace) -> None:
    # A run or an image of that name keeps its meaning.
    result = _on_abdomens(args) if args.source == ABDOMEN and not Path(ABDOMEN).exists() else _on_one_truth(args)
    print(json.dumps(result.as_dict(), indent=2) if args.json else result)


def _on_abdomens(args: argparse.Namespace) -> Calibration:
    from sirf_hmc.simulation.anatomies import ModelErrors
    from sirf_hmc.workflow.anatomy_calibration import calibrate_anatomies

    if args.like or args.ranks or options.model_keywords(args) or region_specs(args) or quantity_keywords(args):
        raise InputError(f"{ABDOMEN} brings its own forward model, regions and ratios; leave out those options")
    keywords = {name: vars(args)[name] for name in ("counts", "voxel_size", "views") if vars(args)[name] is not None}
    keywords |= options.given(args, options.SETTINGS) | options.resources(args)
    errors = ModelErrors(*(vars(args)[f"wrong_{name}"] or 0.0 for name in ModelErrors._fields))
    return calibrate_anatomies(
        errors=errors, outlined=not args.plain_regions, repeats=args.repeats, output=args.output, **keywords
    )


def _on_one_truth(args: argparse.Namespace) -> Calibration:
    from sirf_hmc.workflow import truths
    from sirf_hmc.workflow.calibration import calibrate
    from sirf_hmc.workflow.questions import asked_quantities

    for name in options.given(args, FRESH):
        raise InputError(f"{flag(name)} is for the source {ABDOMEN}")
    source = Path(args.source)
    is_phantom = args.source in PHANTOMS
    is_run = not is_phantom and args.like is None and (source.is_dir() or source.suffix == ".h5")
    model = options.model_files(args, args.like or "")
    has_model = args.like or options.model_keywords(args)
    if (is_phantom or is_run) and has_model:
        raise InputError("a run or a built-in phantom brings its own forward model; leave out the model options")
    if (not is_phantom and (args.voxel_size or args.views)) or (is_run and args.counts):
        raise InputError("--voxel-size and --views are for built-in phantoms, and --counts is not for runs")
    if is_phantom:
        sizes = {name: vars(args)[name] for name in ("counts", "voxel_size", "views")}
        known = truths.from_phantom(args.source, **{k: v for k, v in sizes.items() if v is not None})
    elif is_run:
        known = truths.from_run(source)
    elif args.like:
        known = truths.from_image(source, model, args.counts)
    else:
        raise InputError(f"{args.source} is no run's folder or built-in phantom; for an image, give --like SCAN")
    quantities = asked_quantities((), quantity_keywords(args))
    keywords = truths.customised(known, region_specs(args), quantities, options.given(args, options.SETTINGS))
    keywords = truths.for_ranks(keywords) if args.ranks else keywords
    return calibrate(**keywords, repeats=args.repeats, output=args.output, **options.resources(args))
