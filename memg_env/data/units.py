"""What a column's header says: the quantity that it measures, and its unit."""

import math
import re
import unicodedata
from typing import Literal, NamedTuple

Quantity = Literal["price", "temperature", "irradiance", "other", "power"]

QUANTITY_WORDS: dict[Quantity, str] = {
    "price": r"pric|prix|prijs|pris(er)?\b|preis|precio|prezz|preço|\bcena|costs?\b|kosten"
    r"|価格|料金|intensity|co2|carbon|(\b|spot)(eur|euro|usd|gbp|rrp|lmp)\b",
    "temperature": r"temperat|temp\b|\bt2m\b|dew ?point|dry ?bulb|気温|°[cf]",
    "irradiance": r"irr?adi?|radiation|strahlung|straling|\b(ghi|dni|dhi|poa)\b",
    "other": r"humid|feuchte|speed|wind ?dir|pressure|voltage|spannung|frequen|percent|occupancy|%"
    r"|\b(soc|factor|share|cop|availability|cloud)\b|^(year|month|week|weekday|day|day type|hour)$",
    "power": r"\bpower|leistung|puissance|poten[cz]|vermogen|\beffekt\b",
}
# A tariff is a price, or one of a meter's registers.
TARIFF = re.compile(r"(tariff?(?!f)|\brates?\b)(?!e? ?\d)")
CONSUMPTION = re.compile(
    r"consum|consom|verbrauch|verbruik|usage|bezug|afname|^(electric|load|heat|demand|pv)$"
)

VOLUME, PER_VOLUME = "m³/h", "per m³"  # what is no energy until a calorific value is given
PREFIX = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6, "t": 1e9}
KWH_PER_BTU = 1055.05585262 / 3.6e6
M3_PER_CCF = 2.8316846592
KW = {f"{prefix}w": kw for prefix, kw in PREFIX.items()}
KWH = {
    **{f"{prefix}wh": kwh for prefix, kwh in PREFIX.items()},
    **{f"{prefix}j": kwh / 3600 for prefix, kwh in PREFIX.items()},
    "btu": KWH_PER_BTU,
    "kbtu": 1e3 * KWH_PER_BTU,
    "mbtu": math.nan,  # a thousand BTU to some, and a million to others
    **dict.fromkeys(("therm", "thm"), 1e5 * KWH_PER_BTU),
    **dict.fromkeys(("mmbtu", "dth", "dekatherm", "decatherm"), 1e6 * KWH_PER_BTU),
    "mcal": 1.163,
    "gcal": 1163.0,
}
M3 = {
    **dict.fromkeys(("m3", "nm3", "sm3", "smc", "cbm", "cubicmeter", "cubicmetre"), 1.0),
    **dict.fromkeys(("ft3", "cuft", "scf", "cubicfeet"), M3_PER_CCF / 100),
    **dict.fromkeys(("ccf", "hcf"), M3_PER_CCF),
    "mcf": 10 * M3_PER_CCF,
}
SPELLINGS = {
    r"[\s_^·⋅*]|(?<=w)[-.](?=h)|(?<=watt)-": "",
    r"(?<=therm)s|(?<=btu)s|(?<=met[er][er])s": "",
    r"kilo|к(?=вт)": "k",
    r"mega|м(?=вт)": "m",
    "giga": "g",
    r"watts?|вт": "w",
    r"joules?": "j",
    r"hours?|hr\b|stunden?|ч": "h",
    r"(?<=w)(el|th)$|(?<=wh)(el|th)$": "",  # electric, thermal
    r"m[-−]2$": "/m2",
    r"^(x|×)?(1000|tsd\.?|thousand)": "千",
    r"^(mio\.?|million)": "百万",
    r"(?<=wh)(/|per)\d+min(utes)?": "",  # the interval is known from the times
    "btuh": "btu/h",
}
MULTIPLES = {"千": 1e3, "万": 1e4, "百万": 1e6}
CENTS = re.compile(r"(euro|eur|€|us)?(c|ct|cts|cents?|¢)|c€|p|pence|øre|öre|ore|rp\.?")
CURRENCY = re.compile(r"[$€£¥]|eur|euro|usd|gbp|chf|aud|cad|[dns][oek]k|pln|czk|jpy|g?co2e?q?")
BRACKETED = re.compile(r"\s*[\[(（［【〔]([^\])）］】〕]*)[\])）］】〕]")  # noqa: RUF001


class Unit(NamedTuple):
    """converted = (value + offset) · scale, divided by the interval's hours if it is an amount."""

    name: str
    becomes: str
    scale: float = 1.0
    is_amount: bool = False
    offset: float = 0.0

    @property
    def changes_values(self) -> bool:
        return self.scale != 1 or self.offset != 0 or self.is_amount

    @property
    def meaning(self) -> tuple[object, ...]:
        """All but its name: two spellings of one unit have the same."""
        return self[1:]


def header_unit(header: str, series: str = "") -> Unit | None:
    """The unit in brackets; else the last one among the words."""
    for inside in reversed(BRACKETED.findall(header)):
        if (unit := parse_unit(inside)) and inside.strip() not in ("j", "M3"):  # days; a meter
            return unit
    words, quantity = words_of(header), quantity_of(header, series)
    # A rating in kW often follows the unit, as in "Yield kWh of roof 5 kW".
    for place in sorted(range(len(words)), key=lambda place: (words[place] == "kW", -place)):
        if not (unit := word_unit(words[place], quantity)):
            continue
        is_last = place == len(words) - 1
        is_closing = is_last or words_of(without_unit(header))[-1:] == [words[place]]
        before = words[place - 1] if place else ""
        if len(unit.name) == 1 and not (is_closing or quantity == "power"):
            continue  # W may be west, or "with"
        if unit.name in ("J", "j", "M3", "therm", "mj", "gj", "tj", "TJ", "tw", "TW", "gw"):
            continue  # as a bare word, each is more often something else
        if not is_last and (quantity == "other" or (before.isdigit() and not unit.is_amount)):
            continue  # such as "Roof 5 kW yield"
        if unit.is_amount and len(before) > 1 and _is_currency(before):
            return parse_unit(f"{before}/{unit.name}")
        return as_meant(unit, quantity)
    return None


