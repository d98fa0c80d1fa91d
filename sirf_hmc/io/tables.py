"""Columns of numbers in a text file, as a spreadsheet or a blood sampler saves them."""

from __future__ import annotations

import re
from pathlib import Path

import ftfy
import numpy as np

from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.io.files import about

LARGEST = 2**24  # bytes


def read_columns(path: str | Path, count: int) -> Array:
    """(row, column). One line of headings may come first. Between tabs or semicolons, a comma is a point."""
    with about(Path(path)):
        if Path(path).stat().st_size > LARGEST:
            raise InputError("it is too large for a table")
        lines = [line.strip() for line in ftfy.guess_bytes(Path(path).read_bytes())[0].lstrip("\ufeff").splitlines()]
        rows = []
        for number, line in enumerate(filter(lambda text: text.strip(",;") and text[0] != "#", lines)):
            cells = re.split(
                r"\s*[;\t]\s*" if re.search(r"[;\t]", line) else r"\s*,\s*|\s+", line.replace('"', "").rstrip(",;")
            )
            try:
                rows.append([float(cell.replace(",", ".")) for cell in cells])
            except ValueError:
                if not number:
                    continue
                rows.append([])
            if len(rows[-1]) != count:
                raise InputError(f"each line must hold {count} numbers, and this does not: {line[:60]!r}")
        return np.array(rows).reshape(-1, count)
