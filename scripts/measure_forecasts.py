"""The accuracy of the forecasts, as docs/forecasts.md gives it."""

from typing import Annotated

import numpy as np
import typer

from memg_env import load_plant
from memg_env.data.episodes import Episodes

PLANTS = ("building", "community", "market", "hubs")

app = typer.Typer(help=__doc__, add_completion=False)


def errors(plant, episodes, step):
    """[episode, lead from 1, series]"""
    training = plant.task().training
    outlook = training.outlook(episodes, step)
    return (outlook - episodes.select(training.measured)[:, step : step + outlook.shape[1]])[:, 1:]


def removed(plant, forecaster, steps, leads=slice(None)):
    """The share of the default's squared error on the test split that is gone, for each series."""
    episodes = plant.episodes("test")
    default, other = (
        sum((errors(each, episodes, step)[:, leads] ** 2).sum((0, 1)) for step in steps)
        for each in (plant, plant.replace(forecaster=forecaster))
    )
    return (1 - other / np.where(default > 0, default, np.nan)).round(2)


@app.command()
def skill():
    """The squared error that a simulated forecast removes, beside its stated skill."""
    for name in PLANTS:
        plant = load_plant(name).replace(episode_days=1)
        print(name, len(plant.episodes("test")), "test days", plant.task().forecast_names)
        for stated in (0.3, 0.6, 0.9):
            steps = range(plant.task().network.day_steps // 4)
            print(f"  {stated}:", removed(plant, f"simulated(skill={stated})", steps))
    weeks = load_plant("building").replace(episode_days=7)
    steps, episodes = range(24, 144), weeks.episodes("test")
    print("the building in weeks: the RMS error of PV in kW, at leads of 1, 3, 6, 12, 18 and 23 h")
    for forecaster in ("default", "simulated(skill=0.6)"):
        plant = weeks.replace(forecaster=forecaster)
        pv = plant.task().forecast_names.index("pv_kw")
        squares = np.mean([errors(plant, episodes, step)[..., pv] ** 2 for step in steps], (0, 1))
        print(f"  {forecaster}:", np.sqrt(squares[[0, 2, 5, 11, 17, 22]]).round(1))


@app.command()
def attack():
    """Ridge regression of a day's errors from 06:00 on, on all that was shown until 05:00."""
    for name in PLANTS[:2]:
        for forecaster in ("default", "simulated(skill=0.6)", "simulated(skill=0.9)"):
            plant = load_plant(name).replace(forecaster=forecaster, episode_days=1)
            training, hour = plant.task().training, plant.task().network.day_steps // 24
            sides = []
            for split in ("train", "test"):
                days: Episodes = plant.episodes(split)
                mean, _ = training.default.climate(training.on(days).dates)
                shown = [training.outlook(days, s) - mean[:, s:] for s in range(5 * hour + 1)]
                seen = np.hstack(shown) / plant.task().layout.input_scales.max()
                sides.append((seen.reshape(len(days), -1), errors(plant, days, 5 * hour)))
            (x, y), (new_x, new_y) = sides
            x, new_x = (each / x.std(0).clip(1e-3 * x.std()) for each in (x, new_x))
            gains = []
            for ridge in (1e-2, 0.1, 1, 10, 100):
                gram = x.T @ x + ridge * len(x) * np.eye(x.shape[1])
                guess = new_x @ np.linalg.solve(gram, x.T @ y.reshape(len(x), -1))
                left = ((new_y - guess.reshape(new_y.shape)) ** 2).sum((0, 1))
                gains.append(1 - left / (new_y**2).sum((0, 1)))
            print(name, forecaster, "the best attack removes", np.max(gains, 0).round(3))


@app.command()
def yesterday(plants: Annotated[list[str] | None, typer.Argument()] = None):
    """The squared error that the forecast `yesterday` removes, in episodes of a week."""
    for name in plants or ("building", "community", "solar-home"):
        plant = load_plant(name)
        plant = plant.replace(episode_days=7) if plant.episode_days in (1, None) else plant
        steps = range(plant.task().episode_steps - 1)
        print(name, plant.task().forecast_names, removed(plant, "yesterday", steps))


if __name__ == "__main__":
    app()
