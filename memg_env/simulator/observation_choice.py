"""The option `observe`: a shorter or pooled outlook, entries left out, and their task."""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from memg_env.agent.observation import CLOCK, EpisodeClock, ObservationLayout, Situation
from memg_env.agent.readings import stamp_of, stamped
from memg_env.agent.requests import requested_flows
from memg_env.agent.task import Task
from memg_env.kernel.pooling import BLOCK, pool_batch
from memg_env.model.network import Network
from memg_env.simulator.config import EnvConfig, Observe, ObserveOptions
from memg_env.utils.array_types import Floats, Singles
from memg_env.utils.errors import InputError
from memg_env.utils.text import matching


class ObservationChoice:
    """Some entries of the whole observation, and means of its outlooks over blocks of steps."""

    def __init__(
        self, observe: ObserveOptions, network: Network, layout: ObservationLayout
    ) -> None:
        hours, without = observe.outlook_hours, observe.without
        entries = _entries(network, layout, _edges(hours, network))
        series = [name for name in network.inputs if name not in network.events]
        dropped = set(matching("observe: without", without, [*series, *entries]))
        kept = {
            name: block
            for name, block in entries.items()
            if dropped.isdisjoint([name, name.rpartition("[+")[0]])
        }
        if not kept:
            raise InputError("observe: without leaves nothing to observe")
        self.names = tuple(kept)
        self.text = json.dumps({"outlook_hours": hours, "without": without})
        self._blocks = np.array(list(kept.values()), BLOCK)
        self.firsts = self._blocks["first"].astype(np.intp)  # in the whole observation
        self._whole_size = len(layout.names)
        # It compiles now, and not in an entry's timed step.
        self.of(np.zeros(self._whole_size), layout.episode_clock)

    def of(self, whole: ArrayLike, clock: EpisodeClock) -> Singles:
        """What is chosen of one whole observation, or of a batch."""
        rows = np.asarray(whole, np.float32)
        if not rows.flags.carray:  # such as a read-only one, for which numba would compile anew
            rows = rows.copy()
        if rows.shape[-1:] != (self._whole_size,):  # the kernel checks no bounds
            raise InputError(f"an observation has shape {(self._whole_size,)}, not {rows.shape}")
        chosen = np.empty((rows.size // self._whole_size, len(self.names)), np.float32)
        pool_batch(self._blocks, (*clock,), rows.reshape(-1, self._whole_size), chosen)
        return chosen.reshape(*rows.shape[:-1], len(self.names))

    def spread(self, chosen: ArrayLike) -> Floats:
        """A whole observation, with each mean in all steps of its block, and NaN for the rest."""
        values = np.asarray(chosen, dtype=float)
        if values.shape != self.firsts.shape:
            raise InputError(f"an observation has shape {self.firsts.shape}, not {values.shape}")
        whole = np.full(self._whole_size, np.nan)
        for (first, steps, _), value in zip(self._blocks.tolist(), values, strict=True):
            whole[first : first + steps] = value
        return whole


def _edges(hours: float | list[float], network: Network) -> list[int]:
    """The leads between an outlook's blocks. The present step is always a block of its own."""
    given = np.asarray(hours)
    exact = given.astype(float) * network.steps_per_hour
    steps = exact.round()
    if (abs(exact - steps) > 1e-6).any() or (steps < given.ndim).any():
        raise InputError(
            f"observe: outlook_hours should be positive, and whole steps of "
            f"{60 * network.step_hours:g} minutes, not {hours!r:.80}"
        )
    if steps.sum() > network.day_steps:
        raise InputError(f"observe: outlook_hours reach {given.sum():g} hours; the most is 24")
    ends = steps.cumsum() if given.ndim else np.arange(steps + 1)
    return sorted({0, 1, *map(int, ends)})


def _entries(
    network: Network, layout: ObservationLayout, edges: list[int]
) -> dict[str, tuple[int, int, int]]:
    """Each entry's name and `BLOCK`, before any is left out."""
    entries = {layout.names[index]: (index, 1, 0) for index in range(layout.outlook_start)}
    for first in range(layout.outlook_start, layout.events_start, network.day_steps):
        for lead, end in pairwise(edges):
            name = layout.names[first + lead]
            name = name if end == lead + 1 else f"{name[:-1]}..{end - 1}]"
            entries[name] = (first + lead, end - lead, lead)
    events = enumerate(network.events, layout.events_start)
    return entries | {name: (index, 1, 0) for index, name in events}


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
        return self.choice.of(whole, self.layout.episode_clock)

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
        time, readings = stamp_of(observation, self.layout.reading_names)
        situation = replace(situation, time=time, readings=readings, **unknown)
        return replace(situation, stocks=stocks, outlook=outlook)

    def encode(self, situation: Situation) -> Singles:
        """The situation needs only what is observed."""
        network, shown = self.network, set(self.observation_names)
        clock: dict[str, Any] = {n: 0 for n in CLOCK_FIELDS if getattr(situation, n) is None}
        stocks = dict.fromkeys(network.stocks.keys() - shown, 0.0) | situation.stocks
        read = ~np.isnan(self.choice.spread(np.zeros(len(shown))))
        leads = Counter(n.partition("[+")[0] for n in np.compress(read, self.layout.names))
        outlook = {n: np.zeros(network.day_steps) for n in network.inputs if not leads[n]}
        for name, ahead in situation.outlook.items():
            is_enough = len(ahead) >= leads[name]
            outlook[name] = np.pad(ahead, (0, network.day_steps * is_enough))
        whole = self.layout.encode(replace(situation, stocks=stocks, outlook=outlook, **clock))
        return stamped(self.choose(whole), situation.time, situation.readings)

    def request(self, situation: Situation, flows_kw: Mapping[str, float]) -> Floats:
        """It refuses a power whose limit depends on an entry that is left out."""
        network, present = self.network, self.present(situation)
        flows_kw = requested_flows(network, self.layout.load_curves, flows_kw, present)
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
