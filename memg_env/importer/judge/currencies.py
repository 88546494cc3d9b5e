"""What a currency is worth, to the order of magnitude: enough to tell kWh from MWh."""

import re

# Units to a US dollar. A sign that several share counts as the least valuable of them.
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


def find_currency(text: str) -> tuple[str, int] | None:
    """The first that the text names, and about how many of it make a dollar."""
    known = {name: rate for rate, names in PER_DOLLAR.items() for name in names.split()}
    words = re.findall(r"[A-Z]{3}(?![a-z])|[A-Z]?[a-zčł]+|\S", text)
    names = [*re.findall(r"[A-ZČŁ]+", text.upper()), *map(str.upper, words)]
    return next(((name, known[name]) for name in names if name in known), None)
