"""What holds for several baselines alike, also on noisy observations."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from controlled import PLANNERS, PV, SUN, cost_of, fault, table_of
from memg_baselines import (
    MPC,
    Idle,
    PEfficient,
    Policy,
    Rule,
    SelfConsumption,
)
from memg_env import (
    InputError,
    MicrogridEnv,
    load_plant,
)
from plants import battery, frame, random_plant, shop, zoned_frame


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


@pytest.mark.parametrize("build", [Rule, PEfficient, *PLANNERS])
@pytest.mark.parametrize(("start", "hours"), [("2024-03-29", 95), ("2024-10-25", 97)])
def test_baselines_play_a_run_whose_last_day_is_short(build, start, hours):
    series = zoned_frame(start, 5).iloc[:hours]  # four days on the wall clock
    store = battery(initial_kwh=0, end="priced")
    tariff = {"00:00": 1.0, "12:00": 3.0}
    plant = shop(series, tariff, fields={"episode_days": None}, battery=store)
    saving = cost_of(plant, Idle) - cost_of(plant, build)
    assert saving == approx(4 * 40 * (3 - 1), rel=0.01)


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
