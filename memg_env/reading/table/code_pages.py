"""What to say when a file that is not UTF-8 was read in the wrong code page."""

import re

CODE_PAGES = {
    "cp1250": "Central European",
    "cp1251": "Cyrillic",
    "cp932": "Japanese",
    "gbk": "Chinese",
    "cp949": "Korean",
    "big5": "traditional Chinese",
    "cp1253": "Greek",
    "cp1254": "Turkish",
    "cp1255": "Hebrew",
    "cp1256": "Arabic",
    "cp1257": "Baltic",
    "cp874": "Thai",
    "cp850": "DOS",
}
# Western text seldom has three accents in a row, or these signs before a letter.
GARBLED = re.compile(r"[^\x00-\x7f]{3}|\ufffd|[³¹¿¾ƒ‰†‡][a-z]")


def encoding_hint(undecoded: bytes, wanted: str = "") -> str | None:
    """The code page in which the wanted name appears; failing that, any doubt about the guess."""
    guess = undecoded.decode("cp1252", "replace")
    if wanted.casefold() not in guess.casefold():
        for page, script in CODE_PAGES.items():
            if wanted.casefold() in undecoded.decode(page, "replace").casefold():
                return f"the file seems to be in a {script} code page, so pass --encoding {page}"
    if not GARBLED.search(guess):
        return None
    common = ", ".join(f"{page} ({script})" for page, script in list(CODE_PAGES.items())[:5])
    return f"its text looks garbled as Windows-1252, so pass --encoding, such as {common}"
