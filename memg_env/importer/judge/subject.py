"""A series as it is judged: its values, its clocks, and what it is meant to be."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from memg_env.importer.texts import as_words
from memg_env.importer.values.quantities import WORDS
from memg_env.utils.array_types import Floats
from memg_env.utils.text import shell_quote

Role = Literal["load", "pv", "irradiance", "price", "air", "temperature", "other"]

# The first that fits counts, so that "heat_price" is a price and "net_load" may be negative.
ROLE_WORDS: dict[Role, str] = {
    "other": r"carbon|co2|emission|intensity|humid|zenith|azimuth|elevation|angle|share|factor"
    r"|\b(net|netto|residual|balance|saldo|soc|cop|wind|costs?|kosten|battery)\b",
    "price": WORDS["price"] + r"|\bspot\b|^tariff$",
    "temperature": WORDS["temperature"],
    "irradiance": WORDS["irradiance"],
    "pv": r"photovolt|\b(pv|solar|sun)\b",
    "load": r"load|demand|consum|verbr[au]|usage|electric|\b(heat|heating|cooling|gas|last)\b",
}
ROLE_OF_UNIT: dict[str, Role] = {"W/m²": "irradiance", "°C": "temperature", "per kWh": "price"}
NOT_AIR = r"supply|flow|return|tank|water|cell|module|panel|steam|vorlauf|boiler|process|store"


@dataclass(frozen=True)
class Subject:
    """One series, in kW, per kWh, W/m² or °C if it was read rightly."""

    name: str
    role: Role
    values: Floats
    steady: NDArray[np.int64]  # interval starts, in seconds of elapsed time
    wall: NDArray[np.int64]  # and on the site's clock
    step_s: int
    is_filled: NDArray[np.bool_]  # where a gap was
    currency: str = ""  # any text that may name it, such as the header
    has_unit: bool = False  # the file or the user stated one
    has_own_zone: bool = False  # the site's zone only sets its clock, and does not move its stamps
    in_plant: bool = False  # a plant reads it, so a remedy cannot be a flag alone
    may_rise: bool = False  # whether it is a meter's readings was answered already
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
        if (cell := self.written and self.written(int(self.steady[index]))) is None:
            return self.leave_out(index, index)
        fill = self.flag("--fill", "linear").removeprefix("pass")
        return self.flag("--missing", f"{cell:.10g}") + fill * (not self.is_filled.any())

    def leave_out(self, first: int, last: int) -> str:
        """The advice to keep the longer of the parts before and after these values."""
        after = last + 1
        if first >= len(self.values) - after:
            return self.flag("--until", self.when(first), for_all=True)
        return self.flag("--since", self.when(after), for_all=True)


def role_of(name: str, header: str = "", becomes: str = "") -> Role:
    """By the user's name for it, else by its header, else by the unit that it was brought to."""
    texts = [as_words(re.sub(r"\d", " ", text)) for text in (name, header)]
    by_unit = next((role for unit, role in ROLE_OF_UNIT.items() if becomes.endswith(unit)), None)
    named = (role for text in texts for role, words in ROLE_WORDS.items() if re.search(words, text))
    role = next(named, by_unit or "other")
    if by_unit and role in ("load", "pv"):  # such as "electric" for a price, or "sun" in W/m²
        role = by_unit
    is_air = role == "temperature" and not re.search(NOT_AIR, " ".join(texts))
    return "air" if is_air else role
