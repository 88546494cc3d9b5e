"""MPC against a tuned two-threshold rule and a dynamic programme, over an off-grid year.

The site has PV, a battery, and hydrogen that is worth 0.10 a kWh. Its weather is made up: two years
for training, and a third to score. Hydrogen is written in three ways: as a tank that never runs
out, as the supply that equals it, and as a small tank that limits the winter.
"""

import time
from itertools import product

import numpy as np
import pandas as pd
import typer
from numba import njit

from memg_baselines import MPC, Oracle
from memg_baselines.episode import run_episode
from memg_env import Load, MicrogridEnv, Plant, Renewable, Splits, Storage, Supply

BATTERY_KWH, BATTERY_YIELD = 15.0, 0.95
HYDROGEN_KW, HYDROGEN_YIELD, HYDROGEN_PRICE = 1.1, 0.65, 0.1
LOST_LOAD_PRICE = 2.0
TANKS_KWH = {"store": 8000.0, "supply": 8000.0, "small tank": 1000.0}  # each starts half full
WEATHERS, SEASON_DAYS = 5, 15  # of the dynamic programme; the days are on each side
BATTERY_POINTS, TANK_POINTS = 31, 21


def series(seed):
    """Clearness persists for days and flickers by the hour. The load peaks twice a day."""
    rng = np.random.default_rng(seed)
    stamps = pd.date_range("2021-01-01", "2024-01-01", freq="h", inclusive="left")
    hour, winter = stamps.hour.to_numpy() + 0.5, np.cos(2 * np.pi * (stamps.day_of_year + 10) / 365)

    def persistent(hours):
        kept, values = np.exp(-1 / hours), rng.normal(size=len(stamps))
        for step in range(1, len(values)):
            values[step] = kept * values[step - 1] + np.sqrt(1 - kept**2) * values[step]
        return values

    latitude, declination = np.radians(50), np.radians(-23.4) * winter.to_numpy()
    height = np.sin(latitude) * np.sin(declination)
    height += np.cos(latitude) * np.cos(declination) * np.cos(np.pi * (hour - 12) / 12)
    sky = 1.3 * persistent(40) + 0.6 * persistent(2) - 0.4 * winter.to_numpy()
    clearness = 0.08 + 0.92 / (1 + np.exp(-sky))
    load_kw = (
        0.3 + 1.0 * np.exp(-(((hour - 8) / 2) ** 2)) + 1.5 * np.exp(-(((hour - 19) / 2.5) ** 2))
    )
    load_kw *= (1 + 0.15 * winter.to_numpy()) * np.exp(0.2 * persistent(3))
    return pd.DataFrame({"sun": 10 * height.clip(0) * clearness, "load": load_kw}, stamps)


def off_grid(way, seed, **fields):
    def store(kwh, kw, efficiency, **end):
        powers = {"max_charge_kw": kw, "max_discharge_kw": kw}
        yields = {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}
        return Storage(carrier="e", max_kwh=kwh, initial_kwh=kwh / 2, **powers, **yields, **end)

    hydrogen = store(
        TANKS_KWH[way], HYDROGEN_KW, HYDROGEN_YIELD, end="free", end_price=HYDROGEN_PRICE
    )
    if way == "supply":
        price, export_price = HYDROGEN_PRICE / HYDROGEN_YIELD, HYDROGEN_PRICE * HYDROGEN_YIELD
        hydrogen = Supply(carrier="e", max_kw=HYDROGEN_KW, price=price, export_price=export_price)
    devices = {
        "pv": Renewable(carrier="e", available_kw="sun"),
        "load": Load(carrier="e", demand_kw="load"),
        "battery": store(BATTERY_KWH, BATTERY_KWH, BATTERY_YIELD, end="free"),
        "hydrogen": hydrogen,
    }
    splits = Splits(test_from="2023-01-01", validation_weeks=0)
    return Plant(
        series=series(seed), devices=devices, splits=splits, penalty_price=LOST_LOAD_PRICE, **fields
    )


