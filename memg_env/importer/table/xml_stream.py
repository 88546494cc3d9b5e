"""XML as a stream, with no tree; and with no DTD, so that no entity expands or is fetched."""

import re
from collections.abc import Callable
from xml.parsers import expat

from memg_env.utils.errors import MAX_CELLS, MAX_ROWS, InputError, check_limit

MAX_DEPTH = 50


def is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<(\?xml|!--|!DOCTYPE|[\w:]+(\s+[\w:]+=|>\s*<))", text, re.I))


def stream_xml(
    source: str,
    text: str,
    row_tag: str,
    on_start: Callable[[str, dict[str, str]], None],
    on_end: Callable[[str, str, int], None],
) -> None:
    """`on_start` gets each element's name and attributes; `on_end` its name, text and line."""
    check_limit(f"{source}: rows", text.count(row_tag) // 2, MAX_ROWS)
    check_limit(f"{source}: cells", text.count("<") - text.count("</"), MAX_CELLS)
    parser = expat.ParserCreate()
    parser.buffer_text, depth = True, 0
    pieces: list[str] = []

    def refuse_dtd(*_: object) -> None:
        raise InputError(f"{source}: it declares a DTD or entities, which such a file never does")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MAX_DEPTH:
            check_limit(f"{source}: levels of nesting", depth, MAX_DEPTH)
        pieces.clear()
        on_start(tag.rpartition(":")[2], attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        on_end(tag.rpartition(":")[2], "".join(pieces).strip(), parser.CurrentLineNumber)
        pieces.clear()

    parser.StartDoctypeDeclHandler, parser.CharacterDataHandler = refuse_dtd, pieces.append
    parser.StartElementHandler, parser.EndElementHandler = start, end
    try:
        parser.Parse(text.lstrip(), True)
    except InputError:
        raise
    except (expat.ExpatError, ValueError, OverflowError) as error:
        line = parser.CurrentLineNumber
        raise InputError(f"{source}, line {line}: the XML is damaged ({error!s:.80})") from None
