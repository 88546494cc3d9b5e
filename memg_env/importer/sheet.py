"""A table as it was found in a file, with the text around it; and its cells as numbers."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.table import Cells, column_hint, columns_named
from memg_env.data.units import folded
from memg_env.importer.grid import PreambleLine
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import MAX_CELLS, MAX_ROWS, InputError, check_limit
from memg_env.utils.text import shell_quote

BLANKS = ("", "-", "--", "–")
START_TIME = "start time"  # the column that readers add where a layout implies the times

MISSING = re.compile(
    r"[-–—?*./_]*|#?n[./]? ?[adevc]\.?|k\.? ?a\.?|nan|null|none|<na>|\\n|missing|no data"
    r"|unknown|unavailable|undefined",
    re.I,
)
TRUTHS = {"false": "0", "true": "1"}  # only in a column that holds nothing else
NARROW = str.maketrans("０１２３４５６７８９．，－＋−", "0123456789.,-+-")  # noqa: RUF001
SPACING = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")  # noqa: RUF001
CURRENCY = re.compile(r"(?<![\d.,])[$€£¥]\s?(?=[-\d])|(?<=\d)\s?[$€£¥]$")
# With this decimal mark, and the other one between thousands.
FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?",
        re.A,
    )
    for mark, other in (".,", ",.")
}


class Question(str):
    """A note on what a file leaves open. It stops an import, which has flags to settle it."""


@dataclass(frozen=True)
class Sheet(Cells):
    """The cells below a header, and what the file or its format says about them."""

    decimal: str | None = None  # what 1.234 means, where the format settles that
    # The text above the header, a line each. JSON gives the keys beside its records: "key: value".
    preamble: list[str] = field(default_factory=list)
    zone: str | None = None  # the time zone of its stamps, where the format implies or states it
    legend: dict[str, str] = field(default_factory=dict)  # what the file says a column holds
    registers: tuple[str, ...] = ()  # the columns that it marks as a meter's running readings
    aliases: dict[str, list[str]] = field(default_factory=dict)  # a column's other names
    twins: list[list[str]] = field(default_factory=list)  # columns that had one name in the file
    is_stacked: bool = False  # several tables in one frame: None is where a column has no row
    cells_per_day: int | None = None  # where the file had a day in each row
    as_days: Sheet | None = None  # the same, if its numbered columns are a day's intervals

    @property
    def preamble_lines(self) -> list[str]:
        """As much of the preamble as is searched for units and zones."""
        return [line[:500] for line in self.preamble[:200]]

    def contents(self) -> str:
        return f"{self.source} has {self.names}"

    def warn(self, text: str) -> None:
        """A note that the command prints last, and apart."""
        self.add_notes([f"Warning: {self.source}: {text}"])

    def ask(self, text: str) -> None:
        self.add_notes([Question(f"{self.source}: {text}")])

    def silent(self) -> Sheet:
        """A copy for a trial reading, whose notes do not reach the user."""
        return replace(self, notes=[])

    def matches(self, name: str) -> list[str]:
        """Aliases count only where no column's own name fits."""
        aliases = {column: self.aliases[column] for column in self.names if column in self.aliases}
        return super().matches(name) or columns_named(name, aliases)

    def hint_for(self, name: str) -> str:
        return missing_column_hint(name, [self])

    def numbers(self, column: str) -> Floats:
        return read_numbers(self, column)

    def all_but(self, columns: Sequence[str]) -> pd.DataFrame:
        return self.frame.loc[:, ~self.frame.columns.isin(columns)]

    def table_of(self, name: str) -> Sheet:
        """The rows and columns that go with this column, where the file holds several tables."""
        column, frame = self.find(name), self.frame
        if self.is_stacked:
            frame = frame[np.not_equal(frame[column].to_numpy(object), None)]  # type: ignore[call-overload]
            frame = frame.loc[:, frame.notna().any().to_numpy()]
        for own in (twins for twins in self.twins if column in twins):
            frame = frame.drop(columns=self._rivals(column, own), errors="ignore")
            # Beside a finer series, a coarser one fills only every so many rows.
            filled = np.flatnonzero(~frame[column].isin(BLANKS))
            if 1 < len(filled) < len(frame):
                stride = int(np.gcd.reduce(np.diff(filled)))
                if 2 * stride * len(filled) > filled[-1] - filled[0]:
                    frame = frame.iloc[filled[0] : filled[-1] + 1 : stride]
                    self.note(f"{column!r} has values in {len(filled):,} rows only")
        return replace(self, frame=frame)

    def _rivals(self, column: str, own: list[str]) -> list[str]:
        """Of each set of twins, such as columns of units, all but the one that goes with it."""
        rivals, later = [], self.names[self.names.index(column) :]
        for twins in self.twins:
            following = next((name for name in twins if name in later), twins[-1])
            kept = twins[own.index(column)] if len(twins) == len(own) else following
            rivals += [name for name in twins if name != kept]
        return rivals


def frame_sheet(frame: pd.DataFrame, source: str = "series") -> Sheet:
    check_size(source, *frame.shape)
    if isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame.columns:
        frame = frame.rename_axis("time").reset_index()
    if frame.empty:
        raise InputError(f"{source}: there are no rows of data")
    frame = frame.reset_index(drop=True).rename(columns=lambda name: str(name).strip())
    return told_apart(Sheet(source, frame))


