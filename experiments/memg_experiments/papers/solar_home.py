"""Haessig's solar home control bench: the cost of each method on its 30 test days."""

from contextlib import closing

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from memg_baselines import Oracle
from memg_baselines.episode import replay
from memg_env import MicrogridEnv, Plant, Storage, load_plant
from memg_env.plant.downloaded.solar_home import TEST_DAYS
from memg_experiments.evaluation.job import EpisodeKey, Job, measured_set
from memg_experiments.evaluation.runner import Runner
from memg_experiments.papers.findings import Advance, Findings, Reproduction
from memg_experiments.studies.study import panels

OPTIMUM, FREE_OPTIMUM, INVERTER = "optimum, ending at 4 kWh", "optimum", "self-consumption"
PLANNERS = ("mpc", "stochastic-mpc")
CONTROLLERS = (INVERTER, *PLANNERS, "rule")
PUBLISHED = {  # € a day
    OPTIMUM: 0.353734,
    INVERTER: 0.563307,
    "mpc": 0.508601,
    "stochastic-mpc": 0.522335,
    "dynamic programming": 0.523341,
}
CASES = 2 + len(CONTROLLERS)
DAYS_DRAWN = 7


def run(advance: Advance) -> Reproduction:
    home = _ending(load_plant("solar-home"), "free")  # as the published controllers do
    results, levels = {}, {}
    for name, plant in ((OPTIMUM, _ending(home, "exact")), (FREE_OPTIMUM, home)):
        best = Oracle(plant).solve(0, "test")
        results[name] = best.cost, best.penalty_kwh
        levels[name] = best.table["battery.energy_kwh"]
        advance(1)
    job = Job([measured_set(home, "test", 1, 0)], {name: name for name in CONTROLLERS}, seed=0)
    with closing(Runner(job)) as runner:
        for name in CONTROLLERS:
            outcome = runner.run(EpisodeKey(0, name, 0))
            results[name] = outcome.cost, outcome.penalty_kwh
            table = replay(MicrogridEnv(home, split="test"), 0, outcome.actions)
            levels[name] = table["battery.energy_kwh"]
            advance(1)
    rows = {
        name: {
            "ours": cost / TEST_DAYS,
            "end_kwh": levels[name].iloc[-1],
            "unserved_kwh": kwh,
        }
        for name, (cost, kwh) in results.items()
    }
    costs = pd.DataFrame.from_dict(rows, orient="index").reindex(list(rows | PUBLISHED))
    costs.insert(0, "published", pd.Series(PUBLISHED))
    units = {"published": "published_eur_a_day", "ours": "our_eur_a_day"}
    tables = {"costs": costs.rename(columns=units).rename_axis("method")}
    return _findings(costs["ours"]), tables, _picture(home, costs, levels)


def _ending(home: Plant, end: str) -> Plant:
    return home.map_devices(lambda _, d: d.replace(end=end) if isinstance(d, Storage) else d)


def _findings(ours: pd.Series) -> Findings:
    findings = Findings()
    for name in (OPTIMUM, INVERTER):
        printed, found = f"{PUBLISHED[name]:.6f}", f"{ours[name]:.6f}"
        findings.add(name, printed, found, "same number", printed == found)
    for name in PLANNERS:  # ours forecast in their own way, so only the order can agree
        pair = [name, INVERTER]
        published = [PUBLISHED[each] for each in pair]
        findings.order(f"{name} pays less than {INVERTER}", published, ours[pair].tolist(), ".6f")
    return findings


def _picture(home: Plant, costs: pd.DataFrame, levels: dict[str, pd.Series]) -> Figure:
    figure, (bars, week) = panels(1, 2)
    figure.set_figwidth(12)
    places = np.arange(len(costs))
    for shift, source, colour in ((-0.2, "published", "0.7"), (0.2, "ours", "C0")):
        known = costs[source].notna().to_numpy()
        drawn = bars.barh(
            places[known] + shift, costs[source][known], 0.4, color=colour, label=source
        )
        bars.bar_label(drawn, fmt="%.3f", padding=2, fontsize=8)
    bars.set(yticks=places, yticklabels=costs.index, xlabel="€ a day")
    bars.margins(x=0.12)
    bars.invert_yaxis()
    bars.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    day_steps = 24 * 60 // home.step_minutes
    days = np.arange(1, DAYS_DRAWN * day_steps + 1) / day_steps
    for name, colour in ((FREE_OPTIMUM, "0.2"), (INVERTER, "C1"), ("mpc", "C0")):
        week.plot(days, levels[name].iloc[: len(days)], color=colour, linewidth=1.2, label=name)
    week.set(xlabel="days into the test", ylabel="our battery (kWh)")
    week.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return figure
