"""A run's forecast, and its day generator: reading a user's choice, and naming it in results.

A user's class is named like a controller. It travels to the workers inside the plant, whose
fingerprint holds a digest of its code, so a run resumes only with the same class.
"""

import tempfile
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from memg_env import InputError, Plant, Task
from memg_env.forecasts.kinds import KINDS, canonical, names_code
from memg_env.utils.user_class import UserClass
from memg_experiments.evaluation.controllers import ControllerSpec
from memg_experiments.evaluation.digests import digest_of
from memg_experiments.evaluation.options import check_options, read_options
from memg_experiments.user_code.data_files import DataFiles
from memg_experiments.user_code.loading import attributed_to, import_object
from memg_experiments.user_code.private_modules import PrivateModules

SEEN_DAYS = " The plant has no splits, so it was built from the very days that are scored."


def with_forecast(plants: Iterable[Plant], forecaster: object) -> list[Plant]:
    """The plants with the chosen forecast. None keeps each one's own."""
    if forecaster is None:
        return [plant.with_forecaster(read_forecaster(plant.forecaster)) for plant in plants]
    chosen = read_forecaster(forecaster)
    return [plant.with_forecaster(chosen) for plant in plants]


def read_forecaster(given: object) -> str | UserClass:
    """A built-in forecast's canonical name, or a user's class."""
    is_text = isinstance(given, str) and given.partition("(")[0].strip() not in KINDS
    if callable(given) or (is_text and names_code(str(given))):
        return read_user_class("forecaster", given)
    try:
        return canonical(given)
    except InputError as error:
        raise InputError(f"forecaster: {error}") from None


def read_user_class(option: str, given: Any) -> UserClass:
    """From a class, "file.py:Name" or "module:Name". A name may end in options."""
    if isinstance(given, UserClass) and given.digest:
        return given
    build = given.build if isinstance(given, UserClass) else given
    culprit = f"{option} {UserClass.of(build).name if callable(build) else build!r}"
    with attributed_to(culprit):
        spec = ControllerSpec.parse(build)
        if not callable(build) and not (isinstance(build, str) and spec.attribute):
            raise InputError("should be a class, or name one as file.py:Name or module:Name")
        options = read_options(spec.options)
        if callable(build):
            name = UserClass.of(build).name
        else:
            listed = ", ".join(f"{key}={value!r}" for key, value in options.items())
            name = spec.attribute.removeprefix(":") + (f"({listed})" if listed else "")
        if spec.kind == "module" and spec.source == "__main__":  # a worker does not run the script
            spec = ControllerSpec("object", import_object(spec.reference), options=spec.options)
        loader = Loader(spec, culprit)
        loader.load()  # so that a wrong name is reported at once
        data = sorted(DataFiles(spec.named_files()).states.values())
        return UserClass(loader, name, digest_of(spec.digest, data))


def forecast_facts(plants: Iterable[Plant]) -> dict[str, str]:
    """A result's `forecaster`, and a `forecast_note` to show. The default forecast has neither.

    A user's class also has a `forecaster_digest`.
    """
    plants = list(plants)
    notes = {plant.task().forecaster: _note_on(plant) for plant in plants}
    if set(notes) == {"default"}:
        return {}
    note = next(iter(notes.values()))
    if len(notes) > 1:
        note = " ".join(f"{plant.name}: {_note_on(plant)}" for plant in plants)
    facts = {"forecaster": "; ".join(notes), "forecast_note": note}
    own = [plant.forecaster for plant in plants if isinstance(plant.forecaster, UserClass)]
    if digests := dict.fromkeys(each.digest for each in own):
        facts["forecaster_digest"] = " ".join(digests)
    return facts


def _note_on(plant: Plant) -> str:
    training = plant.task().training
    note = training.choice.kind.note.format(name=training.choice.name)
    has_seen_days = training.is_scored and isinstance(plant.forecaster, UserClass)
    return note + SEEN_DAYS if has_seen_days else note


@dataclass(frozen=True)
class Loader:
    """Builds a user's class from the task. It holds no imported code, and so can be pickled."""

    spec: ControllerSpec
    culprit: str  # how an error of the user's code is introduced

    def __call__(self, task: Task) -> "_Attributed":
        with attributed_to(self.culprit):
            build, scope = self.load()
            with scope():
                return _Attributed(build(task), scope, self.culprit)

    def load(self) -> tuple[Callable[[Task], Any], Callable[[], Any]]:
        """The class with its options, and the context in which its own modules are importable."""
        spec = self.spec.unpacked(Path(self._folder.name)) if self.spec.files else self.spec
        scope = nullcontext if spec.code is None else PrivateModules(spec.code).in_use
        with scope():
            build = spec.source if spec.kind == "object" else import_object(spec.reference)
        if not callable(build):
            raise InputError("should be a class that is built from the task")
        options = read_options(spec.options)
        if options:
            check_options(build, options)
        return partial(build, **options), scope

    @cached_property
    def _folder(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory(prefix="memg-")


def with_packed_forecaster(plant: Plant) -> Plant:
    """With the files of a user's forecaster, for a machine that does not share our disk."""
    own = plant.forecaster
    if not isinstance(own, UserClass) or not isinstance(own.build, Loader):
        return plant
    packed = replace(own.build, spec=own.build.spec.packed())
    return plant.with_forecaster(replace(own, build=packed))


@dataclass(frozen=True)
class _Attributed:
    """A user's object, whose methods run with its own modules and whose errors name it."""

    instance: Any
    scope: Callable[[], Any]
    culprit: str

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return partial(self._call, getattr(self.instance, name))

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        with attributed_to(self.culprit), self.scope():
            return method(*arguments)
