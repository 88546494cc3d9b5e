"""The reference pages, as Markdown with Sphinx's directives, from the docstrings."""

import inspect
import re

from public_surface import HANDED_OUT, Item


def reference_page(package: str, items: list[Item]) -> str:
    parts = [f"# `{package}`", "[The public surface](../docs/python.md) lists these by topic."]
    for item in items:
        if item.module.startswith(package):
            parts.append(_directive(item, "class" if inspect.isclass(item.thing) else "function"))
    return "\n\n".join(parts) + "\n"


def _directive(item: Item, kind: str) -> str:
    is_member = kind in ("method", "property")
    fence = ":" * (4 if is_member else 5)
    call = (
        ""
        if item.is_property or item.name in HANDED_OUT
        else f"({', '.join(item.arguments.values())})"
    )
    call = re.sub(r"<[^<>]* at 0x\w+>|<factory>", "...", call)
    head = f"{fence}{{py:{kind}}} {item.name}{call}"
    if not is_member:
        head += f"\n:module: {item.module}"
    text = re.sub(r"^## (.*)", r"**\1**\n", item.doc, flags=re.M)  # a directive holds no section
    members = [_directive(m, "property" if m.is_property else "method") for m in item.members]
    return "\n\n".join([head, text, *members, fence])
