"""Curves over frames as text, as a picture and as files."""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sirf_hmc.analysis.courses import Interval
from sirf_hmc.analysis.spreadsheet import sheet
from sirf_hmc.io.files import write_files
from sirf_hmc.report.courses import MOST_PANELS, interval_cells, remarks
from sirf_hmc.report.panels import BLUE, RED, label, new_panels
from sirf_hmc.report.text import aligned
from sirf_hmc.workflow.frames import Curves


def curves_text(result: Curves) -> str:
    lines = [["Name", "Start, s", f"Mean, {result.unit}", "95% interval", ""]]
    slopes = [["Name", "Patlak slope, 1/min", "95% interval", "Intercept", "95% interval", ""]]
    for name, one in result.regions.items():
        for start, value in zip(result.starts, one.values, strict=True):
            lines.append([name, f"{start:g}", *interval_cells(value if np.isfinite(value.mean) else None), one.flag])
        if one.patlak:
            slopes.append([name, *interval_cells(one.patlak.slope), *interval_cells(one.patlak.intercept), one.flag])
    said = remarks({name: one.cautions for name, one in result.regions.items()})
    return "\n".join([aligned(lines), *["", aligned(slopes)] * (len(slopes) > 1), "", *said, *result.notes])


def curves_figure(result: Curves) -> Figure:
    shown, middles = list(result.regions.items())[:MOST_PANELS], np.add(result.starts, np.divide(result.durations, 2))
    figure, panels = new_panels(len(shown), result.flag)
    for axes, (name, one) in zip(panels, shown, strict=True):
        means, _, lower, upper = np.array(one.values).T
        axes.errorbar(
            middles / 60, means, np.abs([means - lower, upper - means]), fmt="o-", color=RED if one.flag else BLUE
        )
        axes.set_ylim(bottom=0)
        slope = f"\nKi {interval_cells(one.patlak.slope)[0]} /min" if one.patlak else ""
        label(axes, name[:40] + slope, "minutes", result.unit)
    return figure


def write_curves(result: Curves, folder: str | Path, *, overwrite: bool = False) -> None:
    """Write curves.csv, curves.json and curves.png.

    Args:
        result: From `curves`.
        folder: It is made if it is not there.
        overwrite: Replace files that exist.
    """
    lines: list[list[Any]] = [["name", "status", "quantity", "start_s", "duration_s", "unit", *Interval._fields]]
    for name, one in result.regions.items():
        rows: list[Any] = [
            ("mean", *own, result.unit, value)
            for *own, value in zip(result.starts, result.durations, one.values, strict=True)
        ]
        if one.patlak:
            rows += [
                ("Patlak slope", None, None, "1/min", one.patlak.slope),
                ("Patlak intercept", None, None, "", one.patlak.intercept),
            ]
        lines += [
            [name, one.flag or "converged", *row, *(n if np.isfinite(n) else None for n in value)]
            for *row, value in rows
        ]
    picture = io.BytesIO()
    curves_figure(result).savefig(picture, format="png", dpi=120)
    record = json.dumps(result.as_dict(), indent=2, allow_nan=False).encode() + b"\n"
    contents = {"csv": sheet(lines), "png": picture.getvalue(), "json": record}
    write_files({Path(folder, f"curves.{suffix}"): data for suffix, data in contents.items()}, overwrite)
