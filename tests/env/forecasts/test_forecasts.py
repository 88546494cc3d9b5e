"""The built-in forecasts."""

import math
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from memg_env import (
    Elasticity,
    InputError,
    Load,
    MicrogridEnv,
    MicrogridVectorEnv,
    Splits,
    load_plant,
)
from memg_env.multiagent import MicrogridParallelEnv
from outlooks import assert_foreseen, outlooks, outlooks_on
from plants import battery, frame, held_out_plant, random_plant, shop

SIMULATED = "simulated(skill=0.6)"
CHOICES = ["persistence", "none", "perfect", "yesterday", SIMULATED]


@cache
def two_days(seed=1, step_minutes=60):
    splits = Splits(test_from="2024-07-08", validation_weeks=0)
    return random_plant(seed, days=39, splits=splits, episode_days=2, step_minutes=step_minutes)


@cache
def building(forecaster):
    return load_plant("building").replace(forecaster=forecaster)


def wander(rng, count, steps, keep=0.9):
    """[count, steps, 2]: two loads that move almost as one, about 100 kW with a deviation of 10."""
    shocks = rng.normal(size=(count, steps, 2)) @ [[1, 0.95], [0, (1 - 0.95**2) ** 0.5]]
    for step in range(1, steps):
        shocks[:, step] = keep * shocks[:, step - 1] + (1 - keep**2) ** 0.5 * shocks[:, step]
    return 100 + 10 * shocks


@cache
def wandering_plant():
    a, b = wander(np.random.default_rng(0), 1, 24 * 500)[0].T
    second = Load(carrier="power", demand_kw="b")
    return shop(frame(500, a=a, b=b), demand_kw="a", fields={"episode_days": 2}, second=second)


@cache
def new_episodes(count):
    measured = wandering_plant().episodes("test")
    like = measured.subset(np.arange(count) % len(measured))
    return replace(like, values=wander(np.random.default_rng(1), count, 48))


@pytest.mark.parametrize(
    ("typed", "spelt"),
    [
        (" perfect() ", "perfect"),
        ("simulated( seed=0, skill=.60 )", SIMULATED),
        ("simulated(seed=3,skill=1)", "simulated(skill=1.0, seed=3)"),
    ],
)
def test_a_choice_has_one_spelling(typed, spelt):
    plant = shop().replace(forecaster=typed)
    assert plant.forecaster == plant.task().forecaster == spelt
    assert pickle.loads(pickle.dumps(plant.task())).forecaster == spelt
    assert plant.task().training.kind.reads_truth
    assert (
        plant.fingerprint != shop().fingerprint == shop().replace(forecaster="default ").fingerprint
    )


@pytest.mark.parametrize(
    ("typed", "reason"),
    [
        ("persistance", "did you mean 'persistence'"),
        ("simulated", "needs a skill"),
        ("simulated(0.6)", "name=number"),
        ("simulated(skill=0.6", "name=number"),
        ("simulated(skill=0.6, skill=0.7)", "each once"),
        ("simulated(skill=len('a'))", "name=number"),
        ("simulated(skil=0.6)", "did you mean 'skill'"),
        ("simulated(skill=60)", "from 0 to 1"),
        ("simulated(skill=True)", "from 0 to 1"),
        ("simulated(skill=0.6, seed=-1)", "whole number"),
        ("perfect(skill=1)", "takes no options"),
        ("yesterday", "episode_days"),
        (0.6, "should be text"),
    ],
)
def test_a_wrong_choice_is_explained(typed, reason):
    with pytest.raises(InputError, match=f"forecaster: .*{reason}"):
        MicrogridEnv(shop(), forecaster=typed)


def test_an_envs_choice_goes_before_the_plants():
    plant = shop().replace(forecaster="perfect")
    assert MicrogridEnv(plant).task.forecaster == "perfect"
    assert MicrogridVectorEnv(plant, forecaster="default").task.forecaster == "default"
    agents = MicrogridParallelEnv(forecaster="persistence")
    agents.reset(seed=0)
    outlook = load_plant("hubs").task().decode(agents.state()).outlook["commercial_electric_kw"]
    assert_array_equal(outlook, outlook[0])


