"""Plausibility checks on a series that was read. Each finding gives its evidence and a remedy."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.clock import DAY_S, offset_name
from memg_env.data.units import QUANTITY_WORDS, as_words
from memg_env.importer.sheet import Question, rises_and_falls
from memg_env.utils.array_types import Floats
from memg_env.utils.text import shell_quote

SeriesRole = Literal["load", "pv", "irradiance", "price", "air", "temperature", "other"]

# The first that fits counts, so that "heat_price" is a price and "net_load" may be negative.
ROLE_WORDS: dict[SeriesRole, str] = {
    "other": r"carbon|co2|emission|intensity|humid|zenith|azimuth|elevation|angle|share|factor"
    r"|\b(net|netto|residual|balance|saldo|soc|cop|wind|costs?|kosten|battery)\b",
    "price": QUANTITY_WORDS["price"] + r"|\bspot\b|^tariff$",
    "temperature": QUANTITY_WORDS["temperature"],
    "irradiance": QUANTITY_WORDS["irradiance"],
    "pv": r"photovolt|\b(pv|solar|sun)\b",
    "load": r"load|demand|consum|verbr[au]|usage|electric|\b(heat|heating|cooling|gas|last)\b",
}
ROLE_OF_UNIT: dict[str, SeriesRole] = {
    "W/m²": "irradiance",
    "°C": "temperature",
    "per kWh": "price",
}
NOT_AIR = r"supply|flow|return|tank|water|cell|module|panel|steam|vorlauf|boiler|process|store"

# Roughly the units to a US dollar: enough to tell kWh from MWh.
# A sign that several share counts as the least valuable of them.
PER_DOLLAR = {
    1: "EUR USD GBP CHF CAD AUD NZD SGD BGN EURO € £",
    5: "BRL PLN RON ILS AED SAR MYR PEN ZŁ",
    10: "CNY RMB YUAN HKD DKK NOK SEK MAD 元",
    30: "CZK MXN ZAR THB TWD TRY UAH EGP PHP KČ",
    150: "JPY INR RUB ISK KES RSD BDT YEN ¥ 円 ₹ ₽",
    400: "HUF PKR LKR KZT",
    1500: "KRW CLP ARS NGN WON ₩ 원",
    4000: "COP UGX TZS",
    20000: "IDR VND UZS RUPIAH ₫",
}

DOLLARS_PER_KWH = 5e-4, 2.0  # the range of a believable median
MOST_IN_ANY_CURRENCY = 5.0  # per kWh; above it, the currency is asked for
MOST_W_PER_M2 = 1500.0  # the sun gives 1,361 above the air, and clouds' edges add a little
AIR_C = -70.0, 57.0

SPIKE_FACTORS = {"air": 4.0, "temperature": 4.0, "irradiance": 3.0, "price": 300.0}
SPIKE_FACTOR = 30.0
STUCK_DAYS = 3

NOON_HOURS = 10.5, 15.1  # by the clock: from eastern Poland in November to western China
TYPICAL_NOON_HOUR = 12.4
MOST_NIGHT_SHARE = 0.12  # from 22:00 to 03:00; the midnight sun of Svalbard stays below it
LEAST_SEASON_DAYS = 5


@dataclass(frozen=True)
class CheckedSeries:
    """One series, in kW, per kWh, W/m² or °C if it was read rightly."""

    name: str
    role: SeriesRole
    values: Floats
    steady: NDArray[np.int64]  # interval starts, in seconds of elapsed time
    wall: NDArray[np.int64]  # and on the site's clock
    step_s: int
    is_filled: NDArray[np.bool_]  # where a gap was
    currency: str = ""  # any text that may name it, such as the header
    has_unit: bool = False  # the file or the user stated one
    has_own_zone: bool = False  # the site's zone only sets its clock, and does not move its stamps
    in_plant: bool = False  # a plant reads it, so a remedy cannot be a flag alone
    may_rise: bool = False  # the user has said whether it is a meter's readings
    scale: float = 1.0  # by which the user has multiplied it
    written: Callable[[int], float | None] | None = None  # a step's oddest cell, by its start

    def when(self, index: int) -> str:
        return str(self.wall[index].astype("datetime64[s]"))[:16]

    def flag(self, flag: str, value: str, *, for_all: bool = False) -> str:
        """The advice to use a flag of `memg import`."""
        verb = "import it anew with" if self.in_plant else "pass"
        return f"{verb} {flag} {shell_quote(value if for_all else f'{self.name}:{value}')}"

    def unit(self, unit: str) -> str:
        """The advice to read it in this unit."""
        if self.in_plant:
            return f"head its column '{self.name} [{unit}]'"
        return self.flag("--unit", unit)

    def times(self, factor: float) -> str:
        """The advice to multiply it."""
        return self.flag("--scale", f"{self.scale * factor:g}")

    def blank(self, index: int) -> str:
        """The advice to treat a value as a gap."""
        if self.in_plant:
            return "blank it, and set fill_gaps_hours"
        cell = self.written(int(self.steady[index])) if self.written else None
        if cell is None:
            return self.leave_out(index, index)
        fill = self.flag("--fill", "linear").removeprefix("pass")
        return self.flag("--missing", f"{cell:.10g}") + fill * (not self.is_filled.any())

    def leave_out(self, first: int, last: int) -> str:
        """The advice to keep the longer of the parts before and after these values."""
        after = last + 1
        if first >= len(self.values) - after:
            return self.flag("--until", self.when(first), for_all=True)
        return self.flag("--since", self.when(after), for_all=True)


def check_quality(series: CheckedSeries) -> list[str]:
    """All that looks wrong. A finding that shows a misreading is a `Question`."""
    # Each of these two would set off the others, so the first that finds something speaks alone.
    for overriding in (_only_rises, _level_shift):
        for finding in overriding(series):
            return [Question(f"{series.name}: {finding}")]
    checks: list[tuple[Callable[[CheckedSeries], Iterator[str]], type[str]]] = [
        (_price_level, Question),
        (_temperature_range, Question),
        (_irradiance_range, Question),
        (_negative_values, str),
        (_daylight_timing, Question),
        (_spikes, str),
        (_stuck_values, str),
    ]
    return [kind(f"{series.name}: {each}") for check, kind in checks for each in check(series)]


def _only_rises(series: CheckedSeries) -> Iterator[str]:
    """Cumulative readings that were taken for consumption."""
    values, is_energy = series.values[~series.is_filled], series.role in ("load", "pv")
    if series.may_rise or not is_energy or len(values) * series.step_s < DAY_S:
        return
    rises, falls = rises_and_falls(values)
    is_ramp = np.allclose(np.diff(values, 2), 0)  # as in a made-up profile
    if rises >= 12 and falls <= rises / 40 and not is_ramp:
        yield (
            f"it rises {rises:,} times and falls {falls:,} times, from {values[0]:,.6g} to "
            f"{values[-1]:,.6g}. If these are a meter's readings, "
            + series.flag("--cumulative", "yes")
        )


def _level_shift(series: CheckedSeries) -> Iterator[str]:
    """Days of two sizes with none between, as when one file is in Wh and the next in kWh."""
    if series.role in ("air", "temperature"):
        return
    sizes = pd.Series(np.abs(series.values)).where(series.values != 0)
    days = sizes.groupby(series.wall // DAY_S).median().dropna()
    levels = np.sort(days.to_numpy())
    if len(levels) < 2:
        return
    widest = int((levels[1:] / levels[:-1]).argmax())
    small, large = np.median(levels[: widest + 1]), np.median(levels[widest + 1 :])
    changes = np.flatnonzero(np.diff(days.to_numpy() > levels[widest]))
    if levels[widest + 1] < 20 * levels[widest] or large < 300 * small:
        return
    # One odd day is a shutdown or a spike, and many changes are a timetable.
    least_days = min(widest + 1, len(levels) - widest - 1)
    if least_days < min(7, len(levels) // 4) or len(changes) > max(2, len(levels) // 60):
        return
    starts_large = bool(days.iloc[0] > levels[widest])
    is_as_before = (sizes.ffill().bfill().to_numpy() > np.sqrt(small * large)) == starts_large
    near = np.flatnonzero(np.isin(series.wall // DAY_S, days.index[changes[0] : changes[0] + 2]))
    first = int(near[np.cumsum(np.where(is_as_before[near[:-1]], 1, -1)).argmax() + 1])
    before, after = (large, small) if starts_large else (small, large)
    yield (
        f"its usual size jumps from {before:,.4g} to {after:,.4g} at {series.when(first)}. "
        "If the unit changes there, name each file's unit in its header, or "
        + series.flag("--until", series.when(first), for_all=True)
    )


def _price_level(series: CheckedSeries) -> Iterator[str]:
    if series.role != "price" or not series.values.any():
        return
    median = float(np.median(np.abs(series.values[series.values != 0])))
    currency, per_dollar = _find_currency(series.currency) or ("", 1)
    evidence = f"its median is {median:,.4g} {currency}".rstrip() + " per kWh"
    if median < DOLLARS_PER_KWH[0] * per_dollar:
        yield f"{evidence}, which seems too low. If the file's are per kWh, {series.unit('/kWh')}"
        return
    remedy = f"If it is per MWh, {series.unit('/MWh')}; if in cents, {series.unit('ct/kWh')}"
    if currency and median > DOLLARS_PER_KWH[1] * per_dollar:
        yield f"{evidence}, which seems too high. {remedy}"
    elif not currency and median > MOST_IN_ANY_CURRENCY:
        settle = "set the plant's currency" if series.in_plant else series.unit("/kWh")
        # A unit settles it, and so does a currency that is not in the list.
        if not (series.currency if series.in_plant else series.has_unit):
            yield f"{evidence}, which seems high. {remedy}; if it is right, as in yen, {settle}"


def _find_currency(text: str) -> tuple[str, int] | None:
    """The first that the text names, and about how many of it make a dollar."""
    known = {name: rate for rate, names in PER_DOLLAR.items() for name in names.split()}
    words = re.findall(r"[A-Z]{3}(?![a-z])|[A-Z]?[a-zčł]+|\S", text)
    names = [*re.findall(r"[A-ZČŁ]+", text.upper()), *map(str.upper, words)]
    return next(((name, known[name]) for name in names if name in known), None)


def _temperature_range(series: CheckedSeries) -> Iterator[str]:
    if series.role not in ("air", "temperature"):
        return
    low, middle, high = np.quantile(series.values, [0.03, 0.5, 0.97])
    per_day = min(max(DAY_S // series.step_s, 1), len(series.values))
    days = series.values[: len(series.values) // per_day * per_day].reshape(-1, per_day)
    swing = np.median(np.ptp(days, axis=1))
    evidence = f"it lies mostly from {low:,.4g} to {high:,.4g} °C"
    if low > 200 and high < (335 if series.role == "air" else 400) and swing < 30:
        yield f"{evidence}. If it is in kelvin, {series.unit('kelvin')}"
    elif series.role == "temperature" or not (AIR_C[0] < middle < 400):
        return
    elif high > 135 or (swing > 45 and low > -700):
        yield f"{evidence}. If it is in tenths of a degree, {series.times(0.1)}"
    elif high > AIR_C[1] or middle > 43:
        yield f"{evidence}. If it is in Fahrenheit, {series.unit('degF')}"


def _irradiance_range(series: CheckedSeries) -> Iterator[str]:
    if series.role != "irradiance":
        return
    high, peak = np.quantile(series.values, 0.97), series.values.max()
    if high > MOST_W_PER_M2:
        unit = "J/m2" if high > 20_000 else "kJ/m2"
        yield (
            f"it reaches {peak:,.0f} W/m², and the sun gives 1,361 above the air. "
            f"If it is in {unit} for each interval, {series.unit(unit)}"
        )
    elif 0 < peak < 1.5 and len(series.values) * series.step_s >= DAY_S:
        yield f"it never exceeds {peak:.3g} W/m². If it is in kW/m², {series.unit('kW/m2')}"


def _negative_values(series: CheckedSeries) -> Iterator[str]:
    values = series.values
    if series.role not in ("load", "pv", "irradiance") or values.min() >= 0:
        return
    # Inverters and sensors show a little below zero at night.
    if series.role != "load" and values.min() > -0.05 * values.max():
        return
    lowest = int(values.argmin())
    evidence = (
        f"{(values < 0).sum():,} of its {len(values):,} values are negative, "
        f"down to {values[lowest]:,.4g} at {series.when(lowest)}"
    )
    if values.max() <= -0.05 * values.min():
        yield f"{evidence}. If the file counts the other way round, {series.times(-1)}"
    else:
        yield (
            f"{evidence}, which a plant refuses. If it is a meter's balance, add the generation "
            "to it, as NAME=BALANCE+GENERATION; or call it net if that is meant."
        )


def _daylight_timing(series: CheckedSeries) -> Iterator[str]:
    """Sun at the wrong hours shows a wrong time zone."""
    values, step_s = series.values.clip(min=0), series.step_s
    if series.role not in ("pv", "irradiance") or len(values) * step_s < DAY_S or step_s > 10800:
        return
    # The middle of daylight, unlike the peak, is the same for panels that face east or west.
    floor, peak = np.quantile(values, [0.05, 0.99])
    is_light = (values > floor + 0.02 * (peak - floor)) & ~series.is_filled
    if not is_light.any():
        return
    noon, sharpness = _middle_hour(series.wall[is_light] + step_s // 2)
    hour = (series.wall + step_s // 2) % DAY_S / 3600
    night_share = values[(hour >= 22) | (hour < 3)].sum() / values.sum()
    at_night = f"{night_share:.0%} of its sun falls between 22:00 and 03:00"
    if sharpness > 0.2 and not NOON_HOURS[0] <= noon <= NOON_HOURS[1]:
        evidence = f"its daylight is centred on {int(noon):02}:{int(noon % 1 * 60):02}"
        evidence += f", and {at_night}" * bool(night_share > 0.02)
        yield f"{evidence}. {_zone_remedy(series, round(noon - TYPICAL_NOON_HOUR))}"
    elif night_share > MOST_NIGHT_SHARE:
        yield f"{at_night}. Check that it is the right column, with several values a day."
    else:
        yield from _follows_the_clocks(series, is_light)


def _middle_hour(seconds: NDArray[np.int64]) -> tuple[float, float]:
    """The circular mean of the times of day, and their mean resultant length from 0 to 1."""
    mean = np.exp(2j * np.pi * (seconds % DAY_S) / DAY_S).mean()
    return float(np.angle(mean) / (2 * np.pi) * 24 % 24), float(abs(mean))


def _zone_remedy(series: CheckedSeries, late_hours: int) -> str:
    offset = float(np.median(series.wall - series.steady)) / 3600
    site, file = _zone(offset - late_hours), offset + late_hours
    if series.in_plant:
        if series.has_own_zone:
            return (
                f'If the site\'s clock is near {site}, set timezone = "{site}" or the name of its '
                "zone; else import the column anew, with the zone of its file."
            )
        return "Import it anew, with the zones of its file and of the site."
    of_site = f"If the site's clock is near {site}, {series.flag('--timezone', site, for_all=True)}"
    if series.has_own_zone:
        return f"{of_site} (or the name of its zone); else the file's zone is wrong."
    if offset == 0 and abs(late_hours) > 3:  # more likely a file in UTC, from a site far away
        return f"{of_site} {series.flag('--timezone', 'UTC').removeprefix('pass ')}"
    zone = _zone(0 if abs((file + 12) % 24 - 12) <= 1.5 else file)
    return f"If the file's times are in {zone}, {series.flag('--timezone', zone)}"


def _zone(hours: float) -> str:
    """From UTC-11 to below UTC+13."""
    return offset_name(60 * ((round(60 * hours) + 660) % 1440 - 660))


def _follows_the_clocks(series: CheckedSeries, is_light: NDArray[np.bool_]) -> Iterator[str]:
    """The sun knows no daylight saving: in elapsed time, its noon moves by 16 minutes at most."""
    offsets, middles = series.wall - series.steady, series.steady + series.step_s // 2
    seasons = [offsets == offsets.min(), offsets == offsets.min() + 3600]
    if any((s & is_light).sum() * series.step_s < LEAST_SEASON_DAYS * DAY_S / 2 for s in seasons):
        return
    winter, summer = (_middle_hour(middles[season & is_light])[0] for season in seasons)
    if (minutes := 60 * ((winter - summer + 12) % 24 - 12)) < 40:
        return
    evidence = f"its sun comes {minutes:.0f} minutes earlier under daylight saving than outside it"
    if series.has_own_zone or series.in_plant:
        yield f"{evidence}. Its file ignores daylight saving: read that in a fixed zone."
        return
    standard = int(offsets.min()) / 3600
    remedy = f"If the file keeps winter time, {series.flag('--timezone', _zone(standard))}"
    if 0 < abs(standard) <= 2:
        remedy += f"; if UTC, {series.flag('--timezone', 'UTC')}"
    yield f"{evidence}. {remedy}"


def _spikes(series: CheckedSeries) -> Iterator[str]:
    """A few values that lie far beyond all the others."""
    values = series.values
    if len(values) < 20:
        return
    middle = np.median(values)
    distance = np.abs(values - middle)
    few = max(len(values) // 100, 3, min(3600 // series.step_s, len(values) // 8))
    farthest = np.sort(np.partition(distance, -few - 1)[-few - 1 :])[::-1]
    # Against the level too: a nearly constant series has no spike in a small step.
    others = np.maximum(farthest[1:], 0 if series.role == "air" else abs(middle))
    factor = SPIKE_FACTORS.get(series.role, SPIKE_FACTOR)
    is_apart = (farthest[:-1] > factor * others) & (farthest[1:] > 0)
    if series.role == "air":
        is_apart &= farthest[:-1] > 30
    if not is_apart.any():
        return
    is_spike = distance >= farthest[np.flatnonzero(is_apart)[-1]]
    worst, rest, more = int(distance.argmax()), values[~is_spike], int(is_spike.sum()) - 1
    yield (
        f"it is {values[worst]:,.6g} at {series.when(worst)}"
        + f", and far out {more:,} more times" * bool(more)
        + f", but otherwise from {rest.min():,.4g} to {rest.max():,.4g}. If that is a fault or a "
        f"code, {series.blank(worst)}"
    )


def _stuck_values(series: CheckedSeries) -> Iterator[str]:
    """The same value for days, in a series that otherwise changes all day."""
    values = np.where(series.is_filled, np.nan, series.values)
    if series.role in ("other", "price"):  # a price may rest at its cap for weeks
        return
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(values))
    is_long = lengths * series.step_s >= max(STUCK_DAYS * DAY_S, 12 * series.step_s)
    moves = (~is_long).sum() > 8 * lengths[~is_long].sum() * series.step_s / DAY_S  # no tariff
    if series.role in ("load", "pv", "irradiance"):  # on standby, or in the polar night
        is_long &= values[starts] > series.values.mean() / 4
    if not moves or not is_long.any() or (~is_long).sum() < 12:
        return
    longest = int((lengths * is_long).argmax())
    first, last, more = starts[longest], starts[longest] + lengths[longest] - 1, is_long.sum() - 1
    yield (
        f"it stays at {values[first]:,.6g} for {lengths[longest] * series.step_s / DAY_S:,.1f} "
        f"days from {series.when(first)}"
        + f", and stands still {more:,} more times" * bool(more)
        + f". If the meter was stuck, {series.leave_out(first, last)}"
    )


def role_of(name: str, header: str = "", becomes: str = "") -> SeriesRole:
    """By the user's name for it, else by its header, else by the unit that it was brought to."""
    texts = [as_words(re.sub(r"\d", " ", text)) for text in (name, header)]
    by_unit = next((role for unit, role in ROLE_OF_UNIT.items() if becomes.endswith(unit)), None)
    named = (role for text in texts for role, words in ROLE_WORDS.items() if re.search(words, text))
    role = next(named, by_unit or "other")
    if by_unit and role in ("load", "pv"):  # such as "electric" for a price, or "sun" in W/m²
        role = by_unit
    is_air = role == "temperature" and not re.search(NOT_AIR, " ".join(texts))
    return "air" if is_air else role
