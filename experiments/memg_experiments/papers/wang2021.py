"""Wang et al. (2021): demand response on two typical days, and Table 2."""

from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from memg_baselines import Oracle, Solution, p_efficient_point
from memg_baselines.p_efficient.point import Side
from memg_env import Device, Plant, Rebound, Renewable, Shift, Storage
from memg_experiments.papers.findings import Advance, Findings, Reproduction, with_known_loads
from memg_experiments.studies.study import panels

CONFIDENCES = [0.95, 0.90, 0.85, 0.80, 0.75]
PRINTED_SHARES = [8.9, 10, 10.6, 13.5, 15.1]
PRINTED_ENERGY_COSTS = [898.54, 881.3, 865.11, 838.84, 817.86]
SUMMER, WINTER = [6, 7, 8], [12, 1, 2]
CASES = 3 + 2 * len(CONFIDENCES)
TANK_MIN_KW = 1.0  # equations 29 and 30; assumed, as Table 1 has no value
MUST_USE = 10.0  # a curtailment price far above all others, and below the penalty for dumping


def typical_day(months: list[int], confidence: float, side: Side = "lower") -> Plant:
    """The season's mean loads on the training days, under their p-efficient PV."""
    building = with_known_loads("building")
    training = building.task().training
    days = training.days.values[training.dates.month.isin(months)]
    day = pd.DataFrame(days.mean(axis=0), columns=list(training.days.names))
    day["pv_kw"] = p_efficient_point(
        days[..., training.days.names.index("pv_kw")], confidence, side
    ).profile
    day["time"] = pd.date_range(
        "2012-07-02 01:00" if months == SUMMER else "2012-01-02", periods=24, freq="h"
    )

    def change(_: str, device: Device) -> Device | None:
        if isinstance(device, Storage) and device.carrier != "electricity":
            return device.replace(min_charge_kw=TANK_MIN_KW, min_discharge_kw=TANK_MIN_KW)
        return None if isinstance(device, Rebound) else device

    return building.map_devices(change, series=day, splits=None)


def solve(day: Plant, share: float, curtailment_price: float = 0.0) -> Solution:
    def change(_: str, device: Device) -> Device:
        if isinstance(device, Renewable):
            return device.replace(curtailment_price=curtailment_price)
        if isinstance(device, Shift):
            return device.replace(up_share=share, down_share=share)
        return device

    return Oracle(day.map_devices(change)).solve()


def uses_all_pv(day: Plant, share: float) -> bool:
    return solve(day, share, MUST_USE).costs["pv.curtailment"] <= 1e-6


def least_share_using_all_pv(day: Plant) -> float:
    """By bisection; NaN if no share does."""
    if uses_all_pv(day, 0):
        return 0.0
    if not uses_all_pv(day, 1):
        return np.nan
    low, high = 0.0, 1.0
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (low, middle) if uses_all_pv(day, middle) else (middle, high)
    return high


def room_for_pv_percent(day: Plant, share: float) -> int:
    """By how many whole percent the PV may grow and still all be used."""

    def grown(percent: int) -> Plant:
        return day.map_devices(
            lambda _, d: d.replace(scale=1 + percent / 100) if isinstance(d, Renewable) else d
        )

    return next(percent for percent in count() if not uses_all_pv(grown(percent + 1), share))


def energy_cost(best: Solution) -> float:
    return best.costs["grid.import"] + best.costs["pipeline.import"]


def table_2(side: Side, panel: Any, advance: Advance) -> pd.DataFrame:
    """Where no share of response uses all PV, the share is NaN and the costs are those at 100%."""
    levels = {}
    for confidence in CONFIDENCES:
        day = typical_day(SUMMER, confidence, side)
        share = least_share_using_all_pv(day)
        best = solve(day, 1.0 if np.isnan(share) else share, MUST_USE)
        pv_kw = best.table["series.pv_kw"]
        levels[confidence] = {
            "pv_kwh": pv_kw.sum(),
            "least_share_percent": 100 * share,
            "energy_cost": energy_cost(best),
            "total_cost": best.cost - best.costs["pv.curtailment"],
        }
        panel.stairs(pv_kw, np.arange(25), label=f"p = {confidence}", baseline=None)
        advance(1)
    load_kw = best.table["series.electric_kw"]
    panel.stairs(load_kw, np.arange(25), label="electric load", baseline=None, color="0.4", ls=":")
    panel.set(title=f"summer's {side} p-efficient PV", xlabel="hour of the day", ylabel="kW")
    return pd.DataFrame.from_dict(levels, orient="index").rename_axis("confidence")


def run(advance: Advance) -> Reproduction:
    findings, days = Findings(), {}
    figure, axes = panels(2, 2)
    seasons = (("summer", SUMMER, 0.9, 0.0544), ("winter", WINTER, 0.85, 0.035))
    for panel, (season, months, confidence, printed) in zip(axes, seasons, strict=False):
        day = typical_day(months, confidence)
        plans = {"without response": solve(day, 0), "with response": solve(day, 0.1)}
        without, with_response = map(energy_cost, plans.values())
        days[season] = {"without_response": without, "with_response": with_response}
        findings.saving(
            f"Response cuts the {season} day's energy cost", printed, 1 - with_response / without
        )
        for label, plan in plans.items():
            panel.stairs(plan.table["grid.import_kw"], np.arange(25), label=label, baseline=None)
        panel.set(title=season, xlabel="hour of the day", ylabel="grid import (kW)")
        advance(1)
    lower, upper = table_2("lower", axes[2], advance), table_2("upper", axes[3], advance)
    for table, note in ((lower, ""), (upper, ", on the upper point")):
        costs, shares = table["energy_cost"].tolist(), table["least_share_percent"].tolist()
        findings.order(f"Energy cost as confidence falls{note}", PRINTED_ENERGY_COSTS, costs)
        claim = f"Least response share (%) that uses all PV{note}"
        findings.order(claim, PRINTED_SHARES, shares, ".1f")
    sunny = typical_day(SUMMER, 0.9, "upper")
    without, with_response = room_for_pv_percent(sunny, 0), room_for_pv_percent(sunny, 0.1)
    findings.add(
        "Response makes room for more PV than the upper point",
        "yes",
        f"{without}% more without, {with_response}% with",
        "same trend",
        with_response > without,
    )
    advance(1)
    axes[2].sharey(axes[3])
    for panel in (axes[0], axes[2]):
        panel.set_ylim(top=1.2 * panel.get_ylim()[1])
        panel.legend(frameon=False, ncols=2, loc="upper center")
    upper = upper.rename(columns={"pv_kwh": "upper_pv_kwh"})  # the tables are printed untitled
    energy = pd.DataFrame.from_dict(days, orient="index").rename_axis("season")
    tables = {"energy_costs": energy, "confidence_levels": lower, "upper_confidence_levels": upper}
    return findings, tables, figure
