"""Doing what a message of `memg import` proposes, with the flags taken from the message itself."""

import re
import shlex
from itertools import count
from pathlib import Path

import pandas as pd

QUOTED = r"""(?:'[^']*'|"[^"]*")+"""
WORD = rf"{QUOTED}|(?!--|(?:or|and|to|with|if|names)\b)[^\s;)]*[^\s;),.]|[.,](?=\s|;|$)"
# "--fill zero, previous or linear" offers three values.
OFFER = rf"(?:{WORD})(?:(?:, (?:{WORD}))* or (?!check\b)(?:{WORD}))?"
PROPOSAL = re.compile(rf"(--[a-z][a-z-]*)(?:(?:, such as)? ({OFFER}))?")
_runs = count()


def proposals(message):
    """Each flag that the message names, as [flag, value] for each value that it offers."""
    found = []
    for flag, offered in PROPOSAL.findall(message):
        words = re.findall(rf"(?:^|, | or )({WORD})", offered)
        found += [[flag, *shlex.split(word)] for word in words] or [[flag]]
    return found


def run_import(memg, *arguments):
    """The run, and the table that it wrote or None."""
    out = Path(f"remedied-{next(_runs)}.csv")
    run = memg("import", *arguments, "--out", out)
    return run, pd.read_csv(out) if out.exists() else None


def follow(memg, *arguments, flag=None, value=None, choice=0):
    """Runs the import, which must stop or warn, and then again as its message proposes.

    `flag` picks among several flags, and `choice` among their values. `value` is what only the
    user can know, where the message names the flag alone. A proposed --take replaces the old one.
    Returns the second run, which must pass and not repeat the message, and its table.
    """
    first, _ = run_import(memg, *arguments)
    lines = (first.err + first.out).splitlines()
    said = [line for line in lines if line.startswith(("error: ", "Warning: "))]
    offers = [each for each in proposals("\n".join(said)) if flag in (None, each[0])]
    assert offers, f"nothing is proposed in {said}"
    remedy = offers[choice] if value is None else [offers[choice][0], value]
    if value is None:  # flags that stand side by side go together
        place = offers.index(remedy)
        for more in offers[place + 1 :]:
            if any(shlex.join(remedy + more) in line for line in said):
                remedy = remedy + more
    kept = [str(argument) for argument in arguments]
    if remedy[0] == "--take":
        name = remedy[1].partition("=")[0]
        place = next(i for i, each in enumerate(kept) if each.startswith(f"{name}="))
        del kept[place - 1 : place + 1]
    second, table = run_import(memg, *kept, *remedy)
    assert second.code == 0, f"{remedy} gave {second.err}"
    answered = next(line for line in said if remedy[0] in line)
    assert answered not in second.err + second.out, f"{remedy} changed nothing"
    return second, table
