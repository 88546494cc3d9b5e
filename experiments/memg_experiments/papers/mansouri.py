"""Mansouri et al.: five response programmes by season, and the six cases."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from memg_baselines import Oracle
from memg_env import (
    PV,
    Device,
    Plant,
    Rebound,
    Shift,
    Storage,
    Supply,
    TariffShift,
    Transfer,
    Wind,
)
from memg_experiments.papers.findings import Advance, Findings, Reproduction, with_known_loads
from memg_experiments.studies.study import panels

SEASONS = {"spring": (3, 4, 5), "summer": (6, 7, 8), "fall": (9, 10, 11), "winter": (12, 1, 2)}
DAYS_A_SEASON = 6
# Tables 3 and 4, summed over the hubs and averaged over the seasons, in $ a day.
PRINTED_PROGRAMMES = {"none": 6305, "curtailable": 6217, "transferable": 6079, "shiftable": 5836}
PRINTED_ELECTRIC = {"electric shiftable": 6010, "electric price-based": 5936}
PRINTED_CASES = {
    "1: no response": (6305, 482_666),
    "2: all": (5836, 444_090),
    "3: no trade": (6088, 514_160),
    "4: no battery": (5971, 456_594),
    "5: no heat tank": (5859, 448_800),
    "6: no renewables": (7661, 601_235),
}
CASES = 10


def by_season(plant: Plant) -> pd.DataFrame:
    """Mean costs of real days spread over each season."""
    plant = plant.replace(splits=None)
    oracle = Oracle(plant)
    month = pd.DatetimeIndex(plant.days.wall_clock[:, 0]).month
    rows = {}
    for season, months in SEASONS.items():
        stretches = np.array_split(np.flatnonzero(month.isin(months)), DAYS_A_SEASON)
        tables = [oracle.solve(int(days[len(days) // 2])).table for days in stretches]
        accounts = pd.concat(plant.accounts(table)["cost"] for table in tables)
        costs = accounts.groupby("hub", sort=False).mean()
        emissions = np.mean([table.filter(like=".base_cost").sum().sum() for table in tables])
        rows[season] = {**costs.to_dict(), "total": costs.sum(), "emissions": emissions}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("season")


def variants() -> dict[str, Plant]:
    hubs = with_known_loads("hubs")
    grid = hubs.all_devices["industrial.grid"]
    assert isinstance(grid, Supply)
    assert hubs.trading is not None

    def shifts_as(build: Callable[[Shift], Device | None]) -> Plant:
        return hubs.map_devices(
            lambda _, device: build(device) if isinstance(device, Shift) else device
        )

    def without(kinds: tuple[type, ...], carrier: str) -> Plant:
        return hubs.map_devices(
            lambda _, d: None if isinstance(d, kinds) and d.fields["carrier"] == carrier else d
        )

    def terms(shift: Shift) -> dict[str, Any]:
        return {name: getattr(shift, name) for name in ("load", "down_share", "up_share", "price")}

    def price_based(shift: Shift) -> Device:
        elasticities = {"up_elasticity": 0.05, "down_elasticity": 0.05}  # assumed
        return TariffShift(
            **shift.fields | {"price": 0}, tariff=grid.price, reference_price=0.11, **elasticities
        )

    return {
        "none": hubs.without_response(),
        "electric shiftable": shifts_as(lambda s: s if s.load == "electric_load" else None),
        "electric price-based": shifts_as(
            lambda s: price_based(s) if s.load == "electric_load" else None
        ),
        "curtailable": shifts_as(lambda s: Rebound(**terms(s), returns=(0.6, 0.3, 0.1))),
        "transferable": shifts_as(lambda s: Transfer(**terms(s), delay_hours=8)),
        "shiftable": hubs,
        "3: no trade": hubs.replace(trading=hubs.trading.replace(enabled=False)),
        "4: no battery": without((Storage,), "electricity"),
        "5: no heat tank": without((Storage,), "heat"),
        "6: no renewables": without((PV, Wind), "electricity"),
    }


def run(advance: Advance) -> Reproduction:
    results = {}
    for name, plant in variants().items():
        results[name] = by_season(plant)
        advance(1)
    results |= {"1: no response": results["none"], "2: all": results["shiftable"]}
    mean = pd.DataFrame({name: table.mean() for name, table in results.items()}).T
    findings = Findings()
    for printed in (PRINTED_PROGRAMMES, PRINTED_ELECTRIC):
        findings.order(
            f"Cost: {' / '.join(printed)}",
            list(printed.values()),
            mean.loc[list(printed), "total"].tolist(),
        )
    base_cost, base_emissions = PRINTED_CASES["2: all"]
    for name, (cost, emissions) in PRINTED_CASES.items():
        if name != "2: all":
            ours = mean.loc[["2: all", name]]
            findings.order(f"Cost: case 2 / case {name}", [base_cost, cost], ours["total"].tolist())
            yearly = (365 * ours["emissions"]).tolist()
            findings.order(
                f"Emission cost a year: case 2 / case {name}", [base_emissions, emissions], yearly
            )

    def seasons_of(names: Iterable[str], index: str) -> pd.DataFrame:
        table = pd.concat({name: results[name] for name in names}, names=[index])
        return table.reset_index("season")

    programmes = PRINTED_PROGRAMMES | PRINTED_ELECTRIC
    cases = {name: cost for name, (cost, _) in PRINTED_CASES.items()}
    tables = {"programmes": seasons_of(programmes, "programme"), "cases": seasons_of(cases, "case")}
    figure, axes = panels(1, 2)
    for panel, printed, base in zip(axes, (programmes, cases), ("none", "2: all"), strict=True):
        both = pd.DataFrame({"printed": pd.Series(printed)}).assign(ours=mean["total"])
        (100 * (both / both.loc[base] - 1)).plot.barh(ax=panel, xlabel=f"cost against {base} (%)")
    return findings, tables, figure
