"""How one data set's counts differ from those predicted, with the bins that are not measurements marked."""

from __future__ import annotations

import math
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sirf_hmc.analysis.fit import Predictive
from sirf_hmc.analysis.quality import histograms
from sirf_hmc.ensemble.header import WindowRecord
from sirf_hmc.geometry import Array
from sirf_hmc.report.panels import BLUE, GREY, draw_histograms, label, new_panels

LEFT_OUT = "#e0a010"  # far from the red, white and blue of the residuals
MOST_BINS = 2**23  # in the histogram
VIEW, ROW, BIN = range(3)
AXES = ("view", "row", "bin")


def residuals(check: Predictive) -> Figure:
    """Standardised residuals by view, bin and row, as a sinogram and on the detector; and a histogram of the counts.

    Args:
        check: One data set's. Bins that are not `measured` enter no panel, and a place with no others is amber.

    Returns:
        A figure with the panels that the data's axes allow.
    """
    measured = np.ones(check.counts.shape, bool) if check.measured is None else check.measured
    kept = [v if check.measured is None else np.where(measured, v, 0) for v in (check.counts, check.mean)]
    live, counts, mean = (_by_view_row_bin(values, check.view_axis) for values in (measured, *kept))

    def keeping(first: int) -> Predictive:
        return check._replace(counts=counts, mean=mean, view_axis=first, measured=live)

    has_views = check.counts.ndim > 1
    has_rows = counts.shape[ROW] > 1
    figure, panels = new_panels(2 + 2 * has_views + 2 * has_rows, check.flag, 3 if has_rows else 2)
    free = iter(panels)
    if has_views:
        _profile(next(free), "Residual by view (overall scale fitted)", keeping(VIEW).by_view(), live, VIEW)
    _profile(next(free), "Residual by bin", keeping(VIEW).by_bin(), live, BIN)
    if has_rows:
        _profile(next(free), "Residual by row (overall scale fitted)", keeping(ROW).by_view(), live, ROW)
    if has_views:
        _map(next(free), "Residual sinogram, summed over rows", keeping(VIEW).sinogram(), live, VIEW)
    if has_rows:
        _map(next(free), "Residual on the detector, summed over views", keeping(ROW).sinogram(), live, ROW)
    some = np.s_[:: math.ceil(live.size / MOST_BINS)]  # of the views
    simulated = np.random.default_rng(0).poisson(mean[some][live[some]])
    draw_histograms(
        panels[-1], histograms({"measured": counts[some][live[some]], "simulated from the mean": simulated})
    )
    label(panels[-1], "Counts in a bin" if live.all() else "Counts in a measured bin", "counts", "bins")
    if not live.all():
        key = Patch(color=LEFT_OUT, label=f"left out: {np.count_nonzero(~live)} of {live.size} bins, in every panel")
        figure.legend(handles=[key], loc="outside lower center", frameon=False)
    return figure


def window_profiles(windows: Sequence[WindowRecord]) -> Figure:
    """Each other energy window's counts across the detector, with those that were fitted to it."""
    figure, panels = new_panels(len(windows), "", 3)
    for axes, window in zip(panels, windows, strict=True):
        axes.plot(window["profile"], ".", color=BLUE, markersize=3)
        axes.plot(window["fitted_profile"], color="black", linewidth=0.8)
        label(axes, "{:g} to {:g} keV".format(*window["limits"]), "bin", "counts")
    return figure


def _by_view_row_bin(values: Array, view_axis: int) -> Array:
    """Any further axes, such as PET's segments, count as rows."""
    if values.ndim == 1:
        return values[None, None]
    values = np.moveaxis(values, view_axis, 0)
    return values.reshape(len(values), -1, values.shape[-1])


def _profile(axes: Axes, title: str, values: Array, live: Array, kept: int) -> None:
    axes.axhspan(-2, 2, color=GREY)
    axes.plot(values, ".-" if values.size <= 256 else "-", color=BLUE, linewidth=0.8)
    dead = ~live.any(axis=tuple({VIEW, ROW, BIN} - {kept}))
    for first, stop in np.flatnonzero(np.diff(dead, prepend=False, append=False)).reshape(-1, 2):
        axes.axvspan(first - 0.5, stop - 0.5, color=LEFT_OUT, linewidth=0)
    label(axes, title, AXES[kept], "measured − predicted (sds)")


def _map(axes: Axes, title: str, values: Array, live: Array, down: int) -> None:
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad=GREY)
    shown = axes.imshow(values, colours, vmin=-4, vmax=4, aspect="auto", interpolation="none", origin="upper")
    axes.figure.colorbar(shown, ax=axes, extend="both", label="sds")
    seen = live.any(axis=ROW if down == VIEW else VIEW)
    if not seen.all():
        dead = np.ma.array(~seen, mask=seen)
        axes.imshow(dead, ListedColormap([LEFT_OUT]), aspect="auto", interpolation="none", origin="upper")
    label(axes, title, "bin", AXES[down])
