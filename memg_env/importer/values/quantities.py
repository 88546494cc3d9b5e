"""What a column's name says that it measures."""

import re
from typing import Literal

from memg_env.importer.texts import as_words

Quantity = Literal["price", "temperature", "irradiance", "other", "power"]

WORDS: dict[Quantity, str] = {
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


def quantity_of(*names: str) -> Quantity | None:
    """By the first of the names that tells. None may well be energy."""
    texts = [as_words(name) for name in names]
    for text in texts:
        if TARIFF.search(text) and not any(map(CONSUMPTION.search, texts)):
            return "price"
        for quantity, words in WORDS.items():
            if re.search(words, text):
                return quantity
    return None
