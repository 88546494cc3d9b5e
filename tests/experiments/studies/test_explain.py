"""`explain`, and its command."""

import json
import re

import numpy as np
import pytest

from memg_baselines.episode import Schedule
from memg_env import Converter, InputError, Supply
from memg_experiments import benchmark, explain
from plants import battery, frame, play, shop, zoned_frame

PRICE = np.array([2.0] * 3 + [1] * 2 + [2] * 13 + [5] * 2 + [2] * 4)
EARLY = Schedule([[1] if t in (3, 4) else [-1] if t in (10, 11) else [0] for t in range(24)])
STORE = battery(max_kwh=20, initial_kwh=0, end="free", throughput_price=0.1)


def trader(**devices):
    """Each day the optimum buys 20 kWh at 1, and uses them at 5."""
    fields = {"currency": "EUR", "forecaster": "perfect"}
    return shop(frame(3, price=PRICE), "price", fields=fields, battery=STORE, **devices)


def test_a_habit_is_said_with_its_money():
    found = explain(trader(), {"early": EARLY})
    assert (found.gap, found.avoidable, found.unforeseen) == pytest.approx((180, 180, 0), abs=1e-3)
    (habit,) = found.habits
    assert habit.sentence == (
        "battery supplies more power than in the optimum between 10:00 and 12:00 on 3 days, "
        "10.00 kW against 0.00 on average. It is then empty at 12:00, when the optimum's is not. "
        "That costs 180.00 EUR; mpc loses 0.00 in this way."
    )
    assert f"early pays {3 * (50 * PRICE.sum() - 20 + 4):,.2f} EUR" in repr(found)


def test_a_habit_may_span_midnight():
    price = np.array([1.0] + [2] * 11 + [5] * 2 + [2] * 9 + [1])
    series = frame(4, start="2024-06-03 18:00", price=np.roll(price, -18))
    plant = shop(series, "price", fields={"episode_days": None}, battery=STORE)
    habit = explain(plant, play(plant, split="test")).habits[0]
    assert (habit.first_hour, habit.last_hour) == (23, 1)
    assert habit.cost == pytest.approx(habit.days * 20 * (5 - 1 - 0.2))


@pytest.mark.draws
def test_a_day_is_drawn_although_no_day_could_reach_the_end_level():
    store = battery(max_charge_kw=0.5, initial_kwh=0, end_kwh=30)
    plant = shop(frame(3, price=PRICE), "price", fields={"episode_days": 3}, battery=store)
    (figure,) = explain(plant, play(plant)).plot_days(1)
    assert figure.axes[0].get_xlim() == (0, 24)


def test_the_optimum_has_nothing_to_explain():
    found = explain(trader(), "oracle", episode=1)
    assert (found.gap, found.habits, found.by_device) == (0, [], {"battery": 0})


def test_runs_of_several_lengths_keep_their_wall_clock():
    series = zoned_frame("2024-03-29", 6)
    series["price"] = PRICE[series["time"].dt.hour]
    series = series[series["time"].dt.day != 2]
    fields = {"episode_days": None, "skip_incomplete_days": True, "timezone": "Europe/Berlin"}
    plant = shop(series, "price", fields=fields, battery=STORE)
    report = explain(plant, "idle").to_dict()
    assert (len(report["episodes"]), report["days"]) == (2, 3 + 1)
    assert report["by_month"] == pytest.approx({"2024-03": 3 * 76, "2024-04": 76})
    assert report["by_hour"][3] + report["by_hour"][4] == pytest.approx(4 * 76)


def test_a_device_under_control_takes_its_own_blame():
    engine = Converter(input="gas", outputs={"power": 0.5}, max_kw={"power": 10})
    plant = trader(gas=Supply(carrier="gas", price=3, max_kw=100), engine=engine)
    best = [[1 if t in (3, 4) else -1 if t in (18, 19) else 0, int(t == 7)] for t in range(24)]
    found = explain(plant, Schedule(best), episode=0, control="engine")
    assert found.by_device == pytest.approx({"engine": 10 * (6 - 2), "battery": 0}, abs=1e-4)


@pytest.mark.draws
def test_a_log_is_explained_from_its_own_levels_as_in_the_report(tmp_path):
    engine = Converter(input="gas", outputs={"power": 0.5}, max_kw={"power": 10})
    plant = trader(gas=Supply(carrier="gas", price=3, max_kw=100), engine=engine)
    actions = [[0, int(t == 7)] for t in range(24)]
    start = {"battery.energy_kwh": 20}
    log = play(plant, actions, control="engine", initial_stocks=start).reset_index()
    # The optimum uses the 20 kWh at 2, buys them back at 1, and uses them at 5.
    expected = {"battery": 20 * (2 - 1 + 5 - 0.3), "engine": 10 * (6 - 2)}
    assert explain(plant, log=log, episode=0).by_device == pytest.approx(expected, rel=1e-5)
    benchmark(plant, [], log=log, out=tmp_path)
    losses = (tmp_path / "report.html").read_text().partition("Where the money goes")[2]
    assert re.findall(r">\+([\d.]+)", losses.partition(">log")[2])[:3] == [
        "114.00",
        "40.00",
        "154.00",
    ]


def test_the_benchmarks_json_has_the_same_indicators():
    row = benchmark(trader(), {"early": EARLY}).to_dict()["controllers"]["early"]
    assert row["indicators"] == explain(trader(), EARLY).indicators
    assert row["indicators"] == {
        "peak_kw": {"power": 60},
        "cycles": {"battery": 3},
        "unserved_kwh": 0,
    }


@pytest.mark.parametrize(
    ("controller", "options", "message"),
    [
        (["rule", "idle"], {}, "one at a time"),
        ("idle", {"episode": 0, "episodes": 2}, "either"),
        (None, {}, "either a `controller` or a `log`"),
        ("idle", {"episode": 3}, "episode"),
        (play(trader()).drop(columns="battery.charge_kw"), {}, "battery.charge_kw"),
        (play(trader()).iloc[:5], {}, "24 rows"),
    ],
)
def test_what_cannot_be_explained_is_refused(controller, options, message):
    with pytest.raises(InputError, match=message):
        explain(trader(), controller, **options)


@pytest.mark.draws
def test_the_command_prints_parts_that_add_up_and_draws_them(memg, tmp_path):
    run = memg(
        "explain", "building", "--controller", "idle", "--episode", 9, "--json", "--out", "x"
    )
    report = json.loads(run.out)
    assert len(report["by_step"]) == 24
    assert sum(report["by_step"]) == pytest.approx(report["gap"])
    assert sum(report["by_device"].values()) == pytest.approx(report["gap"])
    assert "grid" not in report["by_device"]
    assert report["avoidable"] == pytest.approx(report["cost"] - report["mpc"]["cost"])
    written = {"explanation.json", "losses.csv", "losses.png", "day-1.png"}
    assert {path.name for path in (tmp_path / "x").iterdir()} == written
