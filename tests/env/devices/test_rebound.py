"""Load that comes back after a cut, against arithmetic done by hand."""

import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import MPC
from memg_env import InputError, MicrogridEnv, Rebound, Transfer
from plants import battery, frame, optimum, play, shop


def rebound(price=0.5):
    return Rebound(load="load", down_share=0.2, returns=[0.6, 0.3, 0.1], price=price)


@pytest.mark.parametrize("per_hour", [1, 4])
def test_a_cut_comes_back_over_the_next_hours(per_hour):
    table = play(shop(fields={"step_minutes": 60 // per_hour}, cut=rebound()), [1])
    assert table["grid.import_kw"].tolist()[::per_hour][:5] == approx([40, 56, 53, 51, 50])
    assert table["cost"].sum() == approx(24 * 50 + 0.5 * 10 / per_hour)


def test_no_cut_is_made_too_late_to_come_back():
    assert play(shop(cut=rebound()), [1] * 24)["cut.cut_kw"].tolist()[-4:] == approx([10, 0, 0, 0])


def test_the_oracle_cuts_where_the_rebound_lands_in_cheaper_hours():
    """From 11:00 the whole cut lands after noon, from 10:00 40% of it, from 09:00 only 10%."""
    plant = shop(price={"00:00": 3.0, "12:00": 1.0}, cut=rebound())
    assert optimum(plant) == approx(50 * 48 - 10 * (2 - 0.5) - 10 * (0.8 - 0.5))


def test_a_rolling_horizon_remembers_a_rebound_under_way():
    """The first cut brings 6 kW back in an hour when the grid has none to spare."""
    store = battery(throughput_price=0.3)
    env = MicrogridEnv(
        shop(frame(kw=[99, 50] + [99] * 22), max_kw="kw", cut=rebound(9), store=store)
    )
    env.reset()
    observation, *_ = env.step([1, 0])
    assert MPC(env.task).act(observation) == approx([0, -0.6], abs=1e-5)


DEAR_THEN_CHEAP = {"00:00": 3.0, "12:00": 1.0}
LOAD = {"load": "load", "down_share": 0.2}


def test_a_transfer_comes_back_whole_after_its_delay():
    plant = shop(price=DEAR_THEN_CHEAP, later=Transfer(**LOAD, delay_hours=8, price=0.5))
    assert play(plant, [0.5])["grid.import_kw"].tolist()[:10] == approx([45] + [50] * 7 + [55, 50])
    assert optimum(plant) == approx(2400 - 8 * 10 * 1.5)


@pytest.mark.parametrize("per_hour", [1, 2])
def test_cuts_are_clipped_so_that_the_returning_load_keeps_its_cap(per_hour):
    """3 kW may come back: 0.6 · 5, then 0.3 · 5 + 0.6 · 2.5, then 0.5 + 0.75 + 0.6 · 35/12."""
    capped = rebound().replace(up_share=0.06)
    table = play(shop(fields={"step_minutes": 60 // per_hour}, cut=capped), [1] * 6)
    assert table["cut.cut_kw"].tolist()[::per_hour][:3] == approx([5, 2.5, 35 / 12])
    assert table["cut.returned_kw"].max() == approx(3)


BUSY_MORNING = [50] * 12 + [20] * 12


def test_the_cap_is_a_share_of_the_published_demand_at_the_return():
    later = Transfer(**LOAD, delay_hours=8, price=0.5, up_share=0.2)
    plant = shop(frame(kw=BUSY_MORNING), DEAR_THEN_CHEAP, "kw", fields={"published": ["kw"]})
    plant = plant.replace(devices=plant.devices | {"later": later})
    assert play(plant, [1] * 24)["later.cut_kw"].tolist()[3:5] == approx([10, 4])
    assert optimum(plant) == approx(3 * 600 + 240 - 8 * 4 * 1.5)
    with pytest.raises(InputError, match="up_share: needs the later demand of 'load'"):
        plant.replace(published=[])


def test_the_cap_on_a_metered_load_rests_on_the_training_days():
    later = Transfer(**LOAD, delay_hours=8, price=0.5, up_share=0.2)
    fields = {"splits": {"test_from": "2024-06-05", "validation_weeks": 0}, "episode_days": 1}
    series = frame(3, kw=BUSY_MORNING * 2 + [50] * 24)
    table = play(shop(series, demand_kw="kw", fields=fields, later=later), [1] * 24, split="test")
    assert table["later.cut_kw"].tolist()[3:5] == approx([10, 4])


@pytest.mark.parametrize("episode_days", [1, 2])
def test_the_cap_shows_no_demand_beyond_the_next_24_hours(episode_days):
    later = Transfer(**LOAD, delay_hours=8, price=0.5, up_share=0.2)
    splits = {"test_from": "2024-06-05", "validation_weeks": 0}
    fields = {"splits": splits, "episode_days": episode_days, "published": ["kw"]}
    seen = []
    for last_kw in (20, 40):  # from noon on the second test day
        series = frame(4, kw=BUSY_MORNING * 3 + [50] * 12 + [last_kw] * 12)
        env = MicrogridEnv(shop(series, demand_kw="kw", fields=fields, later=later), split="test")
        env.reset(options={"episode": 0})
        seen.append([env.step([1])[0].tolist() for _ in range(12)])
    assert seen[0] == seen[1]
