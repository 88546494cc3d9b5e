"""MPC, on plants whose right cost follows by hand."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from controlled import PLANNERS, PV, cost_of, fault, store, table_of
from memg_baselines import (
    MPC,
    Cuts,
    Idle,
    Oracle,
)
from memg_baselines.mpc.scenarios import Scenarios
from memg_env import (
    Converter,
    DemandCharge,
    EnergyCharge,
    InputError,
    MicrogridEnv,
    Supply,
    Zone,
    load_plant,
)
from memg_env.data.seasons import nearest_days
from plants import frame, shop
from regular_plants import ALLOWED_LOSS, loss_against_idle, regular_plant


@pytest.mark.parametrize("build", PLANNERS)
def test_mpc_reserves_no_peak_for_importing_and_exporting_at_once(build):
    by_hand = 10 * (6 * 0.07 + 18 * 0.28) + 10 * 10 / 30
    assert cost_of(fault("mpc-reserves-phantom-peak"), build) == approx(by_hand)


def test_mpc_does_not_count_on_running_a_unit_below_its_minimum():
    """The engine cannot serve 10 kW, so the evening is bought in the night."""
    plant = shop(
        frame(load=[0] * 20 + [10] * 4),
        {"00:00": 1.0, "06:00": 3.0},
        "load",
        fields={"published": ["load"]},
        pipe=Supply(carrier="gas", price=0.2, max_kw=999),
        engine=Converter(
            input="gas", outputs={"power": 0.4}, max_kw={"power": 200}, min_load_share=0.5
        ),
        battery=store(max_charge_kw=10),
    )
    assert cost_of(plant, MPC) == approx(40 * 1.0)


def test_mpc_weighs_a_months_charge_against_the_whole_month():
    assert cost_of(fault("mpc-monthly-demand-charge"), MPC) == approx(14_400 * 0.1 + 20 * 25)


@pytest.mark.parametrize(
    ("start", "price", "by_hand"),
    [
        # Burning diesel costs 9.6 more a day for each kW. The peak pays off above that.
        ("2024-02-24", 9 * 29, 240 * 20 * 0.1 + 20 * 9 * (6 + 4 * 29 / 31)),
        ("2023-02-24", 9.9 * 28, 20 * (5 * 24 * 0.5 + 5 * 24 * 0.1 + 5 * 9.9 * 28 / 31)),
    ],
)
def test_mpc_knows_where_calendar_months_end(start, price, by_hand):
    plant = shop(
        frame(10, start=start),
        0.1,
        20,
        100,
        {"episode_days": 10, "penalty_price": 1e4},
        diesel=Supply(carrier="power", price=0.5, max_kw=100),
        peak=DemandCharge(supply="grid", price=price, period="month"),
    )
    assert cost_of(plant, MPC) == approx(by_hand)


def test_mpc_sees_that_a_month_will_reach_a_cheaper_tier():
    """Ten days of June: 12,000 kWh, of which a third of 3,000 are dearer than diesel."""
    tiers = [{"above_kwh": 3000, "price": 0.1}]
    plant = shop(
        price=0,
        fields={"episode_days": 10},
        diesel=Supply(carrier="power", price=0.5, max_kw=100),
        energy=EnergyCharge(supply="grid", price=2, tiers=tiers),
    )
    assert cost_of(plant, MPC) == approx(1000 * 2 + 11_000 * 0.1)


def test_mpc_fills_a_slow_store_for_a_season_that_lies_beyond_its_horizon():
    """Power costs 1 in June and 3 in July. Filling takes four days of June's last five."""
    plant = shop(
        frame(90, start="2024-05-17"),
        [{"months": [5, 6], "00:00": 1.0}, {"00:00": 3.0}],
        fields={"episode_days": 10},
        battery=store(max_kwh=960, max_charge_kw=10, charge_efficiency=1, throughput_price=0.1),
    )
    saving = 120 * 50 * (1 + 3) - cost_of(plant, MPC, episode=4)
    assert saving == approx(960 * (3 - 1 - 0.2), rel=0.05)


def test_beyond_a_short_horizon_mpc_expects_a_typical_day():
    """Day 2 alone has a dear evening, and filling takes four hours."""
    prices = np.ones((40, 24))
    prices[2, 20:] = 3
    store_kwh = store(max_kwh=40, max_charge_kw=10, throughput_price=0.2)
    plant = shop(frame(40, price=prices.ravel()), "price", battery=store_kwh)
    for hours, filled_kwh in ((24, 40), (48, 40), (3, 20), (1, 0)):
        cost = cost_of(plant, lambda task: MPC(task, horizon_hours=hours), 2)  # noqa: B023
        assert cost == approx(50 * 32 - filled_kwh * (2 - 0.4))


