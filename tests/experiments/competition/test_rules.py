"""The private days of a competition: hard to forecast, physical, and the same everywhere."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from car_parks import played
from commuting import commuters
from folders import STORED
from forecasting import made_up_plant, private_days, regression_errors
from memg_env import PV, InputError, Load, load_plant
from memg_env.scenarios.stepwise import SecretDraws
from memg_experiments import verify
from memg_experiments.competition.rules import Rules, data_hash, private_sets, read_rules
from plants import frame, shop


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def error_shares(minutes, length_days, version, leads):
    """[lead, series]: an entry's error on private days, over a forecaster's on real ones."""
    plant = made_up_plant(minutes, length_days)
    days = private_days(plant, 400, "a", version)
    private = days.subset(range(300)), days.subset(range(300, 400))
    real = plant.task().training.days, plant.episodes("test")
    errors = [
        [regression_errors(plant, *each, lead, every=3)[0] for lead in leads]
        for each in (private, real)
    ]
    return np.divide(*errors)


@pytest.mark.parametrize(("minutes", "days"), [(60, 360), (15, 180), (5, 180)])
def test_a_regression_on_many_private_days_errs_as_much_as_on_real_days(minutes, days):
    assert_allclose(error_shares(minutes, days, 2, [1, 240 // minutes]), 1, atol=0.2)


def test_within_one_season_that_regression_sees_through_format_1_but_not_2():
    first, second = (error_shares(15, 54, version, [1, 16]).min() for version in (1, 2))
    assert first < 0.8 < second


def test_the_buildings_private_days_are_physical_and_its_series_stay_related():
    plant = load_plant("building")
    days, real = private_days(plant, 150, "b"), plant.task().training.days
    new, old = (each.select(plant.task().forecast_names) for each in (days, real))
    assert (new >= 0).all()
    assert (new.sum(1) >= old.sum(1).min(0) - 1e-4).all()
    assert (new.sum(1) <= old.sum(1).max(0) + 1e-4).all()
    months = [each.wall_clock[:, 0].astype("M8[M]").astype(int) % 12 for each in (days, real)]
    for month, sun in zip(months[0], new[..., 0], strict=True):
        assert (sun <= old[(months[1] - month + 2) % 12 <= 4, :, 0].max(0)).all()
    assert_allclose(*(np.corrcoef(each.reshape(-1, 4).T) for each in (new, old)), atol=0.1)
    test = plant.episodes("test")
    same_date = np.searchsorted(test.wall_clock[:, 0], days.wall_clock[:, 0])
    assert_array_equal(days.select(("grid.price",)), test.select(("grid.price",))[same_date])


def test_a_long_episode_has_no_jump_at_midnight():
    plant = made_up_plant(60, 360, episode_days=3)
    jumps = np.diff(private_days(plant, 100, "c").select(("load",))[..., 0])
    real = np.diff(plant.days.select(("load",)).ravel())
    assert rms(jumps[:, 23::24]) == pytest.approx(rms(real[23::24]), rel=0.25)


@pytest.mark.parametrize(
    "fields",
    [{"forecasts": {"load": {"column": "told", "issued": "12:00"}}}, {"published": ["told"]}],
)
def test_a_column_that_is_known_ahead_tells_as_much_as_on_real_days(fields):
    plant = made_up_plant(60, 240, **fields)
    if "published" in fields:
        plant = plant.replace(
            devices=plant.devices | {"twin": Load(carrier="power", demand_kw="told")}
        )
    days = private_days(plant, 200, "d")
    told = days.forecasts["load"] if days.forecasts else days.select(("told",))[..., 0]
    assert rms(told - days.select(("load",))[..., 0]) == pytest.approx(2, rel=0.2)


def test_devices_derive_their_inputs_from_the_same_new_weather():
    plant = made_up_plant(60, 60)
    panels = PV(carrier="power", rated_kw=1, irradiance="sun", temperature="load", noct_c=20)
    days = private_days(plant.replace(devices=plant.devices | {"roof": panels}), 50, "e")
    sun, air, share = days.select(("sun", "load", "roof.available_share")).T
    assert_allclose(share, sun / 1000 * (1 - 0.004 * (air - 25)), atol=1e-7)


def test_settings_keep_their_levels_and_their_order():
    rng = np.random.default_rng(0)
    low = rng.choice([16, 20, 23], 40 * 24)
    series = frame(40, low=low, high=low + rng.uniform(0, 1, len(low)))
    plant = shop(series, demand_kw="low", other=Load(carrier="power", demand_kw="high"))
    low, high = private_days(plant, 50, "f").select(("low", "high")).T
    assert set(low.ravel()) == {16, 20, 23}
    assert (low <= high).all()


def test_a_car_that_came_tells_nothing_of_the_next_and_idle_serves_them():
    mondays = [f"2025-01-{day:02}" for day in (6, 13, 20, 27)]
    stays = [("07:00", "08:00"), ("15:00", "16:00")]  # on training days, both or neither
    plant = commuters(*(("A", f"{d} {a}", f"{d} {b}", 5) for d in mondays for a, b in stays))
    days = private_days(plant, 300, "a")
    early, late = days.select(("cars.A_plain_kw",))[:, [7, 15], 0].T > 0
    assert early.sum() > 20
    assert late[early].mean() < 0.5
    assert not played(plant, episode=int(early.argmax()), split=days)["cars.missing_kwh"].any()


def test_the_draws_are_those_of_shake_128():
    words = np.frombuffer(hashlib.shake_128(b"key 2").digest(12), "<u4")
    assert_array_equal(SecretDraws("key").random(3) * 2**32, words)


def test_a_secret_keeps_its_private_episodes_of_format_2():
    for plant, pinned in json.loads((STORED / "private-days-2.json").read_text()).items():
        rules = Rules(format=2, plants=[{"plant": plant, "private_episodes": 3}], secret="ab" * 16)
        assert data_hash(private_sets(rules, Path())[0]) == pinned, plant


def test_the_last_digits_of_linear_algebra_do_not_change_the_draws(monkeypatch):
    plant, solve, rng = made_up_plant(15, 60), np.linalg.solve, np.random.default_rng(0)
    days = private_days(plant, 50, "a")
    monkeypatch.setattr(
        np.linalg, "solve", lambda a, b: solve(a * rng.normal(1, 1e-15, a.shape), b)
    )
    assert_array_equal(private_days(plant, 50, "a").values, days.values)


def test_a_competition_and_its_final_of_format_2_verify():
    result = verify(STORED / "result-2")
    assert (result["format"], result["round"], result["warnings"]) == (2, "private", [])


def test_a_new_competition_has_format_3_and_a_later_one_is_refused(memg):
    memg("compete", "building", "--new", "cup.toml")
    path = Path("cup.toml")
    assert read_rules(path).format == 3
    path.write_text(path.read_text().replace("format = 3", "format = 4"))
    with pytest.raises(InputError, match="3, not 4"):
        read_rules(path)


@pytest.mark.parametrize("step", [["--kit", "kit"], ["--entries", ".", "--out", "final"]])
def test_a_final_on_predictable_days_is_refused_with_the_way_to_upgrade(memg, step):
    Path("cup.toml").write_text(
        f'format = 1\nsecret = "{"a" * 32}"\n[[plants]]\nplant = "building"'
    )
    run = memg("compete", "cup.toml", *step)
    assert (run.code, "Set format = 3" in run.err, Path(step[-1]).exists()) == (2, True, False)


def test_a_round_on_test_days_is_said_to_be_open_to_looking_up(memg):
    assert "look them up" in memg("compete", "--verify", STORED / "result-1").out


def test_the_prices_that_are_out_tell_nothing_of_the_next_auction():
    delivery_day = (np.arange(40 * 24) + 1) // 24  # each begins at 23:00
    series = frame(40, price=1.0 + delivery_day, load=np.random.default_rng(0).uniform(1, 2, 960))
    fields = {
        "episode_days": 2,
        "splits": {"test_from": "2024-06-13", "validation_weeks": 0},
        "issued": {"price": {"time": "12:00", "day_starts": "23:00"}},
    }
    plant = shop(series, "price", "load", fields=fields)
    earlier, days = (private_days(plant, 200, "a", version) for version in (2, 3))
    assert_array_equal(days.select(("load",)), earlier.select(("load",)))
    old, new = (each.select(("price",))[..., 0] for each in (earlier, days))
    assert (old[:, 24] - old[:, 0] == 1).all()
    assert np.mean(new[:, 24] - new[:, 0] == 1) < 0.1
    assert np.mean(new[:, 23] - new[:, 0] == 1) < 0.1
    assert (new[:, :23] == new[:, :1]).all()  # each is a real test day's
    assert set(new[:, 0]) <= set(range(11, 41))