@njit
def step(battery_kwh, tank_kwh, most_kwh, net_kw, wanted_kw):
    """Hydrogen gives `wanted_kw` where that is of use, or more if load would be lost.

    Returns its power, the battery's, both levels after the hour, and the cost.
    """
    lowest_kw = max(-HYDROGEN_KW, (tank_kwh - most_kwh) / HYDROGEN_YIELD)
    highest_kw = min(HYDROGEN_KW, tank_kwh * HYDROGEN_YIELD)
    out_kw, in_kw = battery_kwh * BATTERY_YIELD, (BATTERY_KWH - battery_kwh) / BATTERY_YIELD
    kw = min(max(min(max(wanted_kw, net_kw - out_kw), net_kw + in_kw), lowest_kw), highest_kw)
    battery_kw = min(max(net_kw - kw, -in_kw), out_kw)
    used_kwh = max(kw / HYDROGEN_YIELD, kw * HYDROGEN_YIELD)
    battery_kwh -= max(battery_kw / BATTERY_YIELD, battery_kw * BATTERY_YIELD)
    cost = HYDROGEN_PRICE * used_kwh + LOST_LOAD_PRICE * max(net_kw - kw - battery_kw, 0.0)
    return kw, battery_kw, battery_kwh, tank_kwh - used_kwh, cost


@njit
def by_thresholds(battery_kwh, net_kw, low_kwh, high_kwh, least_kw):
    if battery_kwh < low_kwh:
        return min(HYDROGEN_KW, max(net_kw + low_kwh - battery_kwh, 0.0))
    return min(net_kw, -least_kw) if battery_kwh > high_kwh else 0.0


@njit
def rule_cost(net_kw, most_kwh, *settings):
    battery_kwh, tank_kwh, total = BATTERY_KWH / 2, most_kwh / 2, 0.0
    for kw in net_kw:
        wanted_kw = by_thresholds(battery_kwh, kw, *settings)
        _, _, battery_kwh, tank_kwh, cost = step(battery_kwh, tank_kwh, most_kwh, kw, wanted_kw)
        total += cost
    return total


@njit
def best_power(value, battery_kwh, tank_kwh, most_kwh, net_kw):
    """The least cost of an hour and of its `value`, [battery, tank], and the power for it."""
    least, best_kw = np.inf, 0.0
    for share in (0.0, -1.0, -0.5, 0.5, 1.0, net_kw / HYDROGEN_KW):
        kw, _, battery, tank, cost = step(
            battery_kwh, tank_kwh, most_kwh, net_kw, share * HYDROGEN_KW
        )
        x = battery / BATTERY_KWH * (value.shape[0] - 1)
        y = np.sqrt(max(tank, 0.0) / most_kwh) * (value.shape[1] - 1)
        i, j = min(int(x), value.shape[0] - 2), min(int(y), value.shape[1] - 2)
        x, y = x - i, (y**2 - j**2) / (2 * j + 1)
        cost += (1 - x) * ((1 - y) * value[i, j] + y * value[i, j + 1])
        cost += x * ((1 - y) * value[i + 1, j] + y * value[i + 1, j + 1])
        if cost < least:
            least, best_kw = cost, kw
    return least, best_kw


