"""What each device's freedom saves the optimum, on validation episodes."""

import numpy as np
import pandas as pd
import typer

from memg_baselines import Oracle
from memg_baselines.episode import idling, run_episode
from memg_env import Load, MicrogridEnv, load_plant

SPLIT = "validation"
MOST_EPISODES = 60
REMOVABLE = ("battery", "heat_tank", "heat_pump", "chp", "electric_shift", "heat_shift")


def optima(plant):
    count, oracle = len(plant.episodes(SPLIT)), Oracle(plant)
    return np.array([oracle.solve(episode, split=SPLIT).cost for episode in chosen(count)])


def chosen(count):
    return np.linspace(0, count - 1, min(count, MOST_EPISODES)).astype(int).tolist()


def without(plant, name):
    return plant.map_devices(
        lambda own, device: None if name in (own, getattr(device, "storage", "")) else device
    )


def idle_tables(plant):
    env = MicrogridEnv(plant, split=SPLIT)
    for episode in range(len(plant.episodes(SPLIT))):
        run_episode(env, idling(env), options={"episode": episode})
        yield env.episode_table()


def optima_with_idle(plant, name, carriers):
    """The device becomes the loads that it is when idle, and still pays its own costs."""
    tables, series = list(idle_tables(plant)), pd.read_csv(plant.series)
    steps = plant.task().episode_steps
    rows = (plant.partition.starts(SPLIT)[:, None] * steps + np.arange(steps)).ravel()
    devices = dict(without(plant, name).devices)
    for flow, carrier in carriers.items():
        series[flow] = 0.0
        series.loc[rows, flow] = np.concatenate([t[f"{name}.{flow}"].clip(lower=0) for t in tables])
        devices[flow] = Load(carrier=carrier, demand_kw=flow)
    own = [table.filter(regex=rf"^{name}\..*cost$").sum().sum() for table in tables]
    fixed = plant.replace(series=series, devices=devices)
    return optima(fixed) + np.array(own)[chosen(len(tables))]


def freedom(name):
    """Outages are left out, so that a few of them do not decide the means."""
    plant = without(load_plant(name), "outages").replace(episode_days=7 if name == "home" else 1)
    best = optima(plant)
    if name == "workplace":
        others = {
            "battery": optima(without(plant, "battery")),
            "cars": optima_with_idle(plant, "cars", {"charging_kw": "electricity"}),
            "rooms": optima_with_idle(plant, "rooms", {"heat_kw": "heat", "cooling_kw": "cooling"}),
        }
    else:
        present = [device for device in (*REMOVABLE, "electric_cut") if device in plant.devices]
        others = {device: optima(without(plant, device)) for device in present}
    print(f"{name}: the optimum costs {best.mean():.2f} on {len(best)} {SPLIT} episodes")
    for device, costs in others.items():
        saved = costs - best
        count = (saved > 1e-4 * np.abs(best).mean()).sum()
        print(f"  {device} saves {saved.mean():.2f}, in {count} of them; least {saved.min():.2f}")


def main(plants: list[str]):
    """Print what each device saves, for plants such as home, workplace and campus/b77."""
    for name in plants:
        freedom(name)


if __name__ == "__main__":
    typer.run(main)
