"""The task of an env that shows a choice of the observations."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from memg_env.agent.observation import CLOCK, Situation
from memg_env.agent.task import Task
from memg_env.envs.observation_choice import ObservationChoice
from memg_env.simulator.config import EnvConfig, Observe, ObserveOptions
from memg_env.utils.array_types import Floats, Singles
from memg_env.utils.errors import InputError

# What each of a situation's fields is decoded from.
CLOCK_FIELDS = {
    "step": ["episode_progress"],
    "hour": ["hour_sin", "hour_cos"],
    "day_of_year": ["season_sin", "season_cos"],
    "weekend": ["weekend"],
}


def chosen_task(whole: Task, observe: Observe | ObserveOptions | None) -> ChosenTask | None:
    """None if `observe` keeps the whole observation."""
    options = EnvConfig(observe=observe).observe
    if options is None:
        return None
    choice = ObservationChoice(options, whole.network, whole.layout)
    return None if choice.names == whole.observation_names else ChosenTask(whole, choice)


class ChosenTask(Task):
    """Its names, space, interface and decoder are those of the choice. `layout` is the whole's."""

    def __init__(self, whole: Task, choice: ObservationChoice) -> None:
        vars(self).update(vars(whole))
        self.whole = whole
        self.choice = choice

    @property
    def observation_names(self) -> tuple[str, ...]:
        return self.choice.names

    @property
    def observation_space(self) -> Box[Any]:
        bound = self.whole.observation_space.high[self.choice.firsts]
        return Box(-bound, bound)

    @property
    def interface(self) -> dict[str, Any]:
        return self.whole.interface | self.record

    @property
    def record(self) -> dict[str, Any]:
        """The part of the interface that the choice decides."""
        return {
            "observation_names": list(self.observation_names),
            "observation_scales": self.layout.scales[self.choice.firsts].tolist(),
            "observe": self.choice.text,
        }

    def without_control(self) -> Task:
        default = self.whole.without_control()
        return self if default is self.whole else ChosenTask(default, self.choice)

    def choose(self, whole: ArrayLike) -> Singles:
        """What is shown of one whole observation, or of a batch."""
        return self.choice.of(whole, self.episode_steps)

    def decode(self, observation: ArrayLike) -> Situation:
        """Each step of a block gets its mean. What is left out is absent; of the clock, None."""
        values, shown = self.choice.spread(observation), set(self.observation_names)
        values[: len(CLOCK)] = np.nan_to_num(values[: len(CLOCK)])
        unknown: dict[str, Any] = {
            field: None for field, names in CLOCK_FIELDS.items() if not shown.issuperset(names)
        }
        can_expect_events = not unknown and shown.issuperset(self.network.events)
        situation = (self.whole if can_expect_events else self.layout).decode(values)
        stocks = {name: level for name, level in situation.stocks.items() if name in shown}
        outlook = {}
        for name, series in situation.outlook.items():
            known = np.flatnonzero(~np.isnan(series))
            if len(known):
                outlook[name] = series[: known[-1] + 1]
        return replace(situation, stocks=stocks, outlook=outlook, **unknown)

    def request(self, situation: Situation, flows_kw: Mapping[str, float]) -> Floats:
        """It refuses a power whose limit depends on an entry that is left out."""
        network, present = self.network, self.present(situation)
        for action in network.actions:
            if flows_kw.keys().isdisjoint(action.flows):
                continue
            formulas = [
                *(network.flows[name].max_kw for name in action.flows),
                *(action.idle or ()),
            ]
            for name in sorted({s for each in formulas for s in each.symbols} - present.keys()):
                entry = "episode_progress" if name in network.timetables else name
                raise InputError(f"a request of {action.name} needs {entry}, which is not observed")
        unread = dict.fromkeys([*network.series_names, *network.stocks], 0.0)
        return network.action_for(flows_kw, unread | present)

    def present(self, situation: Situation) -> dict[str, float]:
        """The present values of those inputs, timetables and stocks that are observed."""
        has_step = "episode_progress" in self.observation_names
        values = super().present(situation if has_step else replace(situation, step=0))
        hidden = () if has_step else self.network.timetables
        return {n: v for n, v in values.items() if n not in hidden and not math.isnan(v)}
