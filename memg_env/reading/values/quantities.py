"""What a column's name says that it measures."""

import re
from typing import Literal

Quantity = Literal["price", "temperature", "irradiance", "other", "power"]

WORDS: dict[Quantity, str] = {
    "price": r"pri[cxjs](?!m)|prei|precio|prezz|preço|cena|cost|kost|価格|料金|intensity|co2|carbon"
    r"|(tarif+|\brates?\b)(?!e? ?\d)|(\b|spot)(eur|euro|usd|gbp|rrp|lmp)\b",
    "temperature": r"temp(?!s\b|o\b)|\bt2m\b|dew ?point|dry ?bulb|気温|°[cf]",
    "irradiance": r"irr?ad|radia|strahl|straling|\b(ghi|dni|dhi|poa)\b",
    "other": r"humid|feuchte|speed|direction|pressure|volt|spannung|frequen|\bsoc\b|factor|share"
    r"|percent|\bcop\b|availab|occupan|cloud|%",
    "power": r"power|leistung|puissance|poten[cz]|vermogen|\beffekt\b",
}


def quantity_of(*names: str) -> Quantity | None:
    """By the first of the names that tells. None may well be energy."""
    for name in names:
        text = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name).casefold()
        for quantity, words in WORDS.items():
            if re.search(words, text):
                return quantity
    return None
