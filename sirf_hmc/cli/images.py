"""The commands `info`, `project` and `reconstruct`."""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

from sirf_hmc import defaults
from sirf_hmc.cli.options import SCAN, add_group, add_model, given, model_files, scan_files, support_option
from sirf_hmc.cli.spelling import spelt
from sirf_hmc.errors import InputError


def add_parsers(commands: Any) -> None:
    parser = commands.add_parser("info", help="show what is understood of a scan or an image")
    parser.add_argument("file")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--sinogram", "--plot", metavar="PNG", help="draw a projection, a sinogram and a linogram")
    by_windows = {"scatter": {"choices": ["tew", "dew", "none"], "help": "an estimate from the side windows"}}
    add_group(parser, "reading a scan", SCAN | by_windows)
    parser.set_defaults(run=_info)

    parser = commands.add_parser("project", help="the expected counts of an image")
    parser.add_argument("image")
    parser.add_argument("--like", required=True, metavar="SCAN", help="the scan whose geometry to use")
    parser.add_argument("-o", "--output", required=True, metavar="OUT.hs")
    parser.add_argument("--overwrite", action="store_true", help="let -o replace a file")
    add_model(parser)
    parser.set_defaults(run=_project)

    parser = commands.add_parser("reconstruct", help="one image with no error bar, by MLEM or SGD")
    parser.add_argument("scan", nargs="+", help="a file, a folder, or a file for each window, head or view")
    parser.add_argument("-o", "--output", required=True, metavar="IMAGE", help=".hv, .nii, .nii.gz or .dcm")
    parser.add_argument("--overwrite", action="store_true", help="let -o replace a file")
    parser.add_argument("--method", choices=["mlem", "sgd"], default="mlem")
    parser.add_argument("--iterations", type=int, metavar="N", help="default: the paper's stopping rule")
    parser.add_argument("--likelihood", choices=["poisson", "chi2"], help="for sgd (default chi2)")
    parser.add_argument("--epsilon", type=float, default=defaults.EPSILON, help="chi2 weights are 1/(y + epsilon)")
    parser.add_argument("--support", type=support_option, default="all", metavar="all|auto|body|FILE")
    parser.add_argument("--keep-patient", action="store_true", help="copy a DICOM scan's patient to DICOM output")
    add_model(parser)
    parser.set_defaults(run=_reconstruct)


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key.replace('_', ' ')} {_text(item)}" for key, item in value.items())
    if isinstance(value, list):
        nested = any(isinstance(item, dict | list | str) for item in value)
        return ("; " if nested else " ").join(map(_text, value)) or "none"
    return f"{value:.7g}" if isinstance(value, float) else "none" if value is None else str(value)


def _info(args: argparse.Namespace) -> None:
    from sirf_hmc.io import describe, read_scan

    facts = describe(args.file, **given(args, SCAN))
    if args.sinogram:
        from sirf_hmc.report.sinogram import sinogram_figure

        picture = Path(args.sinogram)
        if picture.exists() or picture.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"--sinogram needs the name of a new .png, .pdf or .svg file, not {picture}")
        sinogram_figure(read_scan(args.file, **given(args, SCAN))).savefig(picture)
    if args.json:
        print(json.dumps(facts, indent=2))
        return
    for key, value in facts.items():
        if key not in ("angles", "radii_mm"):
            print(f"{key.replace('_', ' '):22}{spelt(_text(value))}")


def _project(args: argparse.Namespace) -> None:
    from sirf_hmc.io import check_writable, write_scan
    from sirf_hmc.workflow.projection import projected

    check_writable(args.output, kind="scan", overwrite=args.overwrite)
    write_scan(args.output, projected(model_files(args, args.like), args.image), overwrite=args.overwrite)


def _reconstruct(args: argparse.Namespace) -> None:
    from sirf_hmc.io import check_writable, input_files, write_image
    from sirf_hmc.workflow.scatter import reconstructed

    check_writable(args.output, kind="image", overwrite=args.overwrite)
    options = {name: vars(args)[name] for name in ("method", "iterations", "likelihood", "epsilon", "support")}
    scan, image = reconstructed(model_files(args, scan_files(args.scan)), **options)
    patient = input_files(args.scan[0], "scan")[0] if args.keep_patient else None
    write_image(
        args.output,
        image,
        reference=scan.reference,
        description=args.method.upper(),
        patient_from=patient,
        overwrite=args.overwrite,
    )
