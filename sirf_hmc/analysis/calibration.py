"""What repeated scans say of the intervals: bias, width, coverage and ranks."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

from sirf_hmc.analysis.answer import Answer
from sirf_hmc.errors import InputError
from sirf_hmc.geometry import Array

RANK_DRAWS = 19  # evenly spaced, so that they are nearly independent; a rank is then 0 to 19
RANK_BINS = 10  # of two ranks each


class Repeat(NamedTuple):
    converged: bool
    rows: dict[str, list[float]]  # truth, mean, sd, lower, upper, rank


def scored(answer: Answer, true: float) -> list[float]:
    """One of a `Repeat`'s rows."""
    spaced = answer.values.ravel()[np.linspace(0, answer.values.size - 1, RANK_DRAWS).astype(int)]
    row = [true, answer.mean, answer.sd, answer.lower, answer.upper, int((spaced < true).sum())]
    if not np.isfinite(row).all():
        raise InputError(f"{answer.name} has no finite value: is a region outside the support, or empty?")
    return row


def uniformity(ranks: Array) -> float:
    """The p-value that ranks from 0 to 19 are uniform, by three tests that share it equally.

    A χ² on bins spreads its power over every shape. A slope (bias) and a bowl (a wrong sd) get tests of their own.
    """
    levels = np.arange(2 * RANK_BINS) - (RANK_BINS - 0.5)
    values = [scipy.stats.chisquare(np.bincount(ranks.astype(int) // 2, minlength=RANK_BINS)).pvalue]
    for shape in (levels, levels**2):
        score = scipy.stats.zscore(shape)[ranks.astype(int)].sum() / np.sqrt(ranks.size)
        values.append(2 * scipy.stats.norm.sf(abs(score)))
    return float(min(3 * min(values), 1))


@dataclass(frozen=True)
class Coverage:
    """`sd` is the posterior's (root mean square), and `spread` is the sd of the error over repeats.

    `coverage_interval` is Wilson's 95% interval. `rank_p` tests that the ranks are uniform, which
    they should be only when the truth is drawn from the prior.
    """

    truth: float
    bias: float
    bias_se: float
    sd: float
    spread: float
    coverage: float
    coverage_se: float
    coverage_interval: tuple[float, float]
    ranks: tuple[int, ...]
    rank_p: float

    @classmethod
    def of(cls, rows: list[list[float]]) -> Coverage:
        truth, mean, sd, lower, upper, rank = np.array(rows).T
        count, hits = len(rows), int(((lower <= truth) & (truth <= upper)).sum())
        share, spread = hits / count, float((mean - truth).std(ddof=1))
        low, high = scipy.stats.binomtest(hits, count).proportion_ci(method="wilson")
        ranks = np.bincount(rank.astype(int) // 2, minlength=RANK_BINS)
        return cls(
            float(truth.mean()),
            float((mean - truth).mean()),
            spread / count**0.5,
            float(np.mean(sd**2) ** 0.5),
            spread,
            share,
            (share * (1 - share) / count) ** 0.5,
            (float(low), float(high)),
            tuple(ranks.tolist()),
            uniformity(rank),
        )


@dataclass(frozen=True)
class Calibration:
    """Every repeat counts, converged or not."""

    repeats: int
    converged: int
    quantities: dict[str, Coverage]
    settings: dict[str, Any]
    from_prior: bool

    @classmethod
    def of(cls, repeats: list[Repeat], settings: dict[str, Any], from_prior: bool) -> Calibration:
        quantities = {name: Coverage.of([repeat.rows[name] for repeat in repeats]) for name in repeats[0].rows}
        return cls(len(repeats), sum(repeat.converged for repeat in repeats), quantities, settings, from_prior)

    def as_dict(self) -> dict[str, Any]:
        return {"format_version": 1, **asdict(self)}

    def __str__(self) -> str:
        width = max(map(len, [*self.quantities, "quantity"]))
        lines = [f"{'quantity':{width}} {'truth':>9} {'bias':>9} {'sd':>9} {'spread':>9}  95% coverage"]
        lines[0] += "  rank p" * self.from_prior
        for name, row in self.quantities.items():
            numbers = f"{row.truth:9.4g} {row.bias:+9.2g} {row.sd:9.2g} {row.spread:9.2g}"
            line = f"{name:{width}} {numbers}  {row.coverage:5.0%} ± {row.coverage_se:4.0%}"
            line += f"  {row.rank_p:6.3f}" * self.from_prior
            lines.append(line + "  too low" * (row.coverage_interval[1] < 0.95))
        lines.append(f"{self.converged} of {self.repeats} repeats converged; all are counted.")
        if self.settings["boundary"] in ("project", "clip"):
            lines.append(f"The '{self.settings['boundary']}' boundary is inexact.")
        return "\n".join(lines)
