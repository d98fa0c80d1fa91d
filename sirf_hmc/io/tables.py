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
NUMBER, THOUSANDS = r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", r"[1-9]\d{0,2},\d{3}"


def read_columns(path: str | Path, count: int) -> Array:
    """(row, column). Headings and a row's closing remark are skipped. Beside tabs or semicolons, a comma is a point."""
    with about(Path(path)):
        if Path(path).stat().st_size > LARGEST:
            raise InputError("it is too large for a table")
        lines = [line.strip() for line in ftfy.guess_bytes(Path(path).read_bytes())[0].lstrip("\ufeff").splitlines()]
        rows: list[list[str]] = []
        for line in filter(lambda text: text.strip(",;`") and text[0] != "#", lines):
            gaps = r"\s*[;\t]\s*" if re.search(r"[;\t]", line) else r"\s*,\s*|\s+"
            cells = [cell for cell in re.split(gaps, line.replace('"', "")) if cell]
            numbers = [bool(re.fullmatch(NUMBER, cell)) for cell in cells]
            if rows or any(numbers[:1]):
                if numbers[:count] != [True] * count or any(numbers[count : count + 1]):
                    raise InputError(f"each line must hold {count} plain numbers, and this does not: {line[:60]!r}")
                rows.append(cells[:count])
        commas = [cell for row in rows for cell in row if "," in cell]
        if commas and all(re.fullmatch(THOUSANDS, cell) for cell in commas):
            raise InputError(
                f"the comma in {commas[0]} could mark thousands or decimals; write it with a point or none"
            )
        return np.array([[float(cell.replace(",", ".")) for cell in row] for row in rows]).reshape(-1, count)
