"""What every figure shares: its colours, its grid of panels and its labels."""

from __future__ import annotations

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sirf_hmc.analysis.quality import Histograms
from sirf_hmc.errors import InputError

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # for users' text, where $ is a dollar
BLUE = "#2563a8"
RED = "#b3261e"
GREY = "#d8dde3"
WIDTH = 11.0


def new_panels(count: int, flag: str, across: int = 3, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    """A figure headed by `flag`, with `count` panels of `height` inches, `across` to a row."""
    if not count:
        raise InputError("there is nothing to draw")
    rows, columns = math.ceil(count / across), min(count, across)
    figure = Figure((WIDTH * columns / across, height * rows + 0.3 * bool(flag)), layout="constrained")
    if flag:
        figure.suptitle(flag, color=RED, fontweight="bold")
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def label(axes: Axes, title: str, x: str = "", y: str = "") -> None:
    axes.set_title(title, fontsize=10, y=1, **PLAIN)  # A fixed y spares the layout a search.
    axes.set(xlabel=x, ylabel=y)


def draw_histograms(axes: Axes, counted: Histograms) -> None:
    lines = [axes.stairs(counts, counted.edges, linewidth=1.4) for counts in counted.counts.values()]
    axes.set_yscale("log")
    # Matplotlib drops a label that starts with an underscore, so the names go in afterwards.
    for text, name in zip(axes.legend(lines, ["-"] * len(lines), frameon=False).texts, counted.counts, strict=True):
        text.set(text=name, **PLAIN)
