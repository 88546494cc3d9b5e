"""The public surface as docs/python.md lists it, and what its docstrings leave out.

Run this file to list those gaps.
"""

import inspect
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
NAME_IN_BACKTICKS = re.compile(r"`\**(\w+)")
# Users are handed these, so their constructors are not public.
HANDED_OUT = {
    *("Task", "Site", "Situation", "Policy", "Solution", "PEfficientSolution", "PEfficientPoint"),
    *("TwoLevel", "BenchmarkResult", "Study", "Explanation"),
}


@dataclass
class Item:
    """A public function or class, or a member of a class."""

    module: str
    name: str
    thing: object
    members: list["Item"]

    @property
    def is_property(self) -> bool:
        return isinstance(self.thing, property | cached_property)

    @property
    def arguments(self) -> dict[str, str]:
        """Each one's name, and how a signature shows it. A star stands for itself."""
        if hasattr(self.thing, "model_fields"):
            return {"*": "*"} | {
                name: name if field.is_required() else f"{name}={_default_of(field)!r}"
                for name, field in self.thing.model_fields.items()
            }
        is_error = inspect.isclass(self.thing) and issubclass(self.thing, Exception)
        is_protocol = getattr(self.thing, "_is_protocol", False)
        if self.is_property or is_error or is_protocol or self.name in HANDED_OUT:
            return {}
        shown = {}
        for name, each in inspect.signature(self.thing).parameters.items():
            if each.kind is each.KEYWORD_ONLY:
                shown["*"] = "*"
            if name != "self" and not name.startswith("_"):
                shown[name] = str(each.replace(annotation=each.empty))
        return shown

    @property
    def doc(self) -> str:
        """Its docstring. A class's goes on with the bullets of the fields that it inherits."""
        own = inspect.getdoc(self.thing) or ""
        if not inspect.isclass(self.thing):
            return own
        inherited = []
        for base in self.thing.__mro__[1:]:
            if base.__module__.startswith("memg_"):
                for bullet in re.findall(r"^- `.*(?:\n  .*)*", inspect.getdoc(base) or "", re.M):
                    name = NAME_IN_BACKTICKS.search(bullet)[1]
                    if name in self.arguments and f"- `{name}`" not in "".join([own, *inherited]):
                        inherited.append(bullet)
        return "\n".join([own, *inherited])


def _default_of(field: object) -> object:
    return field.get_default(call_default_factory=True)


def public_items() -> list[Item]:
    items: dict[str, Item] = {}
    package, named = "", []
    for line in (ROOT / "docs/python.md").read_text("utf-8").splitlines():
        if line.startswith("## "):
            package = "".join(NAME_IN_BACKTICKS.findall(line))
        if not package or not line.startswith("| ") or line.startswith("| Name"):
            continue
        names, members = (NAME_IN_BACKTICKS.findall(cell) for cell in line.split("|")[1:3])
        module = f"{package}.{names.pop(0)}" if re.match(r"\| `\w+`:", line) else package
        if names:  # otherwise the row goes on with the names above
            things = {name: getattr(import_module(module), name) for name in names}
            named = [
                items.setdefault(name, Item(module, name, thing, []))
                for name, thing in things.items()
                if inspect.isclass(thing) or inspect.isfunction(thing)
            ]
        for item in named:
            item.members += _members(item, members)
    return list(items.values())


def _members(owner: Item, names: list[str]) -> Iterator[Item]:
    """Methods and properties. Plain attributes are described in their class's docstring."""
    if not inspect.isclass(owner.thing):
        return
    if "reset" in vars(owner.thing):
        names = [*(name for name in ("reset", "step") if name in vars(owner.thing)), *names]
    for name in dict.fromkeys(names):
        thing = getattr(owner.thing, name, None)
        is_new = all(name != member.name for member in owner.members)
        if is_new and (inspect.isroutine(thing) or isinstance(thing, property | cached_property)):
            yield Item(owner.module, name, thing, [])


def gaps(items: list[Item]) -> Iterator[str]:
    for owner in items:
        for item in (owner, *owner.members):
            label = f"{owner.module}.{owner.name}" + f".{item.name}" * (item is not owner)
            generated = is_dataclass(item.thing) and item.doc.startswith(f"{item.name}(")
            if not item.doc or generated:
                yield f"{label} has no docstring"
            elif left := item.arguments.keys() - {"*", *NAME_IN_BACKTICKS.findall(item.doc)}:
                yield f"{label} does not document {', '.join(sorted(left))}"


if __name__ == "__main__":
    sys.exit("\n".join(gaps(public_items())) or 0)
