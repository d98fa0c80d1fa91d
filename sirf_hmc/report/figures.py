"""The report's figures, and the paper's others. Each returns a Matplotlib figure, and none uses pyplot."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
import scipy.stats
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sirf_hmc.analysis.added import all_regions
from sirf_hmc.analysis.answer import Answer, run_flag
from sirf_hmc.analysis.checks import Checks, model_checks, object_mask
from sirf_hmc.analysis.fit import Predictive
from sirf_hmc.analysis.quality import BlockTest, Histograms, histograms
from sirf_hmc.analysis.quantities import correlations
from sirf_hmc.analysis.spectrum import Spectrum
from sirf_hmc.analysis.sweeps import Sweep
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.mixing import blocking_curve, image_autocorrelation
from sirf_hmc.ensemble.series import running_mean
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.report.planes import COLOURS, Display, Layer, Plane, posterior_layers
from sirf_hmc.report.text import plus_minus

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # for users' text, where $ is a dollar
BLUE, RED, GREY = "#2563a8", "#b3261e", "#d8dde3"
WIDTH = 11.0


def images(ensemble: Ensemble, layers: Sequence[Layer] | None = None, display: Display | None = None) -> Figure:
    """The mean, sd and relative sd (or other `layers`) in three planes through the hottest region."""
    display, layers = display or Display(ensemble, all_regions(ensemble)), layers or posterior_layers(ensemble)
    if not display.planes:
        figure, panels = _panels(len(layers), run_flag(ensemble))
        for axes, layer in zip(panels, layers, strict=True):
            axes.plot(np.where(ensemble.support, layer.image, np.nan).ravel(), ".-", color=BLUE)
            _label(axes, layer.name, "voxel")
        return figure
    across = len(display.planes) if len(display.planes) > 1 else min(len(layers), 3)
    figure, panels = _panels(len(layers) * len(display.planes), run_flag(ensemble), across, 2.7)
    masks, free = [display.mask(voxels) for voxels in display.regions.values()], iter(panels)
    for layer in layers:
        top, volume = layer.top(ensemble.support), np.ma.array(display.show(layer.image), mask=~display.support)
        for plane in display.planes:
            axes, aspect = next(free), display.spacing[plane.rows] / display.spacing[plane.columns]
            shown = axes.imshow(
                volume.take(display.focus[plane.axis], plane.axis),
                layer.colours,
                vmin=-top * layer.signed,
                vmax=top,
                aspect=aspect,
                interpolation="none",
                origin="upper",
            )
            _annotate(axes, plane, [mask.take(display.focus[plane.axis], plane.axis) for mask in masks])
            _label(axes, f"{layer.name}, {plane.name.lower()}" if len(display.planes) > 1 else layer.name)
        figure.colorbar(shown, ax=axes, shrink=0.9, extend="both" if layer.signed else "max")
    return figure


def _annotate(axes: Axes, plane: Plane, masks: list[Array]) -> None:
    axes.set(xticks=[], yticks=[], facecolor="#3a3f47", autoscale_on=False)
    for number, mask in enumerate(masks):
        if mask.any():
            rows, columns = (np.arange(-1, n + 1) for n in mask.shape)
            axes.contour(columns, rows, np.pad(mask, 1), [0.5], colors=COLOURS[number % len(COLOURS)], linewidths=1)
    places = (0.5, 0.98, "center", "top"), (0.5, 0.01, "center", "bottom"), (0.01, 0.5, "left", "center")
    for mark, (x, y, ha, va) in zip(plane.marks, (*places, (0.99, 0.5, "right", "center")), strict=True):
        backing = {"facecolor": "#3a3f47", "linewidth": 0, "pad": 1}
        axes.text(x, y, mark, ha=ha, va=va, color="white", fontsize=9, bbox=backing, transform=axes.transAxes)


def model_maps(ensemble: Ensemble, checks: Checks | None = None, display: Display | None = None) -> Figure:
    """The residual back-projection, the back-projected χ² and the data-visible sd."""
    checks, inside = checks or model_checks(ensemble), object_mask(ensemble)
    layers = [
        Layer("Weighted residual", checks.residual, "RdBu_r", signed=True, scaled_on=inside),
        Layer("Back-projected χ²", checks.chi2_map, "magma", scaled_on=inside),
        Layer("Data-visible sd", checks.data_visible.sd, "viridis", scaled_on=inside),
    ]
    return images(ensemble, layers, display)


def region_histograms(answers: Sequence[Answer]) -> Figure:
    """Each answer's draws, with its interval shaded."""
    figure, panels = _panels(len(answers), _flag(answers), 3 if len(answers) in (3, 5, 6, 9) else 4, 2.1)
    for axes, answer in zip(panels, answers, strict=True):
        if math.isfinite(answer.mean):
            axes.axvspan(answer.lower, answer.upper, color=GREY)
            stuck = np.ptp(answer.values) <= 1e-9 * abs(answer.mean)
            counts, edges = np.histogram(answer.values, 1 if stuck else 30)
            axes.stairs(counts, edges, fill=True, color=RED if answer.flag else BLUE)
            axes.locator_params(axis="x", nbins=4)
        else:
            axes.set_xticks([])
        axes.set_yticks([])
        _label(axes, f"{_short(answer.name)}\n{plus_minus(answer)} {answer.flag}".strip())
    return figure


