"""Fitting a policy to a task: checking the layout, and converting the observations."""

import json
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from memg_baselines.policies.retiming import Retiming, actions_in_runs, gained_in_runs
from memg_env import InputError, Task
from memg_env.agent.observation import EpisodeClock
from memg_env.agent.policy_spec import (
    OtherForecastWarning,
    PolicySpec,
    PolicyWarning,
    is_absolute,
)
from memg_env.simulator.observation_choice import ChosenTask, chosen_task
from memg_env.utils.array_types import Singles

MAX_RATIO = 2.0  # beyond it, observations lie far from any that were seen in training
# Until 0.2, each reversible heat pump of `hubs` was two devices.
RENAMED_ACTIONS = {
    f"{hub}.{device}": f"{hub}.heat_pump.{mode}"
    for hub in ("industrial", "commercial", "residential")
    for device, mode in (("heat_pump", "heating"), ("chiller", "cooling"))
}


@dataclass(frozen=True)
class Adapter:
    """Turns a task's observations into those that a policy was trained on, and its actions back."""

    task: Task  # with the policy's own control and choice of observations
    warnings: tuple[PolicyWarning, ...]
    _retiming: Retiming | None
    _chooses: ChosenTask | None
    _trained_clock: EpisodeClock
    _ratios: Singles | None
    _trained_actions: tuple[str, ...]

    def __call__(self, observation: ArrayLike) -> Singles:
        """For one observation, or a batch."""
        shown = np.asarray(observation, np.float32)
        if self._retiming is not None:
            shown = self._retiming(shown)
        if self._chooses is not None:
            shown = self._chooses.choice.of(shown, self._trained_clock)
        return shown if self._ratios is None else shown * self._ratios

    def actions(self, trained: Any) -> Any:
        """The task's, for one of the policy's or a batch. Any that it does not know are idle."""
        names = self._trained_actions
        if names == self.task.action_names:
            return trained
        places = [names.index(name) if name in names else -1 for name in self.task.action_names]
        return np.asarray(trained)[..., places] * (np.array(places) >= 0)

    def warn(self) -> None:
        for warning in self.warnings:
            warnings.warn(warning, stacklevel=3)


def adapter(spec: PolicySpec, task: Task) -> Adapter:
    """It refuses a task with other steps, actions or observations."""
    spec = _with_present_names(spec, task)
    trained_actions = tuple(spec.action_names)
    observe = json.loads(spec.observe or "{}")
    if task.network.is_unbroken and not spec.is_unbroken:
        spec = spec.replace(action_names=actions_in_runs(trained_actions, task))
        if gained := gained_in_runs(spec.observation_names, task):
            observe["without"] = [*observe.get("without", ()), *gained]
    task = _with_trained_control(spec, task)
    chooses = chosen_task(task, observe) if observe and not isinstance(task, ChosenTask) else None
    seen = chooses or task
    _check_layout(spec, seen)
    retiming = None
    clock = EpisodeClock(spec.episode_steps, task.network.day_steps, spec.is_unbroken)
    if clock != task.layout.episode_clock and not (spec.is_unbroken and task.network.is_unbroken):
        if isinstance(task, ChosenTask):
            raise InputError(
                f"the policy is for episodes of {spec.episode_steps} steps; on others it needs the "
                "whole observation, so make the env without `observe`"
            )
        retiming = Retiming(clock, task)
    played = PolicySpec.read(seen.interface)
    if spec.sizes is not None and (spec.nominal_scales or played.nominal_scales):
        ratios, other_size = _physical_ratios(spec, played, seen), None
    else:
        proportions = _proportions(spec, played, seen)
        ratios = _ratios(spec, seen, proportions)
        other_size = _other_proportions(spec, seen, proportions)
    found = _other_forecast(spec, seen), other_size
    return Adapter(
        seen,
        tuple(warning for warning in found if warning is not None),
        retiming,
        chooses,
        clock,
        None if (ratios == 1).all() else ratios,
        trained_actions,
    )


