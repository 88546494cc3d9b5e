"""Fonts for users' names in scripts that Matplotlib's own font lacks, such as Chinese."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.text import Text

# Matplotlib takes each letter from the first of a text's families that has it.
FALLBACK_FAMILIES = (
    *("Noto Sans CJK SC", "Noto Sans CJK JP", "Noto Sans SC", "Noto Sans TC", "Noto Sans JP"),
    *("Noto Sans KR", "Source Han Sans SC", "Source Han Sans CN", "Source Han Sans"),
    *("WenQuanYi Micro Hei", "WenQuanYi Zen Hei", "Droid Sans Fallback", "IPAexGothic"),
    *("IPAGothic", "NanumGothic", "Noto Sans Thai", "Noto Sans Devanagari"),
    *("Microsoft YaHei", "Microsoft JhengHei", "SimSun", "Yu Gothic", "MS Gothic"),  # Windows
    *("Malgun Gothic", "Leelawadee UI", "Nirmala UI"),
    *("PingFang SC", "Hiragino Sans GB", "Hiragino Sans", "Apple SD Gothic Neo"),  # macOS
    "Arial Unicode MS",
)


def add_fallback_fonts(figure: Figure) -> None:
    """Let the figure's text fall back on installed fonts for the letters that its own lacks."""
    for text in figure.findobj(Text):
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *_installed_fallbacks()])))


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


@cache
def _installed_fallbacks() -> list[str]:
    # Matplotlib lists the fonts once, and so misses any that were installed later.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in fontManager.ttflist}:
        with suppress(Exception):  # it cannot draw every kind, such as bitmaps
            fontManager.addfont(path)
    installed = set(fontManager.get_font_names())
    return [family for family in FALLBACK_FAMILIES if family in installed]
