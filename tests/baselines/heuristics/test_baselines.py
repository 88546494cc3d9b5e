"""The baselines, on plants whose right cost follows by hand."""

from itertools import product

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from folders import FAULTS
from memg_baselines import (
    MPC,
    Idle,
    Oracle,
    PEfficient,
    Policy,
    Rule,
    SelfConsumption,
    StochasticMPC,
)
from memg_baselines.heuristics.stores import Tiers, cheapest_changes
from memg_baselines.mpc.scenarios import Scenarios
from memg_env import (
    Converter,
    DemandCharge,
    EnergyCharge,
    InputError,
    Link,
    Load,
    MicrogridEnv,
    Renewable,
    Supply,
    load_plant,
)
from memg_env.data.seasons import nearest_days
from plants import battery, frame, random_plant, shop

PLANNERS = [MPC, lambda task: StochasticMPC(task, scenarios=2)]
SUN = [0] * 10 + [80] * 4 + [0] * 10  # 30 kW above the load, for four hours
PV = Renewable(carrier="power", available_kw="sun")


def fault(name):
    return load_plant(FAULTS / name / "plant.toml")


def table_of(plant, build, episode=0):
    env = MicrogridEnv(plant, split="test")
    controller, (observation, _) = build(env.task), env.reset(options={"episode": episode})
    for _ in range(env.task.episode_steps):
        observation = env.step(controller.act(observation))[0]
    return env.episode_table()


def cost_of(plant, build, episode=0):
    return table_of(plant, build, episode)["cost"].sum()


def store(**changes):
    fields = {"initial_kwh": 0, "max_kwh": 100, "max_charge_kw": 60, "max_discharge_kw": 60}
    return battery(**fields | {"end": "free"} | changes)


@pytest.mark.parametrize("price", [1.0, -1.0, {"00:00": 0.1, "20:00": 9.0}])
@pytest.mark.parametrize("export_price", [0.0, 20.0])
def test_self_consumption_stores_the_surplus_and_covers_the_deficit_at_any_price(
    price, export_price
):
    grid = Supply(
        carrier="power", price=price, max_kw=200, export_price=export_price, max_export_kw=99
    )
    plant = shop(frame(sun=SUN), grid=grid, pv=PV, battery=store(charge_efficiency=0.9))
    level = table_of(plant, SelfConsumption)["battery.energy_kwh"]
    assert level.tolist() == approx([0] * 10 + [27, 54, 81, 100, 50] + [0] * 9, abs=1e-4)


def test_self_consumption_works_across_an_inverter_and_on_heat():
    plant = shop(
        frame(sun=SUN, collected=[0] * 12 + [25] + [0] * 11),
        pv=PV.replace(carrier="dc"),
        inverter=Link(carriers=("dc", "power"), max_kw=99, efficiency=1),
        battery=store(carrier="dc"),
        collector=Renewable(carrier="heat", available_kw="collected"),
        tank=store(carrier="heat"),
        radiators=Load(carrier="heat", demand_kw=10),
        pipe=Supply(carrier="gas", price=0.5, max_kw=99),
        boiler=Converter(input="gas", outputs={"heat": 1}, max_kw={"heat": 20}),
    )
    table = table_of(plant, SelfConsumption)
    assert table["tank.energy_kwh"].tolist() == approx([0] * 12 + [15, 5] + [0] * 10, abs=1e-4)
    assert table["cost"].sum() == approx(20 * 50 - 100 + 0.5 * (240 - 25))


@pytest.mark.parametrize("build", [Rule, *PLANNERS])
def test_no_baseline_lets_sun_go_that_it_could_keep(build):
    plant = fault("mpc-wastes-sun")
    assert cost_of(plant, SelfConsumption) == approx(2.517, abs=5e-4)
    assert cost_of(plant, build) <= 2.517
    worn = plant.devices["battery"].replace(loss_per_hour=0.005, throughput_price=0.02)
    table = table_of(plant.replace(devices=plant.devices | {"battery": worn}), build)
    curtailed = table["series.sun"] - table["pv.output_kw"]
    assert curtailed[table["battery.energy_kwh"] < 5].max() < 1e-4


@pytest.mark.parametrize("build", [SelfConsumption, Rule, *PLANNERS])
def test_a_fuller_battery_is_not_fined_if_it_may_end_fuller(build):
    plant = fault("fined-for-a-fuller-battery")
    lenient = plant.devices["battery"].replace(end="at_least")
    table = table_of(plant.replace(devices=plant.devices | {"battery": lenient}), build)
    assert table["penalty_kwh"].sum() == 0
    assert table["cost"].sum() == approx(1, abs=0.2)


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


