"""Rank runs on the same counts by their predictive scores, and show how their answers differ."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sirf_hmc.analysis.answer import Answer
from sirf_hmc.analysis.checks import model_checks
from sirf_hmc.analysis.score import Score, predictive_score
from sirf_hmc.analysis.table import Table, region_table
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.errors import InputError
from sirf_hmc.io.files import about

APART = 3  # standard errors
SHAKY_SHARE = 0.05


class Ranked(NamedTuple):
    """`difference` is from the best run's score. `se` joins its two errors in quadrature."""

    run: str
    difference: float
    se: float
    se_data: float
    se_monte_carlo: float
    score: float
    data_visible_sd: float
    data_visible_relative: float
    flag: str

    @property
    def worse(self) -> bool:
        """Whether the counts tell this run from the best."""
        return self.difference < -APART * self.se


class Comparison(NamedTuple):
    """`ranking` is best first. `answers` holds each row of the runs' tables, by row and then by run."""

    ranking: list[Ranked]
    answers: dict[str, dict[str, Answer]]
    warnings: list[str]

    @property
    def conclusion(self) -> str:
        best, *rest = self.ranking
        tied = ", ".join(f'"{entry.run}"' for entry in rest if not entry.worse)
        flags = " ".join(f'"{entry.run}" is {entry.flag}.' for entry in self.ranking if entry.flag)
        doubt = f"{flags} Do not rely on this ranking. " if flags else ""
        if tied:
            return f'{doubt}"{best.run}" cannot be told apart from {tied}: the gap is within {APART} standard errors.'
        return f'{doubt}"{best.run}" predicts the counts best, by more than {APART} standard errors.'

    def as_dict(self) -> dict[str, Any]:
        def details(entry: Ranked) -> dict[str, Any]:
            finite = {k: v for k, v in entry._asdict().items() if isinstance(v, str) or math.isfinite(v)}
            return {**finite, "worse": entry.worse, "converged": not entry.flag}

        return {
            "ranking": [{"run": entry.run, "difference": entry.difference, "se": entry.se} for entry in self.ranking],
            "conclusion": self.conclusion,
            "warnings": self.warnings,
            "runs": {entry.run: details(entry) for entry in self.ranking},
            "regions": {row: {run: a.as_dict() for run, a in runs.items()} for row, runs in self.answers.items()},
        }


def compare(runs: Sequence[str | Path | Ensemble] | Mapping[str, str | Path | Ensemble]) -> Comparison:
    """Rank runs on the same counts by how well they predict them.

    Args:
        runs: Folders or ensembles, or a mapping from names to them.

    Returns:
        The ranking, best first, with each run's answers and any warnings.
    """
    ensembles = _opened(runs)
    scores, tables, first = {}, {}, next(iter(ensembles))
    for name, ensemble in ensembles.items():
        with about(name):
            _check_same_data(ensemble, ensembles[first], first)
    for name, ensemble in ensembles.items():
        with about(name):
            scores[name], tables[name] = predictive_score(ensemble), region_table(ensemble)
    order = sorted(scores, key=lambda name: -scores[name].total)
    ranking = [_ranked(name, ensembles[name], scores[name], scores[order[0]]) for name in order]
    answers: dict[str, dict[str, Answer]] = {}
    for name in order:
        for row in tables[name].rows:
            answers.setdefault(row.quantity.name, {})[name] = row.answer
    return Comparison(ranking, answers, list(_warnings(ensembles, scores, tables)))


def _check_same_data(ensemble: Ensemble, other: Ensemble, name: str) -> None:
    ours, theirs = (list(one.observed.values()) for one in (ensemble, other))
    for a, b in zip_longest(ours, theirs):
        same = a and b and np.squeeze(a["counts"]).shape == np.squeeze(b["counts"]).shape
        if not (same and np.allclose(a["counts"].ravel(), b["counts"].ravel(), rtol=1e-6, atol=0)):
            raise InputError(f"its counts are not those of {name}, and scores compare only on the same data")
        if (np.ravel(a.get("measured", True)) != np.ravel(b.get("measured", True))).any():
            raise InputError(f"it leaves out other bins than {name} does, and scores compare only on the same data")


def _opened(runs: Any) -> dict[str, Ensemble]:
    runs = [runs] if isinstance(runs, str | Path | Ensemble) else runs
    if isinstance(runs, Mapping):
        pairs = [(str(name), run) for name, run in runs.items()]
    else:
        pairs = [(f"run {i + 1}" if isinstance(run, Ensemble) else str(run), run) for i, run in enumerate(runs)]
    if not 2 <= len(dict(pairs)) == len(pairs):
        raise InputError("compare needs two runs or more, each given once")
    return {name: run if isinstance(run, Ensemble) else Ensemble(run) for name, run in pairs}


def _ranked(name: str, ensemble: Ensemble, score: Score, best: Score) -> Ranked:
    gaps = score.pointwise - best.pointwise
    se_data = math.sqrt(gaps.size * gaps.var())
    # Runs of unequal length or mixing are unequally biased, which must not pass for a better model.
    se_draws = 0.0 if score is best else math.hypot(score.mcse, best.mcse, score.bias - best.bias)
    rms = relative = math.nan
    with suppress(InputError):  # The score may have been kept by a run whose operator is not at hand.
        visible = model_checks(ensemble).data_visible
        rms, relative = float(visible.rms), float(visible.relative)
    se = math.hypot(se_data, se_draws)
    return Ranked(name, float(gaps.sum()), se, se_data, se_draws, score.total, rms, relative, score.flag)


def _warnings(ensembles: dict[str, Ensemble], scores: dict[str, Score], tables: dict[str, Table]) -> Iterator[str]:
    for name, ensemble in ensembles.items():
        if ensemble.reasons:
            yield f'"{name}" is {scores[name].flag}. {ensemble.reasons[0]}'
    for setting in ("prior", "likelihood"):
        values = {name: ensemble.settings[setting] for name, ensemble in ensembles.items()}
        if len(set(values.values())) > 1:
            listed = "; ".join(f'"{name}": {value}' for name, value in values.items())
            yield f"The runs differ in their {setting} ({listed}). That alone can move the score by hundreds."
    priors = [ensemble.settings["prior"] for ensemble in ensembles.values()]
    if not all(one.header["prior_is_stored"] for one in ensembles.values()) and len(set(priors)) == 1:
        yield "The priors are not stored with the runs. Check that they were the same."
    sizes = [ensemble.voxels for ensemble in ensembles.values()]
    if max(sizes) > 1.02 * min(sizes):
        yield (
            f"The supports hold from {min(sizes)} to {max(sizes)} voxels, and each empty voxel lowers the score. "
            "Give every run the same support=."
        )
    for name, score in scores.items():
        if score.floored:
            yield f'"{name}" sends next to nothing to bins that hold {score.floored:.6g} counts, and is marked down.'
        if score.shaky > SHAKY_SHARE:
            yield f'In "{name}", {score.shaky:.0%} of the bins with counts sway their own fit, so its score is rough.'
    seen: dict[str, Any] = {}
    drawn = ((name, voxels) for table in tables.values() for name, voxels in table.regions.items())
    for name in sorted({name for name, voxels in drawn if not np.array_equal(seen.setdefault(name, voxels), voxels)}):
        yield f'Region "{name}" does not hold the same voxels in every run.'
