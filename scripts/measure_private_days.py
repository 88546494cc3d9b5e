"""How well an entry that knows the generator forecasts private days, and how real they are.

    python scripts/measure_private_days.py forecast [PLANT …] [--format 1]
    python scripts/measure_private_days.py ranks [PLANT …] [--episodes 60]

A PLANT is a name, a plant file, or made-up/MINUTES. `forecast` prints the entry's error on private
days as a share of a good forecaster's on the test days, for each series and lead.

The good forecaster is the better of the plant's default forecast and ridge regressions on the
training days, with the penalty that suits the test days best. The entry fits the same regressions
on 3,000 private days of another secret, with and without the products of its latest values. Up to
an hour ahead it also runs the generator itself, and the better figure counts. Both see every series
so far in the day. `ranks` scores the baselines on both kinds of day.
"""

import argparse

import numpy as np
from support import import_support

from memg_env import load_plant
from memg_env.data.episodes import middle_dates
from memg_env.scenarios.stepwise import UNREST, SecretDraws, StepwiseDays
from memg_experiments import benchmark

forecasting = import_support("forecasting")


def simulation_errors(plant, episodes, lead, runs=16):
    """As `regression_errors`, for the mean of runs of the generator itself from each moment on.

    The root mean square is corrected to that of endless runs.
    """
    training, rng = plant.task().training, SecretDraws("entry")
    days = training.days.select(training.measured)
    model, steps = StepwiseDays(days, days[..., :0], training.dates), days.shape[1]
    values = episodes.select(training.measured).reshape(-1, *days.shape[1:])[:300]
    dates = middle_dates(episodes.wall_clock.reshape(-1, steps))[:300]
    mean, spread = model._mean_and_spread(dates)
    anomalies, errors = (values - mean) / spread, []
    memory = np.zeros((len(values), *model._evenings.shape[1:]))
    memory[..., :UNREST] = anomalies[:, 0, :, None]
    nothing = np.empty((len(values) * runs, steps, 0))
    for now in range(steps - lead):
        model._remember(memory, anomalies[:, now])
        if now in forecasting.moments(steps, lead):
            ahead = slice(now + 1, now + 1 + lead)
            drawn, _ = model._day(memory.repeat(runs, 0), nothing, dates.repeat(runs), rng, ahead)
            guess = drawn[:, -1].reshape(len(values), runs, -1).mean(1)
            errors.append(np.abs(guess - values[:, now + lead]))
    return np.array(
        [np.sqrt(np.square(errors).mean((0, 1)) / (1 + 1 / runs)), np.mean(errors, (0, 1))]
    )


def forecast(plant, version, split):
    names, hour = plant.task().forecast_names, 60 // plant.step_minutes
    episodes = 3000 // plant.episode_days
    known, final = (
        forecasting.private_days(plant, n, key, version)
        for n, key in ((episodes, "a"), (episodes // 3, "b"))
    )
    training, test = plant.task().training, plant.episodes(split)
    print(f"{plant.name}, {plant.step_minutes} minutes: root mean square (mean absolute) error")
    for lead in sorted({1, hour, 4 * hour, 12 * hour}):
        real = forecasting.regression_errors(plant, training.days, test, lead)
        private = forecasting.regression_errors(plant, known, final, lead)
        if version == 2 and lead <= hour:
            private = np.minimum(private, simulation_errors(plant, final, lead))
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = zip(names, *(private / real), strict=True)
        cells = "  ".join(f"{name[:14]} {rms:.2f} ({mean:.2f})" for name, rms, mean in shares)
        print(f"  {lead * plant.step_minutes:4} min  {cells}", flush=True)
    real, drawn = (
        each.select(names).reshape(-1, 24 * hour, len(names)) for each in (training.days, final)
    )
    totals, real_totals = drawn.sum(1), real.sum(1)
    slack = 1e-6 * np.abs(real_totals).max(0)
    outside = (totals < real_totals.min(0) - slack) | (totals > real_totals.max(0) + slack)
    print("  totals outside the training days'", outside.mean(0).round(3))
    print(
        "  mean over the test days'",
        (drawn.mean((0, 1)) / test.select(names).mean((0, 1))).round(2),
    )
    links = [np.corrcoef(each.reshape(-1, len(names)).T) for each in (real, drawn)]
    print(f"  largest change of a correlation {np.abs(links[0] - links[1]).max():.2f}")


def ranks(plant, version, episodes):
    controllers = ["rule", "self-consumption", "mpc", "random"]
    for split in ("test", forecasting.private_days(plant, episodes, "b", version)):
        count = min(episodes, len(plant.episodes(split)))
        summary = benchmark(plant, controllers, split=split, episodes=count).summary
        scores = summary.loc[controllers, "score"].sort_values(ascending=False)
        row = "  ".join(f"{name} {score:.2f}" for name, score in scores.items())
        print(f"{plant.name}, {plant.episodes(split).split}: {row}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["forecast", "ranks"])
    parser.add_argument("plants", nargs="*", default=["building"])
    parser.add_argument("--format", type=int, default=2)
    parser.add_argument("--episodes", type=int, default=60)
    parser.add_argument("--split", default="test", help="of the real days, for `forecast`")
    options = parser.parse_args()
    for name in options.plants:
        kind, _, minutes = name.partition("/")
        plant = (
            forecasting.made_up_plant(int(minutes), 730) if kind == "made-up" else load_plant(name)
        )
        plant = plant.replace(episode_days=plant.episode_days or 1)
        if options.measure == "forecast":
            forecast(plant, options.format, options.split)
        else:
            ranks(plant, options.format, options.episodes)
