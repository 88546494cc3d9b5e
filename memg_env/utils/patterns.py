"""Picking names by patterns."""

import re
from collections.abc import Iterable, Sequence

from memg_env.utils.errors import InputError, suggest


def matching(option: str, patterns: object, known: Sequence[str]) -> list[str]:
    """The known names that fit one of `option`'s patterns, in which `*` stands for any text."""
    found: set[str] = set()
    for pattern in as_patterns(option, patterns):
        rule = re.compile(".*".join(map(re.escape, pattern.split("*"))))
        if not (names := set(filter(rule.fullmatch, known))):
            raise InputError(f"{option}: nothing is named {pattern!r}; {suggest(pattern, known)}")
        found |= names
    return [name for name in known if name in found]


def as_patterns(option: str, given: object) -> list[str]:
    is_several = isinstance(given, Iterable) and not isinstance(given, str)
    patterns = list(given) if is_several else [given]  # type: ignore[call-overload]
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError(f"{option}: should be a name or a list of names, not {given!r:.80}")
    return [str(pattern) for pattern in patterns]
