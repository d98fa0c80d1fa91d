"""From what the files and the keywords say of the activity, to each view's factor and the run's record."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sirf_hmc import defaults
from sirf_hmc.ensemble.header import ActivityRecord
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array, Exam, ImageGrid, Scan, seconds_between
from sirf_hmc.io.acquisition import option_values
from sirf_hmc.model.data_sets import DataSet, Observations
from sirf_hmc.nuclides import NUCLIDES, Nuclide, nuclide_named
from sirf_hmc.operators.pet.events import EventProjector, whole_shape
from sirf_hmc.pilot.count_errors import is_pet
from sirf_hmc.validation import number_between
from sirf_hmc.workflow.identity import sealed

UNIT = "Bq/mL"
NOTICEABLE = 0.005  # of the activity; a tenth of the default error of the calibration


class Activity(NamedTuple):
    """How a run's image is tied to the activity in the patient.

    Attributes:
        gains: For each bed and peak, each view's counts from a unit of the image in an unattenuated voxel.
        record: For the run's header; None if the image is in plain counts.
        exam: The first bed's, with what the keywords add. It holds dates, and so stays out of the header.
        notes: For the run.
    """

    gains: list[list[Array]]
    record: ActivityRecord | None
    exam: Exam
    notes: tuple[str, ...]


def _percent(options: Mapping[str, Any], name: str, default: float) -> float:
    value = options.get(name, default)
    if not isinstance(value, Real) or not 0 <= float(value) <= 50:
        raise InputError(f"{name}= must be a percentage from 0 to 50, not {value!r}")
    return float(value) / 100


def _nuclide(exams: Sequence[Exam], given: object) -> Nuclide | None:
    named = sorted({exam.nuclide for exam in exams} - {""})
    if len(named) > 1:
        raise InputError(f"the scans are of different nuclides: {' and '.join(named)}")
    if (given is None and not named) or (isinstance(given, str) and given.lower() == "none"):
        return None
    nuclide = NUCLIDES[named[0]] if given is None else nuclide_named(given)
    for ranges in (exam.photopeak for exam in exams if exam.photopeak and not nuclide.seen_in(exam.photopeak)):
        limits = " + ".join(f"{low:.4g}-{high:.4g}" for low, high in ranges)
        whose, advice = ("the file's nuclide", "give") if given is None else ("the nuclide", "check")
        raise InputError(f"{whose}, {nuclide.name}, has no photopeak at {limits} keV; {advice} nuclide= or window=")
    return nuclide


def _check_turns(exam: Exam, nuclide: Nuclide, calibrated: bool, notes: list[str]) -> None:
    """Two heads would have taken the views in half the time, and so a quarter of it earlier on average."""
    doubt = nuclide.rate / 3600 * sum(exam.durations) / 4
    if exam.turns_known or exam.decay_corrected or doubt < NOTICEABLE:
        return
    said = f"the file does not say how many heads shared the views, which moves the decay by {doubt:.1%}"
    if calibrated:
        raise InputError(f"{said}; give head_count=")
    notes.append(f"{said}; one is assumed, or give head_count=")


def _decayed(exam: Exam, nuclide: Nuclide, lengths: Array, start: float, hours: float) -> Array:
    """Each view's seconds at the activity of the first bed's start, which was `hours` after the injection."""
    rate = nuclide.rate / 3600
    if exam.decay_corrected:  # A scanner corrects to the start of its own bed, unless it says otherwise.
        return lengths * math.exp(nuclide.rate * hours if exam.corrected_to_injection else -rate * start)
    turns = np.array(exam.turns or range(len(lengths)))
    return np.exp(-rate * (start + turns * lengths)) * -np.expm1(-rate * lengths) / rate


def _bed_starts(exams: Sequence[Exam], given: object, nuclide: Nuclide | None) -> Array:
    """In seconds from the first's."""
    if given is not None:
        starts = option_values(given, "bed_starts=", (len(exams),))
    elif all(exam.start for exam in exams):
        starts = np.array([seconds_between(exams[0].start, exam.start) for exam in exams])
    elif nuclide is None or len(exams) == 1:
        starts = np.zeros(len(exams))
    else:
        raise InputError("a bed's acquisition time is missing, and decay needs it; give bed_starts= in seconds")
    if np.ptp(starts) > 6 * 3600:
        raise InputError(f"the beds were scanned {np.ptp(starts) / 3600:.3g} hours apart; sample each time on its own")
    return starts - starts.min()


def _hours(exam: Exam, given: object) -> float | None:
    if given is not None:
        return number_between("hours_after_injection", given, -1e-9, 1e4)
    if not (exam.start and exam.injection):
        return None
    hours = seconds_between(exam.injection, exam.start) / 3600
    return hours if 0 <= hours < 1e4 else None


