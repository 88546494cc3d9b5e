"""`advise` gives what a controller does in the env, from the state as a site would measure it."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import MPC, Policy, Rule
from memg_env import (
    Converter,
    DemandCharge,
    EnergyCharge,
    InputError,
    MicrogridEnv,
    Supply,
    load_plant,
)
from memg_experiments import advise
from memg_experiments.advice.advice import template
from plants import battery, frame, shop, zoned_frame

bundled = cache(load_plant)


class Follower:
    """It reads the time and the meter."""

    def __init__(self, task):
        self.task = task

    def act(self, observation):
        now = self.task.decode(observation)
        kw = now.readings["grid.import_kw"] / (now.time.year - 2000)
        return self.task.request(now, {"battery.discharge": kw})


def played(plant, steps):
    """An env after random actions, each held for a few steps, and its last observation."""
    env = MicrogridEnv(plant, split="test")
    env.reset(options={"episode": len(env.episodes) // 2})
    actions = np.random.default_rng(1).uniform(-1, 1, (steps, *env.action_space.shape))
    return env, [env.step(actions[step // 3])[0] for step in range(steps)][-1]


def measured(env):
    """The state and the table so far, as a site has them: from its logs, and not from stocks."""
    plant, table = env.plant, env.episode_table()
    times, last = env.simulator.inputs(0).index, table.iloc[-1]
    now, hour = times[len(table)], pd.Timedelta(hours=1)
    state = {"time": now, "episode_start": times[0]}
    if plant.is_unbroken:
        state["episode_end"] = times[-1] + hour * env.task.step_hours
    for key in template(plant):
        device, _, what = key.rpartition(".")
        if what in ("on", "for_hours", "starts_today"):
            is_on = table[f"{device}.input_kw"] > 0
            switches = is_on[is_on != is_on.shift(fill_value=False)]
            hours, starts = (now - switches.index[-1]) / hour, switches[now.normalize() :].sum()
            state[key] = {"on": is_on.iloc[-1], "for_hours": hours, "starts_today": starts}[what]
        elif what in ("started", "start"):
            running = table.index[table[f"{device}.demand_kw"] > 0]
            state[key] = len(running) > 0 if what == "started" else next(iter(running), None)
        elif what in ("today_kw", "daily_peaks_kw"):
            *earlier, today = table["grid.import_kw"].resample("D").max()
            state[key] = today if what == "today_kw" else earlier
        elif what == "peak_kw":
            state[key] = table["grid.import_kw"].max()
        elif what == "earlier_peaks_kw":
            state[key] = plant.devices[device].earlier_peaks_kw
        elif what == "earlier_kwh":
            state[key] = [plant.devices[device].initial_kwh, *table[f"{device}.energy_kwh"]]
        elif what == "cuts_kw":
            state[key] = table[f"{device}.cut_kw"].tolist()
        elif what == "plugged_in":
            state |= cars_of(env, device, now)
        elif what == "out":
            state[key] = 0
        elif key in last:
            state[key] = last[key]
    sources = plant.sources()
    series = pd.DataFrame(
        {n: sources.table.column(n) for n in sources.measured}, sources.wall_clock
    )
    return state, series[(series.index >= times[0]) & (series.index <= now)]


def cars_of(env, device, now):
    """From the chargers' log and what each car has been given."""
    log, table = env.plant.devices[device].sessions, env.episode_table()
    came, leaves = (pd.to_datetime(each.written, unit="s") for each in (log.arrival, log.departure))
    cars = {}
    for row in np.flatnonzero((came < now + pd.Timedelta(hours=1)) & (leaves > now)):
        name = f"{device}.{log.station[row].replace(' ', '_')}"
        given_kwh = table[f"{name}_charge_kw"][came[row].floor("h") :].sum()
        times = {"arrival": came[row], "departure": leaves[row]}
        cars[name] = {
            "need_kwh": log.energy_kwh[row] - given_kwh,
            "charged_kwh": given_kwh,
            **times,
        }
    assert cars
    return cars | {f"{device}.plugged_in": len(cars)}


