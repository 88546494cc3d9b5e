"""Units, as headers and flags name them."""

import re
from typing import NamedTuple

from memg_env.errors import InputError

PREFIX = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
POWER = re.compile(r"([kmg]?)w(h?)(/m2)?")
PRICE = re.compile(r"(.*)(?:/|per)([kmg]?)wh")
CENTS = re.compile(r"(euro|eur|€|us)?(c|ct|cts|cents?|¢)|p|pence|øre|öre|rp\.?")
BRACKETED = re.compile(r"\s*[\[(]([^\])]*)[\])]")
WORDS = re.compile(r"(?:^|[ _,])((?:(\w{1,5}|[€$£¥])(?:/|[ _]per[ _])|per[ _])?[kmg]?wh?)$", re.I)
ABOUT_MONEY = re.compile(r"pri[cxj]|prei|cost|tarif|rate|eur|usd|gbp|intensity|co2", re.I)


class Unit(NamedTuple):
    """converted = (value + offset) · scale, divided by the interval's hours if it is an amount."""

    name: str
    becomes: str
    scale: float = 1.0
    is_amount: bool = False
    offset: float = 0.0


def parse_unit(text: str) -> Unit | None:
    word = re.sub(r"[\s_^]", "", text.strip("[]()").casefold()).replace("²", "2")
    if power := POWER.fullmatch(word):
        scale, becomes = (1e3 * PREFIX[power[1]], "W/m²") if power[3] else (PREFIX[power[1]], "kW")
        return Unit(text, becomes, scale, is_amount=bool(power[2]))
    if price := PRICE.fullmatch(word):
        share, whole = 1.0, ""
        if CENTS.fullmatch(price[1]):
            share, whole = 0.01, "whole currency "
        elif re.fullmatch(r"g(co2.*)?", price[1]):
            share, whole = 1e-3, "kg "
        return Unit(text, f"{whole}per kWh", share / PREFIX[price[2]])
    if word in ("°f", "degf"):
        return Unit(text, "°C", 5 / 9, offset=-32)
    return Unit(text, text) if word in ("°c", "degc", "m/s", "%", "none") else None


def is_unit(text: str) -> bool:
    return parse_unit(text) is not None


def flagged_unit(text: str) -> Unit:
    if (unit := parse_unit(text)) is None:
        known = "W, kW, MW, Wh, kWh, MWh, /MWh, /kWh, ct/kWh, W/m2, Wh/m2, degF or none"
        raise InputError(f"unit: {text!r} is unknown; choose from {known}")
    return unit


def header_unit(header: str) -> Unit | None:
    for inside in reversed(BRACKETED.findall(header)):
        if unit := parse_unit(inside):
            return unit
    if ending := WORDS.search(header):
        # "price_kwh" is a price per kWh.
        word, is_money = ending[1], ABOUT_MONEY.search(header[: ending.start()])
        lacks_per = is_money and word.lower().endswith("h") and not re.search("/|per", word, re.I)
        return parse_unit(f"/{word}" if lacks_per else word)
    return None


def without_unit(header: str) -> str:
    return BRACKETED.sub("", header)
