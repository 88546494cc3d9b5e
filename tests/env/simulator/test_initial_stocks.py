"""Episodes that start from other stocks than the plant's."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle, Rule
from memg_baselines.episode import Schedule, run_episode
from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv, Wear, Zone
from memg_env.plot import plot_dispatch
from memg_env.simulator.initial_stocks import InitialStateSampler
from plants import battery, frame, shop, wild_actions
from promises import check_starts, turnover, unbroken_plant

ENERGY = "battery.energy_kwh"
ZONE = Zone(
    **{"capacity_kwh_per_k": 10, "loss_kw_per_k": 1, "outside_c": 10.0, "initial_c": 21},
    **{"low_c": 20.0, "high_c": 24.0, "discomfort_price": 5},
    **{"heat_carrier": "power", "max_heat_kw": 30},
)


def finish(env, action=0.0):
    """The steps of a whole episode."""
    actions = np.full(env.action_space.shape, action)
    return [env.step(actions) for _ in range(env.task.episode_steps)]


def started(plant, kwh, **options):
    env = MicrogridEnv(plant, **options)
    return env, env.reset(options={"episode": 0, "initial_stocks": {ENERGY: kwh}})[0]


def test_the_target_stays_so_a_fuller_store_has_energy_to_spend():
    plant = shop(battery=battery())
    env, observation = started(plant, 35)
    assert env.task.decode(observation).stocks[ENERGY] == approx(35)
    assert sum(step[1] for step in finish(env)) == approx(-(1200 - 15))
    oracle = Oracle(plant)
    assert oracle.solve(initial_stocks=env.initial_stocks).cost == approx(1200 - 15)
    assert oracle.solve(env.episode_table()).replayed_cost == approx(1200 - 15)
    assert oracle.solve().cost == approx(1200)
    env.reset()
    assert env.initial_stocks == {ENERGY: 20}
    assert not env.episode_table().filter(like="initial").columns.size


@pytest.mark.parametrize("reward", ["cost", "saving", "shaped"])
def test_end_price_is_paid_on_the_rise_from_the_real_start(reward):
    plant = shop(battery=battery(end="free", end_price=3))
    env, _ = started(plant, 5, reward=reward, info_columns="*_cost")
    steps, saving = finish(env, 1.0), 35 * (3 - 1)
    assert sum(step[4]["cost"] for step in steps) == approx(1200 - saving)
    assert sum(step[1] for step in steps) == approx(saving - 1200 * (reward == "cost"))
    assert steps[-1][4]["battery.end_cost"] == approx(-3 * 35)
    assert env.episode_table()["cost"].sum() == approx(1200 - saving)


@pytest.mark.parametrize("days", [1, 3])
def test_the_oracle_and_its_model_follow_each_start_and_go_back(days):
    plant = shop(battery=battery(end="free", end_price=3), fields={"episode_days": days})
    plain, opened = Oracle(plant), Oracle(plant)
    opened.model.stock[ENERGY, 24 * days - 1].setub(38)
    for kwh in (5, 30, None):
        start, level = kwh and {ENERGY: kwh}, kwh or 20
        for oracle, full in ((plain, 40), (opened, 38)):
            best, cost = oracle.solve(initial_stocks=start), 1200 * days - 2 * (full - level)
            assert [best.cost, best.replayed_cost, best.table["cost"].sum()] == approx([cost] * 3)
            assert best.bound == approx(1200 * days - 2 * (40 - level))


def test_the_p_efficient_schedule_is_planned_and_played_from_the_start():
    plant = shop(frame(3, load=[50]), demand_kw="load", battery=battery())
    best = Oracle(plant).solve(confidence=0.5, point="in-sample", initial_stocks={ENERGY: 35})
    assert [best.cost, best.replayed_cost] == approx([1200 - 15] * 2)


def test_the_rule_steers_from_the_real_start_to_the_target():
    """From 0 to 20 kWh in ten days is 2 a day, and it looks two days ahead."""
    prices = np.linspace(2, 1, 24)
    plant = shop(frame(10, price=prices), "price", battery=battery(), fields={"episode_days": 10})
    lossy = plant.devices | {"battery": battery(charge_efficiency=0.4)}  # so trading never pays
    env, observation = started(plant.replace(devices=lossy), 0)
    rule = Rule(env.task)
    for _ in range(48):
        observation = env.step(rule.act(observation))[0]
    assert env.task.decode(observation).stocks[ENERGY] <= 8


def test_pictures_begin_at_the_start():
    env = MicrogridEnv(shop(battery=battery(), rooms=ZONE))
    env.reset(options={"initial_stocks": {ENERGY: 30, "rooms.warmth_k": 2}})
    finish(env)
    lines = [
        line for axes in plot_dispatch(env.task, env.episode_table()).axes for line in axes.lines
    ]
    openings = {
        round(float(line.get_ydata()[0]), 6) for line in lines if len(line.get_ydata()) == 25
    }
    assert {75, 23} <= openings


def test_env_i_draws_as_a_single_env_does_and_meets_the_usual_episodes():
    plant = shop(frame(4, load=np.arange(96) + 20), demand_kw="load", battery=battery(), rooms=ZONE)
    envs = MicrogridVectorEnv(plant, 3, initial_stocks="random")
    env, usual = MicrogridEnv(plant, initial_stocks="random"), MicrogridEnv(plant)
    observations, seen = envs.reset(seed=5)[0], set()
    for seed in (7, None, None):
        observation, info = env.reset(seed=seed)
        assert (observations[2] == observation).all()
        assert info == usual.reset(seed=seed)[1]
        assert np.abs(envs.initial_stocks["rooms.warmth_k"] - 1).max() <= 2  # 20 to 24 °C
        seen |= set(envs.initial_stocks[ENERGY])
        assert [step[1][2] for step in finish(envs)] == [step[1] for step in finish(env)]
        observations = envs.step(envs.action_space.sample())[0]
    assert len(seen) == 9


def test_no_draw_makes_idle_pay():
    """Idle sheds the excess at the last moment, and 4 kW of load take only so much."""
    envs = MicrogridVectorEnv(shop(demand_kw=4.0, battery=battery()), 200)
    envs.reset(seed=0, options={"initial_stocks": {ENERGY: 30}})
    assert finish(envs)[-1][4]["penalty_kwh"] == approx(6)
    envs.reset(seed=0, options={"initial_stocks": "random"})
    assert not any(step[4]["penalty_kwh"].any() for step in finish(envs))
    levels = envs.initial_stocks[ENERGY]
    assert levels.min() < 1 < 23 < levels.max() <= 24


@pytest.mark.parametrize("count", [1, 50])
def test_where_no_start_makes_idle_pay_the_first_draw_stands(count, monkeypatch):
    def drawn():
        envs = MicrogridVectorEnv(shop(battery=battery()), count)
        envs.reset(seed=0, options={"initial_stocks": "random"})
        return envs.initial_stocks[ENERGY]

    untried = drawn()
    monkeypatch.setattr(InitialStateSampler, "_is_safe_anywhere", False)
    assert (drawn() == untried).all()


def test_a_random_start_tells_nothing_of_the_episode_to_come():
    starts = []
    for evening_kw in 4, 40:  # the second could take a full store's excess
        series = frame(2, kw=[4] * 40 + [evening_kw] * 8)
        fields = {"splits": {"test_from": "2024-06-04", "validation_weeks": 0}}
        plant = shop(series, demand_kw="kw", fields=fields, battery=battery())
        envs = MicrogridVectorEnv(plant, 50, split="test", initial_stocks="random")
        envs.reset(seed=0)
        starts.append(envs.initial_stocks[ENERGY].tolist())
    assert starts[0] == starts[1]
    assert len(set(starts[0])) > 40


def test_each_env_of_a_batch_takes_its_own_also_over_several_plants():
    small, large = shop(battery=battery()), shop(battery=battery(max_kwh=80))
    for plant in (large, [small, large]):
        envs = MicrogridVectorEnv(plant, 4, initial_stocks={ENERGY: [1, 2, 3, 70]})
        envs.reset()
        assert envs.initial_stocks[ENERGY].tolist() == [1, 2, 3, 70]
        envs.reset(options={"initial_stocks": [{ENERGY: 9}, None, {}, None]})
        assert envs.initial_stocks[ENERGY].tolist() == [9, 2, 20, 70]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({ENERGY: 41}, "between 8 and 32, not at 41$"),
        ({ENERGY: 33}, "cannot reach"),
        ({ENERGY: np.nan}, "not at nan"),
        ({ENERGY: "20"}, "takes a number"),
        ({ENERGY: [20, 20]}, "takes a number"),
        ({"battery.energy": 20}, "battery.energy_kwh"),
        ({"battery.depth_1_kwh": 1}, "only stores and zones"),
        ("any", "should be 'random'"),
        (20, "should be 'random'"),
    ],
)
def test_a_bad_start_is_refused_and_the_episode_goes_on(given, message):
    wear = Wear(storage="battery", cell_price=100, cycle_life=[(0.5, 4000), (1, 1000)])
    plant = shop(battery=battery(max_charge_kw=0.5, max_discharge_kw=0.5), wear=wear)
    env, _ = started(plant, 32)
    with pytest.raises(InputError, match=message):
        env.reset(options={"initial_stocks": given})
    with pytest.raises(InputError, match=message):
        Oracle(plant).solve(initial_stocks=given)
    assert sum(step[4]["cost"] for step in finish(env)) > 0


@pytest.mark.parametrize("seed", range(2))
def test_bound_and_replay_hold_from_drawn_starts(seed):
    check_starts(seed)


def test_an_unbroken_plants_drawn_training_episodes_begin_at_drawn_levels():
    fields = {"episode_days": None, "splits": {"test_from": "2024-06-17", "validation_weeks": 0}}
    stores = {"battery": battery(end="priced"), "cycled": battery()}
    plant = shop(frame(21), fields=fields, rooms=ZONE, **stores)
    envs = MicrogridVectorEnv(plant, 50)
    envs.reset(seed=0, options={"episode": [3] + [None] * 49})
    levels = envs.initial_stocks
    assert levels[ENERGY][0] == 20
    assert levels[ENERGY].min() < 5 < 35 < levels[ENERGY].max()
    assert np.ptp(levels["rooms.warmth_k"]) > 3
    assert set(levels["cycled.energy_kwh"]) == {20}

    env = MicrogridEnv(plant, reward="saving")
    env.reset(seed=7)
    assert env.initial_stocks[ENERGY] == levels[ENERGY][7]
    emptying = [-1.0 * (name == "battery") for name in env.task.action_names]
    assert sum(step[1] for step in finish(env, emptying)) == approx(0, abs=1e-6)
    for options in ({"split": "test"}, {"initial_stocks": {}}):
        env = MicrogridEnv(plant, **options)
        env.reset(seed=7)
        assert env.initial_stocks[ENERGY] == 20


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_bound_and_replay_hold_on_a_drawn_training_episode_of_an_unbroken_plant(seed):
    plant = unbroken_plant(seed, days=4, training_episode_days=2)
    env = MicrogridEnv(plant)

    def cost(actions):
        return run_episode(env, Schedule(actions), seed=seed).costs.sum()

    wild = cost(wild_actions(np.random.default_rng(seed), 48, len(env.task.action_names)))
    table = env.episode_table()
    assert table.filter(like="initial.").columns.size
    best = Oracle(plant, time_limit_s=0.2).solve(table)
    assert best.bound <= wild
    assert cost(best.actions) == approx(best.cost, abs=1e-5 * turnover(best))
