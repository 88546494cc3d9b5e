"""Stores, their endings and their due levels, against arithmetic done by hand."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_env import Hub, InputError, Outages, Plant, Reserve
from memg_env.multiagent import MicrogridParallelEnv
from memg_env.plot import plot_dispatch
from memg_experiments import size
from physics import assert_physical
from plants import battery, frame, optimum, play, random_plant, shop, zoned_frame
from promises import check_stores
from random_stores import STOCKED
from slopes import compare

CHEAP_THEN_DEAR = {"00:00": 1.0, "12:00": 3.0}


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


# 50 kW for 12 hours at 1 and 12 at 3. The store holds 20 of 40 kWh, and moves 10 kW.
IDLE = 2400


def with_store(price="price", fields=None, series=None, **changes):
    series = frame(price=np.repeat([1.0, 3.0], 12)) if series is None else series
    return shop(series, price, fields=fields, battery=battery(**changes))


@pytest.mark.parametrize(
    ("fields", "idle", "best"),
    [
        ({}, 0, 20 - 20 * 3),
        ({"end": "free"}, 0, 20 - 40 * 3),
        ({"end": "at_least"}, 0, 20 - 20 * 3),
        ({"end_kwh": 5}, -15 * 3, 20 - 35 * 3),
        ({"end": "at_least", "end_kwh": 5}, 0, 20 - 35 * 3),
        ({"end": "at_least", "end_kwh": 35}, 15 * 3, 20 - 5 * 3),
        ({"end": "free", "end_price": 2}, 0, 20 - 40 * 3 + 20 * 2),
        ({"end": "free", "end_price": 4}, 0, 20 - 20 * 4),
        ({"end": "at_least", "end_price": 2}, 0, 20 - 20 * 3),
        ({"due_kwh": {"18:00": 30}}, 10 * 3 - 10 * 3, 20 - 20 * 3),
        ({"end": "free", "due_kwh": {"22:00": 35}}, 15 * 3, 20 - (5 + 20) * 3),
        ({"end": "free", "due_kwh": {"24:00": 35}}, 15 * 3, 20 - 5 * 3),
    ],
)
@pytest.mark.parametrize("step_minutes", [60, 15])
def test_each_ending_costs_what_it_should(fields, idle, best, step_minutes):
    series = frame(1, step_minutes, price=np.repeat([1, 3], 720 // step_minutes))
    plant = with_store("price", {"step_minutes": step_minutes}, series, **fields)
    table = play(plant)
    assert_physical(plant, table)
    assert table["cost"].sum() == approx(IDLE + idle)
    assert optimum(plant) == approx(IDLE + best)
    assert Oracle(plant).solve().status == "optimal"


def test_another_solver_settles_alike():
    plant = with_store(end="free", end_price=2, due_kwh={"22:00": 35})
    best = Oracle(plant, solver="highs").solve()
    assert (best.cost, best.status) == (approx(IDLE + 20 - 25 * 3 + 5 * 2), "optimal")


def test_a_store_that_ends_fuller_is_fined_only_if_it_must_end_exactly():
    series = frame(load=[50] * 12 + [0] * 12)  # so nothing can take the 20 kWh back
    for end, fine in (("exact", 20 * 100), ("at_least", 0), ("free", 0)):
        table = play(shop(series, demand_kw="load", battery=battery(end=end)), [[1]] * 2)
        assert table["cost"].sum() == approx(600 + 20 + fine)


def test_a_due_level_that_the_supply_cannot_reach_is_fined_after_the_loads_are_served():
    store = battery(end="free", due_kwh={"03:00": 40})
    plant = shop(max_kw=55, battery=store)
    table = play(plant, [[1]] * 3)
    assert table["battery.energy_due_cost"].tolist() == approx([0, 0, 5 * 100] + [0] * 21)
    assert table["penalty_kwh"].sum() == approx(5)
    assert optimum(plant) == approx(1200 + 15 + 500 - 35)  # the 35 kWh then serve the load


@pytest.mark.parametrize("names", [("car", "other"), ("other", "car")])
def test_scarce_supply_goes_to_the_store_that_owes_a_level(names):
    stores = {"car": battery(end="free", due_kwh={"02:00": 40}), "other": battery(end="free")}
    table = play(shop(max_kw=60, **{name: stores[name] for name in names}), [[1, 1]] * 2)
    assert table["penalty_kwh"].sum() == 0
    assert table["other.energy_kwh"].iloc[1] == approx(20)


def test_a_due_level_follows_the_wall_clock_when_the_clocks_change():
    time = pd.date_range("2024-03-30", periods=72, freq="h", tz="Europe/Berlin")
    fields = {"episode_days": 3, "timezone": "Europe/Berlin"}
    plant = with_store(1.0, fields, pd.DataFrame({"time": time}), due_kwh={"07:00": 40})
    level = play(plant, [[-1]] * 72)["battery.energy_kwh"]
    assert level.index[level > 39].hour.tolist() == [6, 6, 6]


@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize("timezone", [None, "Europe/Berlin"])
@pytest.mark.parametrize(
    ("day", "time", "hours_in"),
    [("2025-03-30", "03:00", 2), ("2025-03-30", "02:00", 2), ("2025-03-30", "04:00", 3),
     ("2025-10-26", "03:00", 4), ("2025-10-26", "02:00", 2)],
)  # fmt: skip
def test_a_level_is_due_once_in_the_night_of_a_clock_change(day, time, hours_in, timezone, minutes):
    van = battery(initial_kwh=0, max_charge_kw=20, end="free", due_kwh={time: 30})
    fields = {"step_minutes": minutes, "timezone": timezone}
    plant = shop(zoned_frame(day, 1, minutes), 0.25, 2, fields=fields, van=van)
    (due_step,) = plant.days[0]["van.due_share"].to_numpy().nonzero()[0]
    assert (due_step + 1) * minutes == 60 * hours_in
    assert play(plant)["cost"].sum() == approx((48 + 30) * 0.25)
    assert optimum(plant) == approx(48 * 0.25)  # the van then serves the load


def test_each_hub_pays_for_its_own_ending():
    def hub(**fields):
        return Hub(devices=shop(max_kw=55, battery=battery(end="free", **fields)).devices)

    hubs = {"a": hub(end_price=2), "b": hub(due_kwh={"03:00": 40})}
    env = MicrogridParallelEnv(Plant(series=frame(), hubs=hubs, penalty_price=100))
    env.reset(options={"episode": 0})
    steps = [env.step(dict.fromkeys(hubs, np.ones(1)))[1] for _ in range(24)]
    costs = -pd.DataFrame(steps).sum()
    assert costs.to_dict() == approx({"a": 1220 - 20 * 2, "b": 1220 + 500})


@pytest.mark.parametrize(
    ("fields", "saving_a_day"),
    [
        ({"end": "free"}, 100),
        ({"end": "free", "end_price": 2}, 60),
        ({"end_kwh": 5}, 85),
        ({"end": "priced"}, 40),  # a typical day ends where it began
        ({"end": "free", "due_kwh": {"22:00": 35}}, 55),
    ],
)
@pytest.mark.parametrize("margin", [1, -1])
def test_sizing_knows_each_ending(fields, saving_a_day, margin):
    """Savings grow with the size, so the store is built in full or not at all."""
    price = 365 * (saving_a_day - margin) / 40
    offer = {"battery": {"max_size": 80, "investment": price, "lifetime_years": 1}}
    sizing = {"discount_rate": 0, "years": 1, "devices": offer}
    study = size(with_store(fields={"sizing": sizing}, **fields))
    assert study.figures["cost"] == approx(365 * (IDLE - 2 * max(margin, 0)))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"end": "full"}, "end: should be 'priced', 'free', 'exact' or 'at_least'"),
        ({"end_kwh": 41}, r"end_kwh \(41\) must lie between"),
        ({"end": "free", "end_kwh": 5}, "end_kwh has no effect"),
        ({"end_price": 1}, "end_price needs"),
        ({"end_kwh": 40, "max_charge_kw": 0.5}, "can end between 0 and 32 kWh, but not at 40"),
        ({"due_kwh": {"07:30": 30}}, "07:30 does not fall on a step"),
        ({"due_kwh": {"7am": 30}}, "due_kwh: '7am' is not a time of day"),
        ({"due_kwh": {"01:00": 40}}, "reaches 30, not 40"),
        ({"due_kwh": {"23:00": 40}}, "can end between 30 and 40 kWh, but not at 20"),
    ],
)
def test_an_ending_that_cannot_hold_is_refused(fields, message):
    with pytest.raises(InputError, match=message):
        with_store(**fields)


@pytest.fixture(scope="module")
def seasonal():
    """Power costs 1 until the end of June, and 3 from then on, in a leap year."""
    price = [{"months": [1, 2, 3, 4, 5, 6], "00:00": 1.0}, {"00:00": 3.0}]
    store = battery(max_kwh=30_000, initial_kwh=0, max_charge_kw=7.3, max_discharge_kw=9.1)
    return shop(frame(366, start="2024-01-01"), price, fields={"episode_days": 366}, store=store)


def test_a_seasonal_store_carries_spring_into_autumn(seasonal):
    solution = Oracle(seasonal).solve(0)
    table = play(seasonal, solution.actions.astype(np.float32))
    by_hand = 50 * 24 * (182 + 3 * 184) - 30_000 * (3 - 1)
    assert solution.cost == pytest.approx(by_hand, rel=1e-7)
    assert table.cost.sum() == pytest.approx(by_hand, rel=1e-7)
    assert table.penalty_kwh.sum() == 0
    figure = plot_dispatch(seasonal.task(), table)
    assert [t.get_text() for t in figure.axes[-1].get_xticklabels()][::11] == ["Jan", "Dec"]
    demand = figure.axes[0].patches[-1].get_data()
    assert demand.values == pytest.approx([50] * 53)
    assert demand.edges[-1] == 366 * 24


# Power and efficiency that depend on the level, minimum powers, the backup level and maintenance.


def levels(plant, actions=()):
    table = play(plant, actions)
    assert_physical(plant, table)
    return table["battery.energy_kwh"].tolist()


def least_cost_on_a_grid(prices, store, drawn_kw, step_kwh=0.5):
    """By dynamic programming. `drawn_kw(level, next)` is NaN if it cannot."""
    grid = np.arange(0, store.max_kwh + step_kwh / 2, step_kwh)
    kw = np.array([[drawn_kw(level, after) for after in grid] for level in grid])
    to_go = np.zeros(len(grid))
    for price in prices[::-1]:
        to_go = np.nanmin(price * (50 + kw) + to_go, axis=1)
    return to_go[round(store.initial_kwh / step_kwh)]


def test_a_concave_taper_slows_the_charge_and_stays_an_lp():
    plant = with_store(end="free", charge_taper=[(0.5, 1), (1, 0)])
    assert levels(plant, [1] * 3)[:3] == approx([30, 35, 37.5])
    assert not any(flow.binary for flow in plant.task().network.flows.values())
    assert optimum(plant) == approx(IDLE + (20 - 20 / 2**12) * (1 - 3) - 20 * 3)


def test_the_guard_starts_early_enough_for_a_taper():
    plant = with_store(end="free", due_kwh={"06:00": 37.5}, charge_taper=[(0.5, 1), (1, 0)])
    assert levels(plant, [-1] * 6)[:6] == approx([10, 10, 20, 30, 35, 37.5])
    plant = with_store(end_kwh=2.5, discharge_taper=[(0, 0), (0.5, 1)])
    assert levels(plant, [1] * 24)[-6:] == approx([40, 30, 20, 10, 5, 2.5])


def test_a_long_step_does_not_jump_a_steep_taper():
    """From 30 kWh a step reaches 31, so it reaches no more from below."""
    plant = with_store(end="free", initial_kwh=25, charge_taper=[(0.7, 1), (0.75, 0.1)])
    assert levels(plant, [1] * 3)[:3] == approx([31, 32, 33])


@pytest.mark.parametrize(
    ("rules", "drawn_kw"),
    [
        (
            {"charge_taper": [(0.25, 1), (0.5, 0.5), (0.75, 0.5), (1, 0.5)]},
            lambda e, to: to - e if -10 <= to - e <= np.interp(e, [10, 20], [10, 5]) else np.nan,
        ),
        (
            {"min_charge_kw": 7, "min_discharge_kw": 9},
            lambda e, to: to - e if to == e or 7 <= to - e <= 10 or 9 <= e - to <= 10 else np.nan,
        ),
        (
            {"efficiency_bands": [(0.25, 0.5), (0.5, 1)]},
            lambda e, to: (
                to - e + (np.clip(to, 10, 20) - np.clip(e, 10, 20)) * (1 if to > e else -0.5)
                if abs(to - e) <= 10
                else np.nan
            ),
        ),
    ],
    ids=["a taper that is not concave", "minimum powers", "efficiency bands"],
)
def test_the_optimum_is_that_of_brute_force(rules, drawn_kw):
    prices = np.array([1, 1, 4, -1, 2, 5, 1, 1.5, 6, 6, 0.5, 3] + [0] * 12)
    plant = with_store("price", series=frame(price=prices), end="free", initial_kwh=5, **rules)
    store = plant.devices["battery"]
    assert optimum(plant) == approx(least_cost_on_a_grid(prices, store, drawn_kw, 0.25))


def test_each_kwh_has_the_efficiency_of_its_band():
    store = {"charge_efficiency": 0.8, "discharge_efficiency": 0.5, "end": "free"}
    table = play(with_store(efficiency_bands=[(0.6, 0.5)], **store), [1, -0.3])
    assert table["battery.energy_kwh"].tolist()[:2] == approx([28, 22])
    assert table["grid.import_kw"].tolist()[:2] == approx([50 + 4 / 0.8 + 4 / 0.4, 50 - 1 - 1])


def test_a_request_below_the_minimum_power_does_nothing():
    plant = with_store(end="free", min_charge_kw=4, min_discharge_kw=6)
    assert levels(plant, np.float32([0.3, 0.4, -0.5, -0.6]))[:4] == approx([20, 24, 24, 18])


def test_the_guard_asks_for_no_less_than_the_minimum_power():
    assert levels(with_store(end_kwh=33, min_charge_kw=5))[-3:] == approx([20, 25, 33])
    assert levels(with_store(end_kwh=7, min_discharge_kw=5))[-3:] == approx([20, 15, 7])
    assert levels(with_store(end_kwh=22, min_charge_kw=5))[-2:] == approx([20, 22])  # it stops
    leaking = with_store(end="free", min_kwh=20, loss_per_hour=0.1, min_charge_kw=5)
    assert levels(leaking)[:3] == approx([23, 20.7, 18.63 + 5])


def test_a_backup_level_is_kept_for_an_outage_and_is_not_sold_after_it():
    series = frame(out=[0] * 4 + [1] + [0] * 19)
    store = battery(end="free", backup_kwh=15)
    cut = Outages(supply="grid", column="out")
    plant = shop(series, demand_kw=8, battery=store, cut=cut)
    assert levels(plant, [-1] * 6 + [1, -1])[:8] == approx([15] * 4 + [7, 7, 17, 15])
    assert optimum(plant) == approx(24 * 8 - 5 - 8)


def test_the_guard_fills_a_store_before_its_maintenance():
    series = frame(works=[0] * 3 + [1] * 3 + [0] * 18)
    works = Outages(device="battery", column="works", announced=True)
    store = battery(end="free", due_kwh={"07:00": 40})
    plant = shop(series, battery=store, works=works)
    assert levels(plant, [-1] * 7)[:7] == approx([10, 20, 30, 30, 30, 30, 40])


def test_a_reserve_counts_on_no_more_than_the_taper_and_on_nothing_in_a_trip():
    devices = {
        "battery": battery(end="free", max_charge_kw=0, discharge_taper=[(0, 0), (1, 1)]),
        "trips": Outages(device="battery", column="out"),
        "spare": Reserve(carrier="power", min_kw=8),
    }
    table = play(shop(frame(out=[0, 1] + [0] * 22), **devices))
    assert table["spare.reserve_shortfall_kw"].tolist()[:3] == approx([3, 8, 3])


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"min_charge_kw": 11}, r"min_charge_kw \(11\) is above max_charge_kw"),
        ({"charge_taper": [(0.8, 1), (0.5, 0.2)]}, "charge_taper: the levels must rise"),
        ({"discharge_taper": [(80, 1)]}, "discharge_taper.0.0: should be less than or equal to 1"),
        ({"charge_taper": [(0.5, 1)], "max_charge_kw": np.inf}, "charge_taper: it is in shares"),
        ({"efficiency_bands": [(0.5, 0)]}, "efficiency_bands.0.1: should be greater than 0"),
        ({"efficiency_bands": [(0.5, 1)], "max_kwh": np.inf}, "efficiency_bands: it needs a fin"),
        ({"charge_taper": [(0.5, 1), (1, 0)], "min_charge_kw": 1}, "falls below min_charge_kw"),
        ({"charge_taper": [(0.5, 1), (1, 0)], "due_kwh": {"02:00": 36}}, "reaches 35, not 36"),
        ({"backup_kwh": 41}, r"backup_kwh \(41\) must lie between"),
        ({"backup_kwh": 30}, "cannot be below backup_kwh"),
        ({"backup_kwh": 10}, "backup_kwh: .* no `outages`"),
    ],
)
def test_rules_that_cannot_hold_are_refused(fields, message):
    with pytest.raises(InputError, match=message):
        with_store(**fields)


@pytest.mark.parametrize("seed", [0, 1, 2, 5])
def test_the_promises_hold_under_all_of_a_stores_rules(seed):
    check_stores(seed)


@pytest.mark.parametrize("seed", STOCKED[:6])
def test_ends_and_rules_have_their_derivatives(seed):
    assert compare(random_plant(seed), np.random.default_rng(seed))[1] > 0
