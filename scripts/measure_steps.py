"""The CPU time of env steps on one thread, with random actions and resets included."""

import gymnasium as gym
import numpy as np
import typer

from memg_env import MicrogridVectorEnv, load_plant
from memg_experiments.studies.timing import (
    batch_steps,
    env_steps,
    median_and_range,
    take_turns,
    timed,
)

WEEK_STEPS = 168
FORECASTS = ("default", "persistence", "none", "perfect", "simulated(skill=0.6)")

app = typer.Typer(help=__doc__, add_completion=False)


def batch_trial(plant, count, calls=WEEK_STEPS, **options):
    envs = MicrogridVectorEnv(plant, count, threads=1, autoreset_mode="SameStep", **options)
    return timed(batch_steps(envs, calls))


@app.command()
def plants(rounds: int = 9):
    """Each plant's steps a second, as a share of the building's."""
    names = "building", "market", "park", "power-to-gas", "community", "hubs", "home", "workplace"
    names += ("island",)
    cases = {name: load_plant(name) for name in names}
    cases["building in weeks"] = cases["building"].replace(episode_days=7)
    kinds = {
        "one env": lambda p: timed(env_steps(gym.make("memg/Plant-v0", plant=p), 20 * WEEK_STEPS)),
        "a batch of 256": lambda p: batch_trial(p, 256),
    }
    for kind, trial_of in kinds.items():
        times = take_turns({name: trial_of(plant) for name, plant in cases.items()}, rounds)
        for name in times.columns.drop("building"):
            print(f"{name}, {kind}: {median_and_range(times['building'] / times[name])}")


@app.command()
def forecasts(rounds: int = 7):
    """The time of 1,024 buildings under each forecast, as a multiple of the default's."""
    for days, names in ((1, FORECASTS), (7, (*FORECASTS, "yesterday"))):
        plant = load_plant("building").replace(episode_days=days)
        trials = {name: batch_trial(plant, 1024, forecaster=name) for name in names}
        times = take_turns(trials, rounds)
        print(f"{days} day(s):", times.div(times["default"], axis=0).median().round(2).to_dict())


def with_battery_times(plant, factor):
    battery = plant.devices["battery"]
    resized = battery.resized(factor * battery.size)
    return plant.replace(devices=plant.devices | {"battery": resized})


@app.command()
def several_plants(rounds: int = 7):
    """A batch over several plants beside a batch of one, in the best round. It needs `campus`."""
    building = load_plant("building")
    sizes = [with_battery_times(building, factor) for factor in np.linspace(0.5, 2, 64).tolist()]
    cases = {"64 sizes": (building, sizes), "8 sites": ("campus/b0", "campus/training")}
    for name, (one, several) in cases.items():
        for count in 64, 1024, 4096:
            trials = {"one": batch_trial(one, count, 48), name: batch_trial(several, count, 48)}
            rate = 1 / take_turns(trials, rounds).min()
            share = rate[name] / rate["one"]
            print(f"{name}, {count} envs: {rate[name]:,.0f} steps/s, {share:.2f} of one plant")


if __name__ == "__main__":
    app()