def correlation_matrix(answers: Sequence[Answer]) -> Figure:
    figure, (axes,) = _panels(1, _flag(answers), 2, 4.2)
    figure.colorbar(axes.imshow(correlations(answers), "RdBu_r", vmin=-1, vmax=1), ax=axes, label="correlation")
    names = [_short(answer.name) for answer in answers]
    axes.set_xticks(range(len(names)), names, rotation=45, ha="right", **PLAIN)
    axes.set_yticks(range(len(names)), names, **PLAIN)
    return figure


def sweeps(named: Mapping[str, Sweep]) -> Figure:
    """One panel for each sweep, with its intervals."""
    figure, panels = _panels(len(named), _flag([answer for sweep in named.values() for answer in sweep.answers]))
    for axes, (name, sweep) in zip(panels, named.items(), strict=True):
        mean, lower, upper = np.array([(answer.mean, answer.lower, answer.upper) for answer in sweep.answers]).T
        axes.vlines(sweep.steps, lower, upper, color=BLUE)
        axes.plot(sweep.steps, mean, "o-", color=BLUE)
        _label(axes, _short(name), sweep.step_name, sweep.answer_name)
    return figure


def residuals(check: Predictive) -> Figure:
    """Standardised residuals by view and by bin, as a sinogram, and the histogram of the counts."""
    has_views = check.counts.ndim > 1
    figure, panels = _panels(4 if has_views else 2, check.flag, 2)
    profiles = [("Residual by bin", "bin", check.by_bin())]
    if has_views:
        profiles.insert(0, ("Residual by view (overall scale fitted)", "view", check.by_view()))
        colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad=GREY)
        shown = panels[2].imshow(check.sinogram(), colours, vmin=-4, vmax=4, aspect="auto", interpolation="none")
        figure.colorbar(shown, ax=panels[2], extend="both", label="sds")
        _label(panels[2], "Residual sinogram, summed over rows", "bin", "view")
    for axes, (title, name, values) in zip(panels, profiles, strict=False):
        axes.axhspan(-2, 2, color=GREY)
        axes.plot(values, ".-" if values.size <= 256 else "-", color=BLUE, linewidth=0.8)
        _label(axes, title, name, "measured − predicted (sds)")
    simulated = np.random.default_rng(0).poisson(check.mean)
    _stairs(panels[-1], histograms({"measured": check.counts, "simulated from the mean": simulated}))
    _label(panels[-1], "Counts in a bin", "counts", "bins")
    return figure


def intensity_histograms(counted: Histograms) -> Figure:
    figure, (axes,) = _panels(1, "", 2, 3.2)
    _stairs(axes, counted)
    _label(axes, "", "value", "number")
    return figure


def _stairs(axes: Axes, counted: Histograms) -> None:
    lines = [axes.stairs(counts, counted.edges, linewidth=1.4) for counts in counted.counts.values()]
    axes.set_yscale("log")
    # Matplotlib drops a label that starts with an underscore, so the names go in afterwards.
    for text, name in zip(axes.legend(lines, ["-"] * len(lines), frameon=False).texts, counted.counts, strict=True):
        text.set(text=name, **PLAIN)


