"""A benchmark's table as Markdown and as LaTeX, in which users' names stay text."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from memg_env.utils.text import decimals_for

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


class PaperTable(NamedTuple):
    header: list[str]
    rows: list[list[str]]  # the first cell is a name, and the others are numbers
    caption: str

    def as_markdown(self) -> str:
        header, *rows = (
            "| " + " | ".join(map(_for_markdown, cells)) + " |"
            for cells in [self.header, *self.rows]
        )
        rule = "|---|" + "--:|" * (len(self.header) - 1)
        return "\n".join([header, rule, *rows, "", _for_markdown(self.caption), ""])

    def as_latex(self) -> str:
        header, *rows = (
            "    " + " & ".join(map(_for_latex, cells)) + r" \\"
            for cells in [self.header, *self.rows]
        )
        lines = [
            r"% Needs \usepackage{booktabs}",
            r"\begin{table}",
            r"  \centering",
            rf"  \caption{{{_for_latex(self.caption)}}}",
            rf"  \begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}",
            *(r"    \toprule", header, r"    \midrule", *rows, r"    \bottomrule"),
            r"  \end{tabular}",
            r"\end{table}",
        ]
        return "\n".join([*lines, ""])


def paper_table(summary: Mapping[str, Any]) -> PaperTable:
    """From what `BenchmarkResult.to_dict` gives."""
    header, rows = _by_plant(summary) if "sites" in summary else _by_controller(summary)
    return PaperTable(header, rows, _caption(summary))


def _by_controller(summary: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    figures = summary["controllers"]
    money = decimals_for(row["cost"] for row in figures.values())
    cost = f"Cost ({summary['currency']})" if "currency" in summary else "Cost"
    rows = [
        [
            name,
            _number(row["cost"], money),
            _number(row["gap"], "z.2%"),
            _number(row["score"], "z.3f"),
            "" if name in ("idle", "oracle") else _interval(row, summary),
        ]
        for name, row in figures.items()
    ]
    return ["Controller", cost, "Gap", "Score", "95% interval"], rows


def _by_plant(summary: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    means = summary["controllers"]
    names = list(means)[1:-1]  # idle and the oracle are 0 and 1
    figures = [(plant, site["controllers"]) for plant, site in summary["sites"].items()]
    rows = [
        [plant, *(_number(of[name]["score"], "z.3f") for name in names)]
        for plant, of in [*figures, ("Mean", means)]
    ]
    intervals = ["95% interval", *(_interval(means[name], summary) for name in names)]
    return ["Plant", *names], [*rows, intervals]


def _caption(summary: Mapping[str, Any]) -> str:
    count, sites = summary["episodes"], summary.get("sites")
    sentences = [
        f"{count:,} {summary['split']} episode{'s' * (count > 1)} of {summary['plant']}.",
        "Idle scores 0 and perfect foresight 1.",
        "" if sites else "Costs are means per episode.",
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


def _interval(row: Mapping[str, Any], summary: Mapping[str, Any]) -> str:
    if any(site["episodes"] == 1 for site in summary.get("sites", {"": summary}).values()):
        return "–"
    return f"{_number(row['score_low'], 'z.3f')} to {_number(row['score_high'], 'z.3f')}"


def _number(value: float, form: str) -> str:
    return "–" if math.isnan(value) else format(value, form).replace("-", "−")


def _for_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", " ".join(text.split()))


def _for_latex(text: str) -> str:
    return "".join(LATEX.get(letter, letter) for letter in " ".join(text.split()))
