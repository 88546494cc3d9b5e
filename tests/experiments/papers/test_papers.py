"""The papers' cases, and the verdicts on them."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from scipy.optimize import linprog

from memg_baselines import Oracle
from memg_env import Renewable, Shift
from memg_experiments import reproduce
from memg_experiments.papers.findings import Findings
from memg_experiments.papers.li2023 import DayAheadPrices
from memg_experiments.papers.mansouri import variants
from memg_experiments.papers.wang2021 import SUMMER, least_share_using_all_pv, solve, typical_day
from memg_experiments.papers.zhao2018 import busy_day, response_in_the_hour
from plants import frame, optimum, shop


def test_zhaos_cases_come_out_of_the_model(memg):
    cases = {row["case"]: row for row in memg("reproduce", "zhao2018", "--json").json["cases"]}
    third, fourth = cases["3, printed overload"], cases["4, printed overload"]
    assert [third[n] for n in ("replaced_kw", "extra_heat_kw", "heat_compensation")] == approx(
        [125.6, 502.3, 38.90], rel=3e-4
    )
    assert [
        fourth[n] for n in ("heat_compensation", "interruption_compensation", "interrupted_kw")
    ] == approx([40.33, 471.94, 207.5], rel=3e-4)


def test_wangs_two_points_close_in_as_the_confidence_falls():
    tables = reproduce("wang2021").tables
    lower, upper = tables["confidence_levels"], tables["upper_confidence_levels"]
    assert lower["pv_kwh"].is_monotonic_increasing
    assert lower["total_cost"].is_monotonic_decreasing
    assert upper["upper_pv_kwh"].is_monotonic_decreasing
    assert upper["upper_pv_kwh"].min() > lower["pv_kwh"].max()


@pytest.mark.parametrize(("noon_kw", "share"), [(50, 0), (60, 0.2), (101, float("nan"))])
def test_the_least_response_that_uses_all_pv(noon_kw, share):
    day = shop(
        frame(sun=[0] * 12 + [noon_kw] + [0] * 11),
        pv=Renewable(carrier="power", available_kw="sun"),
        shift=Shift(load="load", up_share=0.1, down_share=0.1, price=0.1),
    )
    assert least_share_using_all_pv(day) == approx(share, abs=1e-3, nan_ok=True)


def test_a_verdict_follows_the_numbers():
    findings = Findings()
    findings.number("a", 38.1, 38.9)
    findings.number("b", 472, 471.9)
    findings.order("c", [3, 2, 1], [9, 5, 4])
    findings.order("d", [3, 2, 1], [9, 5, 5])
    findings.saving("e", 0.05, 0)
    assert findings.table["verdict"].tolist() == [
        "disagreement",
        "same number",
        "same trend",
        "disagreement",
        "disagreement",
    ]


def test_lis_prices_move_only_the_load_that_their_elasticities_allow():
    """Against equations 18 to 20 as a small LP in the price changes."""
    rng = np.random.default_rng(0)
    kw, price = rng.uniform(20, 60, 24), rng.uniform(1, 3, 24)
    terms = {"own": -0.2, "cross": 0.005, "max_price_change": 0.5, "max_kw": 4.5}
    response = DayAheadPrices(load="load", demand_kw=kw.tolist(), **terms)
    fields = {"published": ["kw", "price"], "episode_days": 1}
    plant = shop(frame(kw=kw, price=price), "price", "kw", fields=fields, response=response)
    moved = kw[:, None] * np.where(np.eye(24), -0.2, 0.005)
    rows = np.vstack([moved, -moved])
    best = linprog(price @ moved, rows, [4.5] * 48, [moved.sum(axis=0)], [0], (-0.5, 0.5))
    assert optimum(plant) == approx(price @ kw + best.fun)


def test_mansouris_returning_load_keeps_its_cap():
    plant = variants()["transferable"]
    table = Oracle(plant).solve(0, "train").table
    returned_kw = table["residential.electric_shift.returned_kw"]
    assert (returned_kw / table["series.residential_electric_kw"]).max() == approx(0.1)


@pytest.mark.parametrize(("heat_kw", "free_kw"), [(50_000, [520, 0]), (1_000, [0, 520])])
def test_zhaos_factories_take_cooling_where_no_heat_is_left(heat_kw, free_kw):
    """Heat and cooling share the contracts' 130 kW, and heat makes the turbine give more."""
    day = busy_day(11_700, battery=False)
    recovery = day.devices["heat_recovery"].replace(max_kw={"heat": heat_kw})
    series = day.series.assign(heat_kw=1000.0, electric_kw=20_000.0)
    day = day.replace(devices=day.devices | {"heat_recovery": recovery}, series=series)
    hour = response_in_the_hour(day)
    assert [hour["extra_heat_kw"], hour["extra_cooling_kw"]] == approx(free_kw)
    assert hour["replaced_kw"] == approx(130)


def test_wangs_tanks_rest_or_run_at_their_minimum_power():
    table = solve(typical_day(SUMMER, 0.9), 0.1).table.iloc[:-1]  # the last step settles the day
    kw = table.filter(regex="tank.*charge_kw").to_numpy()
    assert kw[kw > 1e-6].min() >= 1 - 1e-6