def factory():
    """A unit with every rule, under a bill with every meter."""
    rules = {"min_up_hours": 5, "min_down_hours": 4, "max_starts_per_day": 2}
    unit = Converter(
        input="gas",
        outputs={"power": [0.3, 0.4]},
        load_shares=[0.5, 1],
        max_kw={"gas": 60},
        min_load_share=0.3,
        ramp_up_kw={"gas": 30},
        **rules,
    )
    tiers = [{"above_kw": 40, "price": 9}]
    ratchet = {"ratchet_share": 0.5, "ratchet_periods": 2, "earlier_peaks_kw": [70]}
    devices = {
        "unit": unit,
        "gas": Supply(carrier="gas", price=0.5, max_kw=100),
        "battery": battery(end="priced"),
        "peak": DemandCharge(supply="grid", price=5, tiers=tiers, **ratchet),
        "days": DemandCharge(supply="grid", price=1, daily_peaks=2),
        "energy": EnergyCharge(supply="grid", price=0.1, tiers=[{"above_kwh": 900, "price": 0.2}]),
    }
    series = frame(6, start="2024-06-01", kw=np.random.default_rng(0).uniform(30, 70, 144))
    return shop(series, demand_kw="kw", fields={"episode_days": None}, **devices)


def some_policy(task):
    size = len(task.observation_names)
    weights = np.random.default_rng(0).normal(0, 0.1, (size, len(task.action_names)))
    layer = (np.float32(weights),), (np.float32(weights[0]),), ("tanh",)
    return Policy(task.interface, np.zeros(size, "f"), np.ones(size, "f"), 10.0, *layer)


@pytest.mark.parametrize(
    ("name", "steps", "controllers"),
    [
        ("building", 13, [Rule, MPC, Follower]),
        ("home", 32, [Rule]),
        ("island", 40, [Rule, MPC]),
        ("power-to-gas", 15, []),
        ("workplace", 24 * 7 + 11, []),
        ("factory", 55, []),
        ("factory", 62, []),
    ],
)
def test_it_gives_what_a_controller_does_in_the_env(name, steps, controllers):
    plant = factory() if name == "factory" else bundled(name)
    env, observation = played(plant, steps)
    (state, series), saved = measured(env), env.get_state()
    state["readings"] = {"grid.import_kw": env.episode_table().iloc[-1].get("grid.import_kw")}
    state = state if Follower in controllers else {**state, "readings": {}}
    for controller in (some_policy, *controllers):
        advice = advise(plant, state, controller, forecasts=series)
        shown = pd.Series(env.task.encode(advice.situation), env.task.observation_names)
        assert shown[abs(shown - observation) > 2e-5].to_dict() == {}
        env.set_state(saved)
        env.step(controller(env.task).act(observation))
        done = env.episode_table().iloc[-1][list(advice.setpoints)].to_dict()
        assert advice.setpoints == approx(done, abs=1e-4 * env.task.network.largest_kw)
        assert (advice.plan is not None) == (controller is MPC)


def office(**devices):
    """Power costs 1, and 3 from 08:00 on weekdays. Its series is of 2024."""
    price = [
        {"weekdays": ["mon", "tue", "wed", "thu", "fri"], "00:00": 1, "08:00": 3},
        {"00:00": 1},
    ]
    fields = {"episode_days": None, "timezone": "Europe/Berlin"}
    store = battery(end="priced", charge_efficiency=0.9)
    return shop(frame(3, kw=50), price, "kw", fields=fields, battery=store, **devices)


MONDAY = {"time": "2031-03-31 07:04", "battery": {"energy_percent": 25}, "kw": 40}


