"""Shifted load and its guard, against arithmetic done by hand."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_env import Shift, Splits, TariffShift
from plants import frame, optimum, play, shop

CHEAP_THEN_DEAR = {"00:00": 1.0, "12:00": 3.0}


def test_a_shift_pays_for_what_it_lowers_and_settles_by_midnight():
    shift = Shift(load="load", up_share=0.1, down_share=0.2, price=0.5)
    plant = shop(price=CHEAP_THEN_DEAR, shift=shift)
    table = play(plant, [-1])
    assert table["cost"].iloc[0] == approx(40 + 5)
    assert table["shift.raised_kw"].tolist()[-3:] == approx([0, 5, 5])
    assert optimum(plant) == approx(50 * 48 - 60 * (3 - 1 - 0.5))


def test_shifted_load_cannot_be_postponed_beyond_its_day():
    shift = Shift(load="load", up_share=0.2, down_share=0.2, price=0)
    series = frame(2, price=[3] * 24 + [1] * 24)
    plant = shop(series, price="price", fields={"episode_days": 2}, shift=shift)
    assert play(plant, [-1] * 48)["cost"].sum() == optimum(plant) == approx(50 * 24 * 4)


def shifting(*days, training=(), price=1.0, **fields):
    """A shift of 10% on a metered load, after any `training` days."""
    shift = Shift(load="load", **{"up_share": 0.1, "down_share": 0.1, "price": 0} | fields)
    series = frame(len(training) + len(days), kw=np.ravel([*training, *days]))
    splits = training and Splits(test_from=f"2024-06-{3 + len(training):02}", validation_weeks=0)
    return shop(series, price, "kw", fields={"splits": splits or None}, shift=shift)


OFFICE = [20] * 8 + [100] * 8 + [20] * 8


def test_the_guard_on_a_metered_load_expects_the_rest_of_a_training_day():
    plant = shifting(OFFICE, training=[OFFICE] * 3)
    known = plant.replace(published=("kw",))
    for action in (1, -1):
        ours, exact = (play(p, [action] * 24, split="test") for p in (plant, known))
        assert ours["shift.advanced_kwh"].tolist() == approx(exact["shift.advanced_kwh"].tolist())
    # 8 · 2 + 4 · 10 kWh, which is what the 4 · 10 + 8 · 2 kWh that are left can make up.
    assert ours["shift.advanced_kwh"].min() == approx(-56)


def test_without_training_days_the_guard_expects_the_lowest_demand_so_far():
    table = play(shifting(OFFICE), [1] * 24)
    # After 10 hours, 14 · 2 kWh could be taken back; 8 · 2 + 10 + 2 kWh reach that.
    assert table["shift.advanced_kwh"].iloc[8:11].tolist() == approx([26, 28, 26])
    assert table["shift.advanced_kwh"].iloc[-1] == approx(0, abs=1e-9)


def test_load_that_a_quiet_evening_could_not_make_up_returns_in_the_last_step():
    plant = shifting([50] * 12 + [20] * 12, price={"00:00": 3, "12:00": 1})
    table = play(plant, [-1] * 24)
    assert table["shift.raised_kw"].tolist()[12:] == approx([2] * 11 + [60 - 22])
    assert table["penalty_kwh"].sum() == 0
    assert optimum(plant) == approx(table["cost"].sum()) == approx(3 * 540 + 240 + 60)


def test_energy_taken_early_is_taken_back_as_far_as_the_last_step_has_a_load():
    table = play(shifting([50] * 12 + [20] * 12), [1] * 24)
    assert table["shift.lowered_kw"].tolist()[12:] == approx([2] * 11 + [20])
    assert table["shift.advanced_kwh"].iloc[-1] == approx(60 - 22 - 20)
    assert table["penalty_kwh"].sum() == 0


def test_load_that_must_return_in_a_blackout_goes_unserved_once():
    series = frame(kw=50, grid=[1000] * 20 + [0] + [1000] * 3)
    shift = Shift(load="load", up_share=0.1, down_share=0.1, price=0)
    table = play(shop(series, demand_kw="kw", max_kw="grid", shift=shift), [-1] * 24)
    assert table["penalty_kwh"].tolist() == approx([0] * 20 + [55] + [0] * 3, abs=1e-3)


@pytest.mark.parametrize("shares", [{"up_share": 0}, {"down_share": 0}])
def test_a_shift_that_goes_only_one_way_stays_put(shares):
    for action in (1, -1):
        assert play(shifting(OFFICE, **shares), [action] * 24)["cost"].sum() == approx(sum(OFFICE))


def test_an_unguarded_shift_pays_for_what_it_leaves_unsettled():
    shift = Shift(load="load", up_share=0.1, down_share=0.2, price=0, guarded=False)
    table = play(shop(fields={"episode_days": 2}, shift=shift), [-1, -1])
    assert table["penalty_kwh"].iloc[[23, 47]].tolist() == approx([20 - 5, 0])


DEAR_THEN_CHEAP = {"00:00": 3.0, "12:00": 1.0}
LOAD = {"load": "load", "down_share": 0.2}
TARIFF = {**LOAD, "up_share": 0.2, "tariff": DEAR_THEN_CHEAP, "reference_price": 2}


def test_a_tariff_forces_a_shift_that_the_action_can_deepen():
    timer = TariffShift(**TARIFF, up_elasticity=0.1, down_elasticity=0.2)
    plant = shop(price=DEAR_THEN_CHEAP, timer=timer)
    idle = play(plant, [1])
    assert idle["grid.import_kw"].tolist() == approx([45] * 12 + [52.5] * 8 + [60] * 4)
    assert optimum(plant) == approx(12 * (40 * 3 + 60))
