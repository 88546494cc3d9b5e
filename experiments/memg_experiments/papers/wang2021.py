"""Wang et al. (2021): demand response on two typical days, and Table 2."""

import numpy as np
import pandas as pd

from memg_baselines import Oracle, Solution, p_efficient_point
from memg_env import Device, Plant, Rebound, Renewable, Shift, load_plant
from memg_experiments.papers.findings import Advance, Findings, Result
from memg_experiments.studies.study import panels

CONFIDENCES = [0.95, 0.90, 0.85, 0.80, 0.75]
PRINTED_SHARES = [8.9, 10, 10.6, 13.5, 15.1]
PRINTED_ENERGY_COSTS = [898.54, 881.3, 865.11, 838.84, 817.86]
SUMMER, WINTER = [6, 7, 8], [12, 1, 2]
CASES = 2 + len(CONFIDENCES)


def typical_day(months: list[int], confidence: float) -> Plant:
    """The season's mean loads on the training days, under their lower p-efficient PV."""
    building = load_plant("building")
    training = building.task().training
    days = training.days.values[training.dates.month.isin(months)]
    day = pd.DataFrame(days.mean(axis=0), columns=list(training.days.names))
    day["pv_kw"] = p_efficient_point(
        days[..., training.days.names.index("pv_kw")], confidence
    ).profile
    day["time"] = pd.date_range(
        "2012-07-02 01:00" if months == SUMMER else "2012-01-02", periods=24, freq="h"
    )
    return building.map_devices(
        lambda _, d: None if isinstance(d, Rebound) else d, series=day, splits=None
    )


def solve(day: Plant, share: float, curtailment_price: float = 0.0) -> Solution:
    def change(_: str, device: Device) -> Device:
        if isinstance(device, Renewable):
            return device.replace(curtailment_price=curtailment_price)
        return (
            device.replace(up_share=share, down_share=share)
            if isinstance(device, Shift)
            else device
        )

    return Oracle(day.map_devices(change)).solve()


def least_share_using_all_pv(day: Plant) -> float:
    def wastes_pv(share: float) -> bool:
        return solve(day, share, curtailment_price=10).costs["pv.curtailment"] > 1e-6

    low, high = 0.0, float(wastes_pv(0))
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (middle, high) if wastes_pv(middle) else (low, middle)
    return high


def energy_cost(best: Solution) -> float:
    return best.costs["grid.import"] + best.costs["pipeline.import"]


def run(advance: Advance) -> Result:
    findings, days, levels = Findings(), {}, {}
    figure, axes = panels(1, 3)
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
    for confidence in CONFIDENCES:
        day = typical_day(SUMMER, confidence)
        best = solve(day, share := least_share_using_all_pv(day))
        pv_kw = best.table["series.pv_kw"]
        levels[confidence] = {
            "pv_kwh": pv_kw.sum(),
            "least_share_percent": 100 * share,
            "energy_cost": energy_cost(best),
            "total_cost": best.cost,
        }
        axes[2].stairs(pv_kw, np.arange(25), label=f"p = {confidence}", baseline=None)
        advance(1)
    table = pd.DataFrame.from_dict(levels, orient="index").rename_axis("confidence")
    findings.order(
        "Energy cost as confidence falls", PRINTED_ENERGY_COSTS, table["energy_cost"].tolist()
    )
    shares = table["least_share_percent"].tolist()
    findings.order("Least response share (%) that uses all PV", PRINTED_SHARES, shares, ".1f")
    axes[2].set(title="summer's p-efficient points", xlabel="hour of the day", ylabel="PV (kW)")
    for panel in (axes[0], axes[2]):
        panel.legend(frameon=False)
    energy = pd.DataFrame.from_dict(days, orient="index").rename_axis("season")
    return findings, {"energy_costs": energy, "confidence_levels": table}, figure
