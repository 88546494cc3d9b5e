"""Green Button XML: an Atom feed whose entries link usage points, reading types and readings."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import tzinfo

import numpy as np

from memg_env.importer.table.channels import Channel, channel_sheet, joined
from memg_env.importer.table.sheet import START_TIME, Sheet
from memg_env.importer.table.xml_stream import is_xml, stream_xml
from memg_env.importer.time.clock import find_zone, offset_name
from memg_env.importer.time.zone_names import REGIONS
from memg_env.utils.errors import InputError

UNITS = {"72": "Wh", "38": "W", "169": "therm", "42": "m³", "119": "ft³", "31": "J", "132": "Btu"}
UNITS |= {"73": "varh", "63": "var", "71": "VAh", "61": "VA", "128": "US gal", "29": "V", "5": "A"}
RATES = ("W", "var", "VA", "V", "A")
REGISTERS = ("1", "2", "3", "9")  # accumulationBehaviour: bulk, cumulative or summation
FLOWS = {"1": "delivered", "19": "received", "4": "net", "20": "total"}


@dataclass
class Entry:
    kinds: set[str] = field(default_factory=set)  # the names of its elements
    texts: dict[str, str] = field(default_factory=dict)
    links: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    readings: list[tuple[int, int, float, int]] = field(default_factory=list)


def read_green_button(source: str, text: str) -> Sheet | None:
    if not is_xml(text):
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
        channels.append(_channel(source, place, title, kinds[0].texts, readings))
    if not channels:
        raise InputError(f"{source}: there are no rows of data")
    sheet = channel_sheet(source, joined(channels))
    if clock := next((entry.texts for entry in entries if "tzOffset" in entry.texts), None):
        sheet.frame[START_TIME] = sheet.frame[START_TIME].dt.tz_convert(_zone(source, clock))
    return sheet


def _zone(source: str, clock: dict[str, str]) -> tzinfo:
    """From LocalTimeParameters. Daylight saving follows the region that has this offset."""
    if not re.fullmatch(r"[-+]?\d{1,5}", clock["tzOffset"]):
        raise InputError(f"{source}: its tzOffset is no number of seconds")
    offset_s, rule = int(clock["tzOffset"]), clock.get("dstStartRule", "").upper()
    has_summer = clock.get("dstOffset", "0") != "0" and rule != "FFFFFFFF"
    zones = [each.zone for each in REGIONS if has_summer and 3600 * each.hours == offset_s]
    return find_zone(next(filter(None, zones), offset_name(offset_s)))


def _owner(entry: Entry, candidates: list[Entry]) -> Entry | None:
    """The one that links to it, or under whose address it lies."""
    own = entry.links["up"] + entry.links["self"]
    for other in candidates:
        above = tuple(f"{address}/" for address in other.links["self"])
        if any(address in other.links["related"] or address.startswith(above) for address in own):
            return other
    return None


def _channel(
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
    rises, falls = ((sign * np.diff(values) > 0).sum() for sign in (1, -1))
    is_register = kind.get("accumulationBehaviour") in REGISTERS and 10 * falls < rises
    if is_register:  # it is read when its period ends
        starts_s, lengths_s = starts_s + lengths_s, np.full(len(values), 3600)
    if (wrong := (lengths_s <= 0) | (lengths_s > 4e7) | (np.abs(starts_s) > 7e9)).any():
        raise InputError(f"{source}, line {lines[wrong.argmax()]:.0f}: the reading's time is wrong")
    unit = UNITS.get(kind.get("uom", ""), f"uom {kind.get('uom', 'unknown')}")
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


def _entries(source: str, text: str) -> list[Entry]:
    entries = [Entry()]

    def start(tag: str, attributes: dict[str, str]) -> None:
        if tag == "entry":
            entries.append(Entry())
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

    stream_xml(source, text, "IntervalReading", start, end)
    return entries
