"""The table of scores, formatted once for the terminal, the report, Markdown and LaTeX.

Users' names stay text in each. A `summary` is what `BenchmarkResult.to_dict` gives.
"""

import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from memg_env.utils.text import decimals_for

MISSING = "-"
INTERVAL = "95% interval"
FEW_PERIODS = 6
Figures = Mapping[str, Any]  # one row's, as `Scoreboard.figures` gives them

LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # after a line's end, these would be its options
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "−": "$-$",
    "–": "--",
    "€": r"\texteuro{}",
    "£": r"\pounds{}",
    "¥": r"\textyen{}",
}


def number(value: float | None, form: str) -> str:
    return MISSING if value is None or math.isnan(value) else format(value, form)


def interval(row: Figures) -> str:
    low, high = number(row["score_low"], "z.3f"), number(row["score_high"], "z.3f")
    return MISSING if low == MISSING else f"{low} to {high}"


def score_table(
    rows: Mapping[str, Figures], has_spread: bool, by_day: bool = False
) -> pd.DataFrame:
    """The cells for each controller, as text. Each reader picks its columns.

    Without `has_spread` there is no interval. `by_day` adds the cost a day.
    """
    money = decimals_for(row["cost"] for row in rows.values())
    columns = {"cost": [number(row["cost"], money) for row in rows.values()]}
    if by_day:
        daily = [row["cost_per_day"] for row in rows.values()]
        columns["cost a day"] = [number(cost, _seven_digits(daily)) for cost in daily]
    columns |= {
        "gap": [number(row["gap"], "z.2%") for row in rows.values()],
        "score": [number(row["score"], "z.3f") for row in rows.values()],
        INTERVAL: [interval(row) if has_spread else MISSING for row in rows.values()],
        "penalty kWh": [number(row["penalty_kwh"], "z,.2f") for row in rows.values()],
        "ms/decision": [number(row["decision_ms"], "z.3f") for row in rows.values()],
    }
    return pd.DataFrame(columns, pd.Index(list(rows), name="controller"))


def summary_table(summary: Mapping[str, Any]) -> pd.DataFrame:
    """The `score_table` of a summary, or of one of its sites."""
    return score_table(summary["controllers"], _has_spread(summary), summary["episode_days"] != 1)


def parts_table(rows: Mapping[str, Figures]) -> pd.DataFrame:
    """The parts of each controller's cost, as text. Those that show as 0 for all are left out."""
    money = decimals_for(row["cost"] for row in rows.values())
    causes = pd.DataFrame([row["penalties_by_cause"] for row in rows.values()], list(rows))
    causes = causes.fillna(0.0)[causes.max().sort_values(ascending=False).index]
    parts = pd.DataFrame([dict(row) for row in rows.values()], list(rows))
    penalties = causes.rename(columns=lambda cause: f"{cause} penalty".replace("_", " "))
    penalties["fault penalty"] = parts["penalties"] - penalties.sum(axis=1)
    labels = {"other_costs": "other costs", "end_cost": "final valuation"}
    table = parts[["bill", "other_costs"]].join(penalties).join(parts[["end_cost", "cost"]])
    cells = table.rename(columns=labels).map(lambda cost: number(cost, money))
    is_shown = (cells != number(0.0, money)).any() | cells.columns.isin(["bill", "cost"])
    return cells.loc[:, is_shown].rename_axis("controller")


def extent(episodes: int, days: float, split: str, is_unbroken: bool) -> str:
    """Such as "4 test episodes", or "92 test days in 3 unbroken runs"."""
    plural = "s" * (episodes > 1)
    if not is_unbroken:
        return f"{episodes:,} {split} episode{plural}"
    return f"{days:,.0f} {split} day{'s' * (days >= 1.5)} in {episodes:,} unbroken run{plural}"


def summary_extent(summary: Mapping[str, Any]) -> str:
    return extent(summary["episodes"], summary["days"], summary["split"], summary["unbroken"])