@njit
def value_iteration(net_kw, weather, most_kwh, tanks_kwh):
    """[hour, weather, battery, tank]: the cost after each hour. Both series are [day, hour]."""
    values = np.zeros((8760, WEATHERS, BATTERY_POINTS, len(tanks_kwh)), np.float32)
    net_kw, weather = net_kw.ravel(), weather.ravel()
    for hour in range(8759, 0, -1):
        total, counts = np.zeros(values.shape[1:]), np.zeros(WEATHERS)
        for year in range(len(net_kw) // 8760):
            for day in range(-SEASON_DAYS, SEASON_DAYS + 1):
                row = 8760 * year + (hour + 24 * day) % 8760
                before, later = weather[row - 1], values[hour, weather[row]]
                counts[before] += 1
                for i in range(BATTERY_POINTS):
                    kwh = BATTERY_KWH * i / (BATTERY_POINTS - 1)
                    for j, tank_kwh in enumerate(tanks_kwh):
                        cost, _ = best_power(later, kwh, tank_kwh, most_kwh, net_kw[row])
                        total[before, i, j] += cost
        for state in range(WEATHERS):
            nearest = np.argmin(np.abs(np.arange(WEATHERS) - state) + WEATHERS * (counts == 0))
            values[hour - 1, state] = total[nearest] / counts[nearest]
    return values


class Hydrogen:
    """A controller that chooses hydrogen's power, and leaves the rest to the battery."""

    def __init__(self, task):
        self.task, self.most_kwh = task, task.devices["hydrogen"].max_kwh
        training = task.training_series
        self.sun_kw = training["sun"].to_numpy().reshape(-1, 24)
        self.net_kw = training["load"].to_numpy().reshape(-1, 24) - self.sun_kw

    def act(self, observation):
        now = self.task.decode(observation)
        levels = now.stocks["battery.energy_kwh"], now.stocks["hydrogen.energy_kwh"], self.most_kwh
        net_kw = now.outlook["load"][0] - now.outlook["sun"][0]
        powers_kw = step(*levels, net_kw, self.wanted_kw(now, levels, net_kw))[:2]
        flows_kw = {
            f"{name}.{'discharge' if kw > 0 else 'charge'}": abs(kw)
            for name, kw in zip(("hydrogen", "battery"), powers_kw, strict=True)
        }
        return self.task.request(now, flows_kw)


class TwoThresholds(Hydrogen):
    """The fuel cell holds the battery at one level. Above another, the electrolyser runs.

    It takes the surplus, or some least power. All three numbers are tuned on the training years.
    """

    def __init__(self, task):
        super().__init__(task)
        years = self.net_kw.reshape(-1, 8760)
        levels_kwh = np.linspace(0, BATTERY_KWH, 16)
        self.settings = min(
            product(levels_kwh, levels_kwh, np.linspace(0, HYDROGEN_KW, 4)),
            key=lambda each: sum(rule_cost(year, self.most_kwh, *each) for year in years),
        )

    def wanted_kw(self, now, levels, net_kw):
        return by_thresholds(levels[0], net_kw, *self.settings)


class DynamicProgramme(Hydrogen):
    """Stochastic dynamic programming by the hour, over both levels and the recent clearness."""

    def __init__(self, task):
        super().__init__(task)
        by_year = self.sun_kw.reshape(-1, 365, 24).mean(axis=0)
        shifts = range(-SEASON_DAYS, SEASON_DAYS + 1)
        self.usual_kw = np.mean([np.roll(by_year, k, axis=0) for k in shifts], axis=0).ravel()
        self.reset()
        clearness = np.array([self.clearness(k, kw) for k, kw in enumerate(self.sun_kw.ravel())])
        self.edges = np.quantile(clearness, np.arange(1, WEATHERS) / WEATHERS)
        tanks_kwh = self.most_kwh * np.linspace(0, 1, TANK_POINTS) ** 2  # finer where it runs out
        if self.most_kwh == TANKS_KWH["store"]:  # its level does not matter
            tanks_kwh = np.full(2, self.most_kwh / 2)
        weather = self.edges.searchsorted(clearness)
        self.values = value_iteration(self.net_kw, weather, self.most_kwh, tanks_kwh)

    def reset(self):
        self.sums = np.ones(2)

    def clearness(self, hour, sun_kw):
        """The last few hours' sun, as a share of the season's."""
        if usual_kw := self.usual_kw[hour % 8760]:
            self.sums = 0.6 * self.sums + [sun_kw, usual_kw]
        return self.sums[0] / self.sums[1]

    def wanted_kw(self, now, levels, net_kw):
        weather = self.edges.searchsorted(self.clearness(now.step, now.outlook["sun"][0]))
        return best_power(self.values[now.step, weather], *levels, net_kw)[1]


def cost_of(plant, build):
    env = MicrogridEnv(plant, split="test")
    env.reset(options={"episode": 0})
    return run_episode(env, build(env.task), options={"episode": 0}).costs.sum()


def main(seed: int = 1, skill: float = 0.6):
    """Print each controller's cost. MPC also plays with a day-ahead forecast of that `skill`."""
    for way in TANKS_KWH:
        plant, started = off_grid(way, seed), time.process_time()
        costs = {"optimum": Oracle(plant).solve(0, "test").cost}
        if way != "supply":
            costs["two thresholds"] = cost_of(plant, TwoThresholds)
            costs["dynamic programme"] = cost_of(plant, DynamicProgramme)
        costs["mpc"] = cost_of(plant, MPC)
        informed = plant.replace(forecaster=f"simulated(skill={skill})")
        costs["mpc with a forecast"] = cost_of(informed, MPC)
        figures = ", ".join(f"{name} {cost:.2f}" for name, cost in costs.items())
        print(f"{way}: {figures} ({time.process_time() - started:.0f} s)", flush=True)


if __name__ == "__main__":
    typer.run(main)
