"""MPC, on plants whose right cost follows by hand."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from controlled import PLANNERS, cost_of, fault, store
from memg_baselines import (
    MPC,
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
    load_plant,
)
from memg_env.data.seasons import nearest_days
from plants import frame, shop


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
