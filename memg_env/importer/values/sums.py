"""A series as the sum or difference of columns."""

import re
from functools import cache

from memg_env.importer.table.sheet import Sheet
from memg_env.utils.errors import InputError

SignedNames = tuple[tuple[int, str], ...]


def terms_of(text: str, sheets: list[Sheet]) -> SignedNames:
    """Names may hold + and -, so the parse with the fewest columns counts.

    Text that is no such sum is one term, whose absence the caller reports.
    """

    def is_column(name: str) -> bool:
        return any(sheet.matches(name) for sheet in sheets)

    if is_column(text):
        return ((1, text),)
    signed = text.strip() if text.lstrip()[:1] in ("+", "-") else f"+{text}"
    signs = [found.start() for found in re.finditer("[-+]", signed)]

    @cache
    def parses(start: int) -> list[SignedNames]:
        """The shortest two from the sign at `start` on."""
        if start == len(signed):
            return [()]
        sign, found = -1 if signed[start] == "-" else 1, []
        for end in [*(place for place in signs if place > start), len(signed)]:
            if (name := signed[start + 1 : end].strip()) and is_column(name):
                found += [((sign, name), *rest) for rest in parses(end)]
        return sorted(found, key=len)[:2]

    best = parses(0) if len(signs) <= 200 else []
    if len(best) == 2 and len(best[0]) == len(best[1]):
        one, other = ([name for _, name in terms] for terms in best)
        raise InputError(f"{text!r} may mean the columns {one} or {other}; rename one in the file")
    if best:
        return best[0]
    parts = [part.strip() for part in re.split(r"\+| - ", text)]
    unknown = [part for part in parts if part and not is_column(part)]
    return ((1, unknown[0] if 0 < len(unknown) < len(parts) - parts.count("") else text),)