def test_the_simple_choices_show_what_they_say():
    load = np.tile(np.arange(24.0) + 10, 32)
    load[-48:] *= 2
    load[-20] = 5000  # far beyond the linear part of the scale
    fields = {"episode_days": 2, "splits": Splits(test_from="2024-07-03", validation_weeks=0)}
    plant = shop(frame(32, load=load), demand_kw="load", fields=fields)
    shown = {name: outlooks_on(plant, forecaster=name)[:, 0, :, 0] for name in CHOICES[:3]}
    assert_allclose(shown["perfect"][20], load[-28:-4], rtol=1e-5)
    assert_allclose(shown["persistence"][20], 60, rtol=1e-5)
    assert_allclose(shown["persistence"][28], [5000] * 20 + [0] * 4, rtol=1e-5)
    assert_allclose(shown["none"][20], [60, 31, 32, 33, *range(10, 30)], rtol=1e-5)


@pytest.mark.parametrize("forecaster", CHOICES)
@pytest.mark.parametrize(("seed", "step_minutes"), [(1, 60), (104, 15)])
def test_foresee_agrees_with_the_env(forecaster, seed, step_minutes):
    assert_foreseen(two_days(seed, step_minutes).replace(forecaster=forecaster))


@pytest.mark.parametrize("forecaster", ["yesterday", SIMULATED])
def test_a_batch_equals_single_envs_and_survives_pickling(forecaster):
    plant = two_days().replace(forecaster=forecaster, sampled_share=0.7)
    batch = outlooks(MicrogridVectorEnv(plant, 20, threads=2, reward="saving"), seed=0)
    for index in (0, 19):
        assert_array_equal(batch[:, index], outlooks(MicrogridVectorEnv(plant), seed=index)[:, 0])
    env = MicrogridEnv(plant)
    env.reset(seed=0)
    idle = np.zeros(env.action_space.shape)
    for _ in range(8):
        env.step(idle)
    copy = pickle.loads(pickle.dumps(env))
    for _ in range(30):
        assert_array_equal(env.step(idle)[0], copy.step(idle)[0])


@pytest.mark.parametrize("forecaster", ["persistence", "none", "yesterday"])
@pytest.mark.parametrize("step", [9, 30])
def test_honest_choices_do_not_depend_on_the_future(forecaster, step):
    plant = two_days().replace(forecaster=forecaster)
    episodes = plant.episodes("test")
    values = episodes.values.copy()
    values[:, step + 1 :] = 1.5 * values[:, step + 1 :] + 7
    seen, other = (
        outlooks_on(plant, each) for each in (episodes, replace(episodes, values=values))
    )
    assert_array_equal(seen[: step + 1], other[: step + 1])
    assert (seen[step + 1] != other[step + 1]).any()
    assert not plant.task().training.kind.reads_truth
    assert not plant.task().training.has_day_forecast


def test_yesterday_finds_a_pattern_that_lasts_and_costs_little_without_one():
    def error_ratio(load):
        splits = Splits(test_from="2025-06-03", validation_weeks=0)
        fields = {"episode_days": 4, "splits": splits}
        plant = shop(frame(465, load=load.ravel()), demand_kw="load", fields=fields)
        truth = plant.episodes("test").values[:, 49:72, 0]
        default, yesterday = (
            np.mean((outlooks_on(plant, forecaster=name)[48, :, 1:, 0] - truth) ** 2)
            for name in ("default", "yesterday")
        )
        return yesterday / default

    rng = np.random.default_rng(0)
    # Each hour wanders from day to day, so yesterday leaves about 1 − 0.8² of its variance.
    assert error_ratio(wander(rng, 24, 465, keep=0.8)[..., 0].T) < 0.55
    assert error_ratio(rng.normal(100, 10, (465, 24))) < 1.02


def test_the_stated_skill_holds_on_the_buildings_test_year():
    plant = building("default")
    truth = plant.episodes("test").select(plant.task().forecast_names)
    shown = [outlooks_on(each, steps=4) for each in (plant, building(SIMULATED))]
    default, simulated = (((each[3, :, :21] - truth[:, 3:]) ** 2).sum((0, 1)) for each in shown)
    assert_allclose(1 - simulated / default, 0.6, atol=0.08)
    assert shown[1].min() == 0
    assert not shown[1][0, :, [1, 2, 22, 23], plant.task().forecast_names.index("pv_kw")].any()


def test_a_skill_of_0_is_the_default_and_one_of_1_is_the_truth():
    for skill, same in ((0, "default"), (1, "perfect")):
        shown = (outlooks_on(two_days(), forecaster=f) for f in (f"simulated({skill=})", same))
        assert_allclose(*shown, rtol=1e-6)


