"""Each region's curve over the frames or gates of one study, and its Patlak slope."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sirf_hmc.analysis.added import all_regions
from sirf_hmc.analysis.answer import Answer
from sirf_hmc.analysis.courses import NO_FIT, Interval, joined_flags
from sirf_hmc.analysis.patlak import FEWEST_FRAMES, Patlak, Plasma, patlak
from sirf_hmc.analysis.quantities import evaluate
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.ensemble.formulas import Quantity
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array
from sirf_hmc.io.acquisition import option_values
from sirf_hmc.io.regions.naming import listing
from sirf_hmc.io.tables import read_columns
from sirf_hmc.nuclides import NUCLIDES, POSITRON_EMITTERS, nuclide_named
from sirf_hmc.validation import number_between
from sirf_hmc.workflow.course import Runs, same_patient

DRAWS = 4000
# The camera, the map and the outlines are the same in every frame. Any other error may be, or may be each frame's own.
SHARED = ("calibration", "attenuation", "resolution", "outline")


@dataclass(frozen=True, eq=False)
class Curve:
    """One region over the frames.

    Attributes:
        values: Its mean in each frame.
        patlak: None if none was asked for, if it is the plasma, or if some frame has no value.
        flag: Empty only if every frame can be trusted, and any Patlak line fits.
        cautions: Whole sentences.
    """

    values: tuple[Interval, ...]
    patlak: Patlak | None
    flag: str
    cautions: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Curves:
    """What `curves` found.

    Attributes:
        starts: Of the frames, in seconds.
        durations: The same.
        unit: Of the values.
        regions: Each one's curve, by name.
        notes: Whole sentences.
    """

    starts: tuple[float, ...]
    durations: tuple[float, ...]
    unit: str
    regions: dict[str, Curve]
    notes: tuple[str, ...]

    @property
    def flag(self) -> str:
        """Empty only if every region's is."""
        return joined_flags(one.flag for one in self.regions.values())

    def as_dict(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            if hasattr(value, "_asdict"):
                return {key: plain(item) for key, item in value._asdict().items()}
            return None if isinstance(value, float) and not np.isfinite(value) else value

        rows = {
            name: vars(one) | {"values": [plain(value) for value in one.values], "patlak": plain(one.patlak)}
            for name, one in self.regions.items()
        }
        return {"format_version": 1, **vars(self), "flag": self.flag, "regions": rows}


def _joined(runs: Sequence[Ensemble], answers: Sequence[Sequence[Answer]], rng: np.random.Generator) -> Array:
    """(region, 2, draw, frame), with the errors that frames may share taken as shared, and then as their own.

    Runs with one seed have the same random numbers, so each frame's draws are taken in an order of their own. What
    its cut parameters added is then replaced by what common values of them would.
    """
    common: dict[str, Array] = defaultdict(lambda: rng.standard_normal(DRAWS))
    frames = []
    for run, own in zip(runs, answers, strict=True):
        values = np.column_stack([answer.values.ravel() for answer in own])
        order, parameters = rng.integers(len(values), size=DRAWS), run.header["cut"]
        cut = np.array([run.cut[one["name"]] / one["sd"] for one in parameters]).reshape(-1, len(values)).T
        effects = np.linalg.lstsq(cut - cut.mean(axis=0), np.nan_to_num(values - values.mean(axis=0)), rcond=None)[0]
        changes = np.array([common[one["name"]] for one in parameters]).reshape(-1, DRAWS).T - cut[order]
        certain = np.array([one["role"] in SHARED for one in parameters])
        frames.append([values[order] + (changes * kept) @ effects for kept in (1, certain)])
    return np.transpose(frames, (3, 1, 2, 0))


def _scales(runs: Sequence[Ensemble], starts: Array, durations: Array, nuclide: str | None) -> Array:
    """From each run's values to a rate at the injection."""
    if len({run.unit for run in runs}) > 1:
        raise InputError("the runs are in different units")
    rate = 0.0 if nuclide in (None, "none") else nuclide_named(nuclide, NUCLIDES | POSITRON_EMITTERS).rate / 3600
    decays = [run.header["activity"]["decay"] if run.header["activity"] else "" for run in runs]
    if rate and "by the scanner" in decays:
        raise InputError("the scanner has corrected these counts for decay; give nuclide='none'")
    # A run that allows for decay stands for its frame's start, and any other for the frame's mean.
    within = rate * durations / -np.expm1(-rate * durations) if rate else np.ones(len(runs))
    return np.exp(rate * starts) * np.where(list(map(bool, decays)), 1, within) / (1 if runs[0].unit else durations)


def _plasma(given: Any, names: list[str], draws: Array, starts: Array, durations: Array) -> Plasma:
    """As (2, draw, frame)."""
    if isinstance(given, str) and given in names:
        return Plasma(
            *np.stack([Plasma.of_frames(own, starts, durations) for own in draws[names.index(given)]], axis=1)
        )
    if isinstance(given, str | Path) and not os.path.lexists(given):
        raise InputError(f'the plasma "{given}" is no file, and none of the regions: {listing(names)}')
    table = read_columns(given, 2) if isinstance(given, str | Path) else np.asarray(given, float).T
    if table.ndim != 2 or table.shape[1] != 2 or len(table) < 2 or not np.isfinite(table).all():
        raise InputError("plasma= must be a region's name, a file, or two lists: times in seconds, and values")
    return Plasma(*(np.stack([own, own]) for own in Plasma.of_samples(table[:, 0], table[:, 1], starts, durations)))


def curves(
    runs: Runs,
    *,
    durations: Sequence[float] | float,
    starts: Sequence[float] | None = None,
    nuclide: str | None = None,
    plasma: str | Path | tuple[ArrayLike, ArrayLike] | None = None,
    plasma_error: float = 0.0,
    patlak_from: float | None = None,
) -> Curves:
    """Give each region's mean over the frames or gates of a study, and its Patlak slope.

    Args:
        runs: One for each frame, in order. Regions are matched by name. Runs in counts are divided by their
            durations, so their model must not hold those.
        durations: In seconds: one for each frame, or one for all.
        starts: In seconds after the injection. By default the first is 0, and each frame follows the last.
        nuclide: Such as "F-18", to correct for its decay since the injection; or "none".
        plasma: For a Patlak slope: a region's name; or samples as (seconds, values), or a file with those two columns.
            They must be in the curves' unit, and corrected for decay.
        plasma_error: The sd of its scale, in percent.
        patlak_from: The line is fitted on the frames that start at this second or later.

    Returns:
        The curves, with their intervals.
    """
    listed = [runs] if isinstance(runs, str | Path | Ensemble) else runs
    found, rng = [run if isinstance(run, Ensemble) else Ensemble(run) for run in listed], np.random.default_rng(0)
    if not found:
        raise InputError("there are no runs")
    same_patient(found)
    lengths = np.broadcast_to(option_values(durations, "durations=", (1, len(found))), len(found))
    begins = np.cumsum(lengths) - lengths if starts is None else option_values(starts, "starts=", (len(found),))
    if lengths.min() <= 0 or begins[0] < 0 or (begins[1:] < (begins + 0.999 * lengths)[:-1]).any():
        raise InputError("the frames must have a length, start at 0 or later, and follow each other without overlap")
    if (plasma is None) != (patlak_from is None) or (plasma is not None and nuclide is None):
        raise InputError("a Patlak slope needs plasma=, patlak_from= and nuclide=, which may be 'none'")
    each = [list(all_regions(run)) for run in found]
    names = [name for name in each[0] if all(name in own for own in each)]
    if not names:
        raise InputError("the runs have no region in common")
    answers = [evaluate(run, [Quantity("mean", (name,)) for name in names]) for run in found]
    scales, lines = _scales(found, begins, lengths, nuclide), {}
    notes = ["The values are " + "not " * (nuclide in (None, "none")) + "corrected for decay since the injection."]
    if left_out := [name for name in dict.fromkeys(name for own in each for name in own) if name not in names]:
        notes.append(f"Left out, as some frame lacks them: {listing(left_out)}.")
    if patlak_from is not None:
        late, draws = (
            begins >= number_between("patlak_from", patlak_from, -1e-9, 1e7),
            _joined(found, answers, rng) * scales,
        )
        if late.sum() < FEWEST_FRAMES:
            raise InputError(f"a Patlak slope needs {FEWEST_FRAMES} frames from patlak_from= on, which is in seconds")
        error = np.exp(number_between("plasma_error", plasma_error, -1e-9, 50) / 100 * rng.standard_normal((DRAWS, 1)))
        source = Plasma(*(own * error for own in _plasma(plasma, names, draws, begins, lengths)))
        if not (np.isfinite(source).all() and source.level[..., late].any()):
            raise InputError("the plasma has no value in some frame")
        known = ((name, own) for name, own in zip(names, draws, strict=True) if (own[..., late].std(axis=1) > 0).all())
        lines = {
            name: patlak(own, source, late, rng)
            for name, own in known
            if not (isinstance(plasma, str) and name == plasma)
        }
        notes.append(
            "A Patlak slope holds only for a tracer that stays trapped, once its free part follows the plasma."
        )
        notes += ["The plasma's scale is taken as exact; give plasma_error= to allow for it."] * (not plasma_error)
    regions, inputs = (
        {},
        [own[names.index(plasma)] for own in answers] if isinstance(plasma, str) and plasma in names else [],
    )
    for name, own in zip(names, zip(*answers, strict=True), strict=True):
        values = tuple(
            Interval(*(scale * np.array([one.mean, one.sd, one.lower, one.upper])).tolist())
            for one, scale in zip(own, scales, strict=True)
        )
        line, used = lines.get(name), [*own, *inputs]
        flag = joined_flags([*(one.flag for one in used), NO_FIT * bool(line and not line.fits)])
        regions[name] = Curve(values, line, flag, tuple(dict.fromkeys(text for one in own for text in one.cautions)))
    unit = found[0].unit or "the image's unit a second"
    return Curves(tuple(begins.tolist()), tuple(lengths.tolist()), unit, regions, tuple(notes))
