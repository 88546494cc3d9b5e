"""ENTSO-E's XML: periods, each with a start, a resolution and numbered points."""

import re
from collections import defaultdict
from datetime import datetime
from html import unescape
from typing import NamedTuple

import numpy as np

from memg_env.importer.table.channels import Channel, channel_sheet, concatenated, joined
from memg_env.importer.table.sheet import Sheet
from memg_env.importer.table.xml_stream import is_xml, stream_xml
from memg_env.utils.errors import MAX_ROWS, InputError, check_limit

UNITS = {"MAW": "MW", "MWH": "MWh", "KWH": "kWh", "KWT": "kW", "GWH": "GWh"}
VALUE = re.compile(r".*(amount|quantity)", re.I)
REASON = re.compile(r"<(?:\w+:)?text>\s*([^<]{1,500})")  # of an acknowledgement
# What tells the series of one document apart.
KIND = re.compile(r".*(Domain\.mRID|Resource\.mRID|Type|\.type|direction|\.position|category)")


class Point(NamedTuple):
    position: int
    value: float
    line: int


def read_entsoe(source: str, text: str) -> Sheet | None:
    if not is_xml(text) or "_MarketDocument" not in text[:2000]:
        return None
    periods = _periods(source, text)
    if not periods:
        reasons = "".join(f"; it says: {each}" for each in REASON.findall(text)[:3])
        raise InputError(f"{source}: there are no rows of data{unescape(reasons)}")
    kinds = [kind for kind, _ in periods]
    tags = dict.fromkeys(tag for kind in kinds for tag in kind)
    telling = [tag for tag in tags if len({kind.get(tag) for kind in kinds}) > 1]
    common = set(tags).intersection(*kinds)
    same = defaultdict(list)
    for kind, period in periods:
        # A code that some series lack, such as the zone of consumption, goes by its tag.
        words = [kind[t] if t in common else f"{t} {kind[t]}" for t in telling if t in kind]
        name, aliases = " ".join([*words, period.name]), [*period.aliases, *words]
        same[name, period.lengths_s[0]].append(period._replace(name=name, aliases=aliases))
    channels = [concatenated(parts) for parts in same.values()]
    return channel_sheet(source, joined(channels))


def _periods(source: str, text: str) -> list[tuple[dict[str, str], Channel]]:
    """Each with the codes of its series."""
    periods, rows = [], 0
    texts: dict[str, str] = {}
    in_point: dict[str, float] = {}
    points: dict[str, list[Point]] = defaultdict(list)

    def start(tag: str, _: dict[str, str]) -> None:
        if tag == "TimeSeries":
            texts.clear()
        elif tag == "Point":
            in_point.clear()
            texts.pop("position", None)

    def end(tag: str, content: str, line: int) -> None:
        nonlocal rows
        if tag == "Point":
            for key, value in in_point.items():
                points[key].append(Point(int(texts.get("position", "")), value, line))
        elif tag.endswith("Period"):
            kind = {key: code for key, code in texts.items() if KIND.fullmatch(key)}
            kind.pop("curveType", None)
            for key, found in points.items():
                periods.append((kind, _channel(source, key, found, texts)))
                check_limit(f"{source}: rows", rows := rows + len(periods[-1][1].values), MAX_ROWS)
            points.clear()
        elif VALUE.fullmatch(tag):
            in_point[tag] = float(content or "nan")
        else:
            texts[tag] = content

    stream_xml(source, text, "Point>", start, end)
    return periods


def _channel(source: str, key: str, points: list[Point], texts: dict[str, str]) -> Channel:
    place, curve = f"{source}, line {points[0].line}", texts.get("curveType", "A01")
    resolution = re.fullmatch(r"PT([1-9]\d{0,3})([MH])", texts.get("resolution", ""))
    if not resolution or curve not in ("A01", "A02", "A03"):
        raise InputError(
            f"{place}: only steps of minutes or hours, in curves of type A01 to A03, are read; "
            "export it as CSV"
        )
    step_s = int(resolution[1]) * (60 if resolution[2] == "M" else 3600)
    start_s, end_s = (_moment(texts.get(edge, "")) for edge in ("start", "end"))
    check_limit(f"{source}: rows", count := (end_s - start_s) // step_s, MAX_ROWS)
    positions, values, lines = np.array(sorted(points), float).T
    if positions[0] < 1 or positions[-1] > count or not np.diff(positions).all():
        raise InputError(f"{place}: its positions repeat, or lie outside their period")
    slots = np.arange(count) + 1
    latest = np.searchsorted(positions, slots, "right") - 1
    # Under A03, a value holds until the next point. Otherwise, an absent point is a gap.
    is_known = latest >= 0 if curve == "A03" else positions[latest] == slots
    is_price = key.endswith("amount")
    code = texts.get(f"{'price' if is_price else 'quantity'}_Measure_Unit.name", "")
    unit = UNITS.get(code, code)
    if is_price and unit:
        unit = f"{texts.get('currency_Unit.name', '')}/{unit}"
    return Channel(
        f"{key} [{unit}]" if unit else key,
        [key, "value", *["price"] * is_price],
        start_s + step_s * (slots - 1),
        np.full(count, step_s),
        np.where(is_known, values[latest], np.nan),
        lines[latest.clip(0)].astype(np.intp),
        is_amount=not is_price and unit.endswith("h"),
    )


def _moment(text: str) -> int:
    if (moment := datetime.fromisoformat(text)).tzinfo is None or not 1800 < moment.year < 2200:
        raise ValueError(f"{text} is no time in UTC")
    return int(moment.timestamp())
