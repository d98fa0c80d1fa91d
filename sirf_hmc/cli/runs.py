"""The commands `demo`, `sample` and `resume`."""

from __future__ import annotations

import argparse
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sirf_hmc import defaults
from sirf_hmc.cli import options
from sirf_hmc.cli.questions import add_quantity_options, add_region_options, quantity_keywords, region_specs
from sirf_hmc.cli.spelling import spelt

if TYPE_CHECKING:
    from sirf_hmc.ensemble.ensemble import Ensemble

EXAMPLE = """example:
  sirf-hmc sample scan.dcm --mu CT --outlines organs.dcm --sensitivity 6.1 -o run

'sirf-hmc info FOLDER' shows what a folder holds, and the command to run on it."""
MAIN = (
    *("output", "mu", "outlines", "regions", "structures", "sensitivity", "sensitivity_error"),
    *("collimator", "window", "nuclide", "target_ess", "time_budget"),
)


def add_parsers(commands: Any) -> None:
    parser = commands.add_parser("demo", help="simulate a striatal scan and sample it")
    parser.add_argument("-o", "--output", default="demo", metavar="DIR", help="default: demo")
    parser.add_argument("--voxel-size", type=float, default=5.0, metavar="MM", help="default 5; larger is quicker")
    options.add_group(parser, "sampling", options.SETTINGS)
    _add_running(parser)
    parser.set_defaults(run=_demo)

    parser = commands.add_parser(
        "sample",
        help="sample the images that fit a scan",
        usage="%(prog)s SCAN [SCAN ...] -o DIR [options]",
        description=EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("scan", nargs="+", help="a file, a folder, or a file for each bed, window, head or view")
    parser.add_argument("-o", "--output", required=True, metavar="DIR", help="a new folder, for the run and its report")
    parser.add_argument(
        "--support", type=options.support_option, default=defaults.SUPPORT, metavar="auto|body|all|FILE"
    )
    parser.add_argument(
        "--initial", metavar="FILE", help="the chains begin from this image, such as the last frame's mean"
    )
    parser.add_argument("--keep-patient", **options.PATIENT["keep_patient"])
    options.add_model(parser, peaks=True)
    options.add_group(parser, "alignment", options.ALIGNMENT)
    options.add_group(parser, "activity (each replaces the file's value)", options.ACTIVITY)
    add_region_options(parser, outlines=True)
    add_quantity_options(parser)
    options.add_group(parser, "sampling", options.SETTINGS)
    _add_running(parser)
    options.put_first(parser, "the options that matter most", MAIN)
    parser.set_defaults(run=_sample)

    parser = commands.add_parser("resume", help="go on with a stopped run, or extend a finished one")
    parser.add_argument("output", metavar="DIR")
    parser.add_argument("--draws", type=int, metavar="N", help="the new total for each chain")
    parser.add_argument("--target-ess", **options.SETTINGS["target_ess"])
    _add_running(parser)
    parser.set_defaults(run=_resume)


def _duration(text: str) -> float:
    match = re.fullmatch(r"([0-9]*\.?[0-9]+) ?(s|m|min|h|)", text)
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 90, 90s, 15m or 2h")
    return float(match[1]) * {"m": 60, "min": 60, "h": 3600}.get(match[2], 1)


def _add_running(parser: argparse.ArgumentParser) -> None:
    group = options.add_resources(parser)
    group.add_argument("--time-budget", **options.TIME_BUDGET | {"type": _duration})


def _running(args: argparse.Namespace) -> dict[str, Any]:
    return options.resources(args) | {"time_budget": args.time_budget, "warn": False}


def _sample(args: argparse.Namespace) -> None:
    from sirf_hmc.workflow.sample import sample

    keywords = options.model_keywords(args) | region_specs(args) | quantity_keywords(args) | _running(args)
    keywords |= options.given(args, options.SETTINGS | options.ACTIVITY | options.PATIENT) | {"support": args.support}
    keywords |= options.given(args, options.ALIGNMENT) | {"initial": args.initial}
    conclude(sample(options.scan_files(args.scan), output=args.output, **keywords))


def _resume(args: argparse.Namespace) -> None:
    from sirf_hmc.workflow.sample import resume

    conclude(resume(args.output, draws=args.draws, target_ess=args.target_ess, **_running(args)))


def _demo(args: argparse.Namespace) -> None:
    from sirf_hmc.workflow.demo import prepare_demo
    from sirf_hmc.workflow.sample import sample

    keywords, truths = prepare_demo(args.output, options.given(args, options.SETTINGS), args.voxel_size)
    conclude(sample(output=args.output, **keywords, **_running(args)))
    print("\nThe phantom's true values:", *(f"  {q.name}: {value:.4g}" for q, value in truths.items()), sep="\n")


def conclude(ensemble: Ensemble) -> None:
    """The verdict and one table. How the files were read was said before sampling, and the report has the rest."""
    from sirf_hmc.analysis.added import Added
    from sirf_hmc.analysis.table import region_table
    from sirf_hmc.report.text import rows_text, verdict_text

    assert ensemble.folder is not None
    run = ensemble.folder.relative_to(Path.cwd()) if ensemble.folder.is_relative_to(Path.cwd()) else ensemble.folder
    table, verdict = region_table(ensemble, Added.readable(ensemble)[0]), verdict_text(ensemble, str(run), spelt)
    spots = " It lists hot spots that have no outline." * bool(table.hot_spots)
    parts = [*[verdict] * ensemble.trusted, rows_text(table, spelt), f"Wrote {run / 'report.html'}.{spots}"]
    print(*parts, sep="\n\n", flush=True)
    if not ensemble.trusted:  # It goes last, to the stream that is not usually redirected.
        print(f"\nWARNING: {verdict}", file=sys.stderr)
