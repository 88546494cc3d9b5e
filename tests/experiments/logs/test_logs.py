"""A site's log as a row of the benchmark."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from memg_baselines.episode import replay
from memg_env import Converter, DemandCharge, InputError, Load, MicrogridEnv, Supply, load_plant
from memg_experiments import benchmark
from memg_experiments.evaluation.job import Job, logged_set
from memg_experiments.logs.site_log import as_log, read_log
from plants import BILLED, battery, frame, random_plant, shop
from random_stations import CHARGING
from random_units import RULED
from random_zone import ZONED

METERED = ["battery.charge_kw", "battery.discharge_kw", "grid.import_kw"]
LEVEL = "battery.energy_kwh"


@cache
def site(efficiency=0.95, minutes=60, splits=False, timezone="Europe/Berlin", **devices):
    """Ten days across the autumn's clock change, with a load that differs from hour to hour."""
    time = pd.date_range("2024-10-21", "2024-10-31", freq=f"{minutes}min", tz="Europe/Berlin")[:-1]
    load = np.random.default_rng(0).uniform(20, 60, 241).repeat(60 // minutes)
    price = np.where((time.hour >= 16) & (time.hour < 21), 0.4, 0.1)
    series = pd.DataFrame({"time": time, "load": load, "price": price})
    store = battery(end="priced", charge_efficiency=efficiency, discharge_efficiency=0.95)
    fields = {"episode_days": None, "timezone": timezone, "penalty_price": None}
    fields |= {"splits": {"test_from": "2024-10-28", "validation_weeks": 0}} if splits else {}
    return shop(series, "price", "load", fields=fields, battery=store, **devices)


class Timer:
    def __init__(self, task):
        self.task = task

    def act(self, observation):
        now = self.task.decode(observation)
        if now.hour < 6:
            return self.task.request(now, {"battery.charge": 7})
        return self.task.request(now, {"battery.discharge": 8 if 14 <= now.hour < 19 else 0})


@cache
def timed(efficiency=0.95, minutes=60):
    result = benchmark(site(efficiency, minutes), [Timer])
    return result.summary.loc["Timer"], result.steps("Timer")[["time", *METERED, LEVEL]]


def log_of(**options):
    return timed(**options)[1].copy()


def cost_of(plant, log):
    found = logged_set(plant, log, None, None, 0)
    tables = Job([found], {}, 0).replayed(0, found.log.actions)
    return sum(table["cost"].sum() for table in tables.values())


def with_noise(log, seed=0):
    rng, columns = np.random.default_rng(seed), log.filter(regex="_kw$").columns
    return log.assign(**{n: log[n] * rng.normal(1, 0.02, len(log)) for n in columns})


def refusal(log, plant=None):
    with pytest.raises(InputError) as error:
        read_log(plant or site(), log)
    return str(error.value)


def test_all_rows_start_from_the_logged_level():
    """From 30 kWh, the log gives 10 at a price of 3. The optimum gives all 30, and buys none."""
    plant = shop(frame(price=[3] * 4 + [1] * 20), "price", battery=battery(end="free"))
    kw = np.array([10.0] + [0] * 23)
    log = frame(**{"battery.discharge_kw": kw, "battery.charge_kw": 0, LEVEL: 20})
    costs = benchmark(plant, [lambda task: Drain()], log=log).summary["cost"]
    idle = 50 * (3 * 4 + 20)
    assert costs.tolist() == pytest.approx([idle, idle - 30, idle - 90, idle - 90])
    assert benchmark(plant, []).summary.loc["oracle", "cost"] == pytest.approx(idle - 60)


class Drain:
    def act(self, observation):
        return [-1]


@pytest.mark.parametrize("name", ["island", "workplace", "building"])
def test_a_controllers_own_run_gets_its_score(name):
    plant = load_plant(name).replace(episode_days=1)
    own = benchmark(plant, ["rule"], episodes=1, seed=2)
    powers = own.steps("rule").filter(regex=r"^(?!series|override).*(time|_kw|energy_kwh)$")
    again = benchmark(plant, [], log=powers)
    assert again.summary.loc["log", "score"] == pytest.approx(own.summary.loc["rule", "score"])
    assert not again.warnings


@pytest.mark.parametrize("control", [None, "all"])
@pytest.mark.parametrize("seed", [0, 104, BILLED + 1, RULED[1], ZONED[101], CHARGING[1]])
def test_any_run_is_replayed_at_its_cost(seed, control):
    plant, rng = random_plant(seed), np.random.default_rng(seed)
    env = MicrogridEnv(plant, split="test", control=control)
    shape = env.task.episode_steps, len(env.task.action_names)
    table = replay(env, 0, rng.uniform(-1, 1, shape) * (rng.random(shape) < 0.7))
    log = as_log(plant, env.episodes, {0: table})
    assert cost_of(plant, log) == pytest.approx(table["cost"].sum(), rel=1e-6)


def test_noise_a_gap_and_a_wrong_efficiency_keep_the_score_near():
    own, log = timed(efficiency=0.85)
    log = with_noise(log).drop(index=[38, 39, 40]).round({LEVEL: 0})
    result = benchmark(site(), [], log=log)
    assert result.summary.loc["log", "score"] == pytest.approx(own["score"], abs=0.05)
    found = result.log["efficiencies"]
    assert found["battery.charge_efficiency"]["log"] == pytest.approx(0.85, abs=0.015)
    assert found["battery.discharge_efficiency"]["log"] == pytest.approx(0.95, abs=0.015)
    (warning,) = result.warnings
    assert "battery.charge_efficiency = 0.8" in warning
    # It loses a tenth of the 40 kWh a day that it draws, more than the plant file says.
    assert result.log["levels"]["battery"]["drift_per_day"] == pytest.approx(-4, abs=0.5)
    assert 0.01 < result.log["meters"]["grid"]["error_share"] < 0.025


def heated(boiler_yield=0.9):
    devices = {
        "gas": Supply(carrier="gas", price=0.2, max_kw=500),
        "boiler": Converter(input="gas", outputs={"heat": boiler_yield}, max_kw={"heat": 100}),
        "pump": Converter(input="power", outputs={"heat": 3}, max_kw={"heat": 100}),
        "rooms": Load(carrier="heat", demand_kw=36),
    }
    return shop(price=0.3, **devices)


def test_units_run_as_logged_and_their_noise_leaves_no_load_unserved():
    """The site ran its boiler, at 40 kW of gas, where the env would run the pump at 12 kW."""
    log = frame(**{"boiler.heat_output_kw": 36, "boiler.input_kw": 45, "pump.input_kw": 0})
    result = benchmark(heated(), [], log=with_noise(log))
    assert result.summary["cost"].tolist() == pytest.approx(
        [24 * (15 + 3.6), 24 * (15 + 8), 24 * (15 + 3.6)], rel=1e-4
    )
    implied = result.log["efficiencies"]["boiler.outputs.heat"]
    assert implied == pytest.approx({"plant_file": 0.9, "log": 0.8}, abs=0.01)
    assert "boiler: its power is negative" in refusal(scaled(log, -1, log.columns[1:]), heated())
    assert "boiler, pump: the logged powers miss the balance of heat" in refusal(
        log.assign(**{"boiler.heat_output_kw": 18, "boiler.input_kw": 20}), heated()
    )


def signed(log):
    return log["battery.charge_kw"] - log["battery.discharge_kw"]


def local(log):
    return pd.to_datetime(log["time"], utc=True).dt.tz_convert("Europe/Berlin")


def level_before(log):
    return log[LEVEL].shift(fill_value=20)


EXPORTS = {
    "one signed column in W, and percent": lambda log: pd.DataFrame(
        {
            "Zeit": local(log).dt.strftime("%d.%m.%Y %H:%M"),
            "Battery power [W]": 1000 * signed(log),
            "Battery SoC [%]": log[LEVEL] / 0.4,
            "Status": "ok",
        }
    ),
    "discharge is positive": lambda log: log[["time", LEVEL]].assign(
        **{"battery.discharge_kw": -signed(log)}
    ),
    "discharge has a minus": lambda log: log.assign(
        **{"battery.discharge_kw": -log["battery.discharge_kw"]}
    ),
    "blanks for zeros": lambda log: log.assign(
        **{"battery.charge_kw": log["battery.charge_kw"].where(signed(log) >= 0)}
    ),
    "UTC, newest first": lambda log: log.assign(time=local(log).dt.tz_convert("UTC"))[::-1],
    "levels at the stamps": lambda log: log.assign(**{LEVEL: level_before(log)}),
    "mean levels": lambda log: log.assign(**{LEVEL: (level_before(log) + log[LEVEL]) / 2}),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_a_sites_export_costs_the_same(export, tmp_path):
    EXPORTS[export](log_of()).to_csv(tmp_path / "log.csv", sep=";", decimal=",", index=False)
    assert cost_of(site(), tmp_path / "log.csv") == pytest.approx(timed()[0]["cost"], rel=1e-6)


def test_quarter_hourly_energies_and_running_totals_give_hourly_powers():
    log = log_of(minutes=15)
    energies = {f"{name}h": log.pop(name) / 4 for name in METERED}
    energies["grid.import_kwh"] = 5000 + energies["grid.import_kwh"].cumsum().shift(fill_value=0)
    found = read_log(site(), log.assign(**energies))
    assert found.facts["meters"]["grid"]["error_share"] < 1e-6
    assert cost_of(site(), log.assign(**energies)) == pytest.approx(timed()[0]["cost"], rel=1e-6)


def test_times_without_a_zone_follow_the_offsets_of_the_series():
    log = log_of().assign(time=lambda log: local(log).dt.tz_localize(None))
    assert cost_of(site(timezone=None), log) == pytest.approx(timed()[0]["cost"], rel=1e-6)


def swapped(log):
    return log.rename(columns=dict(zip(METERED[:2], METERED[1::-1], strict=True)))


def scaled(log, factor, names=METERED[:2]):
    return log.assign(**{name: factor * log[name] for name in names})


def late(log, names):
    return log.assign(**{name: log[name].shift(2).bfill() for name in names})


MISTAKES = {
    "battery: its level falls when": swapped,
    "battery: by the balance at grid, its sign is reversed": lambda log: swapped(log).drop(
        columns=LEVEL
    ),
    "battery: the log has up to": lambda log: scaled(log, 1000),
    "battery: its level moves 4": lambda log: scaled(log, 0.248),
    "battery: by the balance at grid, its power is 0.5": lambda log: scaled(log, 1.9).drop(
        columns=LEVEL
    ),
    "grid: by the balance at grid, its power is 0.00": lambda log: scaled(log, 1000, METERED[2:]),
    "grid, battery: by the balance at grid, the log's clock is 2 h ahead": lambda log: late(
        log, [*METERED, LEVEL]
    ),
    "battery: by the balance at grid, the log's clock is 2 h ahead": lambda log: late(
        log, [*METERED[:2], LEVEL]
    ),
    "battery: its level does not move when": lambda log: log.assign(
        **{LEVEL: np.roll(log[LEVEL], 5)}
    ),
    "battery: the plant file lets it do only": lambda log: log[["time", *METERED[:2]]].assign(
        **{"battery.charge_kw": 0}
    ),
    "nothing tells which sign 'battery_kw' has": lambda log: log[["time"]].assign(
        battery_kw=signed(log)
    ),
    "does not say what battery did": lambda log: log.drop(columns=METERED[0]),
    "none of the columns": lambda log: log.set_axis(list("abcde"), axis=1),
    "covers no whole day": lambda log: log.assign(time=log["time"].str.replace("2024", "2019")),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_log_that_the_plant_cannot_explain_is_refused(message):
    assert message in refusal(MISTAKES[message](with_noise(log_of())))


def test_a_peak_that_only_the_replay_pays_is_refused():
    """The real battery lasts through the peak, and the plant file's runs empty before its end."""
    load = np.resize([20.0] * 16 + [60] * 4 + [20] * 4, 24)
    store = battery(end="free", initial_kwh=40, discharge_efficiency=0.78)
    peak = DemandCharge(supply="grid", price=10, billing_days=1)
    plant = shop(frame(load=load), 0.01, "load", battery=store, peak=peak)
    kw = 10.0 * (load > 20)
    columns = {"battery.discharge_kw": kw, "battery.charge_kw": 0, LEVEL: 40 - kw.cumsum()}
    with pytest.raises(InputError, match="for peak, where battery cannot do as logged"):
        benchmark(plant, [], log=frame(**columns))


def test_a_battery_that_only_the_meter_shows_is_refused():
    log = scaled(log_of(), 0).drop(columns=LEVEL)
    with pytest.raises(InputError, match="at grid, whose meter shows energy moved in time"):
        benchmark(site(), [], log=log)


def test_a_loggers_error_code_is_a_gap():
    log = log_of()
    log.loc[3, "battery.charge_kw"] = 6553.5
    assert cost_of(site(), log) == pytest.approx(timed()[0]["cost"], rel=1e-6)


def test_a_long_gap_leaves_its_day_out_for_all_rows():
    result = benchmark(site(), [Timer], log=log_of().drop(index=range(56, 66)))
    days = result.episodes.query("controller == 'oracle'")["days"]
    assert days.tolist() == pytest.approx([2, 7 + 1 / 24])
    assert result.summary.loc["log", "cost"] == pytest.approx(result.summary.loc["Timer", "cost"])
    assert "Gaps of over 3 hours leave out 1 day(s), first 2024-10-23." in result.log["notes"]


def test_the_split_is_the_first_that_the_log_covers():
    plant, log = site(splits=True), log_of()
    found = read_log(plant, log)
    assert (found.episodes.split, found.episodes.lengths.tolist()) == ("test", [73])
    assert "It has 7 other day(s), which --split all scores too." in found.notes
    assert read_log(plant, log, "all").episodes.lengths.tolist() == [241]
    early = benchmark(plant, [], log=log[:72]).to_dict()
    assert (early["split"], early["days"], early["held_out"]) == ("all", 3, False)
    with pytest.raises(InputError, match="covers no whole test day; --split all"):
        read_log(plant, log[:72], "test")


def test_the_command_reads_back_the_steps_that_it_wrote(memg):
    options = "benchmark", "home", "--json", "--controller"
    own = memg(*options, "rule", "--split", "validation", "--episodes", 1, "--steps", "--out", "a")
    run = memg(*options, "idle", "--log", "a/steps/rule.csv")
    assert run.json["split"] == "validation"
    score = own.json["controllers"]["rule"]["score"]
    assert run.json["controllers"]["log"]["score"] == pytest.approx(score)