def told_apart(sheet: Sheet, groups: Sequence[Sequence[str]] = ()) -> Sheet:
    """Columns of one name get a word from a row of `groups` before it, or else "#1", "#2"."""
    names, aliases, twins = list(sheet.frame.columns), dict(sheet.aliases), []
    places = defaultdict(list)
    for place, name in enumerate(names):
        places[name].append(place)
    for name, found in places.items():
        if name and len(found) > 1:
            choices = ([row[place] for place in found] for row in groups)
            numbers = [f"#{number + 1}" for number in range(len(found))]
            words = next((w for w in choices if len(set(w) - {""}) == len(found)), numbers)
            for place, word in zip(found, words, strict=True):
                names[place] = f"{word} {name}"
                aliases[names[place]] = [name, word, *aliases.get(name, [])]
            twins.append([names[place] for place in found])
    if not twins:
        return sheet
    return replace(sheet, frame=sheet.frame.set_axis(names, axis=1), aliases=aliases, twins=twins)


def stacked(source: str, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One below the other, with None where a frame lacks a column."""
    names = list(dict.fromkeys(name for frame in frames for name in frame.columns))
    ends = np.cumsum([len(frame) for frame in frames])
    check_size(source, ends[-1], len(names))
    cells = np.full((ends[-1], len(names)), None, object)
    place = {name: index for index, name in enumerate(names)}
    for frame, end in zip(frames, ends, strict=True):
        columns = [place[name] for name in frame.columns]
        cells[end - len(frame) : end, columns] = frame.to_numpy(object)
    return pd.DataFrame(cells, columns=names, dtype=object)


def check_size(source: object, rows: int, columns: int) -> None:
    check_limit(f"{source}: rows", rows, MAX_ROWS)
    check_limit(f"{source}: cells", rows * columns, MAX_CELLS)


def read_numbers(
    sheet: Sheet, column: str, decimal: str | None = None, missing: Container[str] = ()
) -> Floats:
    """NaN where a value is missing. Text among the numbers is an error, unless it is `missing`."""
    cells = sheet.frame[column]
    if cells.dtype.kind in "fiubmM":
        return Cells.numbers(sheet, column)
    codes, distinct = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)
    texts = [_tidy(cell) for cell in distinct]
    if {text.casefold() for text in texts} <= TRUTHS.keys():
        texts = [TRUTHS[text.casefold()] for text in texts]
    mark = decimal or _decimal_mark(sheet, column, texts, codes)
    values = np.full(len(texts), np.nan)
    for index, text in enumerate(texts):
        if FORMS[mark].fullmatch(text):
            values[index] = float(text.replace("," if mark == "." else ".", "").replace(mark, "."))
        elif not MISSING.fullmatch(text) and text not in missing:
            raise InputError(
                f"{sheet.locate(int((codes == index).argmax()))}, column {column!r}: "
                f"{text!r:.40} is not a number with the decimal mark {mark!r}; correct it, "
                f"or make it a gap with memg import --missing {shell_quote(text[:40])} and --fill"
            )
    return values[codes]


def _tidy(cell: object) -> str:
    text = str(cell).strip().removeprefix("'").removeprefix('="').removesuffix('"')
    return SPACING.sub("", CURRENCY.sub("", text if text.isascii() else text.translate(NARROW)))


def _decimal_mark(sheet: Sheet, column: str, texts: list[str], codes: NDArray[np.intp]) -> str:
    if mark := _marks_shown(texts):
        return mark
    ambiguous = next(
        (i for i, t in enumerate(texts) if FORMS["."].fullmatch(t) and re.search("[.,]", t)), None
    )
    if ambiguous is None or (sheet.decimal == "." and "." in texts[ambiguous]):
        return "."
    if mark := _marks_shown(map(_tidy, sheet.frame.head(2000).to_numpy(object).ravel())):
        return mark
    raise InputError(
        f"{sheet.locate(int((codes == ambiguous).argmax()))}, column {column!r}: "
        f"{texts[ambiguous]!r} could be a thousand times more or less; "
        "pass --decimal . or --decimal , to memg import"
    )


def _marks_shown(texts: Iterable[str]) -> str | None:
    """The mark that the first unmistakable number has."""
    for text in texts:
        fitting = [mark for mark, form in FORMS.items() if form.fullmatch(text)]
        if len(fitting) == 1:
            return fitting[0]
    return None


def legend_in(lines: Iterable[str]) -> dict[str, str]:
    """From lines such as "P: PV system power (W)"."""
    pairs = (re.split(r"\s*[:=]\s*", line[:500].lstrip("# "), maxsplit=1) for line in lines)
    return {pair[0]: pair[1] for pair in pairs if len(pair) == 2}


def sample(texts: list[str] | pd.Series) -> list[str]:
    """About fifty cells from all over a column, at an odd stride to meet all times of day."""
    stride = len(texts) // 50 | 1
    return [
        folded(cell)
        for cell in (texts[::stride] if isinstance(texts, list) else texts.iloc[::stride])
    ]


def share(cells: list[str] | pd.Series, pattern: re.Pattern[str]) -> float:
    return float(np.mean([bool(pattern.fullmatch(text)) for text in sample(cells)]))


def flag_for(series: str, flag: str, value: str) -> str:
    """A flag of `memg import` for this series alone."""
    return f"{flag} {shell_quote(f'{series}:{value}')}"


def missing_column_hint(name: str, sheets: Sequence[Sheet]) -> str:
    """What may help where no sheet has this column."""
    hint = column_hint(name, [column for sheet in sheets for column in sheet.names])
    above = [line for sheet in sheets for line in sheet.preamble if isinstance(line, PreambleLine)]
    if any(name in line.cells for line in above):
        hint += "; it stands above this table, so save its own table as a separate file"
    return hint


def rises_and_falls(values: Floats) -> tuple[int, int]:
    """How often each happens from one value to the next. A meter's readings hardly ever fall."""
    changes = np.diff(values)
    return int((changes > 0).sum()), int((changes < 0).sum())