def test_it_follows_the_tariff_and_the_bill_years_beyond_the_series():
    plant = office(peak=DemandCharge(supply="grid", price=100))
    state = MONDAY | {"kw": [40] * 24, "peak.peak_kw": 46}
    advice = advise(plant, state)
    # The last cheap hour fills the store, as far as the month's peak is paid for already.
    assert advice.situation.time == pd.Timestamp("2031-03-31 07:00")
    assert advice.situation.step == 30 * 24 + 7 - 1  # the clocks went forward yesterday
    assert advice.setpoints["battery.charge_kw"] == approx(6, abs=1e-3)
    assert advice.plan["series.grid.price"].tolist()[:2] == approx([1, 3])
    assert advice.plan["series.peak.month_goes_on"]["2031-03-31 22:00":].tolist()[:3] == [1, 0, 1]
    assert advice.notes == []


def test_a_table_of_another_step_is_averaged_and_the_plant_forecasts_the_rest():
    time = pd.date_range("2031-03-31 05:00", periods=4, freq="30min", tz="UTC")
    table = pd.DataFrame({"time": time, "kw [W]": [1e4, 2e4, 3e4, 5e4]})
    advice = advise(office(), MONDAY | {"kw": None}, "idle", forecasts=table)
    assert advice.situation.outlook["kw"][[0, 1, 23]] == approx([15, 40, 50], abs=1e-3)
    assert "the plant's forecast stands in for yours of kw" in advice.notes


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"battery": {}, "kw": None}, r"lacks:\n  battery\.energy_kwh: its level.*\n  kw: "),
        ({"time": None}, "lacks:\n  time"),
        ({"time": "03/04/2031"}, "should be a time like"),
        ({"time": "2031-10-26 02:30"}, "the clocks skip or repeat"),
        ({"battery": {"energy_kwh": 41}}, "should be from 0 to 40, not 41"),
        ({"battery.energy_kwh": 10}, "give only one of"),
        ({"batery.energy_kwh": 10}, r"did you mean 'battery\.energy_kwh'"),
        ({"kw": -1}, "kw should be at least 0"),
        ({"kw": "40"}, "kw should be a number"),
        ({"kw": [40, np.nan]}, "kw should be a number"),
        ({"kw": 40_000}, "another unit"),
        ({}, r"the state lacks readings\.grid\.import_kw"),
    ],
)
def test_what_is_missing_or_impossible_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        advise(office(), MONDAY | changes, Follower)


def test_without_a_named_zone_the_clocks_change_as_in_the_series():
    """Its days begin at midnight in winter, and so at 01:00 in summer."""
    plant = shop(zoned_frame("2024-01-01", 366), battery=battery())
    for time, step in ("2031-07-01 07:00", 6), ("2031-12-01T07:00+01:00", 7):
        advice = advise(plant, {"time": time, "battery.energy_kwh": 5}, "idle")
        assert (advice.situation.hour, advice.situation.step) == (7, step)


def test_published_prices_are_needed_as_far_as_they_are_out():
    fields = {"episode_days": None, "issued": {"price": {"time": "13:00"}}}
    plant = shop(frame(3, price=[1, 2]), "price", fields=fields, battery=battery())
    state = {"time": "2031-03-31 10:00", "battery.energy_kwh": 5, "price": [2] * 14}
    assert "not yet issued" in advise(plant, state, "idle").notes[0]
    with pytest.raises(InputError, match=r"give its 24 values.*2031-04-01 04:00:00 is missing"):
        advise(plant, state | {"time": "2031-03-31 14:00"}, "idle")


def test_the_command_takes_its_template_filled_in(memg):
    values = {"time": "2031-03-31 19:00", "large.on": "on", "small.on": "FALSE"}
    values |= {"battery.energy_kwh": "200", "pv_kw": "0", "electric_kw": "50,5 60"}
    names = [
        line.partition(",")[0] for line in memg("advise", "island", "--template").out.split("\n")
    ]
    assert names == ["name", *values, ""]
    Path("s.csv").write_text(
        "name;value\n" + "".join(f"{n};{v}\n" for n, v in values.items()), "utf-16"
    )
    run = memg("advise", "island", "--state", "s.csv", "--controller", "idle", "--json")
    setpoints = json.loads(run.out)["setpoints"]
    outputs_kw = [setpoints[f"{unit}.electricity_output_kw"] for unit in ("large", "small")]
    assert sum(outputs_kw) == approx(7 * 50.5)
