"""The campus on small files of our own."""

import pytest
from pytest import approx  # noqa: PT013

from downloads import pin_our_files, serving
from memg_env import MicrogridEnv, load_plant
from memg_env.plant.downloaded import family_of, pinned, sites_of
from memg_env.plant.file import load_plants
from memg_experiments.competition.rules import read_rules
from plants import play

HELD_OUT = ["campus/b31", "campus/b57", "campus/b58", "campus/b113"]


@pytest.fixture
def server(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("MEMG_DATA_DIR", str(tmp_path_factory.getbasetemp() / "campus"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving(pin_our_files(monkeypatch)) as server:
        monkeypatch.setattr(pinned, "SERVER", server.address)
        yield server


def test_the_two_groups_part_the_twelve_sites():
    training = sites_of("campus/training")
    assert (sites_of("campus/held-out"), len(training)) == (HELD_OUT, 8)
    assert sorted(training + HELD_OUT) == sorted(sites_of("campus"))
    names = [family_of(sites) for sites in (HELD_OUT, sites_of("campus"), HELD_OUT[:2], ["park"])]
    assert names == ["campus/held-out", "campus", None, None]


def test_a_group_works_where_the_family_does(server, memg, tmp_path):
    plants = load_plants("campus/held-out")
    assert [plant.name for plant in plants] == HELD_OUT
    tasks = [MicrogridEnv(plant).task for plant in plants]
    assert len({(tuple(task.action_names), tuple(task.observation_names)) for task in tasks}) == 1
    (tmp_path / "cup.toml").write_text('format = 1\n[[plants]]\nplant = "campus/held-out"')
    assert [stage.plant for stage in read_rules(tmp_path / "cup.toml").plants] == HELD_OUT
    assert "stands for several sites" in memg("solve", "campus/training").err
    assert "campus/held-out, campus/training" in memg("solve", "campus/b1").err


def test_lost_and_clipped_readings_are_filled_and_counted_but_a_resting_boiler_is_not(server):
    steady, resting = load_plant("campus/b57"), load_plant("campus/b113")
    for plant, gas_hours, zeros in ((steady, 24 + 30, 4), (resting, 24, 30 + 4)):
        electric, heat = plant.notes
        assert "filled 6 of 1,008 values of 'electric_kw' (5 train, 1 test)" in electric
        assert f"filled {gas_hours} of 1,008 values of 'heat_kw'" in heat
        (test,) = plant.episodes("test")
        assert set(test["electric_kw"]) == {150}
        assert test["heat_kw"].value_counts().to_dict() == {25 * 0.85: 168 - zeros, 0: zeros}


def test_sizes_follow_the_training_years_and_the_sun_its_own_hour(server):
    """140 kW is twice the building's load, so an assumed heat load is twice its 40 kW."""
    metered, assumed = load_plant("campus/b57"), load_plant("campus/b58")
    assert (assumed.devices["pv"].rated_kw, assumed.devices["battery"].max_kwh) == (360, 180)
    assert (assumed.devices["grid"].max_kw, assumed.devices["heat_tank"].max_kwh) == (210, 96)
    assert metered.devices["heat_tank"].max_kwh == approx(48 * 17 / 40)
    day = assumed.episodes("test")[0]
    assert (str(day.index[0]), day["heat_kw"].max()) == ("2022-01-01 00:00:00", 80 * 25 / 20)
    assert day["pv.available_share"].idxmax().hour == 12
    kg = play(assumed).iloc[0]
    assert kg["co2.step_kg"] == approx(
        0.1 * kg["grid.import_kw"] + 0.183 * kg["pipeline.import_kw"]
    )