def test_the_error_for_one_hour_shrinks_as_it_nears_and_is_like_its_neighbours():
    episodes = new_episodes(3000)
    shown = outlooks_on(wandering_plant(), episodes, 41, forecaster=SIMULATED)[..., 0]
    errors = {k: shown[40 - k, :, k] - episodes.values[:, 40, 0] for k in (1, 4, 10, 16, 22)}
    assert (np.diff([np.mean(error**2) for error in errors.values()]) > 1).all()
    hour_before = shown[24, :, 15] - episodes.values[:, 39, 0]
    assert np.corrcoef(errors[16], hour_before)[0, 1] == pytest.approx(0.9, abs=0.04)


def test_a_day_has_one_forecast_whatever_the_episode_and_the_resets_seed():
    plant = held_out_plant(1).replace(forecaster=SIMULATED, episode_days=1, step_minutes=60)
    envs = MicrogridVectorEnv(plant, 2, split="test")
    first, second = (outlooks(envs, seed=seed, options={"episode": 1}) for seed in (0, 5))
    assert_array_equal(first, second[:, ::-1])
    assert_array_equal(first[:, 0], outlooks_on(plant.replace(episode_days=2))[24:, 0])
    reseeded = outlooks_on(plant, forecaster="simulated(skill=0.6, seed=1)")[:, 1]
    assert np.abs(reseeded - first[:, 0]).max() > 1


def test_the_noise_cannot_be_drawn_without_knowing_the_whole_day():
    episodes = new_episodes(3000)
    nudged = replace(episodes, values=episodes.values + 1e-3 * (np.arange(48) == 23)[:, None])
    shown = [
        outlooks_on(wandering_plant(), each, 1, forecaster=SIMULATED)[0, :, 20, 0]
        for each in (episodes, nudged)
    ]
    noises = [each - 0.6 * episodes.values[:, 20, 0] for each in shown]
    assert abs(np.corrcoef(noises)[0, 1]) < 0.1


def test_sampled_days_get_forecasts_of_their_own_truth():
    batches = [MicrogridVectorEnv(building(name), 1000) for name in ("default", SIMULATED)]
    is_sampled = batches[0].reset(seed=0)[1]["sampled"] == 1
    pv = batches[0].task.forecast_names.index("pv_kw")
    shown = [outlooks(batch, seed=0)[..., pv][:, is_sampled] for batch in batches]
    default, simulated = (np.mean((each[0] - each[..., 0].T) ** 2) for each in shown)
    assert simulated / default == pytest.approx(0.4, abs=0.06)


def removed_by_regression(shown, truth, step, lead):
    """The share of a forecast's squared error that the best of several attacks removes."""
    half, target = len(truth) * 3 // 4, step + lead
    error = truth[:, target, 0] - shown[step, :, lead, 0]
    of_the_target = [shown[then, :, target - then] for then in range(target - 23, step + 1)]
    realised = [shown[then, :, step - then] for then in range(step - 23, step + 1)]
    neighbours = list(shown[step, :, : 48 - step].swapaxes(0, 1))
    everything = [each.reshape(len(truth), -1) for each in shown[: step + 1]]
    left = []
    for seen in (of_the_target, realised + of_the_target[-1:], neighbours, everything):
        x = np.hstack(seen)
        x = ((x - x[:half].mean(0)) / 10).astype(np.float32)
        gram, moment = x[:half].T @ x[:half] / half, x[:half].T @ error[:half] / half
        for ridge in (1e-3, 1.0):
            weights = np.linalg.solve(gram + ridge * np.eye(len(gram)), moment)
            left.append(np.var(error[half:] - x[half:] @ weights))
    return 1 - min(left) / np.var(error[half:])


def test_no_regression_on_all_that_was_shown_beats_the_newest_forecast():
    episodes = new_episodes(3000)
    shown = outlooks_on(wandering_plant(), episodes, 31, forecaster=SIMULATED)
    assert removed_by_regression(shown, episodes.values, step=30, lead=5) < 0.04


@pytest.mark.parametrize("noise", ["fresh in each step", "one path, scaled by the lead"])
def test_the_same_regression_inverts_naive_noise(noise):
    truth, rng = new_episodes(3000).values, np.random.default_rng(2)
    padded = np.pad(truth, [(0, 0), (0, 24), (0, 0)])
    path, shown = wander(rng, 3000, 72) - 100, []
    for step in range(31):
        ahead = slice(step, step + 24)
        errors = wander(rng, 3000, 24) - 100 if "fresh" in noise else path[:, ahead]
        shown.append(padded[:, ahead] + errors * (np.arange(24)[:, None] / 24) ** 0.25)
    assert removed_by_regression(np.array(shown), truth, step=30, lead=5) > 0.7


