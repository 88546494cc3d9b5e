"""The two-level dispatch of Zhao et al. (2018): customers first, then their operator."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from memg_baselines.oracle import Oracle
from memg_baselines.solution import Solution
from memg_env import InputError, Plant, Supply, load_plant
from memg_env.errors import suggest
from memg_env.plant.file import PlantLike


@dataclass(frozen=True)
class TwoLevel:
    schedule: Solution
    central: Solution  # the optimum of one planner for all
    accounts: pd.DataFrame  # a row for each hub; the operator's profit is minus its cost

    @property
    def distance(self) -> float:
        """What deciding in turn costs all parties together."""
        return self.schedule.cost - self.central.cost


def solve_two_level(
    plant: PlantLike,
    operator: str = "operator",
    episode: int = 0,
    split: str = "test",
    **options: Any,
) -> TwoLevel:
    """Each other hub minimises its own cost; the operator then serves them as cheaply as it can.

    `options` are those of `Oracle`.
    """
    plant = load_plant(plant)
    if operator not in plant.hubs:
        raise InputError(f"{plant.name} has no hub {operator!r}; {suggest(operator, plant.hubs)}")
    if plant.trading is not None and plant.trading.enabled:
        raise InputError("trading: a hub cannot plan alone while it trades; switch that off")
    central, oracle = Oracle(plant, **options).solve(episode, split), Oracle(plant, **options)
    for hub in plant.hubs.keys() - {operator}:
        own = alone(plant, hub)
        table = Oracle(own, **options).solve(episode, split).table
        for name, flow in own.task().network.flows.items():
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