def activity_of(
    exams: Sequence[Exam],
    views: Sequence[int],
    peaks: int,
    grid: ImageGrid | None,
    options: Mapping[str, Any],
) -> Activity:
    """There is an exam and a number of views for each bed. `options` are the given ones of `ActivityOptions`."""
    if len({exam.patient for exam in exams} - {""}) > 1:
        raise InputError("the scans are of different patients")
    calibrated, notes = "sensitivity" in options, list[str]()
    for name in ("sensitivity_error", "injected", "patient_weight"):
        if name in options and not calibrated:
            raise InputError(f"{name}= goes with sensitivity=")
    if peaks > 1 and np.size(options.get("sensitivity", ())) != peaks:
        raise InputError(f"{peaks} photopeaks need {peaks} values of sensitivity=, one for each window in turn")
    scales = np.ones(peaks)
    if calibrated:
        scales = option_values(options["sensitivity"], "sensitivity=", (peaks,))
        if not ((scales > 1e-3) & (scales < 1e5)).all():
            raise InputError("sensitivity= is in counts a second for each MBq, and must be from 0.001 to 100000")
        if grid is None:
            raise InputError("sensitivity= needs the voxels' size, and this operator has no grid; give it a grid=")
        scales = scales * math.prod(grid.spacing) / 1e9
    if "frame_duration" in options:
        seconds = option_values(options["frame_duration"], "frame_duration=", (1, len(exams)))
        for one in seconds:
            number_between("frame_duration", one, 0.01, 7200)
        each = zip(exams, views, np.broadcast_to(seconds, len(exams)).tolist(), strict=True)
        exams = [replace(exam, durations=(own,) * count) for exam, count, own in each]
    nuclide, timed = _nuclide(exams, options.get("nuclide")), all(exam.durations for exam in exams)
    why = next((exam.untimed for exam in exams if exam.untimed), "")
    missing = f"the duration of a frame is not known, as {why}" if why else "the duration of a frame is missing"
    if not timed and calibrated:
        raise InputError(f"{missing}; give frame_duration= in seconds")
    decays, corrected = nuclide if timed else None, all(exam.decay_corrected for exam in exams)
    if any(exam.decay_corrected for exam in exams):
        notes.append("the file says that its counts were corrected for decay, so that is not done again for its views")
    if len(exams) > 1 or not corrected:
        left_out = "decay between the beds is not modelled" if corrected else "decay is not modelled"
        if nuclide and not timed:
            notes.append(f"{missing}, so {left_out}; give frame_duration= in seconds")
        elif calibrated and not nuclide:
            notes.append(f"the nuclide is not known, so {left_out}; give nuclide=")
    if not timed and len(exams) > 1:
        notes.append("the beds' frames are taken as equally long; if they are not, give frame_duration= for each")
    starts, gains = _bed_starts(exams, options.get("bed_starts"), decays), []
    hours = _hours(exams[int(starts.argmin())], options.get("hours_after_injection"))
    for exam, count, start in zip(exams, views, starts, strict=True):
        lengths = np.array(exam.durations) if timed else np.ones(count)
        if calibrated and exam.corrected_to_injection and not (decays and hours is not None):
            raise InputError(
                "the counts were decay-corrected to the injection; give nuclide= and hours_after_injection="
            )
        if decays:
            _check_turns(exam, decays, calibrated, notes)
            lengths = _decayed(exam, decays, lengths, start, hours or 0.0)
        usual = 1 if calibrated or not timed else np.mean(exams[0].durations)
        gains.append([scale * lengths / usual for scale in scales])
    exam = exams[int(starts.argmin())]
    given = {key: number_between(key, options[key], 0, 1e5) for key in ("injected", "patient_weight") if key in options}
    exam = replace(exam, nuclide=nuclide.name if nuclide else "", injected=given.get("injected", exam.injected))
    exam = replace(exam, weight=given.get("patient_weight", exam.weight))
    exam = replace(exam, patient=sealed(exam.patient), hours=hours if "hours_after_injection" in options else None)
    if calibrated and hours is None and exam.clock_hours is not None:
        notes.append(
            f"the injection has a time but no date: it was {exam.clock_hours:.2f} h and some whole days before the "
            "scan; give hours_after_injection="
        )
    left = exam.injected * math.exp(-nuclide.rate * hours) if exam.injected and nuclide and hours is not None else None
    if given and not left:
        raise InputError(f"{next(iter(given))}= needs the injected activity, nuclide= and hours_after_injection=")
    record = ActivityRecord(
        unit=UNIT * calibrated,
        sensitivity=np.ravel(options.get("sensitivity", [])).astype(float).tolist(),
        calibration_error=_percent(options, "sensitivity_error", defaults.SENSITIVITY_ERROR * calibrated),
        attenuation_error=_percent(options, "mu_error", 0),
        nuclide=exam.nuclide,
        decay=("corrected" if len(exams) == 1 or decays else "") if corrected else "modelled" if decays else "",
        hours=hours,
        injected=left if calibrated else None,
        suv=1e3 * exam.weight / (1e6 * left) if calibrated and left and exam.weight else None,
        gains=[],
    )
    needed = calibrated or decays or record["attenuation_error"]
    return Activity(gains, record if needed else None, exam, tuple(notes))


def own_activity(source: Observations, counts: object, options: Mapping[str, Any]) -> Activity:
    """For a caller's own model. Its record holds the factors, since the model may have to be passed again."""
    if not isinstance(source, DataSet):
        raise InputError(f"{next(iter(options))}= needs one model and its counts: not several, nor an objective alone")
    exam, operator = counts.exam if isinstance(counts, Scan) else Exam(), source.operator
    views = whole_shape(operator)[2 if isinstance(operator, EventProjector) else operator.view_axis]
    if is_pet(source):  # All its views count at once.
        exam = replace(exam, turns=(0,) * views)
    activity = activity_of([exam], [views], 1, source.grid, options)
    if activity.record and ((gains := activity.gains[0][0]) != 1).any():
        activity.record["gains"] = gains.tolist()
    return activity
