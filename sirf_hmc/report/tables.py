"""A run's answers on disk: regions.csv, summary.json, and the regions added to it."""

from __future__ import annotations

import csv
import io
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sirf_hmc.analysis.added import ADDED_FILE, Added, own_folder
from sirf_hmc.analysis.formulas import Quantity
from sirf_hmc.analysis.regions import as_regions
from sirf_hmc.analysis.table import Table, region_table
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.errors import InputError
from sirf_hmc.io.files import write_files
from sirf_hmc.workflow.folder import RunFolder, read_json, write_json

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


@contextmanager
def writing(ensemble: Ensemble, folder: RunFolder | None = None) -> Iterator[RunFolder]:
    """The run's folder, locked. A caller that already holds the lock passes its own `folder`."""
    path = own_folder(ensemble)
    if path is None:
        raise InputError("this ensemble has no run folder to write to; give a path, or sample with output=")
    folder = folder or RunFolder(path)
    try:
        with folder.locked():
            yield folder
    except OSError as error:
        raise InputError(f"{path} cannot be written to: {error.strerror}") from None


def write_tables(ensemble: Ensemble, table: Table | None = None, *, folder: RunFolder | None = None) -> None:
    """Write regions.csv, and bring summary.json's "regions" and "quantities" up to date."""
    with writing(ensemble, folder) as held:
        table, summary = table or region_table(ensemble), {}
        with suppress(InputError, FileNotFoundError):  # Keep whatever else was put there.
            summary = read_json(held.path / "summary.json")
        write_json(held.path / "summary.json", summary | ensemble.summary() | table.rows_as_dict())
        write_files({held.path / "regions.csv": csv_bytes(table)}, overwrite=True)


def add_regions(
    ensemble: Ensemble,
    regions: Any = None,
    quantities: Sequence[Quantity] = (),
    thresholds: Mapping[str, float] | None = None,
    *,
    remove: Sequence[str] = (),
    save: bool = True,
) -> Table:
    """Add to a finished run's table, and return it. `thresholds` and `remove` name its rows.

    `regions` is whatever `sample` takes. With `save`, later reports and comparisons show the additions.
    """
    with writing(ensemble) if save else nullcontext() as folder:
        added = _without(ensemble, Added.read(ensemble), remove)
        added = _with(ensemble, added, regions, quantities, thresholds or {})
        table = region_table(ensemble, added)
        if folder:
            write_json(folder.path / ADDED_FILE, added.as_json(ensemble))
            write_tables(ensemble, table, folder=folder)
    return table


def _without(ensemble: Ensemble, added: Added, names: Sequence[str]) -> Added:
    for name in names:
        if name not in added.regions and all(quantity.name != name for quantity in added.quantities):
            raise InputError(f"{name!r} cannot be removed: it is not a row that was added to the run")
    regions = {name: voxels for name, voxels in added.regions.items() if name not in names}
    kept = tuple(quantity for quantity in added.quantities if quantity.name not in names)
    for quantity in kept:
        if any(name not in regions and name not in ensemble.regions for name in quantity.regions):
            raise InputError(f'"{quantity.name}" needs a region that is being removed; remove it too')
    return Added(regions, kept)


def _with(
    ensemble: Ensemble, added: Added, regions: Any, quantities: Sequence[Quantity], thresholds: Mapping[str, float]
) -> Added:
    known, new = ensemble.regions | added.regions, as_regions(regions, ensemble.image_shape, ensemble.grid)
    for name, voxels in new.items():
        if name in known and not np.array_equal(known[name], voxels):
            raise InputError(f'the run already has another region named "{name}"; choose a new name')
    asked = {(quantity.kind, quantity.regions): quantity for quantity in added.quantities}
    for quantity in quantities:
        if quantity.threshold is not None or (quantity.kind, quantity.regions) not in asked:
            asked[quantity.kind, quantity.regions] = quantity
    rows = {("mean", (name,)): Quantity("mean", (name,)) for name in known | new} | asked
    for name, count in Counter(quantity.name for quantity in rows.values()).items():
        if count > 1:
            raise InputError(f'two rows would be named "{name}"; give the region another name')
    keys = {quantity.name: key for key, quantity in rows.items()}
    for name, value in thresholds.items():
        if name not in keys:
            raise InputError(f"the threshold is for {name!r}, but the rows are {', '.join(map(repr, keys)) or 'none'}")
        asked[keys[name]] = replace(rows[keys[name]], threshold=value)
    return Added(added.regions | {name: new[name] for name in new if name not in known}, tuple(asked.values()))
