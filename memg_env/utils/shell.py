"""Hints that the user can paste into a terminal."""

import os
import re
import shlex
import sys


def shell_quote(word: str | os.PathLike[str]) -> str:
    """One word of a command. On Windows it takes double quotes, as cmd.exe knows no others."""
    text = os.fspath(word)
    if sys.platform != "win32":
        return shlex.quote(text)
    if re.fullmatch(r"[\w+=:./\\-]+", text):
        return text
    escaped = re.sub(r'(\\+)("|$)', r"\1\1\2", text)  # a backslash would escape a quote
    return '"' + escaped.replace('"', '""') + '"'