def convergence(ensemble: Ensemble, answers: Sequence[Answer] = ()) -> Figure:
    """The slowest quantity's trace and running mean, the virial, and the paper's whole-image mixing checks."""
    known = {**ensemble.watched, **{answer.name: answer for answer in answers if math.isfinite(answer.mean)}}
    name = min(known, key=lambda key: known[key].ess)
    figure, panels = _panels(6 if ensemble.settings["replicas"] > 1 else 5, run_flag(ensemble))
    values = known[name].values
    traces = {
        f"Slowest trace: {_short(name)}": values,
        f"Running mean: {_short(name)}": running_mean(values),
        "Virial (1 at equilibrium)": ensemble.stats["virial"],
    }
    for axes, (title, series) in zip(panels, traces.items(), strict=False):
        every = math.ceil(series.shape[1] / 1000)
        axes.plot(np.arange(series.shape[1])[::every], series.T[::every], linewidth=0.7)
        _label(axes, title, "draw")
    panels[2].axhline(1, color="black", linewidth=0.8)
    panels[3].axhline(0, color="black", linewidth=0.8)
    panels[3].plot(image_autocorrelation(ensemble, 20), ".-", color=BLUE)
    _label(panels[3], "Image autocorrelation", "lag")
    panels[4].plot(*blocking_curve(ensemble), ".-", color=BLUE)
    panels[4].set_xscale("log", base=2)
    _label(panels[4], "Blocking (levels off once mixed)", "block size b", "b V(b) / V(1)")
    if len(panels) > 5:
        rates = ensemble.progress["swap_rates"].mean(axis=0)
        panels[5].bar(np.arange(rates.size) + 1, rates, color=BLUE)
        panels[5].set_ylim(0, 1)
        _label(panels[5], "Swap rates", "pair of replicas, from the coldest")
    return figure


def spectrum(result: Spectrum) -> Figure:
    """The eigenvalues of H, and the share of each variance in the near-null modes."""
    figure, (left, right) = _panels(2, result.flag, 2, 3.2)
    # Below the rounding of a float32 projector, an eigenvalue is 0.
    logs = np.log10(np.maximum(result.eigenvalues, 1e-8 * result.eigenvalues.max()))
    left.hist(logs, 40, weights=result.modes, color=BLUE)
    left.axvline(math.log10(result.cut), color=RED, linestyle="--")
    _label(left, "Spectrum of H, and the cut", "log₁₀ λ", "modes")
    right.barh(["variance", "data-visible"], [result.variance.near_null_share, result.data_visible.near_null_share])
    right.set_xlim(0, 1)
    _label(right, "Share in the near-null modes")
    return figure


def block_means(tests: Sequence[BlockTest]) -> Figure:
    """Block means of one bin's repeated counts, against the Gaussian that Poisson noise gives."""
    figure, panels = _panels(len(tests), "", 4, 2.4)
    for axes, test in zip(panels, tests, strict=True):
        axes.hist(test.means, "auto", density=True, color=GREY)
        z = np.linspace(-4, 4, 101)
        if test.poisson_sd:
            axes.plot(test.means.mean() + z * test.poisson_sd, scipy.stats.norm.pdf(z) / test.poisson_sd, color=BLUE)
        _label(axes, f"Blocks of {test.size}", "mean count")
    return figure


def _panels(count: int, flag: str, across: int = 3, height: float = 2.6) -> tuple[Figure, list[Axes]]:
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


def _label(axes: Axes, title: str, x: str = "", y: str = "") -> None:
    axes.set_title(title, fontsize=10, y=1, **PLAIN)  # A fixed y spares the layout a search.
    axes.set(xlabel=x, ylabel=y)


def _flag(answers: Sequence[Answer]) -> str:
    """The gravest of their flags, bar a missing value, which shows for itself."""
    return max((answer.flag for answer in answers if "NO VALUE" not in answer.flag), key=len, default="")


def _short(name: str) -> str:
    return name if len(name) <= 28 else name[:27] + "…"