@pytest.mark.parametrize("hours", [0, 0.5, 1e9, float("nan"), True])
def test_a_horizon_out_of_range_is_refused(hours):
    with pytest.raises(InputError, match="horizon_hours: should be from 1 to 336"):
        MPC(shop().task(), horizon_hours=hours)


def score_of(plant, build):
    idle, best = cost_of(plant, Idle), Oracle(plant).solve(0, "test").bound
    return (idle - cost_of(plant, build)) / (idle - best)


def test_mpc_keeps_the_peak_of_a_regular_load_near_the_optimums():
    series, rng = frame(56, start="2025-01-06"), np.random.default_rng(0)
    time = series["time"].dt
    office = (time.day_of_week < 5) * 80 * np.exp(-(((time.hour - 13) / 3.5) ** 2))
    plant = shop(
        series.assign(load=(40 + office) * rng.normal(1, 0.02, len(series))),
        {"00:00": 0.08, "08:00": 0.12, "20:00": 0.08},
        "load",
        fields={"episode_days": 7, "splits": {"test_from": "2025-02-24"}},
        peak=DemandCharge(supply="grid", price=15),
        battery=store(max_kwh=200, initial_kwh=100, charge_efficiency=0.9, end="exact"),
    )
    assert score_of(plant, MPC) > 0.9


def test_mpc_buys_and_sells_in_turns_where_the_night_is_cheaper_than_the_feed_in_price():
    prices = {"00:00": 1.0, "06:00": 4.0}
    grid = Supply(carrier="power", price=prices, max_kw=99, export_price=2, max_export_kw=99)
    plant = shop(demand_kw=1, grid=grid, battery=store(max_kwh=60, charge_efficiency=0.9))
    assert score_of(plant, MPC) > 0.95


