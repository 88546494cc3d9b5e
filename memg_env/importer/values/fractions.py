"""Values that a file states to be in tenths or hundredths of their unit."""

import re

from memg_env.importer.table.sheet import Sheet
from memg_env.importer.texts import flag_for
from memg_env.importer.values.units import without_unit

# "0.1 m" is a height or a depth.
FIGURE = re.compile(
    r"(?:\b(?:in|en|units of)\s+|[(\[]\s*|\bunits?\W+)(?:0[.,](0*)1|1/1(0*)0)"
    r"\s*(?!c?m\b(?!/))[a-z°%]",
    re.I,
)
WORDS = {
    0.1: r"\b(tenths|zehntel|tienden|dixi[eè]mes|d[eé]cim[ao]s)",
    0.01: r"\b(hundredths|hundertstel|honderdsten|centi[eè]mes|cent[eé]sim[ao]s)",
}
PRECISION = re.compile(r"resol|accura|precis|round|steps|auflös|genau|nauwkeur", re.I)


def stated_fraction(sheet: Sheet, column: str, series: str) -> float:
    """From its name, or a line above the header that begins with it. Other lines give a doubt."""
    name = without_unit(column).strip()
    begins = re.compile(rf"\W*{re.escape(name)}(?!\w)", re.I if len(name) > 2 else re.NOFLAG)
    lines = sheet.preamble_lines
    own = [line for line in lines if begins.match(line)]
    if factor := next(filter(None, map(_fraction, [column, *own])), None):
        return factor
    others = set(sheet.names) - {column}
    for line in () if own else lines:
        if (factor := _fraction(line)) and not others.intersection(re.findall(r"\w+", line)[:1]):
            sheet.ask(
                f"above the header stands {line[:60]!r}. If that holds for {column!r}, "
                f"pass {flag_for(series, '--scale', f'{factor:g}')}; "
                f"if not, {flag_for(series, '--scale', '1')}"
            )
    return 1.0


def _fraction(text: str) -> float | None:
    if PRECISION.search(text):
        return None
    if figure := FIGURE.search(text):
        return 10.0 ** -(1 + len(figure[1] or figure[2] or ""))
    return next((factor for factor, words in WORDS.items() if re.search(words, text, re.I)), None)
