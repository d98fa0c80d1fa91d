"""The graphical analysis of Patlak, Blasberg and Fenstermacher (J. Cereb. Blood Flow Metab. 3, 1983), draw by draw."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

from sirf_hmc.analysis.courses import Interval
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array

FEWEST_FRAMES = 3
UNLIKELY = 1e-3  # the chance of so large a χ², below which the points are not on a line


class Plasma(NamedTuple):
    """The input's mean in each frame, and that of its integral from the injection, in minutes; as (draw, frame)."""

    level: Array
    integral: Array

    @classmethod
    def of_frames(cls, levels: Array, starts: Array, durations: Array) -> Plasma:
        """From a region's own values. Times are in seconds, and a gap takes the mean of the frames on its sides."""
        if starts[0] > 0:
            raise InputError("a region can be the plasma only if the frames begin at the injection; else give a table")
        gaps = np.maximum(starts[1:] - starts[:-1] - durations[:-1], 0) * (levels[:, 1:] + levels[:, :-1]) / 2
        areas = levels * durations
        return cls(levels, (np.cumsum(areas + np.pad(gaps, [(0, 0), (1, 0)]), axis=1) - areas / 2) / 60)

    @classmethod
    def of_samples(cls, times: Array, values: Array, starts: Array, durations: Array) -> Plasma:
        """From samples, joined by straight lines from zero at the injection."""
        ends = starts + durations
        if times.min() < 0 or values.min() < 0 or (np.diff(times) <= 0).any():
            raise InputError("the plasma's times must rise from 0 or later, and its values must not be negative")
        if times[-1] < (starts[-1] + ends[-1]) / 2:
            raise InputError(
                f"the plasma ends at {times[-1]:g} s, before the middle of the last frame; times are in seconds"
            )
        fine = np.unique(np.concatenate([times, starts, ends, np.linspace(0, ends[-1], 4000)]))
        level = np.interp(fine, np.append(-1e-9, times), np.append(0, values))
        once = integrate.cumulative_trapezoid(level, fine, initial=0)
        twice = integrate.cumulative_trapezoid(once, fine, initial=0) / 60
        return cls(
            *((np.interp(ends, fine, own) - np.interp(starts, fine, own))[None] / durations for own in (once, twice))
        )


class Patlak(NamedTuple):
    """The line C = slope × ∫ plasma + intercept × plasma.

    Attributes:
        slope: The net rate of uptake, Ki, in 1/min.
        intercept: The volume of distribution.
        chi2: For each degree of freedom. Above 1, the intervals have been widened by its root.
        fits: Whether the points' own errors can explain it.
    """

    slope: Interval
    intercept: Interval
    chi2: float
    fits: bool


def _solved(tissue: Array, plasma: Plasma, weights: Array) -> Array:
    """(draw, 2), by weighted least squares."""
    design = np.stack(np.broadcast_arrays(plasma.integral, plasma.level, tissue)[:2], axis=-1) * weights[:, None]
    return (np.linalg.pinv(design) @ (tissue * weights)[..., None])[..., 0]


def patlak(tissue: Array, plasma: Plasma, late: Array, rng: np.random.Generator) -> Patlak:
    """Each is (2, draw, frame): with the errors that frames may share taken as shared, and then as their own.

    The line is fitted on the `late` frames, and the wider of the two intervals is kept.
    """
    tissue, plasma = tissue[..., late], Plasma(*(own[..., late] for own in plasma))
    own, inputs = tissue[1], Plasma(*(values[1] for values in plasma))

    def residuals(line: Array) -> Array:
        return own - line[..., :1] * inputs.integral - line[..., 1:] * inputs.level

    first = _solved(own, inputs, 1 / own.std(axis=0))
    # What scatters the points about each draw's own line leaves out the errors that move them all alike.
    spread = residuals(first).std(axis=0)
    weights = 1 / residuals(first.mean(axis=0)).std(axis=0)
    lines = [_solved(values, Plasma(*(part[n] for part in plasma)), weights) for n, values in enumerate(tissue)]
    left, freedom = residuals(lines[1]) / spread, int(late.sum()) - 2
    sizes, directions = (part[..., -freedom:] for part in np.linalg.eigh(np.cov(left.T)))
    chi2 = float(np.square(left.mean(axis=0) @ directions) @ (1 / sizes))
    # The counting error of a line that had this scatter, less what it has already.
    noise = _solved(rng.standard_normal(own.shape) * spread * math.sqrt(late.sum() / freedom), inputs, weights)
    extra = noise * math.sqrt(max(chi2 / freedom - 1, 0))
    slope, intercept = (Interval.of(max((line[:, n] + extra[:, n] for line in lines), key=np.std)) for n in range(2))
    return Patlak(slope, intercept, chi2 / freedom, bool(stats.chi2.sf(chi2, freedom) > UNLIKELY))
