"""Fonts for users' names in scripts that Matplotlib's own font lacks, such as Chinese."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.font_manager import FontEntry, FontProperties, fontManager
from matplotlib.text import Text

REGULAR_WEIGHT = 400


def add_fallback_fonts(figure: Figure) -> None:
    """Let the figure's text fall back on installed fonts for the letters that its own lacks."""
    for axes in figure.axes:  # a tick's label is blank until it is asked for
        axes.get_xticklabels()
        axes.get_yticklabels()
    texts = figure.findobj(Text)
    letters = {letter for text in texts for letter in text.get_text() if not letter.isascii()}
    if families := _families_for(frozenset(letters)):
        for text in texts:
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))


@contextmanager
def quiet_about_fonts() -> Iterator[None]:
    """A letter that no font has is drawn as a box, which says as much as a warning for each."""
    logger = logging.getLogger(font_manager.__name__)  # it reports each weight that a font lacks
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
            yield
    finally:
        logger.setLevel(level)


def _families_for(letters: frozenset[str]) -> list[str]:
    missing = letters - _letters_in(fontManager.findfont(FontProperties()), letters)
    if not missing:
        return []
    offers = [(font.name, _letters_in(font.fname, missing)) for font in _installed_fonts()]
    families = []
    for family, offered in sorted(offers, key=lambda offer: -len(offer[1])):
        if offered & missing:
            families.append(family)
            missing -= offered
    return families


@cache
def _letters_in(font_file: str, letters: frozenset[str]) -> frozenset[str]:
    try:
        font = font_manager.get_font(font_file)
    except (OSError, RuntimeError):  # it was removed, or is damaged
        return frozenset()
    return frozenset(letter for letter in letters if font.get_char_index(ord(letter)))


@cache
def _installed_fonts() -> list[FontEntry]:
    """The plainest of each family, those without serifs first."""
    # Matplotlib lists the fonts once, and so misses any that were installed later.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in fontManager.ttflist}:
        with suppress(Exception):  # it cannot draw every kind, such as bitmaps
            fontManager.addfont(path)
    families: dict[str, FontEntry] = {}
    for font in sorted(fontManager.ttflist, key=_plainness):
        if "lastresort" not in font.name.lower().replace(" ", ""):  # a box for every letter
            families.setdefault(font.name, font)
    return list(families.values())


def _plainness(font: FontEntry) -> tuple[bool, bool, bool, str]:
    return font.style != "normal", font.weight != REGULAR_WEIGHT, "Sans" not in font.name, font.name
