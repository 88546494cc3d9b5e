"""A controller's options, as in "p-efficient(confidence=0.75)": parsed, and never run as code."""

import ast
import inspect
import math
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_json

from memg_env import InputError
from memg_env.utils.errors import suggest

SPELLINGS = {"true": "True", "false": "False", "none": "None", "null": "None"}


class WithOptions(NamedTuple):
    controller: Any
    options: str  # as typed, with their parentheses; or empty


def split_options(controller: Any) -> WithOptions:
    """A path may hold parentheses too, but it ends in a suffix or in `:Name`."""
    if not isinstance(controller, str) or "(" not in controller:
        return WithOptions(controller, "")
    if re.search(r"(\.py|\.npz|\.zip|:\w+)$", controller):
        return WithOptions(controller, "")
    for opening in re.finditer(r"\(", controller):
        if _as_call(options := controller[opening.start() :].rstrip()):
            return WithOptions(controller[: opening.start()].strip(), options)
    raise InputError(
        f"cannot read the options in {controller!r:.200}; "
        'write them like name(count=3, mode="eco"), with the parenthesis closed'
    )


def read_options(options: str) -> dict[str, Any]:
    call = _as_call(options or "()")
    assert call is not None
    if call.args or not all(keyword.arg for keyword in call.keywords):
        unnamed = next(iter(call.args), None) or next(k for k in call.keywords if not k.arg)
        raise InputError(f"each option is written name=value, and {ast.unparse(unnamed)} is not")
    values: dict[str, Any] = {}
    for keyword in call.keywords:
        if keyword.arg in values:
            raise InputError(f"{keyword.arg}: is given twice")
        values[str(keyword.arg)] = _literal(str(keyword.arg), keyword.value)
    return values


def check_options(build: Callable[..., Any], values: Mapping[str, Any]) -> None:
    """They must be among the arguments that follow the task, and fit their annotations."""
    try:
        signature = inspect.signature(build)
    except ValueError:  # compiled code has none, and speaks for itself
        return
    with suppress(Exception):  # an annotation may name what only a type checker imports
        signature = inspect.signature(build, eval_str=True)
    parameters = list(signature.parameters.values())
    known = {
        p.name: p for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    for name, value in values.items():
        if name in known:
            _check_type(name, value, known[name].annotation)
        elif not takes_any:
            hint = suggest(name, known) if known else "it takes none"
            raise InputError(f"it has no option {name!r}; {hint}")


def _as_call(options: str) -> ast.Call | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            call = ast.parse(f"_{options}", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None
    return call if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) else None


class _Infinity(ast.NodeTransformer):
    """As in a plant file."""

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Constant(math.inf) if node.id == "inf" else node


def _literal(name: str, node: ast.expr) -> Any:
    with suppress(ValueError, TypeError, RecursionError):
        return ast.literal_eval(_Infinity().visit(node))
    if isinstance(node, ast.Name):
        meant = SPELLINGS.get(node.id.lower(), f'"{node.id}"')
        raise InputError(f"{name}: {node.id} is not a literal; did you mean {name}={meant}?")
    raise InputError(
        f"{name}: should be a literal, since it is never run as code: "
        "a number, text in quotes, True, False, None, or a list or dictionary of these"
    )


def _check_type(name: str, value: object, annotation: Any) -> None:
    """As strict JSON, in which text may stand for a path and a list for a tuple."""
    try:
        TypeAdapter(annotation).validate_json(to_json(value), strict=True)
    except ValidationError as error:
        wanted = [problem["msg"].removeprefix("Input should be ") for problem in error.errors()]
        expected = " or ".join(dict.fromkeys(wanted))
        raise InputError(f"{name}: should be {expected}, not {value!r:.60}") from None
    except Exception:
        return  # pydantic cannot judge it: there is no annotation, or one such as an array's
