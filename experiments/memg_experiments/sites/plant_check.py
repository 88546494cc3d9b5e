"""What is in a plant, and where it runs short."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from memg_baselines.episode import idling, replay, run_batch
from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv, Plant
from memg_env.data.splits import SPLITS
from memg_env.model.penalties import own_unserved, rounded_up, safe_penalty_price, shedding_gains
from memg_env.plant.checks import assumed_units, series_warnings, without_effect
from memg_env.utils.array_types import Floats
from memg_experiments.utils.output import ranges_of


def inspect_plant(plant: Plant) -> dict[str, Any]:
    """The content of `memg check`'s report."""
    task = plant.task()
    wall_clock = plant.days.wall_clock
    warnings = []
    episodes = {}
    for split in SPLITS:
        try:
            episodes[split] = len(plant.episodes(split))
        except InputError as error:
            episodes[split] = 0
            warnings.append(str(error))
    if plant.splits is None:
        warnings.append("There are no [splits], so controllers are scored on their training days.")
    if not task.action_names:
        warnings.append("Nothing stores or shifts energy, so a controller has nothing to decide.")
    values = dict(zip(plant.days.names, np.concatenate(plant.days.values).T, strict=True))
    safe_penalty, shedding_warnings = _shedding_risks(plant, values)
    return {
        "name": plant.name,
        "devices": {
            name: getattr(device, "type", type(device).__name__)
            for name, device in task.devices.items()
        },
        "actions": list(task.action_names),
        "series": ranges_of(values),
        "days": len(wall_clock),
        "first": f"{pd.Timestamp(wall_clock[0, 0]):%Y-%m-%d %H:%M}",
        "last": f"{pd.Timestamp(wall_clock[-1, -1]):%Y-%m-%d %H:%M}",
        "episodes": episodes,
        "splits": _splits(plant),
        "notes": [
            *plant.notes,
            *assumed_units(plant),
            *(_note_on_outages(plant, name) for name in task.network.outages),
        ],
        "warnings": [
            *warnings,
            *shedding_warnings,
            *without_effect(plant),
            *series_warnings(plant),
        ],
        "safe_penalty_price": safe_penalty,
        "shortages": _shortages(plant),
    }


def _shedding_risks(plant: Plant, values: dict[str, Floats]) -> tuple[float, list[str]]:
    """A safe penalty_price, and a warning for each price at which shedding load may pay."""
    network = plant.task().network
    warnings = []
    gains = shedding_gains(network, values)
    carrier, gain = max(gains.items(), key=lambda item: item[1])
    safe_penalty = safe_penalty_price(network, values)
    if gain >= network.penalty_price:
        warnings.append(
            f"A kWh of {carrier} can be worth {gain:.3g}, with losses and charges, and "
            f"penalty_price is {network.penalty_price:g}. So the solver may shed load on purpose, "
            "as no action can, and then leaves the optimum unproven. "
            f"A penalty_price of {safe_penalty:g} or more is safe."
        )
    for flow in own_unserved(network):
        (carrier,) = flow.carriers
        if gains[carrier] >= flow.price.constant:
            warnings.append(
                f"A kWh of {carrier} can be worth {gains[carrier]:.3g}, with losses and charges, "
                f"and the unserved_price of {flow.device} is {flow.price.constant:g}. So the "
                "optimum may shed that load on purpose, as no action can. "
                f"An unserved_price of {rounded_up(2 * gains[carrier]):g} or more is safe."
            )
    return safe_penalty, warnings


def _note_on_outages(plant: Plant, name: str) -> str:
    is_out = plant.days.select((name,)).ravel() > 0
    count = np.count_nonzero(np.diff(is_out, prepend=False) & is_out)
    return (
        f"{name.removesuffix('.out')}: the series has {count:,} outages, of "
        f"{is_out.sum() * plant.step_minutes / 60:,g} h in all. They count as no shortage here."
    )


def _splits(plant: Plant) -> dict[str, Any]:
    """Each split's days, how they were chosen, and the dates of runs and long held-out episodes."""
    partition = plant.partition
    listed = SPLITS[1:] if partition.episode_days > 7 or plant.is_unbroken else ()
    return {
        "days": {split: len(partition.days(split)) for split in SPLITS},
        "note": partition.describe(),
        "starts": {
            split: [f"{date:%Y-%m-%d}" for date in partition.dates[partition.starts(split)]]
            for split in listed
        },
        "run_days": {
            split: partition.lengths(split).tolist() for split in listed if plant.is_unbroken
        },
    }


def _shortages(plant: Plant) -> list[dict[str, Any]]:
    """The steps in which an idle controller leaves load unserved, outside outages."""
    daily = plant.replace(splits=None, episode_days=1, forecaster="default")
    envs = MicrogridVectorEnv(daily, len(daily.days), split="test")
    env = MicrogridEnv(daily, split="test")
    idle = run_batch(envs, idling(envs), episodes=range(envs.num_envs))
    network = env.task.network
    columns = defaultdict(list)  # of each carrier's unserved flows
    for flow in network.unserved:
        columns[next(iter(flow.carriers))].append(flow.column)
    has_no_outage = daily.days.select(tuple(network.outages)).sum(axis=2) == 0
    least_kw = 1e-9 * network.largest_kw
    shortages = []
    for day in np.flatnonzero((idle.penalty_kwh * has_no_outage.T).max(axis=0) > least_kw):
        table = replay(env, int(day), idle.actions[:, 0])[has_no_outage[day]]
        for carrier, names in columns.items():
            unserved_kw = table[names].sum(axis=1)
            short_kw = unserved_kw[unserved_kw > least_kw]
            shortages += [
                {"time": f"{t:%Y-%m-%d %H:%M}", "carrier": carrier, "kw": kw}
                for t, kw in short_kw.items()
            ]
    return shortages
