"""The `sirf-hmc` command: argument parsing and printing, and nothing else."""

from __future__ import annotations

import argparse
import io
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NoReturn

from sirf_hmc import __version__
from sirf_hmc.cli import answers, calibration, dosimetry, frames, images, outlines, runs
from sirf_hmc.cli.options import with_numbers_joined
from sirf_hmc.cli.spelling import flags_of, spelt, with_flags
from sirf_hmc.errors import InputError, log


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="sirf-hmc", description="Error bars for SPECT. Research software, not a medical device.")
    top.add_argument("--version", action="version", version=f"sirf_hmc {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (runs, outlines, answers, dosimetry, frames, images, calibration):
        module.add_parsers(commands)
    return top


class _Spelling(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return spelt(super().format(record))


@contextmanager
def _logging() -> Iterator[None]:
    handler, level = logging.StreamHandler(), log.level
    handler.setFormatter(_Spelling())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@contextmanager
def _any_text() -> Iterator[None]:
    """Escape what a legacy code page cannot hold, such as a region's name, rather than fail after hours of work."""
    streams = [(stream, stream.errors) for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)]
    for stream, _ in streams:
        stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        for stream, errors in streams:
            with suppress(OSError):
                stream.reconfigure(errors=errors)


def _fail(message: object, status: int) -> int:
    print("sirf-hmc:", with_flags(" ".join(str(message).split()), flags_of(parser())), file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done (converged or not), 1 the system failed, 2 bad input, 130 interrupted."""
    with _any_text():
        return _status(argv)


def _status(argv: Sequence[str] | None) -> int:
    try:
        with _logging():
            args = parser().parse_args(with_numbers_joined(sys.argv[1:] if argv is None else argv))
            args.run(args)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError) as error:
        return _fail(error, 2)
    except OSError as error:
        return _fail(f"{error}. A run that had begun goes on with 'sirf-hmc resume DIR'.", 1)
    except MemoryError:
        return _fail("out of memory; use --bin, --rows or fewer --workers", 1)
    except KeyboardInterrupt:
        return _fail("interrupted. A run that had begun goes on with 'sirf-hmc resume DIR'.", 130)
    return 0
