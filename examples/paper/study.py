"""What the three studies share. The paper's scans are not public, so each simulates their like."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import Any

from sirf_hmc import ScanGeometry


def options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--size", choices=["tiny", "quick", "full"], default="quick", help="tiny only tests the script")
    parser.add_argument("--prior", help="default: the package's")
    for name in ("chains", "warmup", "draws", "workers"):
        parser.add_argument(f"--{name}", type=int)
    args = parser.parse_args()
    print(f"A simulated scan, {args.size} size.\n")
    return args


def geometry(args: argparse.Namespace, views: int, pixel_size: float, radius: float, quick: int = 2) -> ScanGeometry:
    """128 x 128 pixels at full size; smaller sizes bin the pixels and drop views."""
    factor = {"full": 1, "quick": quick, "tiny": 2 * quick + 2}[args.size]
    return ScanGeometry.circular(views // factor, 128 // factor, 128 // factor, pixel_size * factor, radius)


def settings(args: argparse.Namespace) -> dict[str, Any]:
    chosen = {"chains": 2, "warmup": 100, "draws": 250} | (
        {"warmup": 10, "draws": 8, "steps": 2} if args.size == "tiny" else {}
    )
    given = {name: getattr(args, name) for name in ("prior", "chains", "warmup", "draws", "workers")}
    return chosen | {name: value for name, value in given.items() if value is not None} | {"progress": False}


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Print a Markdown table."""
    names = list(header)
    for row in (names, ["---"] * len(names), *rows):
        print("| " + " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    print(flush=True)
