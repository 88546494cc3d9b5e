"""Xiang et al. (2020): sizes under three modes of response, and Tables 5 to 7."""

from typing import Any, NamedTuple

import pandas as pd

from memg_env import Plant, PriceLevels, Supply
from memg_experiments.papers.findings import Advance, Findings, Reproduction, with_known_loads
from memg_experiments.sizing.model import SizingModel
from memg_experiments.sizing.ranges import first_ranges
from memg_experiments.sizing.study import with_field
from memg_experiments.sizing.typical_days import year_of
from memg_experiments.studies.study import panels

TYPICAL_DAYS = 24
# Assumed: ten levels on a line of elasticity −0.2.
LEVELS = tuple((ratio / 10, 1 - 0.2 * (ratio / 10 - 1)) for ratio in range(6, 16))
KWH_PER_M3 = 9.9


class PrintedSweep(NamedTuple):
    """A field of the plant file, its printed values, and the results at the first and the last."""

    path: str
    values: list[float]
    cost_millions: tuple[float, float]
    renewables_kw: tuple[float, float]
    battery_kwh: tuple[float, float]


SWEEPS = {
    "export_cap": PrintedSweep(
        "devices.grid.max_export_kw",
        [0, 100, 200, 300, 400, 500, 600],
        cost_millions=(12.135, 11.603),
        renewables_kw=(6949, 7183),
        battery_kwh=(3270, 514),
    ),
    "gas_price": PrintedSweep(
        "devices.pipeline.price",
        [1, 1.5, 2, 2.5, 2.9, 3.5, 4],
        cost_millions=(11.043, 12.305),
        renewables_kw=(6848, 7156),
        battery_kwh=(1274, 2824),
    ),
    "electricity_price": PrintedSweep(
        "devices.grid.price*",
        [0.9, 0.93, 0.95, 0.98, 1, 1.02, 1.05],
        cost_millions=(11.541, 12.014),
        renewables_kw=(6671, 7516),
        battery_kwh=(394, 3718),
    ),
}
CASES = 3 + sum(len(sweep.values) for sweep in SWEEPS.values())


def _relaxed_sizes(plant: Plant) -> dict[str, float]:
    """The relaxed model alone, since a whole search for each case takes twenty times as long."""
    model = SizingModel(plant, year_of(plant, TYPICAL_DAYS), first_ranges(plant))
    design = model.solve_relaxation()
    return design.sizes | {"bound": design.result.bound}


def run(advance: Advance) -> Reproduction:
    # The paper schedules each day alone, and ends it with the battery where it began.
    incentives = with_known_loads("community").replace(episode_days=1).in_cycles()
    rigid = incentives.without_response()
    grid = incentives.devices["grid"]
    assert isinstance(grid, Supply)
    response = PriceLevels(
        load="electric_load",
        tariff=grid.price,
        reference_price=0.614,
        levels=LEVELS,
        up_share=0.2,
        down_share=0.2,
    )
    prices = rigid.replace(devices=rigid.devices | {"price_response": response})

    def table_of(plants: dict[Any, Plant], index: str) -> pd.DataFrame:
        rows = {}
        for name, plant in plants.items():
            rows[name] = _relaxed_sizes(plant.replace(splits=None))
            advance(1)
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(index)
        return table.assign(cost_millions=table.pop("bound") / 1e6)

    modes = table_of({"none": rigid, "price": prices, "incentive": incentives}, "mode")
    findings, tables = Findings(), {"modes": modes}
    findings.order(
        "Cost (million ¥) with no, price and incentive response",
        [12.0983, 11.8693, 11.8293],
        modes["cost_millions"].tolist(),
        ".2f",
    )
    findings.order("PV (kW) in the three modes", [3000, 3129, 3491], modes["pv"].tolist())
    findings.order("Battery (kWh) in the three modes", [1094, 2070, 894], modes["battery"].tolist())
    figure, axes = panels(2, 3)
    for column, (name, (path, values, cost, renewables, battery)) in enumerate(SWEEPS.items()):
        unit = KWH_PER_M3 if name == "gas_price" else 1
        table = tables[name] = table_of(
            {v: with_field(prices, path, v / unit) for v in values}, name
        )
        ends = table.iloc[[0, -1]]
        words = name.replace("_", " ")
        findings.order(
            f"Cost (million ¥) as the {words} rises", cost, ends["cost_millions"].tolist(), ".2f"
        )
        findings.order(
            f"Renewables (kW) as the {words} rises",
            renewables,
            (ends["pv"] + ends["wind"]).tolist(),
        )
        findings.order(f"Battery (kWh) as the {words} rises", battery, ends["battery"].tolist())
        sizes = table.drop(columns="cost_millions")
        sizes.plot(
            ax=axes[column], marker=".", legend=column == 0, ylabel="size (kW or kWh)", xlabel=words
        )
        table["cost_millions"].plot(
            ax=axes[3 + column], marker=".", color="k", ylabel="million ¥ a year", xlabel=words
        )
    return findings, tables, figure
