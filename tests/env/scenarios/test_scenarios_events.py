"""Drawn outages: fixed where they are measured, new in training, as stated, and never foreseen."""

import pickle

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import MPC, Oracle, StochasticMPC
from memg_env import Load, MicrogridEnv, MicrogridVectorEnv, Outages, Shift, Splits
from memg_env.forecasts.events import Moment
from memg_env.scenarios.synthetic import synthesize_episodes
from plants import battery, frame, play, shop, wild_actions
from promises import check_outages

OFTEN = {"per_year": 300, "mean_hours": 3.5}
SHARE = 300 * 3.5 / 8760


def site(days=30, minutes=60, start="2024-06-03", fields=None, **cuts):
    series = frame(days, minutes, start)
    fields = {"step_minutes": minutes} | (fields or {})
    return shop(series, fields=fields, cuts=Outages(supply="grid", **OFTEN | cuts), store=battery())


def measured(plant):
    return plant.days.select(("cuts.out",))[..., 0]


def assert_as_stated(courses, hour_steps=1):
    """Within about four standard errors, for 250,000 hours of [course, step]."""
    hourly = courses[:, ::hour_steps] > 0
    assert (courses == hourly.repeat(hour_steps, axis=1)).all()
    before, after = hourly[:, :-1], hourly[:, 1:]
    assert 8760 * (after & ~before).mean() == approx(300, rel=0.05)
    assert before.sum() / (before & ~after).sum() == approx(3.5, rel=0.05)
    assert hourly.mean() == approx(SHARE, rel=0.06)
    if len(courses) > 1000:
        assert hourly[:, 0].mean() == approx(SHARE, rel=0.12)


def test_measured_outages_have_the_stated_frequency_and_duration():
    assert_as_stated(measured(site(days=10_000)).reshape(1, -1))


