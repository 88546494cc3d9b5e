"""From what a user names as a controller to something that acts."""

import hashlib
import inspect
import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import joblib

from memg_baselines import (
    MPC,
    Idle,
    PEfficient,
    Policy,
    Random,
    Rule,
    SelfConsumption,
    StochasticMPC,
)
from memg_baselines.controllers.predictor import Predictor
from memg_baselines.trained.policy import SHIPPED_NAMES, shipped_policies
from memg_env import InputError, Task, load_plant
from memg_env.plant.file import BUNDLED
from memg_env.utils.errors import suggest
from memg_experiments.controller_code.local_code import (
    LocalCode,
    code_defining,
    code_in_file,
    code_in_module,
)
from memg_experiments.controller_code.private_modules import PrivateModules
from memg_experiments.controller_code.user_code import import_object
from memg_experiments.scoring.options import WithOptions, check_options, read_options, split_options

ORACLE = "oracle"
BASELINES: dict[str, Callable[..., Any]] = {  # each is called with the task and its options
    "idle": Idle,
    "random": Random,
    "self-consumption": SelfConsumption,
    "rule": Rule,
    "p-efficient": PEfficient,
    "mpc": MPC,
    "stochastic-mpc": StochasticMPC,
    **{name: partial(Policy.load, name) for name in SHIPPED_NAMES},
}


class Player(Protocol):
    """It may also have `reset()`, which is called before each episode."""

    def act(self, observation: Any) -> Any: ...


def begin_episode(player: Player) -> None:
    if hasattr(player, "reset"):
        player.reset()


def is_ours(controller: Any) -> bool:
    """Whether it names a baseline or the oracle, with options or without."""
    named = split_options(controller).controller
    return isinstance(named, str) and named in (*BASELINES, ORACLE)


def default_controllers(task: Task) -> list[str]:
    """The quick baselines, and the shipped policies if they were trained on this very task."""
    names = ["random", "p-efficient", "self-consumption", "rule", "mpc"]
    if task.name in BUNDLED and load_plant(task.name).task().interface == task.interface:
        names += shipped_policies(task.name)
    return names


@dataclass(frozen=True)
class _Located:
    """A controller in the user's own code: `reference` names it, and `code` is all it needs."""

    reference: str
    code: LocalCode


def _locate(controller: Any) -> _Located | None:
    if not isinstance(controller, str | Path):
        return None
    reference = str(controller)
    source = reference if reference.endswith(".py") else reference.rpartition(":")[0]
    if source.endswith(".py"):
        code = code_in_file(Path(source)) if Path(source).is_file() else None
    else:
        code = None if reference.endswith((".npz", ".zip")) else code_in_module(source)
    return _Located(reference, code) if code else None


@dataclass(frozen=True)
class Packed:
    """A controller's files, on their way to a machine that does not share our disk."""

    files: Mapping[str, bytes]
    main_file: str
    attribute: str  # with its colon, if one was given
    module: str = ""  # if it was named by that, and not by its file
    options: str = ""

    def unpack(self, folder: Path) -> WithOptions:
        return WithOptions(self._place_in(folder), self.options)

    def _place_in(self, folder: Path) -> Any:
        reference = f"{self.module}{self.attribute}"
        if self.module and (here := _locate(reference)) and here.code.files == self.files:
            return here  # the worker's own copy may have data beside it
        folder = Path(tempfile.mkdtemp(dir=folder)).resolve()
        for name, content in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        if self.module:
            code = code_in_module(self.module, folder)
            return _Located(reference, code) if code else reference  # else it is installed here
        return f"{folder / self.main_file}{self.attribute}"


def pack(controller: Any) -> Any:
    """`Packed` if it names the user's files, and otherwise the controller as it is."""
    named, options = split_options(controller)
    packed = _pack(named)
    return replace(packed, options=options) if isinstance(packed, Packed) else controller


def _pack(controller: Any) -> Any:
    if not isinstance(controller, str | Path):
        return controller
    if named := re.fullmatch(r"(.*\.(?:py|npz|zip))(:\w+)?", str(controller)):
        path, attribute = Path(named[1]), named[2] or ""
        if path.suffix != ".py":
            return Packed({path.name: path.read_bytes()}, path.name, attribute)
        code = code_in_file(path)
        return Packed(code.files, code.main_file, attribute)
    if located := _locate(controller):
        module, colon, name = located.reference.rpartition(":")
        return Packed(located.code.files, located.code.main_file, colon + name, module)
    return controller


def identity_of(controller: Any) -> str:
    """What must be the same for a run to resume: its code and imports, state and options."""
    controller, options = split_options(controller)
    return _identity_of_code(controller) + options


