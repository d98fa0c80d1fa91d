"""Feed the readers damaged files, under caps on memory and time.

Every case must end in a result or in a one-line InputError, with no Python warning. Run:

    python benchmarks/fuzz_interfile.py --seconds 60            # Interfile headers
    python benchmarks/fuzz_interfile.py --seconds 60 --binary   # the bytes of DICOM and NIfTI images

A failure prints its case number; `--first N --cases 1` repeats it. The caps need Linux.
"""

import argparse
import json
import logging
import random
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Image, ImageGrid, Scan, ScanGeometry
from sirf_hmc.io import describe, input_files, write_image, write_scan

EXTRA_MEMORY = 512 * 2**20
CASE_SECONDS = 2
VALUES = [
    "",
    "0",
    "1",
    "2",
    "3",
    "4",
    "8",
    "-1",
    "0.5",
    "1,5",
    "64",
    "360",
    "16384",
    "99999999999",
    "9" * 400,
    "1e308",
    "-1e308",
    "1e-320",
    "1e999",
    "nan",
    "inf",
    "{",
    "{}",
    "{1, 2}",
    "{1e308, 1e308, 1e308}",
    "{1, \\",
    ".",
    "..",
    "\0",
    "é",
    "٣",
    "a" * 5000,
    "CCW",
    "circular",
    "non-circular",
    "ascii",
    "bit",
    "short float",
    "long float",
    "simind",
    "signed integer",
    "BIGENDIAN",
    "reconstructed",
    "acquired",
    "gated",
    "GSPECT",
    "SPECT",
    "(X)MedCon",
    "GATE simulation",
    "feet_in",
    "prone",
    "C:\\data\\one.s",
    "one.s",
    "one.hs",
]
KEYS = [
    "number of detector heads",
    "number of energy windows",
    "total number of images",
    "data offset in bytes",
    "data starting block",
    "start angle",
    "start angle [2]",
    "radius",
    "radius [1]",
    "radii",
    "orbit",
    ";#Radius",
    "originating system",
    "program version",
    "conversion program",
    "data description",
    "number of images in time window",
    ";# Non-Uniform Orbit File",
    "image scaling factor [1]",
    "X_offset",
    "quantification units",
    "NUD/rescale slope",
    "NUD/rescale intercept",
    "energy window lower level [2]",
    "energy window upper level [2]",
    "number of slices",
    "matrix size [3]",
    "slice thickness (pixels)",
    "number of projections",
    "; sirf_hmc centre (mm)",
    "; sirf_hmc scan middle (mm)",
]
OPTIONS = [{}, {}, {}, {"radius": 150}, {"start_angle": 10}, {"window": 1}, {"scatter": "dew"}, {"extent": 180}]
OPTIONS += [{"gates": "sum"}]


class TooSlow(BaseException):
    """Not an Exception, so that no reader can take it for a damaged file."""


def seeds(folder: Path, binary: bool) -> list[bytes]:
    image = Image(np.arange(24.0).reshape(2, 3, 4), ImageGrid((2, 3, 4), (2, 3, 4)))
    images = ["a.nii", "a.nii.gz", "a.dcm"] if binary else ["a.hv", "a.h33"]
    for name in images:
        write_image(folder / name, image)
    scans = {} if binary else {"one.hs": ((0, 90, 180, 270), (150,)), "two.hs": ((0, 10, 90, 100), (90, 91, 92, 93))}
    for name, (angles, radii) in scans.items():
        write_scan(folder / name, Scan(np.ones((4, 2, 3)), ScanGeometry(angles, radii, 2, 3, 4, 4)))
    found = [(folder / name).read_bytes() for name in [*images, *scans]]
    if not binary:
        windows = b"number of energy windows := 2\nenergy window lower level[1] := 126\n"
        windows += b"energy window upper level[1] := 154\n!number of projections := 2"
        found.append(found[2].replace(b"!number of projections := 4", windows))
        found.append(found[2].replace(b"float", b"short float\noriginating system := simind"))
        gated = b"GSPECT\nnumber of images in time window := 2\ngated SPECT nesting outer level := Gated"
        found.append(found[2].replace(b"Tomographic", gated).replace(b"projections := 4", b"projections := 2"))
    return found


def damage_bytes(data: bytes, rng: random.Random) -> bytes:
    at = rng.randrange(len(data) + 1)
    noise = rng.choice([rng.randbytes(1), rng.randbytes(4), b"\xff\x7f", b"\0\0", b"-", b"9"])
    return data[:at] if rng.random() < 0.1 else data[:at] + noise + data[at + len(noise) :]


def damage_header(header: bytes, rng: random.Random) -> bytes:
    lines = header.decode().splitlines()
    for _ in range(rng.randint(1, 4)):
        at, action = rng.randrange(len(lines)), rng.randrange(6)
        if action == 0:
            del lines[at]
        elif action == 1:
            lines.insert(rng.randrange(len(lines)), lines[at])
        elif action in (2, 3):
            lines.insert(at, f"{rng.choice(KEYS)} := {rng.choice(VALUES)}")
        else:
            lines[at] = f"{lines[at].partition(':=')[0]}:= {rng.choice(VALUES)}"
    encoding = rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
    data = rng.choice(["\n", "\r\n", "\r"]).join(lines).encode(encoding, "replace")
    return damage_bytes(data, rng) if rng.random() < 0.15 else data


def outcome(path: Path, options: dict) -> str:
    signal.setitimer(signal.ITIMER_PROF, CASE_SECONDS)
    try:
        json.dumps(describe(path, **options), allow_nan=False)
        input_files(path)
    except InputError as error:
        if not str(error).isprintable() or len(str(error)) > 600:
            raise
        return "refused"
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return "read"


def set_caps() -> None:
    def too_slow(*_: object) -> None:
        raise TooSlow

    signal.signal(signal.SIGPROF, too_slow)
    cap = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + EXTRA_MEMORY
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    warnings.simplefilter("error")
    logging.disable(logging.WARNING)


def arguments(description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--cases", type=int, default=10**9)
    parser.add_argument("--first", type=int, default=0)
    return parser


def run(args: argparse.Namespace, make: Callable[[random.Random], Path], options: list[dict]) -> int:
    """Read each case that `make` writes, print the tally, and return the exit status."""
    tally, end = Counter(read=0, refused=0, failed=0), time.monotonic() + args.seconds
    set_caps()
    for case in range(args.first, args.first + args.cases):
        if time.monotonic() > end or tally["failed"] >= 10:
            break
        rng = random.Random(case)
        path = make(rng)
        try:
            tally[outcome(path, rng.choice(options))] += 1
        except (Exception, TooSlow):
            tally["failed"] += 1
            print(f"case {case}: {traceback.format_exc(-2)}", file=sys.stderr)
    print(json.dumps({"cases": tally.total(), **tally}))
    return int(tally["failed"] > 0)


def main() -> int:
    parser = arguments(__doc__)
    parser.add_argument("--binary", action="store_true")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        originals, path = seeds(Path(folder), args.binary), Path(folder) / "case"

        def make(rng: random.Random) -> Path:
            path.write_bytes((damage_bytes if args.binary else damage_header)(rng.choice(originals), rng))
            return path

        return run(args, make, OPTIONS)


if __name__ == "__main__":
    sys.exit(main())
