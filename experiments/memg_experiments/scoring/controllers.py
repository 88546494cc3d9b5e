"""From what a user names as a controller to something that acts."""

import hashlib
import inspect
import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import joblib

from memg_baselines import MPC, Idle, PEfficient, Policy, Random, Rule, StochasticMPC
from memg_baselines.controllers.predictor import Predictor
from memg_baselines.policy import shipped_policies
from memg_env import InputError, Task, load_plant
from memg_env.errors import suggest
from memg_env.plant.file import BUNDLED
from memg_experiments.user_code import import_object

ORACLE = "oracle"
BASELINES: dict[str, Callable[[Task, int], Any]] = {
    "idle": lambda task, _: Idle(task),
    "random": Random,
    "rule": lambda task, _: Rule(task),
    "p-efficient": lambda task, _: PEfficient(task),
    "mpc": lambda task, _: MPC(task),
    "stochastic-mpc": lambda task, _: StochasticMPC(task),
    "ppo": lambda task, _: Policy.load("ppo", task),
    "imitation": lambda task, _: Policy.load("imitation", task),
}


class Player(Protocol):
    """It may also have `reset()`, which is called before each episode."""

    def act(self, observation: Any) -> Any: ...


def begin_episode(player: Player) -> None:
    if hasattr(player, "reset"):
        player.reset()


def default_controllers(task: Task) -> list[str]:
    """The quick baselines, and the shipped policies if they were trained on this very task."""
    names = ["random", "p-efficient", "rule", "mpc"]
    if task.name in BUNDLED and load_plant(task.name).task().interface == task.interface:
        names += sorted(shipped_policies(task.name), reverse=True)
    return names


@dataclass(frozen=True)
class Packed:
    """A controller's file, on its way to a machine that does not share our disk."""

    name: str
    content: bytes
    attribute: str

    def unpack(self, folder: Path) -> str:
        path = Path(tempfile.mkdtemp(dir=folder)) / self.name
        path.write_bytes(self.content)
        return f"{path}{self.attribute}"


def pack(controller: Any) -> Any:
    if not isinstance(controller, str | Path):
        return controller
    if not (named := re.fullmatch(r"(.*\.(?:py|npz|zip))(:\w+)?", str(controller))):
        return controller
    return Packed(Path(named[1]).name, Path(named[1]).read_bytes(), named[2] or "")


def identity_of(controller: Any) -> str:
    """What must be the same for a run to resume: its file, or its module's code and its state."""
    if isinstance(packed := pack(controller), Packed):
        return hashlib.sha256(packed.content + packed.attribute.encode()).hexdigest()
    facts = [_default_name(controller)]
    if isinstance(controller, str | Path):
        if controller in (*BASELINES, ORACLE):
            return facts[0]
        controller = import_object(str(controller))
    with suppress(OSError, TypeError):  # code typed into a notebook has no file
        facts.append(inspect.getsource(inspect.getmodule(controller) or controller))
    with suppress(Exception):  # an object need not be one that pickles
        facts.append(joblib.hash(controller))
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def name_controllers(controllers: Sequence[Any] | Mapping[str, Any]) -> dict[str, Any]:
    """Idle comes first and the oracle last, since every score needs both."""
    if isinstance(controllers, str | Path) or not isinstance(controllers, Sequence | Mapping):
        controllers = [controllers]
    if isinstance(controllers, Mapping):
        pairs = [(str(name), controller) for name, controller in controllers.items()]
    else:
        pairs = [(_default_name(controller), controller) for controller in controllers]
    named: dict[str, Any] = {"idle": "idle", ORACLE: ORACLE}
    for name, controller in pairs:
        if named.setdefault(name, controller) != controller:
            raise InputError(f"two controllers are called {name!r}; name them in a dictionary")
    named[ORACLE] = named.pop(ORACLE)
    return named


def _default_name(controller: Any) -> str:
    if isinstance(controller, str | Path):
        return str(controller)
    return getattr(controller, "__name__", type(controller).__name__)


def build_player(controller: Any, task: Task, seed: int) -> Player:
    if isinstance(controller, str | Path):
        controller = _resolve(str(controller), task, seed)
    is_built = hasattr(controller, "act") or hasattr(controller, "predict")
    if isinstance(controller, type) or (callable(controller) and not is_built):
        controller = controller(task)
    if isinstance(controller, Policy):
        return controller.fitted_to(task)
    if hasattr(controller, "act"):
        return controller
    if hasattr(controller, "predict"):
        return Predictor(controller, task)
    raise InputError("it needs an `act(observation)` or a `predict` method")


def _resolve(reference: str, task: Task, seed: int) -> Any:
    if reference in BASELINES:
        return BASELINES[reference](task, seed)
    if reference.endswith(".npz"):
        return Policy.load(reference, task)
    if reference.endswith(".zip"):
        from memg_baselines.learning.saved_model import load_model  # torch loads slowly

        return load_model(Path(reference))
    if not reference.endswith(".py") and ":" not in reference:
        hint = suggest(reference, [*BASELINES, ORACLE])
        raise InputError(
            f"it is unknown; {hint} (or give your own: file.py:Name, or a saved policy)"
        )
    return import_object(reference)
