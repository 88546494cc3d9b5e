"""Starting a plant of one's own, and checking it."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv, Plant
from memg_env.files import write_files
from memg_env.model.primitives import Role
from memg_env.plant.file import BUNDLED
from memg_env.plant.schema import plant_schema
from memg_env.series.splits import SPLITS
from memg_experiments.output import as_csv, as_json
from memg_experiments.scoring.runner import replay

EXAMPLE_DAYS = 84


def write_starter(folder: Path) -> list[str]:
    """The example series is twelve weeks of the bundled community, scaled down."""
    days = pd.read_csv(BUNDLED["community"].with_suffix(".csv"), nrows=24 * EXAMPLE_DAYS)
    hour = np.arange(len(days)) % 24
    series = days[["time", "irradiance", "temperature"]].assign(
        time=days["time"] + "-05:00",
        electric=days["electric_kw"] / 20,
        heat=days["heat_kw"] / 10,
        price=np.select([hour < 7, (hour >= 17) & (hour < 21)], [0.10, 0.35], 0.20),
    )
    files = {
        "plant.toml": Path(__file__).with_name("starter_plant.toml").read_bytes(),
        "series.csv": as_csv(series),
        "plant.schema.json": as_json(plant_schema()).encode(),
    }
    write_files(folder, files)
    return list(files)


def inspect_plant(plant: Plant) -> dict[str, Any]:
    task, wall_clock, warnings = plant.task(), plant.days.wall_clock, []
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
    for name, flow in task.network.flows.items():
        is_priced_by_series = (
            not flow.is_penalty and not flow.binary and flow.price.symbols <= values.keys()
        )
        if (
            is_priced_by_series
            and (top := np.max(flow.price.evaluate(values))) >= plant.penalty_price
        ):
            warnings.append(
                f"{name} costs up to {top:g}, so the optimum will rather pay the penalty."
            )
    return {
        "name": plant.name,
        "devices": {name: device.type for name, device in task.devices.items()},
        "actions": list(task.action_names),
        "series": {
            name: {"lowest": v.min(), "mean": v.mean(), "highest": v.max()}
            for name, v in values.items()
        },
        "days": len(wall_clock),
        "first": f"{pd.Timestamp(wall_clock[0, 0]):%Y-%m-%d %H:%M}",
        "last": f"{pd.Timestamp(wall_clock[-1, -1]):%Y-%m-%d %H:%M}",
        "episodes": episodes,
        "notes": plant.notes,
        "warnings": warnings,
        "shortages": _shortages(plant),
    }


def _shortages(plant: Plant) -> list[dict[str, Any]]:
    """The steps in which an idle controller leaves load unserved."""
    daily = plant.replace(splits=None, episode_days=1)
    envs, env = (
        MicrogridVectorEnv(daily, len(daily.days), split="test"),
        MicrogridEnv(daily, split="test"),
    )
    envs.reset(options={"episode": range(envs.num_envs)})
    idle = np.zeros((env.task.episode_steps, envs.num_envs, len(env.task.action_names)))
    penalty_kwh = np.array([envs.step(actions)[4]["penalty_kwh"] for actions in idle])
    unserved = [flow for flow in env.task.network.flows.values() if flow.role is Role.UNSERVED]
    shortages = []
    for day in np.flatnonzero(penalty_kwh.max(axis=0) > 1e-6):
        table = replay(env, int(day), idle[:, 0])
        for flow in unserved:
            (carrier,) = flow.carriers
            short_kw = table[flow.column][table[flow.column] > 1e-6]
            shortages += [
                {"time": f"{t:%Y-%m-%d %H:%M}", "carrier": carrier, "kw": kw}
                for t, kw in short_kw.items()
            ]
    return shortages