def _is_currency(word: str) -> bool:
    return bool(CURRENCY.fullmatch(word.casefold()) or CENTS.fullmatch(word.casefold()))


def parse_unit(text: str) -> Unit | None:
    word = unicodedata.normalize("NFKC", text).strip("[]()【】 ").casefold()
    for spelling, short in SPELLINGS.items():
        word = re.sub(spelling, short, word)
    if found := _power_or_energy(word):
        return Unit(text, *found)
    if (price := re.fullmatch(r"(.*)(?:/|per)(\w+)", word)) and price[2] in KWH | M3:
        share, whole = 1.0, ""
        if CENTS.fullmatch(price[1]):
            share, whole = 0.01, "whole currency "
        elif re.fullmatch(r"g(co2.*)?", price[1]):
            share, whole = 1e-3, "kg "
        if price[2] in KWH:
            return Unit(text, f"{whole}per kWh", share / KWH[price[2]])
        if not price[1].endswith(("g", "wh", "j")):  # a density, or a calorific value
            return Unit(text, PER_VOLUME, share / M3[price[2]])
    if word in ("°f", "degf"):
        return Unit(text, "°C", 5 / 9, offset=-32)
    if word in ("kelvin", "°k", "degk"):  # K alone may be a difference
        return Unit(text, "°C", offset=-273.15)
    if word in ("°c", "degc"):
        return Unit(text, "°C")
    return Unit(text, text) if word in ("m/s", "%", "none") else None


def _power_or_energy(word: str) -> tuple[str, float, bool] | None:
    """What it becomes, by which factor, and whether it is an amount."""
    if not (parts := re.fullmatch(r"(千|万|百万)?(\w+)(/h)?(/c?m2)?", word)):
        return None
    times, base, is_hourly = MULTIPLES.get(parts[1], 1.0), parts[2], bool(parts[3])
    if base in M3 and not parts[4]:
        return VOLUME, times * M3[base], not is_hourly
    if base not in KWH and (base not in KW or is_hourly):
        return None
    becomes, area = {None: ("kW", 1), "/m2": ("W/m²", 1e3), "/cm2": ("W/m²", 1e7)}[parts[4]]
    return becomes, times * area * (KW | KWH)[base], base in KWH and not is_hourly


def folded(cell: object) -> str:
    """In lower case, and with single spaces."""
    return " ".join(str(cell).casefold().split())


def as_words(name: str) -> str:
    """Both "EndTime" and "end_time" become "end time"."""
    return re.sub(r"_|(?<=[a-z])(?=[A-Z])|(?<=UTC)(?=[A-Z][a-z])", " ", name).casefold()


def quantity_of(*names: str) -> Quantity | None:
    """By the first of the names that tells. None may well be energy."""
    texts = [as_words(name) for name in names]
    for text in texts:
        if TARIFF.search(text) and not any(map(CONSUMPTION.search, texts)):
            return "price"
        for quantity, words in QUANTITY_WORDS.items():
            if re.search(words, text):
                return quantity
    return None


def is_unit(text: str) -> bool:
    return parse_unit(text) is not None


def words_of(text: str) -> list[str]:
    """Its words; a quotient such as "EUR per MWh" is one."""
    text = unicodedata.normalize("NFKC", text)
    text = re.sub(r"(?<=[a-z]{2})(?<!k)(?=[kKMG]Wh?\b|Wh\b)", " ", text)
    text = re.sub(r"(?i)(^|[ _])(per|pro)[ _]", r"\1/per", re.sub(r"[ _]*/[ _]*", "/", text))
    text = re.sub(r"(?i)(?<=w)[ ·*-](?=h\b)|(?<=watt)[ _-](?=hour)", "", text)
    text = re.sub(r"[ _]/per", "/per", text)
    return re.findall(r"[^\s_,;:=|\"\[\]()【】.-]+", text)


def word_unit(word: str, quantity: str | None = None) -> Unit | None:
    """The unit of power, energy, volume or price that a word outside brackets is."""
    before, slash, after = word.replace("/per", "/").partition("/")
    if slash and "/per" not in word and len(before) > 3 and not is_unit(before):
        is_measured = len(before) > 5 or CONSUMPTION.search(before.casefold()) or not is_unit(word)
        if is_measured and quantity != "price" and not _is_currency(before):
            word = after  # "Verbrauch/kWh" is a quantity over its unit
    elif "/per" in word:
        word = (
            f"{before if before == 'g' or _is_currency(before) or is_unit(before) else ''}/{after}"
        )
    unit = parse_unit(word)
    return unit if unit and unit.becomes not in ("m/s", "%", "none", "°C") else None


def as_meant(unit: Unit, quantity: str | None) -> Unit:
    """A price "in MWh" is one per MWh."""
    if quantity == "price" and unit.is_amount:
        return parse_unit(f"/{unit.name}") or unit
    return unit


def without_unit(header: str) -> str:
    return BRACKETED.sub("", header)
