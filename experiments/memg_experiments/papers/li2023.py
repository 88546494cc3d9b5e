"""Li et al. (2023): the adjustable capacity in the twelfth hour, in scenarios I to V."""

import numpy as np
import pandas as pd

from memg_env import Shift
from memg_env.model.site import Site
from memg_experiments.papers.findings import Advance, Findings, Reproduction, with_known_loads
from memg_experiments.studies.flexibility import flexibility
from memg_experiments.studies.study import panels

CASES = 5
COST_CAP = 1.05  # assumed
HOUR = 11
# All assumed. The largest change of the load is that of the transferable one.
PRICE_RESPONSE = {"own": -0.2, "cross": 0.005, "max_price_change": 0.5, "max_kw": 250.0}


class DayAheadPrices(Shift):
    """Equations 17 to 20, for one day of hourly steps: the operator sets all its prices at once.

        change[t] = demand[t] · Σⱼ e[t, j] · price change[j]
        Σₜ change[t] = 0, and |change[t]| ≤ max_kw

    The matrix e has `own` on its diagonal and `cross` elsewhere. Price changes are shares, up to
    `max_price_change` either way. An hour's load responds to later prices too, so each row of the
    first equation is an account that must be settled by the day's end. Only a plan can do that.
    """

    demand_kw: tuple[float, ...]
    own: float
    cross: float
    max_price_change: float
    max_kw: float
    up_share: float = 1.0
    down_share: float = 1.0
    price: float = 0.0

    def lower(self, site: Site) -> None:
        super().lower(site)
        raised, lowered = site.symbol("raised"), site.symbol("lowered")
        site.limit("rise", raised, self.max_kw)
        site.limit("fall", lowered, self.max_kw)
        dearer, cheaper = (
            site.flow(name, {}, max_kw=self.max_price_change, unit="share")
            for name in ("dearer", "cheaper")
        )
        site.action(dearer, cheaper, name="price")
        elasticities = np.where(np.eye(24), self.own, self.cross)
        for hour, kw in enumerate(self.demand_kw):
            owed = site.stock(f"owed_{hour}_kw", size=self.max_kw, target=0.0, guarded=False)
            response_kw = site.timetable(f"response_{hour}_kw", kw * elasticities[hour])
            is_now = site.timetable(f"is_hour_{hour}", np.eye(24)[hour])
            site.update(owed, owed + response_kw * (dearer - cheaper) - is_now * (raised - lowered))


def run(advance: Advance) -> Reproduction:
    incentives = with_known_loads("power-to-gas")
    rigid = incentives.without_response()
    demand_kw = rigid.episodes("train")[0]["electric_kw"].tolist()
    response = DayAheadPrices(load="electric_load", demand_kw=demand_kw, **PRICE_RESPONSE)
    prices = rigid.replace(devices=rigid.devices | {"price_response": response})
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
            plant, 0, split="train", cost_cap=cap, hours=[HOUR], boundary_hours=[HOUR]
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