@pytest.mark.parametrize("build", [Rule, MPC])
@pytest.mark.parametrize(
    ("fields", "saving"),
    [
        ({"end": "free"}, 4 * 80 + 20),
        ({"end": "free", "end_price": 4}, 3 * 80 + 80 - 20),
        ({"end_kwh": 5}, 3 * 80 + 85),
        ({"due_kwh": {"22:00": 35}}, 4 * 25 * 2 - 10),
    ],
)
def test_planning_baselines_reach_the_optimum_of_each_ending_over_days(build, fields, saving):
    tariff = {"00:00": 1.0, "12:00": 3.0}
    plant = shop(price=tariff, fields={"episode_days": 4}, battery=battery(**fields))
    assert cost_of(plant, build) == approx(4 * 2400 - saving)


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


@pytest.mark.parametrize("seed", range(20))
def test_the_rules_trading_matches_brute_force(seed):
    rng, steps = np.random.default_rng(seed), 5
    prices, end_price = np.sort(rng.normal(size=(3, steps)), axis=0), rng.normal()
    tiers = Tiers(np.full(steps, -1.0), np.ones((steps, 3)), prices.T, np.zeros((steps, 3)))
    lowest, highest = rng.integers(0, 2, steps) + 0.0, rng.integers(2, 4, steps) + 0.0

    def cost(changes):
        levels = 1 + np.cumsum(changes)
        paid = (prices * (np.arange(3)[:, None] <= changes)).sum() - end_price * levels[-1]
        return paid if ((lowest <= levels) & (levels <= highest)).all() else np.inf

    best = min(product(range(-1, 3), repeat=steps), key=lambda each: cost(np.array(each)))
    assert cheapest_changes(tiers, 1.0, lowest, highest, end_price).tolist() == approx(best)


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
    env = MicrogridEnv("community", split="test")
    observation, _ = env.reset(options={"episode": 3})
    for _ in range(step):
        observation, *_ = env.step(np.zeros(env.action_space.shape))
    situation, training = env.task.decode(observation), env.task.training
    season = nearest_days(training.dates)[(situation.day_of_year - 1) * 52 // 366]
    days, column = training.days.subset(season.tolist()), training.measured.index("electric_kw")
    errors = (days.select(training.measured)[:, step:] - training.foresee(days, step))[..., column]
    usual, hard = Scenarios(env.task).with_stress(situation)["electric_kw"]
    assert hard - usual == pytest.approx(np.quantile(errors - errors.mean(axis=0), 0.85, axis=0))


BASELINES = [SelfConsumption, Rule, PEfficient, *PLANNERS]


@pytest.mark.parametrize("name", ["building", "workplace", 3, 4])
def test_every_baseline_acts_on_any_observation_in_the_space(name):
    env = MicrogridEnv(load_plant(name) if isinstance(name, str) else random_plant(name))
    space, names = env.observation_space, env.task.observation_names
    space.seed(0)
    real = env.reset(seed=0)[0]
    negative = np.where(["[+" in each and "price" not in each for each in names], -1e-3, real)
    learned = [lambda task: Policy.load("learned", task)] * isinstance(name, str)
    for build in BASELINES + learned:
        controller = build(env.task)
        for observation in space.sample(), space.low, space.high, negative:
            assert space.contains(np.float32(observation))
            assert env.action_space.contains(np.float32(controller.act(observation)))
    with pytest.raises(InputError, match="NaN"):
        MPC(env.task).act(real * np.nan)


@pytest.mark.parametrize("build", [Rule, PEfficient, MPC])
@pytest.mark.parametrize("step_minutes", [60, 30])
def test_slight_noise_costs_a_baseline_little(build, step_minutes):
    sun = np.repeat(SUN, 60 // step_minutes)
    series = frame(8, step_minutes, sun=sun)  # training days, so that 0.02 is 2% of the sun
    splits = {"test_from": "2024-06-10", "validation_weeks": 0}
    fields = {"step_minutes": step_minutes, "splits": splits}
    plant = shop(series, {"00:00": 1.0, "16:00": 3.0}, fields=fields, pv=PV, store=battery())
    rng = np.random.default_rng(0)

    class Noisy:
        def __init__(self, task):
            self.controller = build(task)

        def act(self, observation):
            return self.controller.act(observation + rng.normal(0, 0.02, len(observation)))

    idle, exact = cost_of(plant, Idle), cost_of(plant, build)
    assert idle - cost_of(plant, Noisy) > 0.85 * (idle - exact) > 0
