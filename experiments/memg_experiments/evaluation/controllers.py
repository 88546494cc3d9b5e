"""`ControllerSpec`: from what a user gives as a controller to an object that acts."""

import hashlib
import re
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, Protocol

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
from memg_baselines.episode import Controller, reset_controller
from memg_baselines.policies.policy import SHIPPED_NAMES, shipped_policies
from memg_baselines.policies.predictor import Predictor
from memg_env import InputError, Task, load_plant
from memg_env.plant.file import BUNDLED
from memg_env.utils.errors import suggest
from memg_experiments.evaluation.digests import object_digest
from memg_experiments.evaluation.options import check_options, read_options, split_options
from memg_experiments.user_code.data_files import named_files
from memg_experiments.user_code.dependencies import (
    LocalCode,
    code_defining,
    code_in_file,
    code_in_module,
)
from memg_experiments.user_code.loading import import_object
from memg_experiments.user_code.private_modules import PrivateModules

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

Kind = Literal["oracle", "log", "baseline", "policy", "model", "file", "module", "object"]


class Fault(Exception):
    """The controller has failed, and idles for the rest of this episode."""


class HostedController(Protocol):
    """The near end of a controller that runs in a process of its own. It may raise `Fault`."""

    warning: str  # that its policy was trained on another forecast; or empty

    def act(self, observation: Any) -> Any: ...

    def close(self) -> None: ...


class Hosted(ABC):
    """What starts such a controller, as a competition's entry does."""

    @property
    @abstractmethod
    def digest(self) -> str:
        """Of all its files."""

    @abstractmethod
    def host(self, task: Task) -> HostedController: ...


def default_controllers(task: Task) -> list[str]:
    """The quick baselines, and the shipped policies if they were trained on this very task."""
    names = ["random", "p-efficient", "self-consumption", "rule", "mpc"]
    if task.name in BUNDLED and load_plant(task.name).task().interface == task.interface:
        names += [name for name in shipped_policies(task.name) if _fits(name, task)]
    return names


def _fits(policy: str, task: Task) -> bool:
    try:
        Policy.load(policy, task)
    except InputError:  # it says why to whoever names it
        return False
    return True


@dataclass(frozen=True)
class ControllerSpec:
    """What a user gave as a controller, read once."""

    kind: Kind
    source: Any  # a name, a path, a module's name or the object itself
    attribute: str = ""  # with its colon, if one was given
    options: str = ""  # as typed, with their parentheses
    code: LocalCode | None = None  # the user's own files that it imports
    files: Mapping[str, bytes] = field(default_factory=dict)  # only while it is packed

    @classmethod
    def parse(cls, controller: Any) -> "ControllerSpec":
        """What is wrong with a name shows when it is built."""
        if isinstance(controller, cls):
            return controller
        named, options = split_options(controller)
        if not isinstance(named, str | Path):
            return cls("object", named)
        text = str(named)
        if text.endswith(".npz"):
            return cls("policy", text, "", options)
        if text.endswith(".zip"):
            return cls("model", text, "", options)
        if script := re.fullmatch(r"(.*\.py)(:\w+)?", text):
            file, attribute = script.groups("")
            code = code_in_file(Path(file)) if Path(file).is_file() else None
            return cls("file", file, attribute, options, code)
        module, colon, name = text.rpartition(":")
        if colon:
            return cls("module", module, colon + name, options, code_in_module(module))
        return cls("oracle" if (text, options) == (ORACLE, "") else "baseline", text, "", options)

    @property
    def is_ours(self) -> bool:
        return self.kind in ("baseline", "oracle")

    @property
    def reference(self) -> str:
        return f"{self.source}{self.attribute}"

    @property
    def digest(self) -> str:
        """Of its code, weights, state and options; our own code is in the release's digest."""
        if isinstance(self.source, Hosted):
            return self.source.digest
        if self.kind == "log":
            return str(self.source)
        if self.is_ours:
            shipped = (shipped_policies(plant).get(self.source) for plant in sorted(BUNDLED))
            facts = self.source.encode() + b"".join(path.read_bytes() for path in shipped if path)
        elif self.kind in ("policy", "model", "file"):
            facts = Path(self.source).read_bytes() + self.attribute.encode()
            if self.code and len(self.code.files) > 1:
                facts += repr(sorted(self.code.files.items())).encode()
        elif self.code:
            facts = repr([self.reference, sorted(self.code.files.items())]).encode()
        else:
            thing = self.source if self.kind == "object" else import_object(self.reference)
            return object_digest(thing) + self.options
        return hashlib.sha256(facts).hexdigest() + self.options

    def named_files(self) -> list[Path]:
        """The data files that its source or its options name."""
        code = code_defining(self.source) if self.kind == "object" else self.code
        return named_files(code, self.options)

    def packed(self, data: Iterable[str | Path] = ()) -> "ControllerSpec":
        """With its files, for a machine that does not share our disk.

        Those are its code, and what lies beside that of its named files and of `data`.
        """
        if self.kind in ("policy", "model"):
            path = Path(self.source)
            return replace(self, source=path.name, files={path.name: path.read_bytes()})
        if self.code is None:
            return self
        folder = self.code.folder
        paths = {Path(path).resolve() for path in (*self.named_files(), *data)}
        beside = [path for path in paths if path.is_relative_to(folder) and path.is_file()]
        files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in beside}
        source = self.code.main_file if self.kind == "file" else self.source
        files = dict(sorted((files | dict(self.code.files)).items()))
        return replace(self, source=source, code=None, files=files)

    def unpacked(self, folder: Path) -> "ControllerSpec":
        """With its files, if it was packed, in a new folder within `folder`."""
        if not self.files:
            return self
        folder = Path(tempfile.mkdtemp(dir=folder)).resolve()
        for name, content in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        if self.kind == "module":  # it has no code if it is installed here
            return replace(self, code=code_in_module(self.source, folder), files={})
        code = code_in_file(folder / self.source) if self.kind == "file" else None
        return replace(self, source=str(folder / self.source), code=code, files={})

    def build(self, task: Task, seed: int) -> Controller:
        options = read_options(self.options)
        if self.code is None:
            return _build(self._load(seed), task, options)
        modules = PrivateModules(self.code)
        with modules.in_use():
            return ControllerWithModules(_build(self._load(seed), task, options), modules)

    def _load(self, seed: int) -> Any:
        """A controller, or what builds one from the task."""
        match self.kind:
            case "object":
                return self.source
            case "file" | "module":
                return import_object(self.reference)
            case "policy":
                return partial(Policy.load, self.source)
            case "model":
                from memg_baselines.policies.saved_model import load_model  # torch loads slowly

                return load_model(Path(self.source))
        if self.source == ORACLE:
            raise InputError("the oracle takes no options; its time limit is the benchmark's own")
        if self.source not in BASELINES:
            hint = suggest(self.source, [*BASELINES, ORACLE])
            raise InputError(
                f"it is unknown; {hint} (or give your own: file.py:Name, or a saved policy)"
            )
        return partial(Random, seed=seed) if self.source == "random" else BASELINES[self.source]


@dataclass(frozen=True)
class ControllerWithModules:
    """It may import its own modules in any call, and not only when it is built."""

    controller: Controller
    modules: PrivateModules

    def __getattr__(self, name: str) -> Any:
        return getattr(self.controller, name)

    def reset(self) -> None:
        with self.modules.in_use():
            reset_controller(self.controller)

    def act(self, observation: Any) -> Any:
        with self.modules.in_use():
            return self.controller.act(observation)


def _build(controller: Any, task: Task, options: Mapping[str, Any]) -> Controller:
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
