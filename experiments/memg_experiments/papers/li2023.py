"""Li et al. (2023): the adjustable capacity in the twelfth hour, in scenarios I to V."""

import pandas as pd

from memg_env import Shift
from memg_experiments.papers.findings import Advance, Findings, Reproduction, with_known_loads
from memg_experiments.studies.flexibility import flexibility
from memg_experiments.studies.study import panels

CASES = 5
COST_CAP = 1.05  # assumed
HOUR = 11


def run(advance: Advance) -> Reproduction:
    incentives = with_known_loads("power-to-gas")
    rigid = incentives.without_response()
    # An operator who sets the prices can bring about any change that sums to zero, at no fee.
    free_shift = Shift(load="electric_load", up_share=0.1, down_share=0.1, price=0)
    prices = rigid.replace(devices=rigid.devices | {"price_response": free_shift})
    scenarios = {
        "I": (rigid, None),
        "II": (incentives, None),
        "III": (prices, None),
        "IV": (incentives, COST_CAP),
        "V": (prices, COST_CAP),
    }
    figure, axes = panels(1, 2)
    widths, fronts = {}, {}
    for colour, (name, (plant, cap)) in enumerate(scenarios.items()):
        tables = flexibility(
            plant, split="train", cost_cap=cap, hours=[HOUR], boundary_hours=[HOUR]
        ).tables
        hour = tables["envelope"].loc[HOUR]
        fronts[name] = tables["boundary"]
        widths[name] = {
            f"{carrier}_{unit}": hour[f"{carrier}_highest_{unit}"]
            - hour[f"{carrier}_lowest_{unit}"]
            for unit in ("kw", "total_kwh")
            for carrier in ("electricity", "gas")
        }
        for (unit, side), front in fronts[name].groupby(["unit", "side"]):
            label = name if side == "lowest" else None
            panel = axes[0] if unit == "kw" else axes[1]
            panel.plot(front["electricity"], front["gas"], ".-", color=f"C{colour}", label=label)
        advance(1)
    for panel, unit in zip(axes, ("kW", "kWh so far"), strict=True):
        panel.set(xlabel=f"electricity ({unit})", ylabel=f"gas ({unit})")
    axes[0].legend(frameon=False, title="scenario")

    table = pd.DataFrame.from_dict(widths, orient="index").rename_axis("scenario")
    findings = Findings()
    width_kwh = table["electricity_total_kwh"]
    for claim, narrow, wide in (
        ("Incentive response widens the range", "I", "II"),
        ("Price response widens it", "I", "III"),
        ("A cost cap narrows it, with incentives", "IV", "II"),
        ("A cost cap narrows it, with prices", "V", "III"),
        ("Under the cap, prices leave more range than incentives", "IV", "V"),
    ):
        ours = f"{width_kwh[narrow]:,.0f} / {width_kwh[wide]:,.0f} kWh"
        findings.add(
            claim,
            f"{narrow} < {wide}",
            ours,
            "same trend",
            width_kwh[narrow] < width_kwh[wide],
        )
    boundary = pd.concat(fronts, names=["scenario"]).droplevel("hour")
    return findings, {"ranges": table, "boundary": boundary}, figure
