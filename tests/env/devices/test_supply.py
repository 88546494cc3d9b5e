"""Supplies, against arithmetic done by hand."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_env import EnergyCharge, InputError, MicrogridEnv, Renewable, Splits, Supply
from plants import battery, frame, optimum, play, shop


def test_a_supply_charges_its_price_and_stops_at_its_limit():
    plant = shop(price=2, demand_kw=50, max_kw=45)
    first = play(plant).iloc[0]
    assert (first["grid.import_cost"], first["power.unserved_kw"]) == approx((90, 5))
    assert optimum(plant) == approx(24 * (90 + 5 * 100))


def test_a_huge_limit_costs_no_precision():
    plant = shop(price=-0.3, demand_kw=0.123456789, max_kw=1e15, store=battery())
    assert play(plant)["grid.import_kw"].to_numpy() == approx(0.123456789, abs=1e-12)


@pytest.mark.parametrize(("export_price", "step_cost"), [(0.5, -1 * 5), (3, -3 * 20)])
def test_export_takes_the_cheaper_direction_and_never_both(export_price, step_cost):
    """Either import the 5 kW load at -1, or serve it from PV and export 20 kW."""
    grid = Supply(carrier="power", price=-1, max_kw=99, export_price=export_price, max_export_kw=20)
    pv = Renewable(carrier="power", available_kw=9 if export_price < 1 else 30)
    plant = shop(demand_kw=5, grid=grid, pv=pv)
    assert play(plant)["cost"].to_numpy() == approx(step_cost)
    assert optimum(plant) == approx(24 * step_cost)


@pytest.mark.parametrize(
    ("fields", "sold_kwh"),
    [
        ({}, 24 * 20),
        ({"max_kw": {"00:00": 20, "12:00": 10}}, 12 * 30),
        ({"max_kw": np.inf}, 24 * 25),
        ({"max_export_kw": 4}, 24 * 4),
        ({"max_export_kw": 0}, 0),
        ({"export_price": 0}, 0),
    ],
)
def test_paid_exports_go_up_to_the_import_limit_by_default(fields, sold_kwh):
    grid = Supply(**{"carrier": "power", "price": 1, "max_kw": 20, "export_price": 0.5} | fields)
    plant = shop(demand_kw=5, grid=grid.replace(), pv=Renewable(carrier="power", available_kw=30))
    assert play(plant)["cost"].sum() == approx(-0.5 * sold_kwh)
    assert optimum(plant) == approx(-0.5 * sold_kwh)


def test_net_metering_exports_by_default():
    netted = EnergyCharge(supply="grid", price=1, period="day", surplus_price=0.5)
    pv = Renewable(carrier="power", available_kw=30)
    plant = shop(price=0, demand_kw=5, max_kw=20, netted=netted, pv=pv)
    assert optimum(plant) == approx(-0.5 * 24 * 20)


def test_a_supply_that_only_sells_needs_its_limit():
    with pytest.raises(InputError, match="needs a max_export_kw"):
        Supply(carrier="power", price=1, max_kw=0, export_price=0.5)


def test_a_fingerprint_holds_the_export_limit_that_applies():
    def fingerprint(**limit):
        grid = Supply(carrier="power", price=1, max_kw=20, export_price=0.5, **limit)
        return shop(grid=grid).fingerprint

    assert fingerprint() == fingerprint(max_export_kw=20)
    assert fingerprint(max_export_kw=0).startswith("5e5c4ef6ee62a4c3")  # as in release 0.2.0


def test_a_transformer_loses_power_between_the_meter_and_the_carrier():
    grid = Supply(
        carrier="power", price=1, max_kw=99, export_price=0.5, max_export_kw=99, efficiency=0.8
    )
    plant = shop(frame(sun=[10, 60]), grid=grid, pv=Renewable(carrier="power", available_kw="sun"))
    assert play(plant)["cost"].tolist()[:2] == approx([50, -4])
    assert optimum(plant) == approx(12 * 46)


def test_a_real_time_price_is_forecast_and_not_shown_ahead():
    fields = {"published": [], "splits": Splits(test_from="2024-06-04")}
    env = MicrogridEnv(shop(frame(2, p=[1] * 24 + [2] * 24), "p", fields=fields), split="test")
    assert env.task.decode(env.reset()[0]).outlook["p"][:3] == approx([2, 1, 1])


def test_a_scheduled_tie_line_limit_is_seen_ahead_and_stored_for():
    plant = shop(
        max_kw={"00:00": 99, "22:00": 42}, store=battery(initial_kwh=0, throughput_price=0.1)
    )
    env = MicrogridEnv(plant)
    assert env.task.decode(env.reset()[0]).outlook["grid.max_kw"][21:23] == approx([99, 42])
    assert play(plant)["penalty_kwh"].sum() == approx(16)
    assert optimum(plant) == approx(1200 + 3.2)


def test_a_price_takes_fees_and_a_tax_and_each_part_is_known_from_its_own_time():
    fees = {"levy": 0.02, "grid": {"00:00": 0.04, "12:00": 0.08}, "balancing": "fee"}
    price = {"base": "spot", "scale": 0.001, "fees": fees, "tax_share": 0.25}
    issued = {"issued": {"spot": {"time": "13:00"}}}
    plant = shop(frame(spot=[100] * 18 + [300] * 6, fee=0.01), price, 10, fields=issued)
    assert play(plant)["cost"].sum() == pytest.approx(240 * (0.15 + 0.02 + 0.06 + 0.01) * 1.25)
    inputs = plant.task().network.inputs
    assert {name: bool(each.issues) for name, each in inputs.items() if each.published} == {
        "spot": True,
        "grid.price_grid": False,
        "fee": False,
    }
    assert plant.replace(published=["fee"], issued={}).task().network.measured == ("spot",)


@pytest.mark.parametrize("fees", [0.5, {"00:00": 0.5}, [{"00:00": 0.5}], "fee"])
def test_a_single_fee_needs_no_name(fees):
    plant = shop(frame(fee=0.5), {"base": 1, "fees": fees}, 10)
    assert play(plant)["cost"].sum() == pytest.approx(360)


@pytest.mark.parametrize(
    ("price", "words"),
    [
        ({"base": 1, "tax_share": 25}, "price: tax_share: should be less than or equal to 1"),
        ({"base": 1, "tax": 0.25}, "unknown field 'tax'"),
        ({"column": "spot", "fees": 1}, "unknown field 'column'"),
        ({"base": 1, "fees": [0.1, 0.2]}, "a table"),
    ],
)
def test_a_wrong_gross_price_is_refused(price, words):
    with pytest.raises(InputError, match=words):
        Supply(carrier="power", price=price, max_kw=1)
