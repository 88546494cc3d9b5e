"""A filtered plan causes no penalty that idling would avoid."""

import pickle
from itertools import combinations

import numpy as np
import pytest

from memg_baselines.oracle.planner import Planner
from memg_baselines.p_efficient import safety_filter
from memg_baselines.p_efficient.safety_filter import ExtremeScenarios
from memg_baselines.p_efficient.tracker import ScheduleTracker
from memg_env import Block, Converter, Load, MicrogridEnv, Rebound, Shift, Splits, Supply
from memg_env.simulator.rollout_model import RolloutModel
from plants import battery, frame, random_plant, shop

SPLITS = Splits(test_from="2024-06-17", validation_weeks=0)  # after 14 days of training


def hours(usual, **changes):
    """A day of `usual`, but for changes such as h20_24=5."""
    day = np.full(24, float(usual))
    for span, value in changes.items():
        day[slice(*map(int, span[1:].split("_")))] = value
    return day


def two_kinds_of_day(mild, harsh, price, days=1, **devices):
    """Training days of both kinds. Test episode 0 is mild, and episode 1 ends on a harsh day."""
    load_kw = np.concatenate([mild, mild, harsh] * 4 + [mild] * (2 * days + 1) + [harsh])
    series = frame(14 + 2 * days, load_kw=load_kw, price=price)
    fields = {"splits": SPLITS, "episode_days": days}
    return shop(series, "price", "load_kw", max_kw=60, fields=fields, **devices)


def outcomes(plant, series, episode):
    """The cost and the penalised kWh of idling, of the plan's own powers, and of the tracker."""
    env = MicrogridEnv(plant, split="test")
    task, network = env.task, env.task.network
    plan = Planner(network, len(next(iter(series.values()))), time_limit_s=1).solve(series)
    tracker = ScheduleTracker(task)

    def blindly(situation):
        planned = {name: kw[situation.step % len(kw)] for name, kw in plan.flows.items()}
        return network.action_following(task.present(situation) | planned)

    def following(situation):
        if situation.step % len(next(iter(series.values()))) == 0:
            tracker.adopt(plan, series, situation.step)
        return tracker.act(situation)

    results = []
    for act in (lambda _: np.zeros(len(task.action_names)), blindly, following):
        observation, _ = env.reset(options={"episode": episode})
        for _ in range(task.episode_steps):
            observation, *_ = env.step(act(task.decode(observation)).astype(np.float32))
        results.append(env.episode_table()[["cost", "penalty_kwh"]].sum())
    return results


def series_of(plant, episode=0):
    return plant.task().network.series(plant.episodes("test").values[episode])


