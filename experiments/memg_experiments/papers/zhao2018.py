"""Zhao et al. (2018): the factories' savings, and the operator's cases 1 to 4."""

import pandas as pd

from memg_baselines import Oracle
from memg_baselines.oracle.two_level import alone
from memg_env import Device, Interruptible, Plant, Storage
from memg_experiments.papers.findings import Advance, Findings, Reproduction, with_known_loads
from memg_experiments.studies.study import panels

# The devices that a factory leaves unused without optimisation, and its printed costs.
FACTORIES = {
    "factory_1": ("battery", 2498.60, 2169.50),
    "factory_2": ("ice_store", 3637.40, 3582.60),
    "factory_3": ("micro_turbine", 637.3, 592.3),
}
NEEDED_KW = {1: 10_971, 2: 14_471, 3: 15_471, 4: 15_695}  # from the grid, in the hour to 14:00
PRINTED_PROFITS = [72_509.7, 72_228.4, 72_213, 71_766.9]
HOUR, BATTERY_KW = 13, 4_000
CASES = len(FACTORIES) + len(NEEDED_KW)


def busy_day(needed_kw: float, *, battery: bool) -> Plant:
    """The park's mean training day, with the electric load raised in one hour."""
    park = with_known_loads("park")
    days = park.task().training.days
    day = pd.DataFrame(days.values.mean(axis=0), columns=list(days.names))
    turbine_kw = (day["heat_kw"] / 0.808 + day["cooling_kw"]) / 1.8
    day.loc[HOUR, "electric_kw"] = turbine_kw[HOUR] + needed_kw
    day["time"] = pd.date_range("2021-07-01", periods=24, freq="h")

    def change(_: str, device: Device) -> Device | None:
        if isinstance(device, Interruptible):
            return device.replace(pieces=round(device.max_kw))
        return device if battery or not isinstance(device, Storage) else None

    return park.map_devices(change, series=day, splits=None)


def response_in_the_hour(plant: Plant) -> dict[str, float]:
    best = Oracle(plant).solve()
    hour = best.table.iloc[HOUR]
    return {
        "battery_kw": hour.get("battery.discharge_kw", 0.0),
        "replaced_kw": hour.filter(regex="heat_response.*electricity_output_kw").sum(),
        "extra_heat_kw": hour["free_heat.input_kw"],
        "extra_cooling_kw": hour["free_cooling.input_kw"],
        "heat_compensation": hour.filter(regex="heat_response.*_cost").sum(),
        "interrupted_kw": hour.filter(like="cut_kw").sum(),
        "interruption_compensation": hour.filter(like="cut_cost").sum(),
        "cost": best.cost,
    }


def mean_daily_cost(plant: Plant) -> float:
    """Of ten training days, a fortnight apart."""
    oracle = Oracle(plant)
    return sum(oracle.solve(day, "train").cost for day in range(0, 140, 14)) / 10


def run(advance: Advance) -> Reproduction:
    findings, factories, cases = Findings(), {}, {}
    for name, (unused, printed_without, printed_with) in FACTORIES.items():
        factory = alone(with_known_loads("park-factories"), name)
        plain = factory.replace(devices={n: d for n, d in factory.devices.items() if n != unused})
        without, optimised = mean_daily_cost(plain), mean_daily_cost(factory)
        factories[name] = {"without_optimisation": without, "with_optimisation": optimised}
        findings.saving(
            f"Optimisation saves {name}",
            1 - printed_with / printed_without,
            1 - optimised / without,
        )
        advance(1)
    for case, needed_kw in NEEDED_KW.items():
        cases[f"{case}"] = response_in_the_hour(busy_day(needed_kw, battery=True))
        advance(1)
    rises = [cases["1"]["cost"] - cases[f"{case}"]["cost"] for case in NEEDED_KW]
    findings.order(
        "Profit against case 1", [p - PRINTED_PROFITS[0] for p in PRINTED_PROFITS], rises
    )
    responded_kw = cases["2"]["replaced_kw"] + cases["2"]["interrupted_kw"]
    findings.add(
        "Case 2: kW of response beside the battery",
        "0",
        f"{responded_kw:.0f}",
        "same number",
        responded_kw < 0.5,
    )

    # The printed overloads are what is left once the battery gives all that it can.
    for case in (3, 4):
        day = busy_day(NEEDED_KW[case] - BATTERY_KW, battery=False)
        cases[f"{case}, printed overload"] = response_in_the_hour(day)
    third, fourth = cases["3, printed overload"], cases["4, printed overload"]
    findings.number("Case 3: electric heating replaced (kW)", 125.6, third["replaced_kw"])
    findings.number("Case 3: extra heat (kW)", 502.3, third["extra_heat_kw"])
    findings.number("Case 3: compensation ($)", 38.10, third["heat_compensation"])
    findings.number("Case 4: heat compensation ($)", 40.30, fourth["heat_compensation"])
    findings.number(
        "Case 4: interruption compensation ($)", 472, fourth["interruption_compensation"]
    )
    findings.number("Case 4: load interrupted (kW)", 236.7, fourth["interrupted_kw"])

    tables = {
        "factories": pd.DataFrame.from_dict(factories, orient="index").rename_axis("factory"),
        "cases": pd.DataFrame.from_dict(cases, orient="index").rename_axis("case"),
    }
    figure, axes = panels(1, 2)
    tables["factories"].plot.bar(ax=axes[0], rot=0, ylabel="cost a day")
    relief = tables["cases"].iloc[:4][["battery_kw", "replaced_kw", "interrupted_kw"]]
    relief.plot.bar(ax=axes[1], rot=0, stacked=True, ylabel="in the hour to 14:00 (kW)")
    return findings, tables, figure
