"""The measured plants: `speed` against the building's, and what each device's `freedom` saves.

python scripts/measure_sites.py speed
python scripts/measure_sites.py freedom home workplace campus/b77
"""

import statistics
import sys
import time

import gymnasium as gym
import numpy as np
import pandas as pd

from memg_baselines import Oracle
from memg_env import Load, MicrogridEnv, MicrogridVectorEnv, load_plant
from memg_env.envs.registration import BUNDLED_IDS

SPLIT = "validation"
MOST_EPISODES = 60
REMOVABLE = ("battery", "heat_tank", "heat_pump", "chp", "electric_shift", "heat_shift")


def single(name):
    env = gym.make(BUNDLED_IDS[name])
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (168 * 20, *env.action_space.shape))

    def trial():
        for action in actions:
            if any(env.step(action)[2:4]):
                env.reset()

    return trial


def batch(name):
    envs = MicrogridVectorEnv(name, 256, autoreset_mode="SameStep")
    envs.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (168, *envs.action_space.shape))
    return lambda: [envs.step(action) is None for action in actions]


def cpu_seconds(trial):
    started = time.process_time()
    trial()
    return time.process_time() - started


def speed():
    """Random actions, resets included. Trials alternate, and the first round only warms up."""
    for kind in (single, batch):
        trials = {name: kind(name) for name in ("building", "home", "workplace")}
        _, *rounds = [{name: cpu_seconds(t) for name, t in trials.items()} for _ in range(10)]
        for name in ("home", "workplace"):
            ratios = [each["building"] / each[name] for each in rounds]
            print(
                f"{name}, {kind.__name__}: {statistics.median(ratios):.2f} "
                f"({min(ratios):.2f} to {max(ratios):.2f}) of the building's steps a CPU second"
            )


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
        env.reset(options={"episode": episode})
        for _ in range(env.task.episode_steps):
            env.step(np.zeros(env.action_space.shape))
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
    plant = without(load_plant(name), "outages")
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


if __name__ == "__main__":
    if sys.argv[1:] == ["speed"]:
        speed()
    elif sys.argv[1:2] == ["freedom"]:
        for plant_name in sys.argv[2:]:
            freedom(plant_name)
    else:
        sys.exit(__doc__)