LATE_BARGAIN = hours(2, h0_2=3, h22_24=1)
LATE_PEAK = hours(2, h0_2=1, h22_24=3)
FULL_LATE, EMPTY_LATE = hours(40, h22_24=60), hours(40, h22_24=0)
SHIFT = {"load": "load", "up_share": 0.25, "down_share": 0.25, "price": 0.01}
WORN = battery(throughput_price=0.01)
ENGINE = Converter(
    input="gas",
    outputs={"power": 1},
    max_kw={"power": 40},
    ramp_up_kw={"power": 40},
    ramp_down_kw={"power": 10},
)
KINDS = {
    # 20 kWh were to be bought back in the last two hours.
    "a store cannot refill": (FULL_LATE, LATE_BARGAIN, {"store": WORN}, 20),
    "a store cannot empty": (EMPTY_LATE, LATE_PEAK, {"store": WORN}, 20),
    "a shift cannot catch up": (FULL_LATE, LATE_BARGAIN, {"shift": Shift(**SHIFT)}, 20),
    "an unguarded shift cannot settle": (
        EMPTY_LATE,
        LATE_PEAK,
        {"shift": Shift(**SHIFT, guarded=False)},
        20,
    ),
    # 10 kW are cut at 21:00.
    "a rebound meets a full line": (
        FULL_LATE,
        hours(1, h21_22=3),
        {"cut": Rebound(load="load", down_share=0.25, returns=[1], price=0.01)},
        10,
    ),
    "a block meets a full line": (
        FULL_LATE,
        hours(2, h22_24=1),
        {"kiln": Block(carrier="power", power_kw=15, hours=2, window=("09:00", "24:00"))},
        30,
    ),
    # From 40 kW, it still makes 30 and 20.
    "a unit cannot ramp down": (
        EMPTY_LATE,
        hours(2),
        {"pipe": Supply(carrier="gas", price=1, max_kw=99), "engine": ENGINE},
        50,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_harsh_day_brings_no_penalty(kind):
    harsh, price, devices, blind_kwh = KINDS[kind]
    plant = two_kinds_of_day(hours(40), harsh, price, **devices)
    idle, blind, followed = outcomes(plant, series_of(plant), episode=1)
    assert (idle.penalty_kwh, followed.penalty_kwh) == (0, 0)
    assert blind.penalty_kwh == pytest.approx(blind_kwh, abs=1e-3)


@pytest.mark.parametrize(("late_kw", "looks_ahead"), [(45, False), (65, True)])
def test_it_looks_ahead_only_where_a_store_may_be_needed(late_kw, looks_ahead, monkeypatch):
    """The line carries 60 kW. The plan empties the store in the morning."""
    store = battery(throughput_price=0.01, end="priced")
    plant = two_kinds_of_day(hours(40), hours(40, h22_24=late_kw), LATE_BARGAIN, store=store)
    lengths, run = [], RolloutModel.run

    def counting(model, actions, *rest):
        lengths.append(len(actions))
        run(model, actions, *rest)

    monkeypatch.setattr(RolloutModel, "run", counting)
    *_, followed = outcomes(plant, series_of(plant), episode=1)
    assert followed.penalty_kwh == 0
    assert (sum(steps > 1 for steps in lengths) > 24) == looks_ahead
    monkeypatch.setattr(safety_filter, "_has_plain_stores", lambda *_: False)
    assert outcomes(plant, series_of(plant), episode=1)[-1].cost == followed.cost


def test_only_the_request_at_fault_is_changed():
    heat = {
        "pipe": Supply(carrier="heat", price="price", max_kw=99),
        "rooms": Load(carrier="heat", demand_kw=40),
        "tank": battery(carrier="heat", throughput_price=0.01),
    }
    plant = two_kinds_of_day(hours(40), FULL_LATE, LATE_BARGAIN, store=WORN, **heat)
    idle, _, followed = outcomes(plant, series_of(plant), episode=1)
    # The tank moves 20 kWh from a price of 3 to one of 1, and the store from 3 to 2.
    assert idle.cost - followed.cost == pytest.approx(20 * 2 + 20 * 1 - 80 * 0.01, abs=1e-3)


@pytest.mark.parametrize("planned_days", [1, 3])
def test_the_end_of_a_long_episode_is_kept(planned_days):
    plant = two_kinds_of_day(hours(40), EMPTY_LATE, LATE_PEAK, days=3, store=WORN)
    series = {name: values[: 24 * planned_days] for name, values in series_of(plant).items()}
    idle, blind, followed = outcomes(plant, series, episode=1)
    assert blind.penalty_kwh == pytest.approx(20, abs=1e-3)
    assert followed.penalty_kwh == 0
    # Only the last 20 kWh save 2 in place of 3: no target is due on the nights before.
    assert followed.cost == pytest.approx(blind.cost - 20 * 100 - 20 * 1.99, abs=1e-2)
    assert followed.cost < idle.cost


def test_a_store_is_used_by_day_and_is_back_for_the_overloads_that_idling_would_cover():
    plant = two_kinds_of_day(hours(40), FULL_LATE, LATE_BARGAIN, days=3, store=WORN)
    idle, _, followed = outcomes(plant, series_of(plant), episode=1)
    assert followed.penalty_kwh == 0
    # Each day, 20 kWh save 3 and are bought back at 2 or less.
    assert idle.cost - followed.cost >= 3 * (20 * (3 - 2) - 40 * 0.01) - 1e-3


def test_a_slow_store_turns_back_days_before_the_end():
    store = battery(max_kwh=2000, initial_kwh=1000, throughput_price=0.01)
    series = frame(22, load_kw=[58] * 24 + [40] * 24 * 17 + [58] * 96, price=1)
    series.loc[14 * 24 :, "price"] = np.resize([3] * 48 + [1] * 48, 192)
    plant = shop(series, "price", "load_kw", 60, {"splits": SPLITS, "episode_days": 4}, store=store)
    _, blind, followed = outcomes(plant, series_of(plant), episode=1)
    assert blind.penalty_kwh == pytest.approx(48 * (10 - 2), abs=1e-2)
    assert followed.penalty_kwh == 0


def test_without_a_threat_it_costs_what_the_plan_s_own_powers_cost():
    devices = {"store": WORN, "shift": Shift(**SHIFT)}
    plant = two_kinds_of_day(hours(30), hours(30, h10_20=24), LATE_BARGAIN, **devices)
    for episode in (0, 1):
        idle, blind, followed = outcomes(plant, series_of(plant), episode)
        assert followed.cost == blind.cost < idle.cost - 40


def test_a_plan_that_mends_its_own_risk_is_left_alone():
    """The block waits through a full line, into which any one step of waiting would lead it."""
    day = hours(40, h11_13=60)
    kiln = Block(carrier="power", power_kw=15, hours=2, window=("09:00", "24:00"))
    plant = two_kinds_of_day(day, day, hours(2, h22_24=1), kiln=kiln)
    idle, _, followed = outcomes(plant, series_of(plant), episode=0)
    assert idle.cost - followed.cost == pytest.approx(30 * (2 - 1))


def test_a_store_may_serve_load_that_idling_leaves_unserved():
    """Idle, it holds 20 of the 40 kWh that the line cannot carry."""
    day = hours(40, h16_20=70)
    plant = two_kinds_of_day(day, day, hours(1), store=WORN)
    idle, _, followed = outcomes(plant, series_of(plant), episode=0)
    assert (idle.penalty_kwh, followed.penalty_kwh) == pytest.approx((20, 0), abs=1e-3)


def test_a_pickled_tracker_goes_on_alike():
    plant = two_kinds_of_day(hours(40), FULL_LATE, LATE_BARGAIN, store=WORN)
    env, series = MicrogridEnv(plant, split="test"), series_of(plant)
    tracker = ScheduleTracker(env.task)
    tracker.adopt(Planner(env.task.network, 24).solve(series), series, 0)
    observation, _ = env.reset(options={"episode": 1})
    for _ in range(24):
        copy, situation = pickle.loads(pickle.dumps(tracker)), env.task.decode(observation)
        action = tracker.act(situation)
        assert copy.act(situation) == pytest.approx(action)
        observation, *_ = env.step(action)


def test_random_plants_on_a_plan_for_high_loads():
    harmed_blindly = 0
    for seed in (1, 3, 4, 6, 7, 100, 103, 114, 115):
        plant = random_plant(seed, days=16, episode_days=1, step_minutes=60, splits=SPLITS)
        network, series = plant.task().network, series_of(plant)
        for name in network.measured:
            seen = plant.task().training.days.select((name,))[..., 0]
            series[name] = np.quantile(seen, 0.1 if name in network.sampled else 0.9, axis=0)
        idle, blind, followed = outcomes(plant, series, episode=0)
        assert followed.penalty_kwh <= idle.penalty_kwh + 1e-3, seed
        harmed_blindly += blind.penalty_kwh > idle.penalty_kwh + 1
    assert harmed_blindly >= 3


def test_any_three_series_meet_in_all_their_extremes():
    env = MicrogridEnv(random_plant(1, days=16, episode_days=1, splits=SPLITS), split="test")
    network, situation = env.task.network, env.task.decode(env.reset(seed=0)[0])
    noon = ExtremeScenarios(env.task).draw(situation, network.day_steps)[:, network.day_steps // 2]
    is_high = (noon[1:] > noon[0])[:, [network.series_names.index(n) for n in network.measured]]
    assert len(network.measured) > 4
    for three in combinations(is_high.T, 3):
        assert len(set(zip(*three, strict=True))) == 8
