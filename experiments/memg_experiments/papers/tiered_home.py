"""Pérez-Piñeiro, Skogestad and Boyd's home under a fee in steps: each method's bill for 2022."""

from contextlib import closing

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from memg_baselines import Oracle
from memg_baselines.episode import replay
from memg_env import MicrogridEnv, Storage, load_plant
from memg_env.plant.downloaded.tiered_home import DAILY_PEAKS, FEES
from memg_experiments.evaluation.job import EpisodeKey, Job, measured_set
from memg_experiments.evaluation.runner import Runner
from memg_experiments.papers.findings import Advance, Findings, Reproduction
from memg_experiments.studies.study import panels

OPTIMUM, NO_STORAGE = "optimum", "no storage"
CONTROLLERS = ("mpc", "rule")
PUBLISHED = {OPTIMUM: 21_203.53, "mpc": 21_567.69, "rule": 23_745.45, NO_STORAGE: 25_051.67}  # NOK
CASES = 2 + len(CONTROLLERS)
TIME_LIMIT_S = 600.0


def run(advance: Advance) -> Reproduction:
    home = load_plant("tiered-home")
    tables = {OPTIMUM: Oracle(home, time_limit_s=TIME_LIMIT_S).solve(0, "test").table}
    advance(1)
    for name in CONTROLLERS:
        with closing(Runner(Job([measured_set(home, "test", 1, 0)], {name: name}, seed=0))) as runs:
            actions = runs.run(EpisodeKey(0, name, 0)).actions
        tables[name] = replay(MicrogridEnv(home, split="test"), 0, actions)
        advance(1)
    bare = home.map_devices(lambda _, device: None if isinstance(device, Storage) else device)
    idle = np.zeros((len(tables[OPTIMUM]), len(bare.task().action_names)))
    tables[NO_STORAGE] = replay(MicrogridEnv(bare, split="test"), 0, idle)
    advance(1)

    rows = {
        name: {
            "published_nok": PUBLISHED[name],
            "our_nok": table["cost"].sum(),
            "energy_nok": table["grid.import_cost"].sum(),
            "fees_nok": table.filter(regex=r"^capacity\..*_cost$").to_numpy().sum(),
            "penalty_kwh": table["penalty_kwh"].sum(),
        }
        for name, table in tables.items()
    }
    costs = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    return _findings(costs["our_nok"]), {"costs": costs}, _picture(costs, tables)


def _findings(ours: pd.Series) -> Findings:
    findings = Findings()
    for name in (OPTIMUM, NO_STORAGE):
        printed, found = f"{PUBLISHED[name]:,.2f}", f"{ours[name]:,.2f}"
        findings.add(name, printed, found, "same number", printed == found)
    for name in CONTROLLERS:  # ours forecast and decide in their own way
        pair = [name, NO_STORAGE]
        published = [PUBLISHED[each] for each in pair]
        findings.order(f"{name} pays less than {NO_STORAGE}", published, ours[pair].tolist())
    return findings


def _picture(costs: pd.DataFrame, tables: dict[str, pd.DataFrame]) -> Figure:
    figure, (bars, peaks) = panels(1, 2)
    figure.set_figwidth(12)
    places = np.arange(len(costs))
    for shift, source, label, colour in (
        (-0.2, "published_nok", "published", "0.7"),
        (0.2, "our_nok", "ours", "C0"),
    ):
        drawn = bars.barh(places + shift, costs[source], 0.4, color=colour, label=label)
        bars.bar_label(drawn, fmt="{:,.0f}", padding=2, fontsize=8)
    bars.set(yticks=places, yticklabels=costs.index, xlabel="NOK in 2022")
    bars.margins(x=0.12)
    bars.invert_yaxis()
    for name, table in tables.items():
        daily_kw = table["grid.import_kw"].resample("D").max()
        by_month = daily_kw.groupby(pd.DatetimeIndex(daily_kw.index).month)
        peaks.plot(by_month.apply(lambda kw: kw.nlargest(DAILY_PEAKS).mean()), "o-", label=name)
    for edge_kw in FEES:
        peaks.axhline(edge_kw, color="0.8", linewidth=0.8, zorder=0)
    peaks.set(xlabel="month", ylabel="our billed peak, and the fee's steps (kW)")
    for panel in (bars, peaks):
        panel.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
    return figure