def note_on_periods(periods: int) -> str:
    if not 0 < periods < FEW_PERIODS:
        return ""
    return (
        f"The intervals are wide, as {periods} billing period{'s' * (periods > 1)} cannot show "
        "how much a period's charges vary."
    )


def plant_table(summary: Mapping[str, Any]) -> pd.DataFrame:
    """Each controller's score on each of several plants. The mean and its interval come last."""
    sites, means = summary["sites"], summary["controllers"]
    columns = {
        name: [
            *(number(site["controllers"][name]["score"], "z.3f") for site in sites.values()),
            number(means[name]["score"], "z.3f"),
            interval(means[name]) if _has_spread(summary) else MISSING,
        ]
        for name in list(means)[1:-1]  # idle and the oracle are 0 and 1
    }
    return pd.DataFrame(columns, pd.Index([*sites, "mean", INTERVAL], name="score on"))


def as_markdown(summary: Mapping[str, Any]) -> str:
    table = _paper_table(summary, _for_markdown)
    alignment = ["left"] + ["right"] * (len(table.columns) - 1)
    text = table.to_markdown(index=False, disable_numparse=True, colalign=alignment)
    return f"{text}\n\n{_for_markdown(_caption(summary))}\n"


def as_latex(summary: Mapping[str, Any]) -> str:
    table = _paper_table(summary, _for_latex)
    text = table.style.hide().to_latex(
        column_format="l" + "r" * (len(table.columns) - 1),
        position_float="centering",
        hrules=True,
        caption=_for_latex(_caption(summary)),
    )
    return f"% Needs \\usepackage{{booktabs}}\n{text}"


def _paper_table(summary: Mapping[str, Any], escape: Callable[[str], str]) -> pd.DataFrame:
    """With the rows' names as its first column, typographic signs, and all its text escaped."""
    if "sites" in summary:
        cells = plant_table(summary)
        header = ["Plant", *cells.columns]
        names = [*summary["sites"], "Mean", INTERVAL]
    else:
        cells = summary_table(summary)[["cost", "gap", "score", INTERVAL]].copy()
        cells.loc[["idle", "oracle"], INTERVAL] = ""
        cost = f"Cost ({summary['currency']})" if "currency" in summary else "Cost"
        header = ["Controller", cost, "Gap", "Score", INTERVAL]
        names = list(cells.index)
    rows = [[name, *map(_typeset, row)] for name, row in zip(names, cells.to_numpy(), strict=True)]
    return pd.DataFrame(rows, columns=list(map(escape, header))).map(escape)


def _has_spread(summary: Mapping[str, Any]) -> bool:
    sites = summary["sites"].values() if "sites" in summary else [summary]
    return all(site["interval"]["samples"] > 1 for site in sites)


def _seven_digits(costs: list[float]) -> str:
    """The format that shows so many of the largest, as published figures do."""
    magnitude = math.floor(math.log10(max(map(abs, costs)) or 1))
    return f"z,.{min(max(6 - magnitude, 0), 12)}f"


def _caption(summary: Mapping[str, Any]) -> str:
    costs = "Costs are totals." if summary["unbroken"] else "Costs are means per episode."
    sentences = [
        f"{summary_extent(summary)} of {summary['plant']}.",
        "Idle scores 0 and perfect foresight 1.",
        "" if "sites" in summary else costs,
        "" if summary["held_out"] else "The episodes are not held out from training.",
        *(
            f"{name} is the mean of {row['runs']} runs, with an interval over runs and episodes."
            for name, row in summary["controllers"].items()
            if "runs" in row
        ),
        summary.get("forecast_note", ""),
        *summary.get("training_notes", []),
        summary.get("control_note", ""),
        *(f"Warning: {line}" for line in summary["warnings"]),
    ]
    return " ".join(filter(None, sentences))


def _typeset(cell: str) -> str:
    return "–" if cell == MISSING else cell.replace("-", "−")


def _for_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", " ".join(text.split()))


def _for_latex(text: str) -> str:
    """pandas' own escaping leaves out the caption, and many of these signs."""
    return "".join(LATEX.get(letter, letter) for letter in " ".join(text.split()))