@pytest.mark.parametrize("minutes", [60, 15])
def test_so_have_those_of_training_episodes(minutes):
    envs = MicrogridVectorEnv(site(days=1, minutes=minutes), 10_000)
    envs.reset(seed=0)
    assert_as_stated(envs.simulators[0].state.inputs[..., 0], 60 // minutes)


@pytest.mark.parametrize("announced", [False, True])
def test_so_have_private_days_which_share_nothing_with_their_models(announced):
    plant = site(days=150, minutes=30, announced=announced, fields={"episode_days": 3})
    episodes = plant.episodes("train")
    like = episodes.subset([int(episodes.values[:, 0, 0].argmax())] * 3500)
    assert like.values[0, 0, 0] == 1
    private = synthesize_episodes(plant.task().training, like, np.random.default_rng(0))
    assert_as_stated(private.values[..., 0], 2)


def test_measured_outages_depend_on_the_seed_and_the_date_alone():
    hourly = measured(site())
    assert (measured(site(minutes=15)) == hourly.repeat(4, axis=1)).all()
    assert (measured(site(days=10, start="2024-06-23")) == hourly[20:]).all()
    assert (measured(site(fields={"episode_days": 7}, announced=True)) == hourly).all()
    assert (measured(site(seed=1)) != hourly).mean() > SHARE
    assert site(seed=1).task().devices == site(seed=2).task().devices


def test_test_episodes_keep_their_outages_and_training_episodes_get_new_ones():
    plant = site(days=1, per_year=1500)

    def outages(split, seed, **options):
        env = pickle.loads(pickle.dumps(MicrogridEnv(plant, split=split)))
        env.reset(seed=seed, options=options)
        for _ in range(24):
            env.step([0.0])
        assert Oracle(plant).solve(env.episode_table()).cost <= env.episode_table()["cost"].sum()
        return tuple(env.episode_table()["grid.out"])

    fixed = {outages("test", 0), outages("test", 1), outages("train", 2, episode=0)}
    assert fixed == {tuple(measured(plant)[0])}
    assert len({outages("train", seed) for seed in (0, 0, 1, 2)} - fixed) == 3


def test_announced_outages_are_seen_ahead_also_when_drawn_anew():
    env = MicrogridEnv(site(fields={"episode_days": 2}, announced=True))
    seen = [env.reset(seed=3)[0], *(env.step([0.0])[0] for _ in range(48))]
    truth = env.episode_table()["grid.out"].to_numpy()
    assert truth.any()
    for step in range(48):
        assert env.task.decode(seen[step]).outlook["cuts.out"] == approx(truth[step : step + 24])


def from_column(out, **fields):
    """Ten training days with an outage of 3 hours each, and a test day."""
    days = np.tile(np.isin(np.arange(24), [8, 9, 10]), (11, 1))
    days[-1] = np.isin(np.arange(24), out)
    return shop(
        frame(11, out=days.ravel()),
        fields={"splits": Splits(test_from="2024-06-13", validation_weeks=0), **fields},
        cuts=Outages(supply="grid", column="out"),
        ward=Load(carrier="power", demand_kw=5, unserved_price=500),
        store=battery(due_kwh={"20:00": 30}),
        later=Shift(load="load", up_share=0.2, down_share=0.2, price=0),
    )


@pytest.mark.parametrize("forecaster", ["default", "perfect"])
def test_neither_a_coming_outage_nor_the_end_of_one_shows_earlier(forecaster):
    """Requests that the guard clips show in the stocks, so it may not know either."""
    plants = [from_column(out, forecaster=forecaster) for out in ([], [17, 18], range(17, 24))]
    rng = np.random.default_rng(0)
    actions = np.array([wild_actions(rng, 24, 2) for _ in range(24)]).swapaxes(0, 1)
    seen = []
    for plant in plants:
        envs = MicrogridVectorEnv(plant, 24, split="test")
        seen.append(np.array([envs.reset(seed=0)[0], *(envs.step(now)[0] for now in actions)]))
    assert [(seen[k] != seen[k + 1]).any(axis=(1, 2)).argmax() for k in (0, 1)] == [17, 19]
    assert len({plant.task().network.fingerprint for plant in plants}) == 1


def test_the_expectation_comes_from_the_training_days_alone():
    task = from_column(range(24)).task()
    env = MicrogridEnv(from_column(range(24)), split="test")
    assert task.decode(env.reset()[0]).outlook["cuts.out"].tolist() == [1] * 3 + [0] * 21
    now, rng = Moment(0, 1, False, 24), np.random.default_rng(0)
    drawn = task.training.expected.drawn({"cuts.out": 0}, now, 2, 50_000, rng)["cuts.out"]
    assert drawn[:, 1].mean() == approx(1 / 21, rel=0.1)


def test_idle_serves_all_load_outside_outages():
    table = play(site(fields={"episode_days": 30}))
    out, backup_kw = table["grid.out"].to_numpy(), table["store.discharge_kw"].to_numpy()
    assert table["power.unserved_kw"].to_numpy() == approx((50 - backup_kw) * out)
    assert table["penalty_kwh"].to_numpy() == approx(table["power.unserved_kw"].to_numpy())
    assert backup_kw[out.argmax()] == approx(10)


@pytest.mark.parametrize("seed", [3, 10])
def test_the_promises_hold_on_random_plants(seed):
    check_outages(seed)


@pytest.mark.parametrize("kind", [MPC, StochasticMPC])
def test_mpc_keeps_a_reserve_only_if_the_training_days_had_outages(kind):
    def test_day(training_hours):
        out = np.tile(np.isin(np.arange(24), training_hours), (4, 1))
        out[-1] = np.isin(np.arange(24), [20, 21])
        plant = shop(
            frame(4, out=out.ravel()),
            price={"00:00": 2, "22:00": 1},
            demand_kw=0,
            fields={"splits": Splits(test_from="2024-06-06", validation_weeks=0)},
            cuts=Outages(supply="grid", column="out"),
            ward=Load(carrier="power", demand_kw=4, unserved_price=500),
            office=Load(carrier="power", demand_kw=6, unserved_price=5),
            store=battery(initial_kwh=10, max_kwh=10, throughput_price=0.01),
        )
        env = MicrogridEnv(plant, split="test")
        controller, (observation, _) = kind(env.task), env.reset()
        for _ in range(24):
            observation = env.step(controller.act(observation))[0]
        return env.episode_table()[["ward.unserved_kw", "office.unserved_kw"]].sum().tolist()

    assert test_day([]) == approx([8, 12], abs=1e-4)
    # It does not know that the outage ends at 22:00, so it spares nothing for the office.
    assert test_day([3, 4]) == approx([0, 12], abs=1e-4)


def test_the_p_efficient_schedule_does_not_know_of_a_coming_outage():
    calm, cut = (
        Oracle(from_column(out)).solve(0, "test", confidence=0.5) for out in ([], [17, 18])
    )
    assert (cut.cost, cut.table["grid.out"].sum()) == (calm.cost, 0)
    assert cut.played["grid.out"].sum() == 2
