"""Flexibility envelopes, sizing, and the papers' cases."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle, SolverError
from memg_env import Converter, DemandCharge, InputError, Load, Renewable, Shift, Supply, load_plant
from memg_env.plant.sizing import Sizing
from memg_experiments import flexibility, reproduce, size
from memg_experiments.papers.findings import Findings
from plants import CASES, battery, frame, play, shop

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


def test_yearly_costs_match_hand_arithmetic():
    """Over 25 years at 6%: bought again in years 10 and 20, with half a life left at the end."""
    item = {
        "investment": 1000,
        "replacement": 800,
        "maintenance": 9,
        "lifetime_years": 10,
        "max_size": 1,
    }
    costs = Sizing(discount_rate=0.06, years=25, devices={"x": item}).yearly_costs("x")
    present = np.array([1000, 800 * (0.558395 + 0.311805), -400 * 0.232999])
    assert list(costs.values()) == approx([*(0.0782267 * present), 9], rel=1e-5)


def priced(yearly_price, max_size=100):
    return {"investment": yearly_price * 10, "lifetime_years": 10, "max_size": max_size}


def sizing(**devices):
    return {"sizing": Sizing(discount_rate=0, years=10, devices=devices)}


@pytest.mark.parametrize(("yearly_price", "scale"), [(2000, 100), (5000, 50), (7000, 0)])
def test_pv_grows_while_its_last_unit_pays(yearly_price, scale):
    """A unit saves 6,570 a year until its peak meets the load, and 2,190 after that."""
    plant = shop(
        frame(sun=[1, 0.5]),
        fields=sizing(pv=priced(yearly_price, 200)),
        pv=Renewable(carrier="power", available_kw="sun"),
    )
    study = size(plant)
    assert study.tables["sizes"].loc["pv", "size"] == approx(scale)
    bought_kw = np.maximum(50 - scale * np.array([1, 0.5]), 0).mean()
    assert study.figures["cost"] == approx(8760 * bought_kw + scale * yearly_price)
    assert study.figures["gap"] == approx(0, abs=1e-9)


def test_a_store_is_sized_to_each_months_peak_and_the_sized_plant_runs(tmp_path):
    """Shaving a kW takes 4 kWh of store, for 400 a year. It saves 365 in each of the two months."""
    demand = np.full((60, 24), 50.0)
    demand[[5, 40], 12] = 70, 60
    peak = DemandCharge(supply="grid", price=60)
    plant = shop(
        frame(60, start="2024-06-01", kw=demand.ravel()),
        0,
        "kw",
        fields=sizing(store=priced(100)),
        store=battery(),
        peak=peak,
    )
    study = size(plant, typical_days=None, sweep=("devices.peak.price*", [0.5, 2]))
    shaved = 10 * 23 / 24  # the recharge raises the other 23 hours
    assert study.tables["sizes"].loc["store", "size"] == approx(4 * shaved)
    assert study.figures["cost"] == approx(400 * shaved + 365 * (130 - 2 * shaved), rel=1e-5)
    assert study.tables["sweep"]["store"].tolist() == approx([0, 8 * shaved])
    study.save(tmp_path)
    sized = load_plant(tmp_path / "plant.toml")
    assert sized.devices["store"].max_charge_kw == approx(shaved)
    assert play(sized)["cost"].sum() == approx(100)


def test_typical_days_report_the_error_that_they_bring():
    rng = np.random.default_rng(0)
    series = frame(30, sun=rng.uniform(0, 1, 720) * np.repeat(rng.uniform(0, 1, 30), 24))
    plant = shop(
        series,
        fields=sizing(pv=priced(1200, 500)),
        pv=Renewable(carrier="power", available_kw="sun"),
    )
    pytest.importorskip("tsam")
    study = size(plant, typical_days=4)
    scale, figures = study.tables["sizes"].loc["pv", "size"], study.figures
    true_cost = 8760 * np.maximum(50 - scale * series["sun"], 0).mean() + 1200 * scale
    assert (figures["days"], figures["full_year_cost"]) == (4, approx(true_cost))
    assert 0 < abs(figures["typical_day_error"]) == approx(abs(figures["cost"] / true_cost - 1))
    assert size(plant, typical_days=None).figures["cost"] <= true_cost


def test_sizing_names_what_is_missing(memg):
    assert "no [sizing] table" in memg("size", "building").err
    assert "did you mean 'grid'" in memg("size", "--sweep", "devices.grit.max_kw=1").err
    with pytest.raises(InputError, match="no device 'load' with a size"):
        shop(fields=sizing(load=priced(1)))


def test_zhaos_cases_come_out_of_the_model(memg):
    cases = {row["case"]: row for row in memg("reproduce", "zhao2018", "--json").json["cases"]}
    third, fourth = cases["3, printed overload"], cases["4, printed overload"]
    assert [third[n] for n in ("replaced_kw", "extra_heat_kw", "heat_compensation")] == approx(
        [125.6, 502.3, 38.90], rel=3e-4
    )
    assert [
        fourth[n] for n in ("heat_compensation", "interruption_compensation", "interrupted_kw")
    ] == approx([40.33, 471.94, 207.5], rel=3e-4)


def test_wangs_pv_rises_as_the_confidence_falls():
    levels = reproduce("wang2021").tables["confidence_levels"]
    assert levels["pv_kwh"].is_monotonic_increasing
    assert levels["total_cost"].is_monotonic_decreasing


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
