"""The two-level dispatch of Zhao et al. (2018): customers first, then their operator."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from memg_baselines.oracle.episode_choice import episode_or_first
from memg_baselines.oracle.oracle import Oracle
from memg_baselines.oracle.solution import Solution
from memg_env import InputError, Plant, Supply, load_plant
from memg_env.plant.file import PlantLike
from memg_env.utils.errors import suggest


@dataclass(frozen=True)
class TwoLevel:
    """A dispatch in two levels beside the central optimum, as `solve_two_level` returns it.

    ## Fields
    - `schedule`: the whole plant's schedule when the customers decide first.
    - `central`: the optimum of one planner for all.
    - `accounts`: a row for each hub, as in `Plant.accounts`, with its "central_cost" for
      comparison. The operator's profit is minus its cost.
    """

    schedule: Solution
    central: Solution
    accounts: pd.DataFrame

    @property
    def distance(self) -> float:
        """What deciding in turn costs all parties together."""
        return self.schedule.cost - self.central.cost


def solve_two_level(
    plant: PlantLike,
    operator: str = "operator",
    episode: int | None = None,
    split: str | None = None,
    **options: Any,
) -> TwoLevel:
    """Let each customer minimise its own cost, and their operator then serve them most cheaply.

    ## Arguments
    - `plant`: a plant with hubs that do not trade, as a `Plant`, a name or a path.
    - `operator`: the name of the hub that decides last. All other hubs are its customers.
    - `episode`: the episode's number within the split, from 0. None is the first.
    - `split`: "train", "validation" or "test". None is as in `Oracle.solve`.
    - `options`: those of `Oracle`, such as its time limit. They hold for each solve.
    """
    plant = load_plant(plant)
    if operator not in plant.hubs:
        raise InputError(f"{plant.name} has no hub {operator!r}; {suggest(operator, plant.hubs)}")
    if plant.trading is not None and plant.trading.enabled:
        raise InputError("trading: a hub cannot plan alone while it trades; switch that off")
    episode, split = episode_or_first(plant, episode, split)
    central = Oracle(plant, **options).solve(episode, split)
    oracle = Oracle(plant, **options)
    for hub in plant.hubs.keys() - {operator}:
        own = alone(plant, hub)
        table = Oracle(own, **options).solve(episode, split).table
        for name, flow in own.played_task().network.flows.items():
            if not flow.fixed and not flow.is_penalty and (flow.carriers or flow.binary):
                for step, kw in enumerate(table[flow.column].tolist()):
                    oracle.model.flow[f"{hub}.{name}", step].bounds = kw, kw
    schedule = oracle.solve(episode, split)
    accounts = plant.accounts(schedule.table)
    accounts["central_cost"] = plant.accounts(central.table)["cost"]
    return TwoLevel(schedule, central, accounts)


def alone(plant: Plant, hub: str) -> Plant:
    """One hub as a plant of its own, which gets whatever it buys."""
    devices = {
        name: device.replace(seller=None) if isinstance(device, Supply) else device
        for name, device in plant.hubs[hub].devices.items()
    }
    return plant.replace(devices=devices, hubs={}, trading=None, feeder=None, sizing=None)
