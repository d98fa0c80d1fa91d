"""The command `curves`."""

from __future__ import annotations

import argparse
from typing import Any

from sirf_hmc.cli import options
from sirf_hmc.cli.options import Options, number
from sirf_hmc.cli.spelling import spelt

FRAMES: Options = {
    "durations": {"type": number, "nargs": "+", "required": True, "metavar": "SECONDS", "help": "of each, or of all"},
    "starts": {"type": number, "nargs": "+", "metavar": "SECONDS", "help": "after the injection (default: in a row)"},
    "nuclide": {"metavar": "NAME|none", "help": "correct for its decay since the injection"},
}
PATLAK: Options = {
    "plasma": {"metavar": "REGION|FILE", "help": "the input: a region, or a table of seconds and values"},
    "plasma_error": {"type": number, "metavar": "PERCENT", "help": "the sd of its scale (default 0)"},
    "patlak_from": {"type": number, "metavar": "SECONDS", "help": "fit the frames that start then or later"},
}


def add_parsers(commands: Any) -> None:
    parser = commands.add_parser("curves", help="each region over frames or gates, and its Patlak slope")
    parser.add_argument("runs", nargs="+", metavar="DIR", help="one for each frame, in order")
    parser.add_argument("-o", "--output", metavar="DIR", help="write curves.csv, .json and .png here")
    parser.add_argument("--overwrite", action="store_true", help="let -o replace those files")
    options.add_group(parser, "the frames", FRAMES)
    options.add_group(parser, "the Patlak slope", PATLAK)
    parser.set_defaults(run=_curves)


def _curves(args: argparse.Namespace) -> None:
    from sirf_hmc.report.frames import curves_text, write_curves
    from sirf_hmc.workflow.frames import curves

    result = curves(args.runs, **options.given(args, FRAMES | PATLAK))
    if args.output:
        write_curves(result, args.output, overwrite=args.overwrite)
    print(spelt(curves_text(result)))
