"""Why the figures of a sizing study may mislead, and what to do about it."""

import pandas as pd

from memg_experiments.studies.sizing_search import LARGE_GAP, Search
from memg_experiments.studies.study import significant

LARGE_ERROR = 0.05
NOTABLE = 1e-3  # of the yearly cost
REMEDY = (
    "Bring min_size and max_size closer together, use fewer --typical-days, or raise --time-limit."
)


def warnings_of(
    chosen: Search, tested: Search, sweep: pd.DataFrame | None, runs_short: bool
) -> list[str]:
    """`tested` has the chosen sizes on all days. A plant may run short by design, as in outages."""
    bill, full_bill, warnings = chosen.best, tested.best, []
    sheds = max(each.out_of_reach / each.scale for each in (bill, full_bill)) > NOTABLE
    if chosen.gap > LARGE_GAP:
        warnings.append(
            f"The gap is {chosen.gap:.1%}, so these sizes are not a result: they cost "
            f"{significant(bill.cost)} a year, and others may cost as little as "
            f"{significant(chosen.bound)}." + ("" if sheds else f" {REMEDY}")
        )
    if sweep is not None and len(unproven := sweep[sweep["gap"] > LARGE_GAP]):
        values = ", ".join(f"{value:g}" for value in unproven.index)
        warnings.append(
            f"At {sweep.index.name} = {values} the gap is up to {unproven['gap'].max():.1%}, so "
            f"the sweep's sizes there are not a result. {REMEDY}"
        )
    if abs(error := (bill.cost - full_bill.cost) / full_bill.scale) > LARGE_ERROR:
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
