"""Time-integrated activities as text, as a picture and as files."""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sirf_hmc.analysis.spreadsheet import sheet
from sirf_hmc.io.files import write_files
from sirf_hmc.report.panels import BLUE, GREY, RED, label, new_panels
from sirf_hmc.report.text import aligned, rounded, spread
from sirf_hmc.workflow.integration import Integration, Interval

MOST_PANELS = 24


def _cells(value: Interval | None) -> list[str]:
    if value is None:
        return ["n/a", "n/a"]
    return [spread(value.mean, value.sd), " to ".join(rounded(end, value.sd) for end in value[2:])]


def integration_text(result: Integration) -> str:
    lines, notes = [["Name", "Integral, MBq h", "95% interval", "Half-life, h", "95% interval", ""]], []
    for name, one in result.regions.items():
        lines.append([name, *_cells(one.integral), *_cells(one.half_life), one.flag])
        notes += [f'"{name}": {line}' for line in filter(None, (one.refusal, *one.cautions))]
    times = ", ".join(f"{hour:.4g}" for hour in result.hours)
    return "\n".join(
        [f"{result.nuclide} at {times} h, curve {result.curve}", aligned(lines), "", *notes, *result.notes]
    )


def integration_figure(result: Integration) -> Figure:
    """Each region's totals with their intervals, and the band that holds 95% of the fitted curves."""
    shown = list(result.regions.items())[:MOST_PANELS]
    flag = next((total.flag for _, one in shown for total in one.totals if total.flag), "")
    figure, panels = new_panels(len(shown), flag)
    hours = np.linspace(0, 1.5 * max(*result.hours, 1), 100)
    for axes, (name, one) in zip(panels, shown, strict=True):
        if one.curves:
            low, middle, high = np.quantile(one.curves.at(hours)[:2000], [0.025, 0.5, 0.975], axis=0)
            axes.fill_between(hours, low, high, color=GREY)
            axes.plot(hours, middle, color=BLUE)
        means, lower, upper = np.array([(total.mean, total.lower, total.upper) for total in one.totals]).T
        axes.errorbar(
            result.hours, means, np.abs([means - lower, upper - means]), fmt="o", color=RED if one.flag else "k"
        )
        axes.set_ylim(bottom=0)
        label(axes, f"{name[:40]}\n{_cells(one.integral)[0]} MBq h {one.flag}".strip(), "hours after injection", "MBq")
    return figure


def write_integration(result: Integration, folder: str | Path, *, overwrite: bool = False) -> None:
    """Write integrals.csv, integrals.json and integrals.png.

    Args:
        result: From `integrate`.
        folder: It is made if it is not there.
        overwrite: Replace files that exist.
    """
    headings = [f"{what}_{key}" for what in ("integral_mbq_h", "half_life_h") for key in Interval._fields]
    lines: list[list[Any]] = [["name", "status", *headings, "cautions"]]
    for name, one in result.regions.items():
        numbers = [number for value in (one.integral, one.half_life) for number in value or [None] * 4]
        lines.append([name, one.flag or "converged", *numbers, " ".join([one.refusal, *one.cautions]).strip()])
    picture = io.BytesIO()
    integration_figure(result).savefig(picture, format="png", dpi=120)
    record = json.dumps(result.as_dict(), indent=2, allow_nan=False).encode() + b"\n"
    contents = {"csv": sheet(lines), "png": picture.getvalue(), "json": record}
    write_files({Path(folder, f"integrals.{suffix}"): data for suffix, data in contents.items()}, overwrite)
