"""Time-integrated activity, from the runs of one patient at several times."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sirf_hmc.analysis import kinetics
from sirf_hmc.analysis.added import all_regions
from sirf_hmc.analysis.answer import Answer
from sirf_hmc.analysis.quantities import evaluate
from sirf_hmc.ensemble.cut import SOURCES
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.formulas import Quantity
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.io.acquisition import option_values
from sirf_hmc.nuclides import Nuclide, nuclide_named
from sirf_hmc.validation import number_between
from sirf_hmc.workflow.provenance import provenance_of

# One camera and one CT serve every time, so every error is shared. An outline may be drawn afresh or copied, so it also
# counts as each time's own; and so does the prior's pull, which follows both the anatomy and the noise, and the misfit.
OWN = ("counting", "outline", "smoothness", "misfit")
BEYOND = 0.2  # of an integral; the EANM asks that less lie after the last scan


class Interval(NamedTuple):
    """A mean, an sd and a central 95% interval."""

    mean: float
    sd: float
    lower: float
    upper: float

    @classmethod
    def of(cls, draws: Array) -> Interval:
        return cls(float(draws.mean()), float(draws.std()), *np.quantile(draws, [0.025, 0.975]).tolist())


@dataclass(frozen=True, eq=False)
class TimeCourse:
    """One region over time.

    Attributes:
        totals: In MBq, at each time.
        curves: Draws of the fitted curve, shared errors included; None if the fit was refused.
        refusal: Why it was.
        cautions: Whole sentences.
    """

    totals: tuple[Answer, ...]
    curves: kinetics.Curves | None
    refusal: str = ""
    cautions: tuple[str, ...] = ()

    @property
    def integral(self) -> Interval | None:
        """In MBq·h, from the injection on."""
        return self.curves and Interval.of(self.curves.integral())

    @property
    def half_life(self) -> Interval | None:
        """The effective one of the slowest term, in hours."""
        return self.curves and Interval.of(self.curves.half_life)

    @property
    def flag(self) -> str:
        return next((total.flag for total in self.totals if total.flag), "") or "NO FIT" * bool(self.refusal)


@dataclass(frozen=True, eq=False)
class Integration:
    """What `integrate` found.

    Attributes:
        hours: Of each run after the injection, in rising order.
        nuclide: Its name.
        curve: The kind that was fitted.
        regions: Each one's course, by name.
        notes: Whole sentences.
    """

    hours: tuple[float, ...]
    nuclide: str
    curve: str
    regions: dict[str, TimeCourse]
    notes: tuple[str, ...]

    def as_dict(self) -> dict[str, Any]:
        rows = {
            name: {
                "integral_mbq_h": one.integral and one.integral._asdict(),
                "half_life_h": one.half_life and one.half_life._asdict(),
                "totals": [total.as_dict() for total in one.totals],
                **{key: getattr(one, key) for key in ("flag", "refusal", "cautions")},
            }
            for name, one in self.regions.items()
        }
        return {"format_version": 1, **vars(self), "regions": rows}


def integrate(
    runs: Sequence[Ensemble | str | Path],
    *,
    curve: str = "mono",
    hours: Sequence[float] | None = None,
    nuclide: str | None = None,
    half_life: float | None = None,
    half_life_error: float | None = None,
    scan_error: float = 0.0,
) -> Integration:
    """Fit each region's activity over time, and integrate it from the injection on.

    Args:
        runs: Of one patient after one injection, each sampled with a sensitivity. Regions are matched by name.
        curve: "mono" is one exponential; "uptake" is two that start from zero; "bi" is any two.
        hours: Of each run after the injection, if the runs do not say.
        nuclide: The same.
        half_life: For a single run: the effective half-life, in hours.
        half_life_error: Its sd, in percent.
        scan_error: A further sd on each time, in percent: for repositioning, and for kinetics that no curve follows.

    Returns:
        Each region's integral and effective half-life; or the reason why its data support none.
    """
    if isinstance(runs, str | Path | Ensemble):
        runs = [runs]
    opened = [run if isinstance(run, Ensemble) else Ensemble(run) for run in runs]
    decay, times = _one_course(opened, nuclide), _times(opened, hours)
    stated = _check_request(len(opened), curve, half_life, half_life_error, decay)
    extra = number_between("scan_error", scan_error, -1e-9, 50) / 100
    opened, times = [opened[number] for number in np.argsort(times)], np.sort(times)
    held = [list(all_regions(run)) for run in opened]
    names = [name for name in held[0] if all(name in own for own in held)]
    if not names:
        raise InputError("no region has the same name in every run")
    totals = zip(*(evaluate(run, [Quantity("total", (name,)) for name in names]) for run in opened), strict=True)
    courses = {name: _course(own, times, curve, stated, extra, decay) for name, own in zip(names, totals, strict=True)}
    notes = ["Integrals run from the injection on. Their intervals hold only if the activity follows the curve."]
    if others := sorted({name for own in held for name in own} - set(names)):
        notes.append("Left out, as some run lacks them: " + ", ".join(f'"{name}"' for name in others) + ".")
    if not any("calibration" in run.rows.sources for run in opened):
        notes.append("The calibration is taken as exact; sample with sensitivity_error= to allow for it.")
    return Integration(tuple(times.tolist()), decay.name, curve, courses, tuple(notes))


def _one_course(runs: Sequence[Ensemble], given: str | None) -> Nuclide:
    """The runs' nuclide, if they belong together."""
    if not runs:
        raise InputError("there are no runs to integrate")
    for number in (number for number, run in enumerate(runs, 1) if not run.unit):
        mixed = "the runs are in different units: " * any(run.unit for run in runs)
        raise InputError(f"{mixed}run {number} is in counts, not in becquerels; sample it with sensitivity=")
    known = (provenance and provenance.acquisition() for provenance in map(provenance_of, runs))
    exams = [acquired.exam for acquired in known if acquired]
    for key, what in (("patient", "are of different patients"), ("injection", "follow different injections")):
        if len({getattr(exam, key) for exam in exams} - {""}) > 1:
            raise InputError(f"the runs {what}")
    names = {run.header["activity"]["nuclide"] for run in runs if run.header["activity"]} - {""}
    names |= set() if given is None else {nuclide_named(given).name}
    if len(names) > 1:
        raise InputError(f"the runs are of different nuclides: {' and '.join(sorted(names))}")
    if not names:
        raise InputError("the runs do not name their nuclide; give nuclide=")
    return nuclide_named(names.pop())


