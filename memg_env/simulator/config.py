"""An env's options, validated once.

A new option is a field here, a keyword of the two envs, and the part of the simulator that reads
it. What depends on the plant, such as a device's name, is checked where the plant is known.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from annotated_types import Ge, Lt
from gymnasium.vector import AutoresetMode
from pydantic import PlainValidator, StrictBool, StrictInt, field_validator, model_validator

from memg_env.data.episodes import Episodes, Runs
from memg_env.data.splits import SPLITS
from memg_env.forecasts.kinds import canonical
from memg_env.parameters.field_types import Number, Parameters, Share
from memg_env.utils.errors import InputError, suggest
from memg_env.utils.user_class import UserClass

Reward = Literal["cost", "saving", "shaped"]
Observe = Mapping[str, Any]  # the fields of `ObserveOptions`
_OneStart = Literal["random"] | Mapping[str, Any] | None
# "random", or by stock a level, one for each env or "random"; or one of those for each env.
InitialStocks = _OneStart | Sequence[_OneStart]


def _plain(value: Any) -> Any:
    """With numpy's arrays and numbers, tuples and mappings as JSON's own types."""
    if isinstance(value, Parameters):
        value = value.fields
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _split(value: object) -> str | Episodes | Runs:
    if isinstance(value, Episodes | Runs) or (isinstance(value, str) and value in SPLITS):
        return value
    raise InputError(f"{value!r:.60} is unknown; {suggest(value, SPLITS)}")


def _names(value: Any) -> tuple[str, ...]:
    names = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"should be a name or a list of names, not {value!r:.60}")
    return tuple(map(str, names))


def _control(value: object) -> str | tuple[str, ...] | None:
    if value is None or (isinstance(value, str) and value == "all"):
        return value
    return tuple(sorted(set(_names(value)))) or None


def _forecaster(value: object) -> str | UserClass | None:
    return None if value is None else canonical(value)


def _generator(value: object) -> UserClass | None:
    if value is not None and not callable(value):
        raise InputError(f"should be a class that is built from the task, not {value!r:.60}")
    return None if value is None else UserClass.of(value)


def _hours(value: Any) -> float | list[float]:
    numbers = value if isinstance(value, list) else [value]
    if not all(type(each) in (int, float) and np.isfinite(each) for each in numbers):
        raise InputError(f"should be a number or a list of numbers, not {value!r:.60}")
    return value


Names = Annotated[tuple[str, ...], PlainValidator(_names)]


class _Options(Parameters):
    @field_validator("*", mode="before")
    @classmethod
    def _without_numpy(cls, value: object) -> object:
        return _plain(value)


class ObserveOptions(_Options):
    """The keys of the option `observe`."""

    outlook_hours: Annotated[float | list[float], PlainValidator(_hours)] = 24
    without: Names = ()


class EnvConfig(_Options):
    """The options that all envs share, as `MicrogridEnv` describes them.

    Equal choices are spelt alike: `control` is None, "all" or sorted names, and a built-in
    `forecaster` has its canonical text. `MicrogridEnv(plant, **config.fields)` makes such an env,
    and `config.replace(split="test")` a changed copy.
    """

    split: Annotated[str | Episodes | Runs, PlainValidator(_split)] = "train"
    control: Annotated[str | tuple[str, ...] | None, PlainValidator(_control)] = None
    forecaster: Annotated[str | UserClass | None, PlainValidator(_forecaster)] = None
    reward: Reward = "cost"
    dead_band: Annotated[Number, Ge(0), Lt(1)] = 0.0
    action_levels: StrictInt | None = None
    info_columns: Names | None = None
    observe: ObserveOptions | None = None
    initial_stocks: Any = None  # `InitialStocks`, which only a plant can check
    varied_share: Share = 0.0
    generator: Annotated[UserClass | None, PlainValidator(_generator)] = None
    marginal_prices: StrictBool = False

    @model_validator(mode="before")
    @classmethod
    def _share_of_generator(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Without a share, a generator makes every episode. With a share of 0, it is dropped."""
        if fields.get("varied_share") is None:
            return fields | {"varied_share": float(fields.get("generator") is not None)}
        return fields | {"generator": None} if _plain(fields["varied_share"]) == 0 else fields

    @model_validator(mode="after")
    def _check_actions(self) -> Self:
        if self.dead_band and self.action_levels is not None:
            raise InputError("dead_band: discrete actions have an exact 0, and need none")
        return self

    def dump(self) -> dict[str, Any]:
        """The options that differ from their defaults, as JSON's types.

        It is the key of a resume, the check of a saved state and the record in a result. A new
        option changes no stored dump. A class is given by its name, and episodes by their split's.
        """
        options = self.fields
        if not isinstance(self.split, str):
            options["split"] = self.split.split
        options |= {n: each.label for n, each in options.items() if isinstance(each, UserClass)}
        return _plain(options)


class BatchOptions(_Options):
    """How a batch is run, as `MicrogridVectorEnv` describes it. None of them changes a result."""

    num_envs: Annotated[StrictInt, Ge(1)] = 1
    autoreset_mode: AutoresetMode = AutoresetMode.NEXT_STEP
    threads: Annotated[StrictInt, Ge(1)] | None = None
    differentiable: StrictBool = False


def first_difference(one: Mapping[str, Any], other: Mapping[str, Any]) -> str | None:
    """The name of the first entry in which two dumps differ."""
    return next((name for name in {**one, **other} if one.get(name) != other.get(name)), None)
