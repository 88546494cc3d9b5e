"""ENTSO-E's market documents and Green Button's feeds, read as streams of XML."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from html import unescape
from typing import NamedTuple
from xml.parsers import expat

import numpy as np

from memg_env.data.clock import find_zone, offset_name
from memg_env.importer.formats.channels import Channel, channel_sheet, concatenated, joined
from memg_env.importer.sheet import START_TIME, Sheet, rises_and_falls
from memg_env.importer.time.zones import REGIONS
from memg_env.utils.errors import MAX_CELLS, MAX_ROWS, InputError, check_limit

MAX_DEPTH = 50

ENTSOE_UNITS = {"MAW": "MW", "MWH": "MWh", "KWH": "kWh", "KWT": "kW", "GWH": "GWh"}
ENTSOE_VALUE = re.compile(r".*(amount|quantity)", re.I)
ENTSOE_REASON = re.compile(r"<(?:\w+:)?text>\s*([^<]{1,500})")  # of an acknowledgement
# What tells the series of one document apart.
ENTSOE_KIND = re.compile(
    r".*(Domain\.mRID|Resource\.mRID|Type|\.type|direction|\.position|category)"
)

GREEN_BUTTON_UNITS = {
    "72": "Wh",
    "38": "W",
    "169": "therm",
    "42": "m³",
    "119": "ft³",
    "31": "J",
    "132": "Btu",
    "73": "varh",
    "63": "var",
    "71": "VAh",
    "61": "VA",
    "128": "US gal",
    "29": "V",
    "5": "A",
}
RATES = ("W", "var", "VA", "V", "A")
REGISTERS = ("1", "2", "3", "9")  # accumulationBehaviour: bulk, cumulative or summation
FLOWS = {"1": "delivered", "19": "received", "4": "net", "20": "total"}


class CurvePoint(NamedTuple):
    position: int
    value: float
    line: int


@dataclass
class FeedEntry:
    kinds: set[str] = field(default_factory=set)  # the names of its elements
    texts: dict[str, str] = field(default_factory=dict)
    links: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    readings: list[tuple[int, int, float, int]] = field(default_factory=list)


def read_entsoe(source: str, text: str) -> Sheet | None:
    """Periods, each with a start, a resolution and numbered points."""
    if not _is_xml(text) or "_MarketDocument" not in text[:2000]:
        return None
    periods = _periods(source, text)
    if not periods:
        reasons = "".join(f"; it says: {each}" for each in ENTSOE_REASON.findall(text)[:3])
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


def _is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<(\?xml|!--|!DOCTYPE|[\w:]+(\s+[\w:]+=|>\s*<))", text, re.I))


def _periods(source: str, text: str) -> list[tuple[dict[str, str], Channel]]:
    """Each with the codes of its series."""
    periods, rows = [], 0
    texts: dict[str, str] = {}
    in_point: dict[str, float] = {}
    points: dict[str, list[CurvePoint]] = defaultdict(list)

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
                points[key].append(CurvePoint(int(texts.get("position", "")), value, line))
        elif tag.endswith("Period"):
            kind = {key: code for key, code in texts.items() if ENTSOE_KIND.fullmatch(key)}
            kind.pop("curveType", None)
            for key, found in points.items():
                periods.append((kind, _entsoe_channel(source, key, found, texts)))
                rows += len(periods[-1][1].values)
                check_limit(f"{source}: rows", rows, MAX_ROWS)
            points.clear()
        elif ENTSOE_VALUE.fullmatch(tag):
            in_point[tag] = float(content or "nan")
        else:
            texts[tag] = content

    _stream_xml(source, text, "Point>", start, end)
    return periods


def _entsoe_channel(
    source: str, key: str, points: list[CurvePoint], texts: dict[str, str]
) -> Channel:
    place, curve = f"{source}, line {points[0].line}", texts.get("curveType", "A01")
    resolution = re.fullmatch(r"PT([1-9]\d{0,3})([MH])", texts.get("resolution", ""))
    if not resolution or curve not in ("A01", "A02", "A03"):
        raise InputError(
            f"{place}: only steps of minutes or hours, in curves of type A01 to A03, are read; "
            "export it as CSV"
        )
    step_s = int(resolution[1]) * (60 if resolution[2] == "M" else 3600)
    start_s, end_s = (_moment(texts.get(edge, "")) for edge in ("start", "end"))
    count = (end_s - start_s) // step_s
    check_limit(f"{source}: rows", count, MAX_ROWS)
    positions, values, lines = np.array(sorted(points), float).T
    if positions[0] < 1 or positions[-1] > count or not np.diff(positions).all():
        raise InputError(f"{place}: its positions repeat, or lie outside their period")
    slots = np.arange(count) + 1
    latest = np.searchsorted(positions, slots, "right") - 1
    # Under A03, a value holds until the next point. Otherwise, an absent point is a gap.
    is_known = latest >= 0 if curve == "A03" else positions[latest] == slots
    is_price = key.endswith("amount")
    code = texts.get(f"{'price' if is_price else 'quantity'}_Measure_Unit.name", "")
    unit = ENTSOE_UNITS.get(code, code)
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


def _stream_xml(
    source: str,
    text: str,
    row_tag: str,
    on_start: Callable[[str, dict[str, str]], None],
    on_end: Callable[[str, str, int], None],
) -> None:
    """`on_start` gets each element's name and attributes; `on_end` its name, text and line."""
    check_limit(f"{source}: rows", text.count(row_tag) // 2, MAX_ROWS)
    check_limit(f"{source}: cells", text.count("<") - text.count("</"), MAX_CELLS)
    parser = expat.ParserCreate()
    parser.buffer_text, depth = True, 0
    pieces: list[str] = []

    def refuse_dtd(*_: object) -> None:  # so that no entity expands or is fetched
        raise InputError(f"{source}: it declares a DTD or entities, which such a file never does")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > MAX_DEPTH:
            check_limit(f"{source}: levels of nesting", depth, MAX_DEPTH)
        pieces.clear()
        on_start(tag.rpartition(":")[2], attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        on_end(tag.rpartition(":")[2], "".join(pieces).strip(), parser.CurrentLineNumber)
        pieces.clear()

    parser.StartDoctypeDeclHandler, parser.CharacterDataHandler = refuse_dtd, pieces.append
    parser.StartElementHandler, parser.EndElementHandler = start, end
    try:
        parser.Parse(text.lstrip(), True)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, OverflowError) as error:
        line = parser.CurrentLineNumber
        raise InputError(f"{source}, line {line}: the XML is damaged ({error!s:.80})") from None


def read_green_button(source: str, text: str) -> Sheet | None:
    """An Atom feed whose entries link usage points, reading types and readings."""
    if not _is_xml(text):
        return None
    if "IntervalReading" not in text:
        raise InputError(
            f"{source}: of XML and HTML, only Green Button and ENTSO-E's are read; export it as CSV"
        )
    entries = _entries(source, text)
    points, meters, types = (
        [entry for entry in entries if kind in entry.kinds]
        for kind in ("UsagePoint", "MeterReading", "ReadingType")
    )
    found = defaultdict(list)
    meter = None
    for entry in entries:
        meter = entry if "MeterReading" in entry.kinds else meter
        if entry.readings:
            owner = _owner(entry, meters) or meter or entry
            found[id(owner)].append((owner, entry))
    channels = []
    for pairs in found.values():
        owner = pairs[0][0]
        linked = [t for t in types if set(t.links["self"]) & set(owner.links["related"])]
        if len(kinds := linked or types) != 1:
            raise InputError(
                f"{source}, line {pairs[0][1].readings[0][3]}: these readings are linked to no "
                "single ReadingType, so their unit is unknown; export them as CSV"
            )
        point = _owner(owner, points) if len(points) > 1 else None
        place = next((f"point {i + 1}" for i, p in enumerate(points) if p is point), "")
        readings = [reading for _, entry in pairs for reading in entry.readings]
        title = point.texts.get("title", "") if point else ""
        channels.append(_green_button_channel(source, place, title, kinds[0].texts, readings))
    if not channels:
        raise InputError(f"{source}: there are no rows of data")
    sheet = channel_sheet(source, joined(channels))
    if clock := next((entry.texts for entry in entries if "tzOffset" in entry.texts), None):
        sheet.frame[START_TIME] = sheet.frame[START_TIME].dt.tz_convert(_zone(source, clock))
    return sheet


def _entries(source: str, text: str) -> list[FeedEntry]:
    entries = [FeedEntry()]

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag == "entry":
            entries.append(FeedEntry())
        elif tag == "link":
            address = attributes.get("href", "").rstrip("/")
            entries[-1].links[attributes.get("rel", "")].append(address)
        elif tag == "IntervalReading":
            for name in ("start", "duration", "value"):
                entries[-1].texts.pop(name, None)

    def end(tag: str, content: str, line: int) -> None:
        entry = entries[-1]
        entry.kinds.add(tag)
        entry.texts[tag] = content
        if tag == "IntervalReading":
            get = entry.texts.get
            times = int(get("start", "")), int(get("duration") or 0)
            entry.readings.append((*times, float(get("value") or "nan"), line))

    _stream_xml(source, text, "IntervalReading", start, end)
    return entries


def _owner(entry: FeedEntry, candidates: list[FeedEntry]) -> FeedEntry | None:
    """The one that links to it, or under whose address it lies."""
    own = entry.links["up"] + entry.links["self"]
    for other in candidates:
        above = tuple(f"{address}/" for address in other.links["self"])
        if any(address in other.links["related"] or address.startswith(above) for address in own):
            return other
    return None


def _green_button_channel(
    source: str,
    place: str,
    title: str,
    kind: dict[str, str],
    readings: list[tuple[int, int, float, int]],
) -> Channel:
    starts_s, lengths_s, values, lines = np.array(sorted(readings)).T
    try:
        scale = 10.0 ** int(kind.get("powerOfTenMultiplier") or 0)
        lengths_s = np.where(lengths_s, lengths_s, int(kind.get("intervalLength") or 0))
    except (ValueError, OverflowError):
        raise InputError(f"{source}: a ReadingType's multiplier or length is no number") from None
    # Some utilities mark the use in each interval as cumulative, so the values must agree.
    rises, falls = rises_and_falls(values)
    is_register = kind.get("accumulationBehaviour") in REGISTERS and 10 * falls < rises
    if is_register:  # it is read when its period ends
        starts_s, lengths_s = starts_s + lengths_s, np.full(len(values), 3600)
    if (wrong := (lengths_s <= 0) | (lengths_s > 4e7) | (np.abs(starts_s) > 7e9)).any():
        raise InputError(f"{source}, line {lines[wrong.argmax()]:.0f}: the reading's time is wrong")
    unit = GREEN_BUTTON_UNITS.get(kind.get("uom", ""), f"uom {kind.get('uom', 'unknown')}")
    flow = FLOWS.get(kind.get("flowDirection", ""), "value")
    aliases = [flow, "value", *filter(None, (place, title, title and f"{title} {flow}"))]
    return Channel(
        f"{place} {flow} [{unit}]".strip(),
        aliases,
        starts_s.astype(np.int64),
        lengths_s.astype(np.int64),
        values * scale,
        lines.astype(np.intp),
        is_amount=unit not in RATES,
        is_register=bool(is_register),
    )


def _zone(source: str, clock: dict[str, str]) -> tzinfo:
    """From LocalTimeParameters. Daylight saving follows the region that has this offset."""
    if not re.fullmatch(r"[-+]?\d{1,5}", clock["tzOffset"]):
        raise InputError(f"{source}: its tzOffset is no number of seconds")
    offset_s, rule = int(clock["tzOffset"]), clock.get("dstStartRule", "").upper()
    has_summer = clock.get("dstOffset", "0") != "0" and rule != "FFFFFFFF"
    zones = [each.zone for each in REGIONS if has_summer and 3600 * each.hours == offset_s]
    return find_zone(next(filter(None, zones), offset_name(offset_s)))
