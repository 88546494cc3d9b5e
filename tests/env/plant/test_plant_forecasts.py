"""Day-ahead forecasts that come with a plant's series."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from memg_env import (
    PV,
    InputError,
    MicrogridEnv,
    MicrogridVectorEnv,
    Renewable,
    Splits,
    Wind,
    load_plant,
)
from memg_env.multiagent import MicrogridParallelEnv
from memg_env.plant.file import plant_files
from memg_env.scenarios.synthetic import synthesize_episodes
from outlooks import assert_foreseen, outlooks, outlooks_on
from plants import frame, shop

DAYS = 120
SPLITS = Splits(test_from="2024-09-21", validation_weeks=0)


def told(*names, issued="12:00"):
    return {name: {"column": f"{name}_told", "issued": issued} for name in names}


@cache
def series():
    rng = np.random.default_rng(0)
    clear = np.maximum(np.sin((np.arange(24) - 6) / 12 * np.pi), 0).round(6)
    clouds, load = rng.uniform(0.2, 1, (DAYS, 1)), rng.uniform(30, 70, (DAYS, 1)) + 9 * clear
    columns = {
        "sun": 100 * clear * clouds,
        "sun_told": 100 * clear * (clouds + rng.uniform(-0.15, 0.15, (DAYS, 1))),
        "load": load,
        "load_told": load + rng.normal(0, 3, (DAYS, 24)),
        "air": rng.uniform(10, 30, (DAYS, 24)),
    }
    columns["air_told"] = columns["air"] + rng.normal(size=(DAYS, 24))
    return frame(DAYS, **{name: values.ravel() for name, values in columns.items()})


def site(table=None, source=None, **fields):
    source = source or Renewable(carrier="power", available_kw="sun")
    fields = {"splits": SPLITS, "forecasts": told("sun", "load")} | fields
    return shop(series() if table is None else table, demand_kw="load", fields=fields, pv=source)


def shown_of(plant, name, split="test"):
    """[step, episode, lead]"""
    return outlooks_on(plant, split)[..., plant.task().forecast_names.index(name)]


def test_a_column_shows_from_its_issue_time_and_the_default_before():
    plant = site(episode_days=2, forecasts=told("load", issued="11:30"))
    shown, default = (shown_of(p, "load")[:, 0] for p in (plant, plant.replace(forecasts={})))
    column = series()["load_told"].to_numpy()[110 * 24 :]
    assert_allclose(shown[0, 1:], column[1:24], rtol=1e-6)
    assert_allclose(shown[11, 1:13], column[12:24], rtol=1e-6)
    assert_array_equal(shown[11, 13:], default[11, 13:])
    assert_allclose(shown[12, 1:], column[13:36], rtol=1e-6)
    assert_array_equal(shown[..., 0], default[..., 0])
    assert_array_equal(shown_of(plant, "sun"), shown_of(plant.replace(forecasts={}), "sun"))
    assert plant.task().training.has_day_forecast
    assert not plant.task().training.kind.reads_truth
    assert plant.notes == []


@pytest.mark.parametrize(
    ("start", "issued", "first_step"),
    [
        ("2024-06-01 06:00", "12:00", 6),  # a day that begins in the morning
        ("2024-03-31 00:00", "12:00", 11),  # the clocks skip 02:00
        ("2024-03-31 00:00", "02:30", 2),
        ("2024-10-27 00:00", "12:00", 13),  # 02:00 comes twice
    ],
)
def test_the_issue_time_is_on_the_wall_clock(start, issued, first_step):
    time = pd.date_range(start, periods=48, freq="h", tz="Europe/Berlin")
    table = pd.DataFrame({"time": time, "load": 50.0, "load_told": 60.0})
    fields = {
        "episode_days": 2,
        "timezone": "Europe/Berlin",
        "forecasts": told("load", issued=issued),
    }
    shown = shown_of(shop(table, demand_kw="load", fields=fields), "load")[:, 0]
    midnight = int(np.argmax(time.date > time[0].date()))
    steps = np.arange(max(midnight - 23, 0), midnight)
    assert_allclose(shown[steps, midnight - steps], np.where(steps >= first_step, 60, 50), 1e-6)


@pytest.mark.parametrize("forecaster", ["default", "yesterday"])
def test_foresee_agrees_with_the_env_on_any_episodes(forecaster):
    plant = site(episode_days=2, forecaster=forecaster)
    some = plant.episodes("test").subset([3, 1])
    assert_foreseen(plant, some)
    assert_array_equal(outlooks_on(plant, some), outlooks_on(plant)[:, [3, 1]])
    training = pickle.loads(pickle.dumps(plant.task())).training
    refitted = training.on(training.days.subset(range(40)))
    assert_array_equal(refitted.outlook(some, 13), training.outlook(some, 13))
    with pytest.raises(InputError, match="these episodes lack it"):
        MicrogridEnv(plant, split=replace(some, forecasts={}))


def test_another_choice_ignores_the_columns():
    plant = site(forecaster="none")
    assert_array_equal(outlooks_on(plant), outlooks_on(plant.replace(forecasts={})))
    assert not plant.task().training.has_day_forecast


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_a_sampled_day_has_a_forecast_with_the_usual_errors():
    plant = site(sampled_share=1.0)
    seen, plain = (
        outlooks(MicrogridVectorEnv(p, 500), seed=0)[..., plant.task().forecast_names.index("sun")]
        for p in (plant, plant.replace(forecasts={}))
    )
    assert_array_equal(seen[..., 0], plain[..., 0])
    # Errors at noon are uniform within ±15 kW. The measured day's forecast would be 33 kW off.
    assert rms(seen[0, :, 12] - seen[12, :, 0]) == pytest.approx(15 / 3**0.5, rel=0.2)
    assert not seen[0, :, :6].any()


def test_an_invented_day_keeps_its_draws_and_has_a_forecast_with_the_usual_errors():
    like = site().episodes("test").subset([0] * 300)
    days, plain = (
        synthesize_episodes(plant.task().training, like, np.random.default_rng(0))
        for plant in (site(), site(forecasts={}))
    )
    assert_array_equal(days.values, plain.values)
    errors = (days.select_forecasts(("sun", "load")) - days.select(("sun", "load")))[:, 12]
    assert_allclose([rms(each) for each in errors.T], [15 / 3**0.5, 3], rtol=0.25)


def test_a_device_derives_its_forecast_as_it_does_its_input():
    panels = PV(carrier="power", rated_kw=10, irradiance="sun", temperature="air", noct_c=20)
    day = series().iloc[110 * 24 + 1 : 111 * 24]
    shown = shown_of(site(source=panels, forecasts=told("sun", "air")), "pv.available_share")
    share = day["sun_told"] / 1000 * (1 - 0.004 * (day["air_told"] - 25))
    assert_allclose(shown[0, 0, 1:], share, rtol=1e-6)
    turbine = Wind(carrier="power", rated_kw=10, speed="air", rated_speed=23, curve="linear")
    shown = shown_of(site(source=turbine, forecasts=told("air")), "pv.available_share")
    share = ((day["air_told"] - 3) / 20).clip(upper=1) * (day["air_told"] <= 25)
    assert_allclose(shown[0, 0, 1:], share, rtol=1e-6)


@pytest.mark.parametrize(
    ("given", "lacking", "note"), [("sun", "air", "seasonal mean"), ("air", "sun", "default")]
)
def test_a_column_without_a_forecast_does_not_show_through_another(given, lacking, note):
    panels = PV(carrier="power", rated_kw=10, irradiance="sun", temperature="air")
    changed = series().copy()
    changed.loc[110 * 24 + 8 :, lacking] *= 1.2
    plants = [site(table, panels, forecasts=told(given)) for table in (series(), changed)]
    assert_array_equal(*(outlooks_on(plant)[:8, 0] for plant in plants))
    assert note in plants[0].notes[0]


def test_gaps_are_filled_or_skipped_in_the_forecast_too():
    table = series().drop(index=[111 * 24 + 5])
    column = series()["load_told"].to_numpy().reshape(DAYS, 24)
    filled = shown_of(site(table, fill_gaps_hours=1), "load")
    assert filled[0, 1, 5] == pytest.approx(column[111, [4, 6]].mean())
    skipped = shown_of(site(table, skip_incomplete_days=True), "load")
    assert_allclose(skipped[0, 1, 1:], column[112, 1:], rtol=1e-6)


def test_a_hub_sees_its_forecast_and_pays_as_before():
    hubs = load_plant("hubs")
    table = pd.read_csv(hubs.series)
    table["told"] = 1.1 * table["commercial_electric_kw"]
    forecasts = {"commercial_electric_kw": {"column": "told", "issued": "12:00"}}
    plant, rewards = hubs.replace(series=table, forecasts=forecasts), []
    for each in (hubs, plant):
        env = MicrogridParallelEnv(each, split="test")
        env.reset(options={"episode": 0})
        rewards.append(env.step({a: np.zeros(env.action_space(a).shape) for a in env.agents})[1])
    assert rewards[0] == pytest.approx(rewards[1])
    outlook = plant.task().decode(env.state()).outlook["commercial_electric_kw"]
    assert_allclose(
        outlook[1:], 1.1 * plant.episodes("test")[0]["commercial_electric_kw"][2:], 1e-6
    )


def test_the_forecast_is_part_of_the_file_and_the_fingerprint(tmp_path):
    table = series()
    plant = site(table.round(dict.fromkeys(table.select_dtypes(float), 3)), forecaster="none")
    for name, content in plant_files(plant).items():
        (tmp_path / name).write_bytes(content)
    assert load_plant(tmp_path / "plant.toml").fingerprint == plant.fingerprint
    other = site(series().assign(load_told=series()["load_told"] + 1))
    later = site(forecasts=told("sun", "load", issued="13:00"))
    assert len({each.fingerprint for each in (site(), other, later, site(forecasts={}))}) == 4


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (lambda sun: sun, "equals 'sun'"),
        (lambda sun: sun * 1000, "1,000 times 'sun' on average; is it in another unit"),
        (lambda sun: sun / 4, "another unit"),
        (lambda sun: np.roll(sun, 6), "shifted in time"),
    ],
)
def test_a_suspect_column_is_noted(change, note):
    (only,) = site(series().assign(sun_told=change(series()["sun"]))).notes
    assert note in only


def test_a_forecast_outlives_its_device_with_a_note():
    plant = site().map_devices(lambda name, device: None if name == "pv" else device)
    assert plant.notes == ["the forecast of 'sun' is not used: no input depends on that column"]


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"published": ["sun"]}, "forecasts.sun: 'sun' is published"),
        ({"forecasts": told("sunn")}, "did you mean 'sun'"),
        ({"forecasts": {"sun": {"column": "sun_tol", "issued": "12:00"}}}, "mean 'sun_told'"),
        ({"forecasts": {"sun": {"column": "sun", "issued": "12:00"}}}, "forecaster = 'perfect'"),
        ({"forecasts": {"sun": {"column": "sun_told"}}}, "'issued' is missing"),
        ({"forecasts": told("sun", issued="noon")}, "not a time of day"),
        ({"table": series().assign(sun_told=-1.0)}, "'sun_told': '-1.0' is below 0"),
        ({"table": series().assign(sun_told=series()["sun"].shift())}, "is no number"),
    ],
)
def test_a_wrong_forecast_is_refused(fields, reason):
    with pytest.raises(InputError, match=reason):
        site(**fields)


def test_a_column_is_forecast_or_published_in_any_spelling():
    table = series().rename(columns={"sun": "Sun [kW]"})
    plant = site(table, forecasts={"Sun [kW]": told("sun")["sun"]})
    assert_array_equal(plant.days.forecasts["sun"].ravel(), table["sun_told"])
    assert site(table, forecasts={}, published=["Sun [kW]"]).task().forecast_names == ("load",)
    with pytest.raises(InputError, match="is published, and needs no forecast"):
        site(table, published=["sun"], forecasts={"SUN": told("sun")["sun"]})
    with pytest.raises(InputError, match="so it is no forecast"):
        site(table, forecasts={"sun": {"column": "Sun [kW]", "issued": "12:00"}})
