"""Flexibility envelopes, and the papers' cases."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx  # noqa: PT013

from folders import CASES
from memg_baselines import Oracle, SolverError
from memg_env import Converter, Load, Renewable, Shift, Supply
from memg_experiments import flexibility, reproduce
from memg_experiments.papers.findings import Findings
from memg_experiments.papers.wang2021 import least_share_using_all_pv
from plants import battery, frame, shop

CARRIERS = {"carriers": ("power", "gas")}


def two_boilers(**devices):
    """40 kW of heat, from gas at 0.8 or from power at 2; that costs 25 or 20 an hour."""
    return shop(
        pipe=Supply(carrier="gas", price=0.5, max_kw=99),
        boiler=Converter(input="gas", outputs={"heat": 0.8}, max_kw={"heat": 99}),
        pump=Converter(input="power", outputs={"heat": 2}, max_kw={"heat": 99}),
        rooms=Load(carrier="heat", demand_kw=40),
        **devices,
    )


def test_a_small_envelope_and_boundary_match_hand_arithmetic():
    shift = Shift(load="load", up_share=0.1, down_share=0.1, price=0)
    options = {"hours": [0, 5, 23], "boundary_hours": [5], "points": 3, "gap": 0, **CARRIERS}
    tables = flexibility(
        two_boilers(store=battery(), shift=shift), response=False, **options
    ).tables
    hour = tables["envelope"].loc[5]
    assert hour.filter(regex="st_kw$").tolist() == approx([40, 80, 0, 50])
    assert hour.filter(regex="st_total").tolist() == approx([280, 440, 0, 300])
    assert tables["envelope"].loc[23, "power_lowest_total_kwh"] == approx(1200)
    front = tables["boundary"].query("unit == 'kw' and side == 'lowest'")[["power", "gas"]]
    assert front.to_numpy().ravel() == approx([40, 50, 50, 25, 60, 0], abs=1e-3)
    responding = flexibility(two_boilers(store=battery(), shift=shift), **options).tables[
        "envelope"
    ]
    assert responding.loc[5].filter(regex="power.*st_kw$").tolist() == approx([35, 85])


def test_a_cost_cap_allows_just_what_it_pays_for_and_a_boundary_can_be_a_point():
    """Each kW of gas costs 0.1 more than the power that it replaces."""
    capped = flexibility(two_boilers(), cost_cap=1 + 2 / 1680, hours=[3], **CARRIERS).tables
    assert capped["envelope"].loc[3, "gas_highest_kw"] == approx(20, abs=0.01)
    boundary = flexibility(two_boilers(), cost_cap=1, hours=[], **CARRIERS).tables["boundary"]
    assert boundary.query("unit == 'kw'")[["power", "gas"]].to_numpy().ravel() == approx(
        [70, 0] * 2, abs=0.01
    )


def test_a_tighter_cap_never_widens_the_envelope():
    options = {"hours": [2, 18], "boundary_hours": [], "gap": 0}
    envelopes = [
        flexibility(CASES / "tariff.toml", cost_cap=cap, **options).tables["envelope"]
        for cap in (1.1, 1.01, 1)
    ]
    assert (np.diff([each.filter(like="lowest") for each in envelopes], axis=0) >= -1e-4).all()
    assert (np.diff([each.filter(like="highest") for each in envelopes], axis=0) <= 1e-4).all()
    assert (envelopes[0] != envelopes[2]).any(axis=None)


def test_boundary_points_are_feasible_and_not_dominated():
    case = CASES / "tariff.toml"
    study = flexibility(case, hours=[], boundary_hours=[18], cost_cap=1.05, points=3, gap=0)
    points = study.tables["boundary"].query("unit == 'kw'")
    assert len(points) >= 4

    def can_reach(sign, power, gas):
        oracle = Oracle(case)
        model = oracle.model
        model.objective.expr = 0 * model.flow["grid.import", 0]
        model.wanted = pyo.ConstraintList()
        model.wanted.add(sign * model.flow["grid.import", 18] <= sign * power)
        model.wanted.add(sign * model.flow["pipeline.import", 18] <= sign * gas)
        model.wanted.add(model.cost <= study.figures["max_cost"] + 1e-4)
        for (name, _), variable in [
            *model.flow.items(),
            *model.above_target.items(),
            *model.below_target.items(),
        ]:
            if name.endswith(("unserved", "surplus", "shortfall", "_kwh")):
                variable.setub(0)
        try:
            return oracle.solve().status == "optimal"
        except SolverError:
            return False

    for _, point in points.iterrows():
        sign, power, gas = (
            1 if point["side"] == "lowest" else -1,
            point["electricity"],
            point["gas"],
        )
        assert can_reach(sign, power + sign * 1e-3, gas + sign * 1e-3)
        assert not can_reach(sign, power - sign * 0.2, gas)
        assert not can_reach(sign, power, gas - sign * 0.2)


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