def _with_present_names(spec: PolicySpec, task: Task) -> PolicySpec:
    known = {action.name for action in task.network.actions + task.network.optional_actions}
    renamed = {old: new for old, new in RENAMED_ACTIONS.items() if new in known}
    return spec.replace(action_names=[renamed.get(name, name) for name in spec.action_names])


def _with_trained_control(spec: PolicySpec, task: Task) -> Task:
    """A policy that was trained without `control` leaves those devices to the env."""
    uncontrolled = task.without_control()
    names = tuple(spec.action_names)
    count = len(uncontrolled.action_names)
    optional = [action.name for action in uncontrolled.network.optional_actions]
    needed = list(names[count:])
    is_of_this_plant = names[:count] == uncontrolled.action_names and set(needed) <= set(optional)
    if names == task.action_names or not is_of_this_plant:
        return task
    if not needed:
        return uncontrolled
    flag = "all" if needed == optional else ",".join(needed)
    raise InputError(
        f"the policy is for other actions: it was trained with control of {', '.join(needed)}; "
        f"give --control {flag}, or control={'all' if needed == optional else needed!r} in Python"
    )


def _check_layout(spec: PolicySpec, task: Task) -> None:
    if spec.day_steps and spec.day_steps != task.network.day_steps:
        raise InputError(
            f"the policy is for steps of {1440 / spec.day_steps:g} minutes, "
            f"not {60 * task.step_hours:g}"
        )
    for kind, expected, found in (
        ("actions", spec.action_names, list(task.action_names)),
        ("observations", spec.observation_names, list(task.observation_names)),
    ):
        if expected == found:
            continue
        differences = [
            f"{label} {', '.join(names[:4])}{' and more' * (len(names) > 4)}"
            for label, names in (
                ("the plant lacks", [name for name in expected if name not in found]),
                ("the policy lacks", [name for name in found if name not in expected]),
            )
            if names
        ]
        cause = "; ".join(differences) or "they come in another order"
        raise InputError(f"the policy is for other {kind}: {cause}")
    if spec.day_steps is None and spec.episode_steps != task.episode_steps:
        raise InputError(
            f"the policy is for episodes of {spec.episode_steps} steps, not {task.episode_steps}"
        )


def _size_ratios(spec: PolicySpec, played: PolicySpec) -> dict[str, float]:
    sizes = played.sizes or {}
    return {name: sizes.get(name, 0.0) / size for name, size in (spec.sizes or {}).items()}


def _median(ratios: Iterable[float]) -> float:
    """On a logarithmic scale, and 1 if there is none."""
    logs = np.log([ratio for ratio in ratios if ratio])
    return float(np.exp(np.median(logs))) if len(logs) else 1.0


def _proportions(spec: PolicySpec, played: PolicySpec, task: Task) -> dict[str, float]:
    """Each quantity's size on the task over its size in training, apart from the plant's growth.

    A plant that is larger throughout calls for the same actions, since those are shares. So the
    ratios of powers and energies are divided by their median.
    """
    ratios = _size_ratios(spec, played)
    growth = _median(
        ratio
        for name, ratio in ratios.items()
        if not is_absolute(name) and not _grows_with_episode(name, spec, task)
    )
    return {name: ratio if is_absolute(name) else ratio / growth for name, ratio in ratios.items()}


def _ratios(spec: PolicySpec, task: Task, proportions: dict[str, float]) -> Singles:
    """The factor on each entry of the observation."""
    factors = {
        name: min(proportion, MAX_RATIO) if _is_typical(name, spec, task) else proportion
        for name, proportion in proportions.items()
        if not _is_share(name, task)
    }
    return np.array([factors.get(name, 1.0) for name in _quantities(task)], np.float32)


