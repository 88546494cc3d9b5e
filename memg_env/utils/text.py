"""Numbers, patterns and commands as users read and type them."""

import math
import os
import re
import shlex
import sys
from collections.abc import Iterable, Sequence

from memg_env.utils.errors import InputError, suggest


def decimals_for(amounts: Iterable[float | None]) -> str:
    """A format with two decimals; or more, so that the largest amount keeps three digits."""
    largest = max((abs(each) for each in amounts if each and math.isfinite(each)), default=1.0)
    return f"z,.{min(max(2, 2 - math.floor(math.log10(largest))), 12)}f"


def matching(option: str, patterns: object, known: Sequence[str]) -> list[str]:
    """The known names that fit one of `option`'s patterns, in which `*` stands for any text."""
    found: set[str] = set()
    for pattern in _as_patterns(option, patterns):
        rule = re.compile(".*".join(map(re.escape, pattern.split("*"))))
        if not (names := set(filter(rule.fullmatch, known))):
            raise InputError(f"{option}: nothing is named {pattern!r}; {suggest(pattern, known)}")
        found |= names
    return [name for name in known if name in found]


def _as_patterns(option: str, given: object) -> list[str]:
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    patterns = list(given) if is_several else [given]  # type: ignore[call-overload]
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError(f"{option}: should be a name or a list of names, not {given!r:.80}")
    return [str(pattern) for pattern in patterns]


def shell_quote(word: str | os.PathLike[str]) -> str:
    """One word of a command. On Windows it takes double quotes, as cmd.exe knows no others."""
    text = os.fspath(word)
    if sys.platform != "win32":
        return shlex.quote(text)
    if re.fullmatch(r"[\w+=:./\\-]+", text):
        return text
    escaped = re.sub(r'(\\+)("|$)', r"\1\1\2", text)  # a backslash would escape a quote
    return '"' + escaped.replace('"', '""') + '"'
