"""Answers as text, with no more digits than their errors earn."""

from __future__ import annotations

import math

from sirf_hmc.analysis.answer import CONDITIONAL, Answer
from sirf_hmc.analysis.comparison import Comparison
from sirf_hmc.analysis.table import Row, Table
from sirf_hmc.analysis.variance import CANNOT_RANK
from sirf_hmc.ensemble.ensemble import Ensemble
from sirf_hmc.model.layer_prior import SHIFT

SCALED = {"suv": "SUV", "percent_injected": "% injected"}
BUDGET = "Each row's sd by its source, as a percentage of the mean"


def rounded(value: float, error: float) -> str:
    """`value` to the second digit of `error`."""
    if not math.isfinite(value):
        return "n/a"
    if not 0 < error < math.inf:
        return f"{value:.4g}"
    place = math.floor(math.log10(error)) - 1
    value = round(value, -place) + 0.0
    if -7 <= place <= 4:
        return f"{value:.{max(-place, 0)}f}"
    return f"{value:.{max(math.floor(math.log10(abs(value))) - place, 0)}e}" if value else "0"


def spread(mean: float, sd: float) -> str:
    return "n/a" if math.isnan(mean) else f"{rounded(mean, sd)} ± {rounded(sd, sd)}"


def plus_minus(answer: Answer) -> str:
    return spread(answer.mean, answer.sd)


def cells(row: Row) -> dict[str, str]:
    """A row's figures under their headings; empty where they do not apply."""
    answer, chance = row.answer, ""
    if row.probability is not None and row.probability_error is not None:
        error = f"{max(row.probability_error, 0.001):.3f}" if math.isfinite(row.probability_error) else "unknown"
        value = "n/a" if math.isnan(row.probability) else f"{row.probability:.3f} ± {error}"
        chance = f"P(> {row.quantity.threshold:g}) = {value}"
    ends = " to ".join(rounded(end, answer.sd) for end in (answer.lower, answer.upper))
    return {
        "Mean ± sd": plus_minus(answer),
        f"{answer.level:.0%} interval": "n/a" if math.isnan(answer.mean) else ends,
        "Unit": answer.unit,
        **{title: spread(*row.scaled[key]) if key in row.scaled else "" for key, title in SCALED.items()},
        "Probability": chance,
        "MC error": rounded(answer.mcse, answer.mcse),
        "ESS": rounded(answer.ess, 10),
        "R-hat": rounded(answer.r_hat, 0.01),
        "Voxels": "" if row.voxels is None else str(row.voxels),
        "mL": "" if row.millilitres is None else rounded(row.millilitres, row.millilitres / 10),
        "Shift, mm": " ".join(f"{round(mm, 1) + 0.0:+.1f}" for mm in row.shift)
        + (f" ± {max(row.shift_sd):.1f}" if row.shift_sd else ""),
    }


def columns(table: Table) -> tuple[list[str], list[list[str]]]:
    """The headings that some row fills, and each row's cells under them."""
    rows = [cells(row) for row in table.rows]
    headings = [heading for heading in (rows[0] if rows else ()) if any(row[heading] for row in rows)]
    return headings, [[row[heading] for heading in headings] for row in rows]


def budget_lines(table: Table) -> list[list[str]]:
    """Headings and rows; none if counting is the only source."""
    answers = [row.answer for row in table.rows if row.answer.budget and row.answer.mean]
    sources = list(dict.fromkeys(source for answer in answers for source in answer.budget))
    rows = [
        [a.name, *(f"{100 * sd / abs(a.mean):.1f}" for sd in (*(a.budget.get(s, 0) for s in sources), a.sd))]
        for a in answers
    ]
    return [["Name", *sources, "all"], *rows] if len(sources) > 1 else []


def cautions(table: Table) -> list[str]:
    return list(dict.fromkeys(caution for row in table.rows for caution in row.answer.cautions))


def table_text(table: Table, with_verdict: bool = True) -> str:
    verdict = [str(table.verdict), ""] * with_verdict
    if not table.rows:
        return "\n".join([*verdict[:1], "The run has no regions. Add some with regions=, sphere= or box=."])
    (headings, figures), notes = columns(table), cautions(table)
    lines = [["Name", *headings, ""]]
    for row, values in zip(table.rows, figures, strict=True):
        marks = [f"[{notes.index(caution) + 1}]" for caution in row.answer.cautions]
        lines.append([row.answer.name, *values, " ".join([row.answer.flag, *marks]).strip()])
    footnotes = (f"[{number}] {note}" for number, note in enumerate(notes, 1))
    spots = ["Hot spots with no outline:"] * bool(table.hot_spots) + [f"  - {line}" for line in table.hot_spots]
    parts = [f"{BUDGET}:", aligned(shares), ""] if (shares := budget_lines(table)) else []
    return "\n".join([*verdict, aligned(lines), "", *parts, *footnotes, *spots, table.conditions])


def parameters_text(ensemble: Ensemble) -> str:
    """What was sampled beside the image; empty if nothing was."""
    units = {title: block["unit"] for block in ensemble.header["blocks"] for title in block["titles"]}
    # The table has the outlines' shifts.
    shown = {name: estimate for name, estimate in ensemble.sampled.items() if not name.startswith(SHIFT)}
    lines = [f"  {name}: {estimate} {units[name]}".rstrip() for name, estimate in shown.items()]
    return "\n".join(["The model allowed for:", *lines]) if lines else ""


def comparison_text(comparison: Comparison) -> str:
    ranks = [["Run", "Score difference", "SE", "Data-visible sd", "over expected", ""]]
    for entry in comparison.ranking:
        visible = (rounded(value, value / 10) for value in (entry.data_visible_sd, entry.data_visible_relative))
        ranks.append([entry.run, f"{entry.difference:.1f}", f"{entry.se:.1f}", *visible, entry.flag])
    parts = [comparison.conclusion, aligned(ranks), f"The score is WAIC; higher is better. {CANNOT_RANK}"]
    if comparison.answers:
        runs = [entry.run for entry in comparison.ranking]
        rows = [["Region", *runs]]
        notes: dict[str, None] = {}
        for name, answers in comparison.answers.items():
            rows.append([name, *(f"{plus_minus(answers[r])} {answers[r].flag}" if r in answers else "" for r in runs)])
            notes |= {f'Note on "{run}": {line}': None for run, answer in answers.items() for line in answer.cautions}
        parts += [aligned(rows), "\n".join([*notes, CONDITIONAL])]
    return "\n\n".join([*parts, *(f"Warning: {line}" for line in comparison.warnings)])


def aligned(rows: list[list[str]]) -> str:
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(cell.ljust(n) for cell, n in zip(row, widths, strict=True)).rstrip() for row in rows)