def _times(runs: Sequence[Ensemble], given: Sequence[float] | None) -> Array:
    stated = [run.header["activity"]["hours"] for run in runs if run.header["activity"]]
    if given is None and None in stated:
        raise InputError(f"the time of run {stated.index(None) + 1} after the injection is missing; give hours=")
    times = np.array(stated, float) if given is None else option_values(given, "hours=", (len(runs),))
    if not (times >= 0).all() or (np.diff(np.sort(times)) < 0.01).any():
        raise InputError(
            "each run needs its own time after the injection, but they are at " + ", ".join(f"{t:g} h" for t in times)
        )
    return times


def _check_request(
    count: int, curve: str, half_life: float | None, error: float | None, decay: Nuclide
) -> tuple[float, float] | None:
    """The stated half-life, and its relative sd."""
    if curve not in kinetics.CURVES:
        raise InputError(f"curve= must be one of {', '.join(kinetics.CURVES)}, not {curve!r}")
    if count == 1 and curve == "mono":
        if half_life is None or error is None:
            raise InputError("a single time needs half_life= and half_life_error=")
        if number_between("half_life", half_life, 0, math.inf) > decay.hours:
            raise InputError(f"half_life= cannot be longer than {decay.name}'s physical one, {decay.hours:.4g} h")
        return half_life, number_between("half_life_error", error, 0, 100) / 100
    if count < kinetics.CURVES[curve]:
        raise InputError(f"curve='{curve}' needs {kinetics.CURVES[curve]} times or more, and there are {count}")
    if half_life is not None or error is not None:
        raise InputError("half_life= is for a single time; with more, it is fitted")
    return None


def _course(
    totals: tuple[Answer, ...],
    hours: Array,
    curve: str,
    stated: tuple[float, float] | None,
    extra: float,
    decay: Nuclide,
) -> TimeCourse:
    cautions = list(dict.fromkeys(line for total in totals for line in total.cautions))
    values, rng = np.array([total.mean for total in totals]), np.random.default_rng(0)
    own, shared = (
        np.array([math.hypot(*(total.budget.get(name, 0) for name in names)) for total in totals])
        for names in (OWN, SOURCES)
    )
    sds = np.hypot(own, extra * values)
    try:
        if not ((values > 0) & (sds > 0)).all():
            raise InputError("some run has no value for it")
        if stated:
            curves = kinetics.from_one_time(hours[0], values[0], sds[0], *stated, decay.rate, rng)
        else:
            # What is shared need not be equal at all times: the part beyond the least is each one's own too.
            unequal = shared**2 - ((shared / values).min() * values) ** 2
            curves = kinetics.fitted(curve, hours, values, np.sqrt(sds**2 + unequal.clip(0)), decay.rate, rng)
    except InputError as error:
        return TimeCourse(totals, None, f"{error}.", tuple(cautions))
    factors = np.exp((shared / values).mean() * rng.standard_normal((kinetics.DRAWS, 1)))
    if not stated and (late := float(np.median(curves.integral(hours[-1]) / curves.integral()))) > BEYOND:
        cautions.append(f"{late:.0%} of the integral lies after the last scan.")
    if len(hours) == kinetics.CURVES[curve]:
        cautions.append("The curve has as many parameters as there are times, so its shape is not tested.")
    return TimeCourse(totals, curves._replace(amplitudes=curves.amplitudes * factors), "", tuple(cautions))
