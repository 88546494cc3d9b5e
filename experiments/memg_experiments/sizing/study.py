"""The sizing study (Xiang et al. 2020, section 4): its searches, warnings and picture."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from memg_env import InputError, Plant, load_plant
from memg_env.model.penalties import expects_shortage
from memg_env.parameters.field_types import as_table
from memg_env.plant.file import PlantLike, plant_files
from memg_env.utils.errors import check_at_least, suggest
from memg_experiments.sizing.ranges import at_largest, far_ranges, first_ranges, resized
from memg_experiments.sizing.search import LARGE_GAP, SizeSearch, search
from memg_experiments.sizing.typical_days import Year, year_of
from memg_experiments.studies.study import Study, panels, plain, significant
from memg_experiments.utils.progress import progress_bar

LARGE_ERROR = 0.05
NOTABLE = 1e-3  # of the yearly cost
REMEDY = (
    "Bring min_size and max_size closer together, use fewer --typical-days, or raise --time-limit."
)


def size(
    plant: PlantLike,
    *,
    typical_days: int | None = 24,
    sweep: tuple[str, Sequence[float]] | None = None,
    time_limit_s: float = 30.0,
    progress: bool = False,
) -> Study:
    """Find the sizes of a plant's devices that give the least yearly cost of owning and running it.

    The table "sizes" has them in kW, or kWh for a store, and the study's `files` hold the sized
    plant. Among its figures, "cost" is that of these sizes on every day. "gap" is how far they are
    proven to be from the best on the typical days. If that is above 2%, "is_proven" is false, and
    "warnings" says what to do.

    ## Arguments
    - `plant`: a plant with a `sizing` table, as a `Plant`, a name or a path.
    - `typical_days`: how many typical days stand for the year, which needs the `sizing` extra. With
      longer episodes it counts episodes. None chooses the sizes on every day.
    - `sweep`: a field and values for it, for each of which the search is repeated, as in
      `("devices.grid.max_export_kw", [0, 50])`. If the name ends in `*`, the values multiply the
      field. None makes no sweep.
    - `time_limit_s`: the time limit for each MILP.
    - `progress`: whether to show progress on standard error.
    """
    check_at_least(typical_days=(typical_days, 1))
    if not time_limit_s > 0:
        raise InputError(f"time_limit_s: should be above 0, not {time_limit_s}")
    plant = load_plant(plant)
    if plant.sizing is None:
        raise InputError(f"{plant.name} has no [sizing] table, with the prices of its equipment")
    plant = plant.replace(penalty_price=plant.task().penalty_price)  # a default follows the sizes
    variants = {value: with_field(plant, sweep[0], value) for value in sweep[1]} if sweep else {}
    whole = plant.in_cycles().replace(splits=None)
    year, every_day = _year(whole, typical_days), _year(whole, None)
    total = len(year.inputs) + year.is_typical * len(every_day.inputs) + len(variants)
    with progress_bar("Episodes", total, show=progress) as advance:
        advance(0, "choosing the sizes")
        chosen, tested = _choose_and_test(whole, year, every_day, time_limit_s, advance)
        swept = {}
        for value, variant in variants.items():
            swept[value] = _sweep_row(variant, typical_days, time_limit_s)
            advance(1)
    bill, full_bill = chosen.incumbent, tested.incumbent
    tables = {
        "sizes": pd.DataFrame({"size": bill.sizes}).rename_axis("device"),
        "costs": pd.DataFrame({"typical_day_cost": bill.costs, "full_year_cost": full_bill.costs}),
    }
    tables["costs"].index.name = "item"
    if sweep:
        tables["sweep"] = pd.DataFrame.from_dict(swept, orient="index").rename_axis(sweep[0])
    figures = {
        "plant": plant.name,
        "days": year.days,
        **_cost_bound_and_gap(chosen, tested),
        "is_proven": chosen.gap <= LARGE_GAP,
        "full_year_cost": full_bill.cost,
        "full_year_bound": min(tested.bound, full_bill.cost),
        "typical_day_cost": bill.cost,
        "typical_day_bound": min(chosen.bound, bill.cost),
        "typical_day_error": (bill.cost - full_bill.cost) / full_bill.scale,
        "warnings": _warnings(
            chosen, tested, tables.get("sweep"), expects_shortage(plant.task().network)
        ),
    }
    sized = resized(plant, bill.sizes).replace(name=f"{plant.name}-sized")
    picture = _draw(tables)
    if not figures["is_proven"]:
        picture.suptitle(f"Not a result: the gap is {chosen.gap:.1%}", color="firebrick")
    return Study(figures, tables, picture, plant_files(sized))


def _sweep_row(plant: Plant, typical_days: int | None, time_limit_s: float) -> dict[str, float]:
    """The sizes, their yearly cost, its bound and the gap."""
    whole = plant.in_cycles().replace(splits=None)
    years = _year(whole, typical_days), _year(whole, None)
    chosen, tested = _choose_and_test(whole, *years, time_limit_s, lambda *_: None)
    return chosen.incumbent.sizes | _cost_bound_and_gap(chosen, tested)


def _choose_and_test(
    plant: Plant, year: Year, every_day: Year, time_limit_s: float, advance: Callable[..., None]
) -> tuple[SizeSearch, SizeSearch]:
    """The search for sizes, and those sizes on every day."""
    chosen = search(plant, year, time_limit_s, advance)
    if not year.is_typical:
        return chosen, chosen
    return chosen, search(plant, every_day, time_limit_s, advance, earlier=chosen)


def _year(plant: Plant, typical_days: int | None) -> Year:
    """Its series are those of the largest plant, which has the highest ceilings."""
    return year_of(at_largest(plant, far_ranges(plant, first_ranges(plant))), typical_days)


def _cost_bound_and_gap(chosen: SizeSearch, tested: SizeSearch) -> dict[str, float]:
    cost = tested.incumbent.cost
    return {"cost": cost, "bound": min(tested.bound, cost), "gap": chosen.gap}


def _warnings(
    chosen: SizeSearch, tested: SizeSearch, sweep: pd.DataFrame | None, runs_short: bool
) -> list[str]:
    """Why the figures may mislead, and what to do about it.

    `tested` has the chosen sizes on all days. A plant may run short by design, as in outages.
    """
    bill, full_bill = chosen.incumbent, tested.incumbent
    warnings = []
    sheds = max(each.out_of_reach / each.scale for each in (bill, full_bill)) > NOTABLE
    if chosen.gap > LARGE_GAP:
        warnings.append(
            f"The gap is {chosen.gap:.1%}, so these sizes are not a result: they cost "
            f"{significant(bill.cost)} a year, and others may cost as little as "
            f"{significant(chosen.bound)}." + ("" if sheds else f" {REMEDY}")
        )
    if sweep is not None and (sweep["gap"] > LARGE_GAP).any():
        unproven = sweep[sweep["gap"] > LARGE_GAP]
        values = ", ".join(f"{value:g}" for value in unproven.index)
        warnings.append(
            f"At {sweep.index.name} = {values} the gap is up to {unproven['gap'].max():.1%}, so "
            f"the sweep's sizes there are not a result. {REMEDY}"
        )
    error = (bill.cost - full_bill.cost) / full_bill.scale
    if abs(error) > LARGE_ERROR:
        warnings.append(
            f"The typical days misjudge the yearly cost by {error:+.1%}, so other sizes may be "
            "better. Use more --typical-days, or --full-year."
        )
    is_loose = tested is not chosen and tested.gap > LARGE_GAP
    if not sheds and (is_loose or full_bill.unproven > NOTABLE * full_bill.scale):
        remedy = "Use a shorter series" if is_loose else "Raise --time-limit"
        warnings.append(
            "The cost over all days is only an upper bound: better schedules may cost as little "
            f"as {significant(tested.bound)}. {remedy} to narrow that down."
        )
    if sheds:
        remedy = "Check the prices with memg check" if runs_short else "Raise penalty_price"
        warnings.append(
            "The bounds are loose, since the solver pays penalties on purpose, as no action can. "
            f"{remedy}."
        )
    return warnings


def with_field(plant: Plant, path: str, value: float) -> Plant:
    """With one field changed, by its path in the plant file. A `*` after it multiplies."""
    fields = as_table(plant.fields | {"series": None})
    *parents, name = path.removesuffix("*").split(".")

    def descend(table: Any, key: str) -> Any:
        if not isinstance(table, dict) or key not in table:
            hint = suggest(key, table if isinstance(table, dict) else ())
            raise InputError(f"sweep: {path} has no {key!r}; {hint}")
        return table[key]

    def times(old: Any) -> Any:
        if isinstance(old, list):
            return [times(each) for each in old]
        if isinstance(old, dict):
            return {
                key: each if isinstance(each, list) else times(each) for key, each in old.items()
            }
        if isinstance(old, str):
            raise InputError(f"sweep: {path} is a column, which cannot be multiplied")
        return _whole_if_possible(old * value)

    parent = reduce(descend, parents, fields)
    if not isinstance(parent, dict):
        raise InputError(f"sweep: {path} is not a field")
    if path.endswith("*"):
        parent[name] = times(descend(parent, name))
    else:
        parent[name] = _whole_if_possible(value)
    return Plant(**fields | {"series": plant.series})


def _whole_if_possible(value: float) -> float:
    """A count, such as billing_days, refuses 7.0, while any other number accepts 7."""
    return int(value) if value % 1 == 0 else value


def _draw(tables: Mapping[str, pd.DataFrame]) -> Figure:
    figure, axes = panels(2 if "sweep" in tables else 1, 2)
    sizes, costs = tables["sizes"]["size"], tables["costs"]["full_year_cost"]
    for panel, values, label in (
        (axes[0], sizes, "size (kW or kWh)"),
        (axes[1], costs[costs.abs() > 1e-7 * costs.abs().max()], "cost a year"),
    ):
        bars = panel.barh([plain(name) for name in values.index], values)
        panel.bar_label(bars, [significant(value) for value in values], padding=2)
        panel.set(xlabel=label)
        panel.margins(x=0.35)
        panel.invert_yaxis()
    if (swept := tables.get("sweep")) is not None:
        for device in sizes.index:
            axes[2].plot(swept[device], "o-", label=plain(device))
        axes[3].plot(swept["cost"], "ko-", label="cost")
        axes[3].plot(swept["bound"], "k:", label="bound")
        axes[2].set(xlabel=plain(swept.index.name), ylabel="size (kW or kWh)")
        axes[3].set(xlabel=plain(swept.index.name), ylabel="cost a year")
        axes[2].legend(frameon=False)
        axes[3].legend(frameon=False)
    return figure
