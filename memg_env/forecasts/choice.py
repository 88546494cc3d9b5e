"""The built-in forecasts, as users name them."""

import ast
import warnings
from typing import NamedTuple

from memg_env.utils.errors import InputError, suggest

KINDS = ("default", "persistence", "none", "perfect", "yesterday", "simulated")
EXAMPLE = "simulated(skill=0.6)"


class Choice(NamedTuple):
    kind: str = "default"
    skill: float = 0.0
    seed: int = 0

    def __str__(self) -> str:
        """The canonical form: equal choices are spelt alike."""
        if self.kind != "simulated":
            return self.kind
        return f"simulated(skill={self.skill!r}{f', seed={self.seed}' if self.seed else ''})"

    @property
    def is_perfect(self) -> bool:
        return self.kind == "perfect" or self.skill == 1


def read_choice(text: object) -> Choice:
    if not isinstance(text, str):
        raise InputError(f"should be text such as 'persistence' or {EXAMPLE!r}, not {text!r:.60}")
    kind, opening, rest = text.partition("(")
    if (kind := kind.strip()) not in KINDS:
        raise InputError(f"{kind!r:.60} is unknown; {suggest(kind, KINDS)}")
    options = _read_options(opening + rest) if opening else {}
    if kind != "simulated":
        if options:
            raise InputError(f"{kind!r} takes no options")
        return Choice(kind)
    for name in options:
        if name not in ("skill", "seed"):
            raise InputError(
                f"simulated has no option {name!r}; {suggest(name, ['skill', 'seed'])}"
            )
    if "skill" not in options:
        raise InputError(f"simulated needs a skill from 0 to 1, as in {EXAMPLE!r}")
    skill, seed = options["skill"], options.get("seed", 0)
    if isinstance(skill, bool) or not isinstance(skill, int | float) or not 0 <= skill <= 1:
        raise InputError(f"skill should be a number from 0 to 1, not {skill!r:.60}")
    if type(seed) is not int or not 0 <= seed < 2**63:
        raise InputError(f"seed should be a whole number from 0 to 2**63 - 1, not {seed!r:.60}")
    return Choice(kind, abs(float(skill)), seed)


def _read_options(text: str) -> dict[str, object]:
    """Values are literals, and are never run as code."""
    try:
        with warnings.catch_warnings(action="ignore"):
            call = ast.parse(f"_{text.strip()}", mode="eval").body
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and not call.args:
            options = {each.arg: ast.literal_eval(each.value) for each in call.keywords if each.arg}
            if len(options) == len(call.keywords):
                return options
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        pass
    raise InputError(
        f"cannot read the options {text!r:.80}; give each once, as name=number, like {EXAMPLE!r}"
    )