@pytest.mark.parametrize("step", [0, 9, 22])
def test_mpcs_hard_day_is_a_quantile_of_the_forecasters_own_errors(step):
    env = MicrogridEnv(load_plant("community").replace(episode_days=1), split="test")
    observation, _ = env.reset(options={"episode": 3})
    for _ in range(step):
        observation, *_ = env.step(np.zeros(env.action_space.shape))
    situation, training = env.task.decode(observation), env.task.training
    season = nearest_days(training.dates)[(situation.day_of_year - 1) * 52 // 366]
    days, column = training.days.subset(season.tolist()), training.measured.index("electric_kw")
    errors = (days.select(training.measured)[:, step:] - training.outlook(days, step))[..., column]
    usual, hard = Scenarios(env.task).with_stress(situation)["electric_kw"]
    assert hard - usual == pytest.approx(np.quantile(errors - errors.mean(axis=0), 0.85, axis=0))


@pytest.mark.parametrize("air_c", [-8.0, 5.0])
def test_mpc_keeps_rooms_in_their_band_with_a_pump_that_is_on_or_off(air_c):
    pump = Converter(input="power", outputs={"heat": 3}, max_kw={"heat": 9}, min_load_share=1)
    rooms = Zone(
        **{"capacity_kwh_per_k": 8, "loss_kw_per_k": 0.25, "outside_c": air_c, "initial_c": 20.5},
        **{"low_c": 20, "high_c": 23, "discomfort_price": 1},
        heat_carrier="heat",
        max_heat_kw=9,
    )
    plant = shop(price={"06:00": 0.35, "21:00": 0.15}, demand_kw=0, pump=pump, rooms=rooms)
    table = table_of(plant, MPC)
    assert table["penalty_kwh"].sum() == 0
    assert table["rooms.temperature_c"].min() > 19.5
    assert table["cost"].sum() <= 1.05 * Oracle(plant).solve(0, "test").cost


def test_mpc_refills_a_store_before_the_grids_limit_stops_it():
    """The last two hours are the cheapest, but leave room for only 20 of the 80 kWh."""
    battery = store(max_kwh=80, initial_kwh=80, charge_efficiency=1, end="exact")
    plant = shop(price={"00:00": 3.0, "12:00": 2.0, "22:00": 1.0}, max_kw=60, battery=battery)
    assert cost_of(plant, MPC) == approx(50 * (36 + 20 + 2) - 80 * 3 + 60 * 2 + 20 * 1)


def test_mpc_knows_a_tariff_that_no_training_day_had():
    """July's is dearer, and begins on the test's fifth day. Filling takes the four before."""
    fields = {"episode_days": 6, "splits": {"test_from": "2024-06-27", "validation_weeks": 0}}
    plant = shop(
        frame(30),
        [{"months": [7], "00:00": 3.0}, {"00:00": 1.0}],
        fields=fields,
        battery=store(max_kwh=960, max_charge_kw=10, charge_efficiency=1),
    )
    assert cost_of(plant, MPC) == approx(50 * 24 * (4 + 2 * 3) - 960 * (3 - 1), rel=1e-3)


def test_mpc_keeps_a_unit_running_for_a_need_beyond_its_horizon():
    """It is needed on the last day alone. Idling until then costs 72, and a start 500."""
    engine = Converter(
        input="gas",
        outputs={"power": 1},
        max_kw={"power": 100},
        min_load_share=0.1,
        start_cost=500,
        initial_load_share=0.1,
    )
    plant = shop(
        frame(4, start="2024-06-28"),
        [{"months": [7], "00:00": 3.0}, {"00:00": 1.0}],
        100,
        fields={"episode_days": 4},
        pipe=Supply(carrier="gas", price=1.1, max_kw=999),
        engine=engine,
    )
    assert cost_of(plant, MPC) == approx(7200 + 72 + 2400 * 1.1)


@pytest.mark.parametrize(
    ("fee", "by_hand"),
    [(9000, 4 * (2400 - 120 * 2 + 100 / 30)), (6000, 4 * (2400 - 240 * 2 + 6000 / 30))],
)
def test_mpc_stays_on_a_fees_step_unless_the_next_one_pays(fee, by_hand):
    """Under 60 kW the night stores 120 kWh, and above it 240, which saves 240 more a day."""
    steps = [{"above_kw": 0, "fee": 100}, {"above_kw": 60, "fee": fee}]
    plant = shop(
        price={"00:00": 1.0, "12:00": 3.0},
        max_kw=100,
        fields={"episode_days": 4, "penalty_price": 1e6},
        battery=store(max_kwh=240, charge_efficiency=1),
        peak=DemandCharge(supply="grid", period="month", daily_peaks=3, steps=steps),
    )
    assert cost_of(plant, MPC) == approx(by_hand, rel=1e-5)


def test_hydrogen_costs_the_same_as_a_store_and_as_a_supply():
    sun = np.maximum(np.sin((np.arange(24 * 20) % 24 - 6) / 12 * np.pi), 0)
    sun *= np.random.default_rng(0).uniform(1, 8, 20).repeat(24)
    limits = {"max_charge_kw": 1, "max_discharge_kw": 1, "end_price": 0.1}
    yields = {"charge_efficiency": 0.5, "discharge_efficiency": 0.5}
    ways = [
        store(max_kwh=2000, initial_kwh=1000, **limits, **yields),
        Supply(carrier="power", price=0.2, export_price=0.05, max_kw=1),
    ]
    fields = {"episode_days": 5, "splits": {"test_from": "2024-06-18", "validation_weeks": 0}}
    load = [0.5] * 18 + [2] * 3 + [0.5] * 3
    devices = {"pv": PV, "battery": store(max_kwh=10, initial_kwh=5)}
    tables = [
        table_of(shop(frame(20, sun=sun, kw=load), 0, "kw", 0, fields, h2=way, **devices), MPC)
        for way in ways
    ]
    assert tables[0]["cost"].sum() == approx(tables[1]["cost"].sum(), abs=0.05)
    assert [table["penalty_kwh"].sum() for table in tables] == approx([0, 0], abs=1e-6)


def first_plan(value_function):
    plant = shop(fields={"episode_days": 4}, battery=store(charge_efficiency=1))
    env = MicrogridEnv(plant, split="test")
    mpc = MPC(env.task, value_function=value_function)
    assert mpc.plan is None
    table_columns = set(table_of(plant, Idle))
    mpc.act(env.reset(options={"episode": 0})[0])
    assert set(mpc.plan) <= table_columns
    return mpc.plan


def test_a_plan_ends_where_the_users_value_function_stops_paying():
    """Power costs 1. The first 30 kWh are worth 2 each, and further ones 0.5."""
    asked = []

    def value(end):
        asked.append((end.situation.step, end.step, len(end.fitted())))
        return Cuts([0, -45], {"battery.energy_kwh": [-2, -0.5]})

    plan = first_plan(value)
    assert asked == [(0, 48, 1)]
    assert plan.index.tolist() == list(range(48))
    assert plan["battery.energy_kwh"].iloc[-1] == approx(30)
    assert plan["grid.import_kw"].sum() == approx(48 * 50 + 30)


@pytest.mark.parametrize(
    ("value_function", "message"),
    [
        (3, "should be a function"),
        (lambda end: 3.0, "should return Cuts"),
        (lambda end: Cuts(0, {"battery.kwh": 1}), "no stock 'battery.kwh'"),
        (lambda end: Cuts([0, 1], {"battery.energy_kwh": 1}), "as many slopes"),
        (lambda end: Cuts(0, {"battery.energy_kwh": np.nan}), "NaN"),
    ],
)
def test_a_wrong_value_function_is_refused(value_function, message):
    with pytest.raises(InputError, match=message):
        first_plan(value_function)


@pytest.mark.parametrize("seed", [0, 1, 11])
def test_mpc_is_no_worse_than_idle_on_a_regular_plant(seed):
    assert loss_against_idle(regular_plant(seed), MPC) <= ALLOWED_LOSS