def _physical_ratios(spec: PolicySpec, played: PolicySpec, task: Task) -> Singles:
    """Like `_ratios`, where a series' scale does not tell how large the series typically is.

    The stores' capacities then tell the growth, and the penalty price tells the currency.
    """
    ratios = _size_ratios(spec, played)
    growth = _median(ratio for name, ratio in ratios.items() if _is_share(name, task))
    money = task.penalty_price / spec.penalty_price if spec.penalty_price else 1.0
    factors = np.array(played.observation_scales) / np.array(spec.observation_scales)
    for entry, name in enumerate(_quantities(task)):
        if _is_share(name, task):
            factors[entry] = 1.0
        elif name in ratios:
            factors[entry] = ratios[name] if is_absolute(name) else ratios[name] / growth
        else:  # its unit is unknown, so take the one that explains its scale best
            candidates = factors[entry] / np.array([1.0, money, growth])
            factors[entry] = candidates[np.abs(np.log(candidates)).argmin()]
    return factors.astype(np.float32)


def _quantities(task: Task) -> list[str]:
    """The series or stock that each entry of the observation shows."""
    return [entry.partition("[+")[0] for entry in task.observation_names]


def _is_share(name: str, task: Task) -> bool:
    """A full store should look full at any size."""
    return name in task.network.stocks and task.network.stocks[name].has_capacity


def _grows_with_episode(name: str, spec: PolicySpec, task: Task) -> bool:
    """Whether it may be a running total, whose scale then differs for the episode's length."""
    stock = task.network.stocks.get(name)
    is_retimed = not (spec.is_unbroken and task.network.is_unbroken) and (
        spec.episode_steps != task.episode_steps or task.network.is_unbroken
    )
    return is_retimed and stock is not None and not stock.is_store


def _is_typical(name: str, spec: PolicySpec, task: Task) -> bool:
    """Whether its scale tells how large it will look.

    `Retiming` shrinks a running total again, and a car's stay is scaled by the longest one.
    """
    is_stay = name in task.network.events and is_absolute(name)
    return not (is_stay or _grows_with_episode(name, spec, task))


def _other_proportions(
    spec: PolicySpec, task: Task, proportions: dict[str, float]
) -> PolicyWarning | None:
    for name, proportion in proportions.items():
        is_near = 1 / MAX_RATIO - 1e-6 <= proportion <= MAX_RATIO + 1e-6
        if not is_near and _is_typical(name, spec, task):
            return PolicyWarning(
                f"on {task.name}, {name} is {proportion:.3g} times as large beside the rest of the "
                "plant as in the policy's training; one that is trained here may score higher"
            )
    return None


def _other_forecast(spec: PolicySpec, task: Task) -> OtherForecastWarning | None:
    columns = sorted(task.training.issued)
    name = f"class {spec.forecaster_class}" if spec.forecaster_class else spec.forecaster
    trained = _described(name, columns if spec.own_forecasts is None else spec.own_forecasts)
    played = _described(task.forecaster, columns)
    if _without_seed(trained) == _without_seed(played) or not task.forecast_names:
        return None
    anyway = f'give --forecaster "{task.forecaster}" to play it on that all the same'
    if name.startswith("class "):
        own = f"FILE.py:{name.removeprefix('class ')}"
        remedy = f'give --forecaster "{own}" to play it as trained, or {anyway}'
    elif name == task.forecaster:
        remedy = f"it cannot be scored as trained here, so {anyway}"
    else:
        remedy = f'give --forecaster "{name}" to play it as trained, or {anyway}'
    return OtherForecastWarning(
        f"the policy was trained on the forecast {trained}, but is played on {played}", remedy
    )


def _described(forecaster: str, own_columns: list[str]) -> str:
    if not own_columns or forecaster.startswith("class "):
        return forecaster
    return f"{forecaster} with the plant's own columns for {', '.join(own_columns)}"


def _without_seed(forecaster: str) -> str:
    """Another seed draws other errors of the same kind."""
    return re.sub(r",\s*seed=\d+", "", forecaster)