def test_too_few_days_for_a_skill_are_noted():
    assert "too few" in shop().replace(forecaster=SIMULATED).notes[-1]


def auctioned(start="2024-06-03", prices=range(1, 49), devices=None, **publication):
    """Two days in one episode. By default, step k costs k + 1."""
    fields = {"episode_days": 2, "issued": {"price": {"time": "13:00", **publication}}}
    series = frame(2, start=start, price=prices)
    return shop(series, "price", fields=fields, battery=battery(), **devices or {})


def shown_in(plant, step, name="price", **options):
    env = MicrogridEnv(plant, **options)
    observation, _ = env.reset(options={"episode": 0})
    for _ in range(step):
        observation = env.step(np.zeros(env.action_space.shape))[0]
    return env.task.decode(observation).outlook[name]


@pytest.mark.parametrize(
    ("changes", "step", "expected"),
    [
        ({}, 12, [*range(13, 25), *range(1, 13)]),
        ({}, 13, range(14, 38)),
        ({}, 30, range(31, 49)),
        ({"time": "12:30"}, 12, [*range(13, 25), *range(1, 13)]),
        ({"day_starts": "23:00"}, 10, [*range(11, 24), 23, *range(1, 11)]),
        ({"day_starts": "06:00"}, 10, [*range(11, 31), *range(7, 11)]),
        ({"start": "2024-06-03 12:00"}, 0, [*range(1, 13), *[12] * 12]),
    ],
)
def test_a_price_repeats_the_day_before_until_it_is_issued(changes, step, expected):
    assert_allclose(shown_in(auctioned(**changes), step), expected, rtol=1e-5)


def test_only_the_perfect_forecast_shows_a_price_before_its_issue():
    for choice in CHOICES:
        last = shown_in(auctioned(), 10, forecaster=choice)[-1]
        assert last == pytest.approx(34 if choice == "perfect" else 10, rel=1e-5)


def test_what_follows_from_a_price_is_issued_with_it_and_a_tariff_is_not():
    fields = {"load": "load", "reference_price": 1, "own": 0.01, "up_share": 1, "down_share": 0}
    tariff = [{"weekdays": ["mon"], "00:00": 2}, {"00:00": 3}]
    devices = {"a": Elasticity(tariff="price", **fields), "b": Elasticity(tariff=tariff, **fields)}
    plant = auctioned(devices=devices)
    assert shown_in(plant, 10, "a.change_share")[-1] == pytest.approx(0.09, rel=1e-5)
    assert shown_in(plant, 10, "b.change_share")[-1] == pytest.approx(0.02, rel=1e-5)


@pytest.mark.parametrize(("name", "last_step"), [("home", 11), ("market", 12)])
def test_our_plants_on_market_prices_hide_tomorrows_until_the_auction(name, last_step):
    plant = load_plant(name).replace(episode_days=2)
    real = plant.episodes("test").subset([0])
    other = replace(real, values=real.values.copy())
    for column in ("price", "export_price"):
        other.values[:, 24:, real.names.index(column)] += 0.05
    for step, is_hidden in ((last_step, True), (last_step + 2, False)):
        one, another = (shown_in(plant, step, split=each) for each in (real, other))
        assert np.array_equal(one, another) == is_hidden


def test_a_time_of_issue_needs_its_column():
    with pytest.raises(InputError, match=r"issued\.prize: no column 'prize'"):
        auctioned().replace(issued={"prize": {"time": "13:00"}})


def test_a_load_cannot_respond_to_prices_that_are_not_out_yet():
    fields = {"tariff": "price", "reference_price": 1, "up_share": 0.1, "down_share": 0.1}
    devices = {"users": Elasticity(load="load", cross=0.01, **fields)}
    assert auctioned(devices=devices).task()
    with pytest.raises(InputError, match=r"users: tariff: .* not yet `issued`"):
        auctioned(devices=devices, day_starts="23:00")


def test_without_splits_a_day_is_forecast_as_the_mean_of_those_before_it():
    load = np.repeat([[10, 30], [10, 50], [10, 999]], 12, axis=1)
    plant = shop(frame(3, load=load), demand_kw="load", max_kw=math.inf)
    at_midnight = outlooks_on(plant, steps=1)[0, ..., 0]
    assert_allclose(at_midnight[:, 18], [10, 30, 40], rtol=1e-5)
    assert_foreseen(plant)


def test_without_splits_a_load_is_scaled_by_the_rating_of_its_supply():
    task = shop(frame(load=range(24)), demand_kw="load", max_kw=300).task()
    assert task.layout.input_scales.tolist() == [300]
