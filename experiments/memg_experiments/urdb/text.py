"""A tariff as TOML, with one line for each time-of-use table and each tier."""

import textwrap
from typing import Any

import tomli_w

from memg_experiments.urdb.tariff import Tariff

WIDTH = 100


def as_toml(tariff: Tariff, title: str, hub: str | None) -> str:
    lines = _comment(f"From the US Utility Rate Database: {title}")
    lines += _comment("Set the supply's max_kw and max_export_kw to those of your connection.")
    kinds = {"Warning": tariff.warnings, "Left out": tariff.left_out, "Assumed": tariff.assumed}
    for heading, notes in kinds.items():
        lines += [line for note in notes for line in _comment(f"{heading}: {note}.")]
    prefix = "" if hub is None else f"hubs.{_key(hub)}."
    for name, fields in tariff.devices.items():
        lines += ["", f"[{prefix}devices.{_key(name)}]"]
        for field, value in fields.items():
            if isinstance(value, list) and len(value) > 1:
                lines += [f"{field} = [", *(f"    {_inline(each)}," for each in value), "]"]
            else:
                lines.append(f"{field} = {_inline(value)}")
    return "\n".join(lines) + "\n"


def printable(text: str) -> str:
    """On one line, and without anything that a terminal or TOML would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), WIDTH, initial_indent="# ", subsequent_indent="#   ")


def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_inline(each)}' for key, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")