def _identity_of_code(controller: Any) -> str:
    packed = pack(controller)
    if isinstance(packed, Packed) and not packed.module:
        own = packed.files[packed.main_file] + packed.attribute.encode()
        return _digest(own, packed.files, packed.main_file)
    name = default_name(controller)
    if isinstance(controller, str | Path) and controller in (*BASELINES, ORACLE):
        return name
    if located := _locate(controller):
        with PrivateModules(located.code).in_use():
            facts = _facts_of(name, import_object(name))
        return _digest(facts, located.code.files, located.code.main_file)
    if isinstance(controller, str | Path):
        controller = import_object(name)
    facts, code = _facts_of(name, controller), code_defining(controller)
    return _digest(facts, code.files, code.main_file) if code else _digest(facts, {}, "")


def _facts_of(name: str, controller: Any) -> bytes:
    facts = [name]
    with suppress(OSError, TypeError):  # code typed into a notebook has no file
        facts.append(inspect.getsource(inspect.getmodule(controller) or controller))
    with suppress(Exception):  # an object need not be one that pickles
        facts.append(joblib.hash(controller))
    return repr(facts).encode()


def _digest(facts: bytes, files: Mapping[str, bytes], main_file: str) -> str:
    """Of the facts alone if nothing local is imported, so that earlier releases' runs resume."""
    all_files = repr(sorted(files.items())).encode() if files.keys() - {main_file} else b""
    return hashlib.sha256(facts + all_files).hexdigest()


def name_controllers(controllers: Sequence[Any] | Mapping[str, Any]) -> dict[str, Any]:
    """Idle comes first and the oracle last, since every score needs both."""
    if isinstance(controllers, str | Path) or not isinstance(controllers, Sequence | Mapping):
        controllers = [controllers]
    if isinstance(controllers, Mapping):
        pairs = [(str(name), controller) for name, controller in controllers.items()]
    else:
        pairs = [(default_name(controller), controller) for controller in controllers]
    named: dict[str, Any] = {"idle": "idle", ORACLE: ORACLE}
    for name, controller in pairs:
        if named.setdefault(name, controller) != controller:
            raise InputError(f"two controllers are called {name!r}; name them in a dictionary")
    named[ORACLE] = named.pop(ORACLE)
    return named


def default_name(controller: Any) -> str:
    if isinstance(controller, str | Path):
        return str(controller)
    return getattr(controller, "__name__", type(controller).__name__)


class _PlayerWithModules:
    """It may import its own modules in any call, and not only when it is built."""

    def __init__(self, player: Player, modules: PrivateModules) -> None:
        self._player, self._modules = player, modules

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._player)  # a baseline's subclass is reported like the baseline

    def __getattr__(self, name: str) -> Any:
        return getattr(self._player, name)

    def reset(self) -> None:
        with self._modules.in_use():
            begin_episode(self._player)

    def act(self, observation: Any) -> Any:
        with self._modules.in_use():
            return self._player.act(observation)


def build_player(controller: Any, task: Task, seed: int) -> Player:
    controller, typed = split_options(controller)
    options = read_options(typed)
    located = controller if isinstance(controller, _Located) else _locate(controller)
    if located is None:
        return _build(controller, task, seed, options)
    modules = PrivateModules(located.code)
    with modules.in_use():
        return _PlayerWithModules(_build(located.reference, task, seed, options), modules)


def _build(controller: Any, task: Task, seed: int, options: Mapping[str, Any]) -> Player:
    if isinstance(controller, str | Path):
        controller = _resolve(str(controller), task, seed)
    if _is_baseline(controller):
        task = task.without_control()
    is_built = hasattr(controller, "act") or hasattr(controller, "predict")
    if isinstance(controller, type) or (callable(controller) and not is_built):
        if options:
            check_options(controller, options)
        controller = controller(task, **options)
    elif options:
        raise InputError("it is built already, and so takes no options")
    if isinstance(controller, Policy):
        return controller.fitted_to(task)
    if hasattr(controller, "act"):
        return controller
    if hasattr(controller, "predict") or isinstance(controller, Mapping):
        return Predictor(controller, task)
    raise InputError("it needs an `act(observation)` or a `predict` method")


def _is_baseline(controller: Any) -> bool:
    """Whether it builds one. A baseline idles by a zero, which under `control` would mean off."""
    kind = controller.func if isinstance(controller, partial) else controller
    classes = tuple(each for each in BASELINES.values() if isinstance(each, type))
    return isinstance(kind, type) and issubclass(kind, classes)


def _resolve(reference: str, task: Task, seed: int) -> Any:
    if reference == ORACLE:
        raise InputError("the oracle takes no options; its time limit is the benchmark's own")
    if reference in BASELINES:
        return partial(Random, seed=seed) if reference == "random" else BASELINES[reference]
    if reference.endswith(".npz"):
        return partial(Policy.load, reference)
    if reference.endswith(".zip"):
        from memg_baselines.wrapped.saved_model import load_model  # torch loads slowly

        return load_model(Path(reference))
    if not reference.endswith(".py") and ":" not in reference:
        hint = suggest(reference, [*BASELINES, ORACLE])
        raise InputError(
            f"it is unknown; {hint} (or give your own: file.py:Name, or a saved policy)"
        )
    return import_object(reference)
