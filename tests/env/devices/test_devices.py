"""Each device against arithmetic done by hand, in the env and in the oracle."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import MPC
from memg_env import (
    Converter,
    EnergyCharge,
    InputError,
    Load,
    MicrogridEnv,
    Rebound,
    Renewable,
    Shift,
    Splits,
    Supply,
)
from plants import battery, frame, optimum, play, shop

CHEAP_THEN_DEAR = {"00:00": 1.0, "12:00": 3.0}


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


def test_a_renewable_is_used_first_and_curtailed_when_spare():
    pv = Renewable(carrier="power", available_kw="sun")
    plant = shop(frame(sun=[20, 80]), pv=pv)
    assert play(plant)["pv.output_kw"].tolist()[:2] == approx([20, 50])
    assert optimum(plant) == approx(12 * 30)


def chp_plant(**devices):
    return shop(
        pipe=Supply(carrier="gas", price=0.1, max_kw=1000),
        chp=Converter(
            input="gas", outputs={"power": 0.3, "heat": 0.5}, max_kw={"power": 45, "gas": 120}
        ),
        radiators=Load(carrier="heat", demand_kw=20),
        **devices,
    )


def test_a_chp_follows_the_heat_that_can_be_used():
    first = play(chp_plant()).iloc[0]
    assert (first["chp.input_kw"], first["chp.power_output_kw"]) == approx((40, 12))
    assert optimum(chp_plant()) == approx(24 * (4 + 38))


def test_with_a_heat_dump_a_chp_runs_to_its_tightest_limit():
    plant = chp_plant(dump=Supply(carrier="heat", price=0, max_kw=0, max_export_kw=99))
    first = play(plant).iloc[0]
    assert (first["chp.input_kw"], first["dump.export_kw"]) == approx((120, 40))
    assert optimum(plant) == approx(24 * (12 + 14))


def test_a_converter_under_control_follows_the_action():
    table = play(chp_plant(), [0.25, 1], control=["chp"])
    assert table["chp.input_kw"].tolist()[:3] == approx([30, 40, 0])
    assert table["heat.unserved_kw"].tolist()[:3] == approx([5, 0, 20])


def test_a_store_follows_its_equation():
    store = battery(
        charge_efficiency=0.9, discharge_efficiency=0.8, loss_per_hour=0.1, throughput_price=0.5
    )
    table = play(shop(store=store), [1, -0.4])
    assert table["store.energy_kwh"].tolist()[:2] == approx([18 + 9, 24.3 - 5])
    assert table["cost"].tolist()[:2] == approx([60 + 5, 46 + 2])


def test_a_store_earns_the_spread_less_its_losses():
    store = battery(charge_efficiency=0.8, discharge_efficiency=0.9, throughput_price=0.1)
    saving = 18 * 3 - 25 * 1 - 0.1 * (18 + 25)
    assert optimum(shop(price=CHEAP_THEN_DEAR, store=store)) == approx(50 * 48 - saving)


def test_the_same_schedule_ends_at_the_same_charge_at_any_step_length():
    for step_minutes in (60, 15, 5):
        fields, per_hour = {"step_minutes": step_minutes}, 60 // step_minutes
        store = battery(charge_efficiency=0.9, discharge_efficiency=0.8)
        table = play(shop(fields=fields, store=store), np.repeat([1, 0.5, -0.8], per_hour))
        assert table["store.energy_kwh"].iloc[3 * per_hour - 1] == approx(20 + 9 + 4.5 - 10)
        leaking = play(shop(fields=fields, store=battery(loss_per_hour=0.1)))
        assert leaking["store.energy_kwh"].iloc[2 * per_hour - 1] == approx(20 * 0.81)


def test_charging_a_full_store_costs_the_same_as_holding_it():
    plant = shop(store=battery(initial_kwh=40, throughput_price=1))
    assert play(plant, [1] * 24)["cost"].sum() == play(plant)["cost"].sum() == approx(24 * 50)


def test_the_initial_charge_is_not_free_energy():
    plant = shop(store=battery())
    table = play(plant, [-1] * 24)
    assert table["store.energy_kwh"].tolist()[-4:] == approx([0, 0, 10, 20])
    assert table["cost"].sum() == optimum(plant) == approx(24 * 50)


def test_negative_prices_do_not_charge_and_discharge_at_once():
    """Every 2 hours one can burn 7.5 kWh, by charging 10 and discharging 2.5; both at once, 15."""
    store = battery(max_kwh=5, initial_kwh=0, charge_efficiency=0.5, discharge_efficiency=0.5)
    assert optimum(shop(price=-1, store=store)) == approx(-24 * 50 - 12 * 7.5)


def test_a_request_is_trimmed_to_what_the_plant_can_deliver():
    table = play(shop(frame(kw=[47, 4]), demand_kw="kw", max_kw=50, store=battery()), [1, -1])
    assert table["store.energy_kwh"].tolist()[:2] == approx([23, 19])
    assert table["penalty_kwh"].tolist()[:2] == [0, 0]


def test_a_store_at_its_minimum_is_topped_up_even_before_the_load():
    store = battery(min_kwh=20, loss_per_hour=0.1)
    first = play(shop(max_kw=30, store=store), [-1]).iloc[0]
    assert (first["store.charge_kw"], first["power.unserved_kw"]) == approx((2, 22))


def test_a_top_up_that_nothing_can_supply_is_reported_and_priced():
    plant = shop(max_kw=0, store=battery(min_kwh=20, loss_per_hour=0.1))
    first = play(plant).iloc[0]
    assert (first["power.shortfall_cost"], first["penalty_kwh"]) == approx((2000, 52))
    assert optimum(plant) == approx(24 * (5000 + 2000))


def test_a_target_that_cannot_be_met_is_priced():
    plant = shop(frame(kw=[0] * 23 + [4]), demand_kw="kw", store=battery())
    assert play(plant, [1])["store.energy_target_cost"].iloc[-1] == approx(6 * 100)


def test_a_shift_pays_for_what_it_lowers_and_settles_by_midnight():
    shift = Shift(load="load", up_share=0.1, down_share=0.2, price=0.5)
    plant = shop(price=CHEAP_THEN_DEAR, shift=shift)
    table = play(plant, [-1])
    assert table["cost"].iloc[0] == approx(40 + 5)
    assert table["shift.raised_kw"].tolist()[-3:] == approx([0, 5, 5])
    assert optimum(plant) == approx(50 * 48 - 60 * (3 - 1 - 0.5))


def test_shifted_load_cannot_be_postponed_beyond_its_day():
    shift = Shift(load="load", up_share=0.2, down_share=0.2, price=0)
    series = frame(2, price=[3] * 24 + [1] * 24)
    plant = shop(series, price="price", fields={"episode_days": 2}, shift=shift)
    assert play(plant, [-1] * 48)["cost"].sum() == optimum(plant) == approx(50 * 24 * 4)


def shifting(*days, training=(), price=1.0, **fields):
    """A shift of 10% on a metered load, after any `training` days."""
    shift = Shift(load="load", **{"up_share": 0.1, "down_share": 0.1, "price": 0} | fields)
    series = frame(len(training) + len(days), kw=np.ravel([*training, *days]))
    splits = training and Splits(test_from=f"2024-06-{3 + len(training):02}", validation_weeks=0)
    return shop(series, price, "kw", fields={"splits": splits or None}, shift=shift)


OFFICE = [20] * 8 + [100] * 8 + [20] * 8


def test_the_guard_on_a_metered_load_expects_the_rest_of_a_training_day():
    plant = shifting(OFFICE, training=[OFFICE] * 3)
    known = plant.replace(published=("kw",))
    for action in (1, -1):
        ours, exact = (play(p, [action] * 24, split="test") for p in (plant, known))
        assert ours["shift.advanced_kwh"].tolist() == approx(exact["shift.advanced_kwh"].tolist())
    # 8 · 2 + 4 · 10 kWh, which is what the 4 · 10 + 8 · 2 kWh that are left can make up.
    assert ours["shift.advanced_kwh"].min() == approx(-56)


def test_without_training_days_the_guard_expects_the_lowest_demand_so_far():
    table = play(shifting(OFFICE), [1] * 24)
    # After 10 hours, 14 · 2 kWh could be taken back; 8 · 2 + 10 + 2 kWh reach that.
    assert table["shift.advanced_kwh"].iloc[8:11].tolist() == approx([26, 28, 26])
    assert table["shift.advanced_kwh"].iloc[-1] == approx(0, abs=1e-9)


def test_load_that_a_quiet_evening_could_not_make_up_returns_in_the_last_step():
    plant = shifting([50] * 12 + [20] * 12, price={"00:00": 3, "12:00": 1})
    table = play(plant, [-1] * 24)
    assert table["shift.raised_kw"].tolist()[12:] == approx([2] * 11 + [60 - 22])
    assert table["penalty_kwh"].sum() == 0
    assert optimum(plant) == approx(table["cost"].sum()) == approx(3 * 540 + 240 + 60)


def test_energy_taken_early_is_taken_back_as_far_as_the_last_step_has_a_load():
    table = play(shifting([50] * 12 + [20] * 12), [1] * 24)
    assert table["shift.lowered_kw"].tolist()[12:] == approx([2] * 11 + [20])
    assert table["shift.advanced_kwh"].iloc[-1] == approx(60 - 22 - 20)
    assert table["penalty_kwh"].sum() == 0


def test_load_that_must_return_in_a_blackout_goes_unserved_once():
    series = frame(kw=50, grid=[1000] * 20 + [0] + [1000] * 3)
    shift = Shift(load="load", up_share=0.1, down_share=0.1, price=0)
    table = play(shop(series, demand_kw="kw", max_kw="grid", shift=shift), [-1] * 24)
    assert table["penalty_kwh"].tolist() == approx([0] * 20 + [55] + [0] * 3, abs=1e-3)


@pytest.mark.parametrize("shares", [{"up_share": 0}, {"down_share": 0}])
def test_a_shift_that_goes_only_one_way_stays_put(shares):
    for action in (1, -1):
        assert play(shifting(OFFICE, **shares), [action] * 24)["cost"].sum() == approx(sum(OFFICE))


def test_an_unguarded_shift_pays_for_what_it_leaves_unsettled():
    shift = Shift(load="load", up_share=0.1, down_share=0.2, price=0, guarded=False)
    table = play(shop(fields={"episode_days": 2}, shift=shift), [-1, -1])
    assert table["penalty_kwh"].iloc[[23, 47]].tolist() == approx([20 - 5, 0])


def rebound(price=0.5):
    return Rebound(load="load", down_share=0.2, returns=[0.6, 0.3, 0.1], price=price)


@pytest.mark.parametrize("per_hour", [1, 4])
def test_a_cut_comes_back_over_the_next_hours(per_hour):
    table = play(shop(fields={"step_minutes": 60 // per_hour}, cut=rebound()), [1])
    assert table["grid.import_kw"].tolist()[::per_hour][:5] == approx([40, 56, 53, 51, 50])
    assert table["cost"].sum() == approx(24 * 50 + 0.5 * 10 / per_hour)


def test_no_cut_is_made_too_late_to_come_back():
    assert play(shop(cut=rebound()), [1] * 24)["cut.cut_kw"].tolist()[-4:] == approx([10, 0, 0, 0])


def test_the_oracle_cuts_where_the_rebound_lands_in_cheaper_hours():
    """From 11:00 the whole cut lands after noon, from 10:00 40% of it, from 09:00 only 10%."""
    plant = shop(price={"00:00": 3.0, "12:00": 1.0}, cut=rebound())
    assert optimum(plant) == approx(50 * 48 - 10 * (2 - 0.5) - 10 * (0.8 - 0.5))


def test_a_rolling_horizon_remembers_a_rebound_under_way():
    """The first cut brings 6 kW back in an hour when the grid has none to spare."""
    store = battery(throughput_price=0.3)
    env = MicrogridEnv(
        shop(frame(kw=[99, 50] + [99] * 22), max_kw="kw", cut=rebound(9), store=store)
    )
    env.reset()
    observation, *_ = env.step([1, 0])
    assert MPC(env.task).act(observation) == approx([0, -0.6], abs=1e-5)


@pytest.mark.parametrize("start", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("form", ["offsets", "naive", "utc"])
def test_tariffs_follow_the_wall_clock_across_clock_changes(start, form):
    local = pd.date_range(start, periods=72, freq="h", tz="Europe/Berlin")
    time = {
        "offsets": [t.isoformat() for t in local],
        "naive": local.tz_localize(None),
        "utc": local.tz_convert("UTC"),
    }
    fields = {"episode_days": 3, "timezone": None if form == "offsets" else "Europe/Berlin"}
    table = play(shop(pd.DataFrame({"time": time[form]}), CHEAP_THEN_DEAR, fields=fields))
    assert table["cost"].tolist() == approx(np.where(local.hour < 12, 50, 150))


def test_the_last_tariff_period_runs_past_midnight():
    table = play(shop(price={"22:00": 1.0, "7:30": 2.0}, fields={"step_minutes": 30}))
    assert table["series.grid.price"].tolist() == [1] * 15 + [2] * 29 + [1] * 4


def test_a_device_that_was_pickled_without_a_later_field_takes_its_default():
    old = battery()
    for field in ("end", "end_kwh", "end_price", "due_kwh"):
        del vars(old)[field]
    assert pickle.loads(pickle.dumps(old)).replace(max_kwh=50) == battery(max_kwh=50)
