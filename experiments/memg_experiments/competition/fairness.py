"""How a round could be won without controlling well, and which entries deserve a second look."""

import ast
import hashlib
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

from memg_baselines.policies.policy import SHIPPED
from memg_env.data.seasons import MIN_DAYS
from memg_experiments.competition.formats import PREDICTABLE
from memg_experiments.competition.rules import Rules, has_predictable_days
from memg_experiments.competition.submissions import Submission
from memg_experiments.evaluation.job import EvaluationSet

LOOKED_UP = (
    "These are test days. Whoever has the plant, as everyone has a bundled or downloaded one, can "
    "look them up, and score 1 with an entry of 15 lines. Rank entrants by a private final."
)
UNCONFINED = "The entries were trusted, and ran unconfined: they could have read the secret."
SUSPICIOUS_SCORE = 0.98
MAX_PARSED_BYTES = 1_000_000
STARTER = Path(__file__).with_name("kit") / "starter.py"
# Without any of these, code can do no more than hand on another controller's actions.
LOGIC = (ast.BinOp, ast.AugAssign, ast.Compare, ast.Subscript, ast.If, ast.IfExp, ast.For)


def round_warnings(
    rules: Rules, public: bool, eval_sets: list[EvaluationSet], confined: bool
) -> list[str]:
    if public:
        return [LOOKED_UP]
    stages = zip(rules.plants, eval_sets, strict=True)
    plants = [eval_set.plant for stage, eval_set in stages if stage.private_series is None]
    return [
        *[PREDICTABLE] * has_predictable_days(rules),
        *[UNCONFINED] * (not confined),
        *(
            f"{plant.name}: private days are easy to predict if they are drawn from fewer than "
            f"{MIN_DAYS} training days, and it has {days}."
            for plant in plants
            if (days := len(plant.task().training.days)) < MIN_DAYS
        ),
    ]


def score_remark(score: float, eval_sets: list[EvaluationSet]) -> str:
    """Where nothing has to be forecast, an honest controller can score 1."""
    tasks = [eval_set.plant.task() for eval_set in eval_sets]
    is_uncertain = any(task.forecast_names and task.forecaster != "perfect" for task in tasks)
    if is_uncertain and score >= SUSPICIOUS_SCORE:
        return "its score is suspiciously near 1 for a controller without foresight"
    return ""


def code_remarks(submissions: Mapping[str, Submission]) -> dict[str, list[str]]:
    """For each entry: whose code it shares, and whether it adds nothing to what it was given."""
    shipped = {_hash(path.read_bytes()) for path in SHIPPED.glob("*/*.npz")}
    essences = {name: _essence(each.files) for name, each in submissions.items()}
    sharing = defaultdict(list)
    for name, essence in essences.items():
        sharing[essence].append(name)
    starter = _essence({STARTER.name: STARTER.read_bytes()})
    remarks: dict[str, list[str]] = {name: [] for name in submissions}
    for name, submission in submissions.items():
        if essences[name] == starter:
            remarks[name].append("it is the kit's starter, unchanged")
        elif twins := [other for other in sharing[essences[name]] if other != name]:
            remarks[name].append(f"its code is identical to that of {', '.join(twins)}")
        if _only_reexports(submission.files, shipped):
            remarks[name].append("it only re-exports a shipped baseline")
    return remarks


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _parts(files: Mapping[str, bytes]) -> Iterator[ast.Module | bytes]:
    """Its code without comments, docstrings and layout; and the other files that the code names.

    A file is named by its stem, its ending or a folder. The rest, such as notes, is left out.
    """
    trees = {name: _parsed(content) for name, content in files.items() if name.endswith(".py")}
    words = {word for tree in trees.values() if tree for word in _words(tree)}
    for name, content in files.items():
        if tree := trees.get(name):
            if tree.body:
                yield tree
        elif name in trees or words & _words_of(name):
            yield content


def _words(tree: ast.Module) -> Iterator[str]:
    """Those of its strings and imports."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield from _words_of(node.value)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            yield from _words_of(ast.unparse(node))


def _words_of(text: str) -> set[str]:
    return set(re.findall(r"\w+", text.lower()))


def _parsed(source: bytes) -> ast.Module | None:
    if len(source) > MAX_PARSED_BYTES:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
        for node in ast.walk(tree):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                node.body = node.body[ast.get_docstring(node) is not None :]
        ast.dump(tree)  # it may be nested too deeply for this
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None
    return tree


def _essence(files: Mapping[str, bytes]) -> frozenset[str]:
    return frozenset(
        _hash(part if isinstance(part, bytes) else ast.dump(part).encode())
        for part in _parts(files)
    )


def _only_reexports(files: Mapping[str, bytes], shipped: set[str]) -> bool:
    parts = list(_parts(files))
    if any(isinstance(part, bytes) and _hash(part) not in shipped for part in parts):
        return False  # such as a policy of its own
    nodes = [node for part in parts if not isinstance(part, bytes) for node in ast.walk(part)]
    modules = [node.module or "" for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [node.name for node in nodes if isinstance(node, ast.alias)]
    uses_baselines = any(module.startswith("memg_baselines") for module in modules)
    return uses_baselines and not any(isinstance(node, LOGIC) for node in nodes)
