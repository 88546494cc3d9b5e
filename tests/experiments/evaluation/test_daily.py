"""The benchmark on unbroken plants: its totals, their parts, and its results by period."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from memg_env import DemandCharge, MicrogridEnv, Storage
from memg_experiments import benchmark
from memg_experiments.evaluation.tables import parts_table
from plants import BILLED, battery, frame, random_plant, shop, zoned_frame

UNBROKEN = {"episode_days": None}


class Thermostat:
    """It fills each store that falls below a third, and then drains it from two thirds."""

    def __init__(self, task):
        self.task = task
        self.stores = {n: each for n, each in task.devices.items() if isinstance(each, Storage)}

    def reset(self):
        self.is_filling = dict.fromkeys(self.stores, True)

    def act(self, observation):
        now, flows_kw = self.task.decode(observation), {}
        for name, store in self.stores.items():
            share = now.stocks[f"{name}.energy_kwh"] / store.max_kwh
            self.is_filling[name] = share < (2 if self.is_filling[name] else 1) / 3
            flows_kw[f"{name}.{'charge' if self.is_filling[name] else 'discharge'}"] = 4
        return self.task.request(now, flows_kw)


def by_default(_, device):
    if not isinstance(device, Storage):
        return device
    return Storage(**{name: value for name, value in device.fields.items() if name != "end"})


@pytest.mark.parametrize("seed", [1, 2, 4, 5, BILLED + 1])
def test_the_reported_cost_is_what_a_plain_loop_pays(seed):
    plant = random_plant(seed, days=3, episode_days=None).map_devices(by_default)
    env = MicrogridEnv(plant, split="test")
    observation, _ = env.reset(options={"episode": 0})
    controller, paid, is_over = Thermostat(env.task), [], False
    controller.reset()
    while not is_over:
        observation, _, is_over, _, info = env.step(controller.act(observation))
        paid.append(info["cost"])
    table = env.episode_table()
    valuation = table.filter(like=".end_cost").to_numpy().sum(axis=1)
    assert (len(paid) * env.task.step_hours, valuation[:-1].any()) == (72, False)

    result = benchmark(plant, [Thermostat], time_limit_s=0.2)
    row = result.summary.loc["Thermostat"]
    assert row["end_cost"] == approx(valuation[-1]) != 0
    assert row[["bill", "other_costs", "penalties"]].sum() == approx(sum(paid) - valuation[-1])
    assert row["cost"] == approx(sum(paid))
    days = result.days.query("controller == 'Thermostat'")
    assert days["cost"].tolist() == approx(np.reshape(paid, (3, -1)).sum(axis=1))


def test_the_bill_of_each_month_matches_hand_arithmetic_across_a_clock_change():
    series = zoned_frame("2023-02-01", 89).iloc[:-1].assign(kw=50.0)
    series.loc[series["time"] == "2023-03-31 23:00+02:00", "kw"] = 80
    peak = DemandCharge(supply="grid", price=20)
    fields = UNBROKEN | {"timezone": "Europe/Berlin"}
    result = benchmark(shop(series, 0.1, "kw", fields=fields, peak=peak), [])
    bills = [5 * 672 + 20 * 50, 5 * 743 + 3 + 20 * 80, 5 * 720 + 20 * 50]
    months = result.months.query("controller == 'idle'")
    assert months["bill"].tolist() == approx(bills)
    assert months["days"].tolist() == approx([28, 743 / 24, 30])
    assert result.summary.loc["idle", ["cost", "bill"]].tolist() == approx([sum(bills)] * 2)
    days = result.days.query("controller == 'idle'").set_index("start")["cost"]
    assert days[["2023-03-26", "2023-03-31"]].tolist() == approx([5 * 23, 120 + 3 + 20 * 30])
    weeks = result.weeks.query("controller == 'idle'")
    assert (weeks["start"].iloc[0], weeks["days"].iloc[0]) == (pd.Timestamp("2023-01-30"), 5)
    assert result.to_dict()["interval"]["billing_periods"] == 3


def with_a_gap():
    """Runs of 2 and 9 days. Idle pays 2400 a day; the optimum saves 80 a day, less 40 a run."""
    series = frame(12, start="2024-05-24", price=[1] * 12 + [3] * 12).drop(index=range(48, 72))
    fields = UNBROKEN | {"skip_incomplete_days": True}
    return shop(series, "price", fields=fields, store=battery())


class NeedsItsLength:
    def __init__(self, task):
        self.task = task

    def reset(self):
        self.actions = iter([1] + [0] * (self.task.episode_steps - 2) + [-1])

    def act(self, observation):
        return [next(self.actions), 1][: len(self.task.without_control().action_names)]


@pytest.mark.parametrize("options", [{}, {"jobs": 2, "control": "all"}])
def test_runs_of_unequal_length_add_up(options):
    result = benchmark(with_a_gap(), {"mine": [NeedsItsLength, partial(NeedsItsLength)]}, **options)
    costs = 11 * 2400 - np.array([0, 2 * 20, 11 * 80 - 2 * 40])
    assert result.summary["cost"].tolist() == approx(costs)
    assert result.summary["cost_per_day"].tolist() == approx(costs / 11)
    assert result.episodes.query("controller == 'idle'")["days"].tolist() == [2, 9]
    assert "11 test days in 2 unbroken runs" in result.to_markdown()


def test_penalties_are_itemised_apart_from_the_bill_and_the_wear():
    class Fills:
        def act(self, observation):
            return [1]

    series = frame(2, kw=[50] * 23 + [70])
    store = battery(throughput_price=0.5, initial_kwh=0)
    plant = shop(series, 1, "kw", 60, UNBROKEN, store=store)
    rows = benchmark(plant, [Fills()]).to_dict()["controllers"]
    assert rows["idle"]["penalties_by_cause"] == approx({"unserved": 2 * 10 * 100})
    assert rows["idle"]["bill"] == approx(2 * (23 * 50 + 60))
    assert parts_table(rows).loc["idle", "unserved penalty"] == "2,000.00"
    assert rows["oracle"]["other_costs"] == approx(0.5 * 40)


def test_progress_moves_within_a_run(monkeypatch, capsys):
    monkeypatch.setattr("memg_experiments.utils.progress.LOG_EVERY_S", -1)
    benchmark(with_a_gap(), [], progress=True)
    lines = capsys.readouterr().err.splitlines()
    assert "Days played: 5 of 22, idle" in lines
    assert lines[-1] == "Days played: 22 of 22, oracle"


@pytest.mark.draws
def test_the_report_goes_by_the_days_and_draws_a_week(tmp_path):
    result = benchmark(with_a_gap(), [NeedsItsLength], out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    for fact in ("Mar–May<small>7 days<", "Jun–Aug<small>4 days<", "Jun 2024<td>4<td>9,"):
        assert fact in page
    assert "7 days from 28 May 2024" in result.plot().axes[0].get_title()
    assert len(pd.read_csv(tmp_path / "days.csv")) == 3 * 11
