"""A run's table as CSV."""

from __future__ import annotations

import csv
import io
from pathlib import Path

from sirf_hmc.analysis.table import Table, region_table
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.io.files import write_files

NUMBERS = (
    "mean",
    "sd",
    "lower",
    "upper",
    "level",
    "mcse",
    "ess",
    "ess_tail",
    "r_hat",
    "voxels",
    "millilitres",
    "threshold",
    "probability_above",
    "probability_mcse",
)


def csv_bytes(table: Table) -> bytes:
    """UTF-8 with the mark that Excel needs. Text is always quoted, as some locales split at semicolons."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["name", "kind", "status", *NUMBERS, "cautions"])
    for row in table.rows:
        values, answer = row.as_dict(), row.answer
        numbers = (values.get(key) for key in NUMBERS)
        status, cautions = answer.flag or "converged", " ".join(answer.cautions)
        writer.writerow([_inert(answer.name), row.quantity.kind, status, *numbers, _inert(cautions)])
    return text.getvalue().encode("utf-8-sig")


def _inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, quoted or not."""
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@＝＋－＠")) else text


def write_csv(ensemble: Ensemble, path: str | Path, *, overwrite: bool = False) -> None:
    """Export the run's table to a file of your own."""
    write_files({Path(path): csv_bytes(region_table(ensemble))}, overwrite)
