"""An optimum that is unproven can still be played, and says so wherever it is shown."""

import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx  # noqa: PT013

from folders import FAULTS
from memg_baselines import Oracle
from memg_baselines.learning.imitation import label_episodes
from memg_baselines.oracle.planner import Planner
from memg_env import Converter, DemandCharge, InputError, Load, Supply, Zone, load_plant
from memg_env.plant.file import plant_files
from memg_experiments import benchmark, compete, verify
from plants import battery, frame, play, random_plant, shop

HOME = FAULTS / "home-day-hits-time-limit/plant.toml"
ONE_EPISODE = ("--episodes", 1, "--split", "test", "--out", "data")
IDLE_ENTRY = """
class Controller:
    def __init__(self, task):
        self.size = len(task.action_names)

    def act(self, observation):
        return [0] * self.size
"""


def peaked(penalty_price=10, days=1):
    """20 kW, and 60 for a quarter of an hour. Each kW of the peak costs 8, which is 32 a kWh."""
    demand = np.full(96 * days, 20.0)
    demand[48] = 60
    fields = {"step_minutes": 15, "penalty_price": penalty_price, "episode_days": days}
    peak = DemandCharge(supply="grid", price=8, billing_days=days)
    return shop(frame(days, 15, kw=demand), 0.2, "kw", 100, fields, store=battery(), peak=peak)


def saved(plant, folder):
    for name, content in plant_files(plant).items():
        (folder / name).write_bytes(content)
    return folder / "plant.toml"


@pytest.mark.parametrize(("days", "solver"), [(30, None), (1, None), (1, "highs")])
def test_where_shedding_would_dodge_a_charge_the_cost_is_that_of_a_played_schedule(days, solver):
    playable = 0.2 * (days * 24 * 20 + 10) + 8 * 50  # the battery takes 10 kW off the peak
    plant = peaked(days=days)
    best = Oracle(plant, solver=solver).solve()
    played = play(plant, best.actions.astype(np.float32))
    assert [best.cost, best.replayed_cost, played["cost"].sum()] == approx([playable] * 3)
    assert best.table["grid.import_kw"].max() == approx(50)
    assert best.bound < playable - 150  # it sheds nearly 30 kW, each for 2.5 in place of 8.05
    assert (best.status, best.reachable, best.penalty_kwh) == ("unproven", True, 0)
    assert "on purpose, which the env never does. Raise penalty_price to 70 or" in best.warnings[0]
    safe = Oracle(peaked(70, days=days)).solve()
    assert (safe.cost, safe.bound, safe.warnings) == (approx(playable), approx(playable), [])


def test_a_store_still_trades_where_the_solver_would_shed_all_load():
    """The solver's own actions rest the battery, since to it no kWh is worth more than 0.5."""
    price = {"00:00": 1.0, "12:00": 3.0}
    best = Oracle(shop(price=price, fields={"penalty_price": 0.5}, store=battery())).solve()
    assert (best.cost, best.bound) == approx((2400 - 20 * (3 - 1), 0.5 * 1200))


def test_the_oracles_labels_do_not_count_on_shedding():
    price = {"00:00": 1.0, "12:00": 3.0}
    safe, cheap = (
        label_episodes(shop(price=price, fields=fields, store=battery()), "oracle", None, 1, 0)[1]
        for fields in ({}, {"penalty_price": 0.5})
    )
    assert safe[11] > 0.5 > -0.5 > safe[12:].min()
    assert cheap == approx(safe, abs=1e-4)


def test_dumping_bought_power_is_no_schedule():
    best = Oracle(shop(price=-4, fields={"penalty_price": 2})).solve()
    assert (best.cost, best.bound) == approx((-4 * 1200, -4 * 1200 - 2 * 950 * 24))


def test_reading_the_model_leaves_the_cost_playable():
    oracle = Oracle(peaked())
    model = oracle.model
    assert oracle.solve().cost == approx(0.2 * 490 + 8 * 50)
    assert model.flow["grid.import", 48].value == approx(50)


def test_every_output_has_the_playable_cost_and_the_remedy(memg, tmp_path):
    plant, remedy = saved(peaked(), tmp_path), "Raise penalty_price to 70"
    assert remedy in memg("solve", plant).out
    solved = memg("solve", plant, "--json").json
    assert (solved["cost"], remedy in solved["warnings"][0]) == (approx(498), True)
    assert remedy in memg("benchmark", plant, "--controller", "idle", "--out", "run").out
    summary = json.loads(Path("run/summary.json").read_text())
    assert (summary["unproven_episodes"], remedy in summary["warnings"][0]) == (1, True)
    result = benchmark(plant, {"best": Proven(Oracle(peaked(70)).solve().actions)})
    assert result.summary.loc["best", "score"] == approx(1)
    assert remedy in repr(result)
    assert remedy in memg("dataset", plant, "--controller", "oracle", *ONE_EPISODE).out
    Path("entries").mkdir()
    Path("entries/lazy.py").write_text(IDLE_ENTRY)
    assert remedy in memg("compete", plant, "--entries", "entries", "--out", "cup").out
    for file in ("run/report.html", "cup/report.html", "cup/result.json"):
        assert remedy in Path(file).read_text()


def test_the_default_penalty_is_safe_and_follows_the_plant():
    plant = peaked(None)
    best = Oracle(plant).solve()
    assert (plant.task().penalty_price, best.warnings, best.bound) == (70, [], approx(498))
    without_peak = plant.map_devices(lambda name, device: None if name == "peak" else device)
    assert without_peak.task().penalty_price == 0.4
    assert shop(price=0, fields={"penalty_price": None}).task().penalty_price == 1


def test_the_default_penalty_knows_nothing_of_held_out_days():
    splits = {"test_from": "2024-06-05", "validation_weeks": 0}
    series = frame(3, start="2024-06-03", price=np.repeat([1.0, 2.0, 500.0], 24))
    plant = shop(series, "price", fields={"penalty_price": None, "splits": splits})
    assert plant.task().penalty_price == 4
    assert Oracle(plant).solve(0, "test").cost == approx(500 * 1200)


def test_the_default_penalty_is_above_the_price_of_comfort():
    rooms = Zone(
        **{"capacity_kwh_per_k": 30, "loss_kw_per_k": 1.5, "outside_c": 0, "initial_c": 20},
        **{"low_c": 20, "high_c": 23, "discomfort_price": 60},
        **{"heat_carrier": "power", "max_heat_kw": 90},
    )
    plant = shop(fields={"penalty_price": None}, rooms=rooms)
    assert 2 * 60 / 1.5 <= plant.task().penalty_price <= 90


def test_check_names_a_safe_penalty(memg, tmp_path):
    def checked(plant):
        found = memg("check", saved(plant, tmp_path), "--json").json
        return found["safe_penalty_price"], any("on purpose" in w for w in found["warnings"])

    assert checked(peaked()) == (70, True)  # twice 32.2, rounded up
    assert checked(peaked(70)) == (70, False)
    heater = Converter(input="power", outputs={"heat": 0.4}, max_kw={"heat": 9})
    heated = {"heater": heater, "rooms": Load(carrier="heat", demand_kw=5)}
    assert checked(shop(fields={"penalty_price": 2}, **heated)) == (5, True)  # heat costs 2.5
    selling = Supply(carrier="power", price=1, max_kw=99, export_price=3, max_export_kw=9)
    assert checked(shop(fields={"penalty_price": 2}, grid=selling)) == (6, True)
    assert checked(shop(price=-4, fields={"penalty_price": 2})) == (8, True)


@pytest.mark.parametrize("name", ["building", "market", "park", "community", "hubs"])
def test_check_does_not_cry_wolf_on_a_bundled_plant(name, memg):
    assert not any("on purpose" in line for line in memg("check", name, "--json").json["warnings"])


def test_a_day_of_one_house_is_proven():
    best = Oracle(HOME).solve()
    assert (best.status, best.bound) == ("optimal", approx(best.cost, rel=1e-6))
    assert play(load_plant(HOME), best.actions)["cost"].sum() == approx(best.cost)


@pytest.mark.parametrize("seed", [102, 111, 123, 130])
def test_a_solve_without_any_time_is_no_dearer_than_idle_and_says_so(seed):
    plant = random_plant(seed)
    best = Oracle(plant, time_limit_s=0).solve()
    assert best.status == "time_limit"
    assert -math.inf < best.bound <= best.cost <= play(plant)["cost"].sum() + 1e-6
    assert best.table["cost"].sum() == approx(best.cost)
    assert "Raise the limit" in best.warnings[0]


class Proven:
    """Plays the schedule that the oracle finds when it has the time."""

    def __init__(self, actions):
        self.actions, self.step = actions, -1

    def act(self, observation):
        self.step += 1
        return self.actions[self.step]


def test_a_score_is_anchored_on_the_cheapest_schedule_that_was_played(tmp_path):
    plant = random_plant(102)
    best, hasty = Oracle(plant).solve(), Oracle(plant, time_limit_s=0).solve()
    assert best.cost < hasty.cost - 0.01
    result = benchmark(plant, {"mine": Proven(best.actions)}, time_limit_s=0, out=tmp_path)
    assert result.summary.loc[["mine", "oracle"], "cost"].tolist() == approx([best.cost] * 2)
    assert result.summary.loc["mine", "score"] == 1
    assert result.to_dict()["unproven_episodes"] == 1
    assert "a controller beat the unproven schedule" in (tmp_path / "report.html").read_text()
    assert benchmark(plant, []).warnings == []  # the unproven one was not cached


def test_a_cost_below_the_proven_optimum_is_called_a_fault(monkeypatch):
    plant = random_plant(102)
    best, solve = Oracle(plant).solve(), Oracle.solve

    def too_dear(*arguments, **options):
        found = solve(*arguments, **options)
        found.cost += abs(found.cost)
        return found

    monkeypatch.setattr(Oracle, "solve", too_dear)
    (warning,) = benchmark(plant, {"mine": Proven(best.actions)}).warnings
    assert "less than the proven optimum" in warning


def test_a_competition_with_an_unproven_optimum_says_so_and_verifies(tmp_path):
    (tmp_path / "entries").mkdir()
    (tmp_path / "entries/lazy.py").write_text(IDLE_ENTRY)
    plant, out = saved(random_plant(102), tmp_path), tmp_path / "cup"
    result = compete(plant, tmp_path / "entries", out, time_limit_s=0)
    assert (result["unproven_episodes"], "--time-limit" in result["warnings"][0]) == (1, True)
    assert verify(out)["references"] == result["references"]
    table = pd.read_csv(out / "episodes.csv")
    table.assign(bound=table["cost"]).to_csv(out / "episodes.csv", index=False)
    with pytest.raises(InputError, match="does not verify"):  # it passes the optimum off as proven
        verify(out)


@pytest.mark.parametrize("fault", ["switch", "cost"])
def test_a_wrong_answer_of_the_solver_is_not_called_optimal(fault, monkeypatch):
    solve = Planner.solve

    def spoilt(*arguments, **options):
        plan = solve(*arguments, **options)
        if fault == "cost":
            return replace(plan, cost=plan.cost + 1, bound=plan.bound + 1)
        both = {name: plan.flows[name] + 1e-3 for name in ("store.charge", "store.discharge")}
        return replace(plan, flows=plan.flows | both)

    monkeypatch.setattr(Planner, "solve", spoilt)
    best = Oracle(shop(store=battery())).solve()
    said = {"switch": "store.charge and store.discharge run at once", "cost": "add up to 1200,"}
    assert (best.status, said[fault] in best.warnings[0]) == ("unproven", True)


def test_a_users_constraint_is_kept_although_idle_is_cheaper():
    oracle = Oracle(shop(diesel=Supply(carrier="power", price=2, max_kw=99)), time_limit_s=0)
    model = oracle.model
    model.gentle = pyo.Constraint(model.steps, rule=lambda m, t: m.flow["grid.import", t] <= 40)
    best = oracle.solve()
    assert (best.cost, best.bound, best.replayed_cost) == approx((24 * 60, 24 * 50, 24 * 50))
    assert "knows nothing of your changes" in best.warnings[0]


@pytest.mark.parametrize("solver", [None, "highs"])
def test_the_time_limit_may_be_infinite_but_not_nonsense(solver):
    assert Oracle(shop(), solver=solver, time_limit_s=math.inf).solve().cost == approx(1200)
    for limit in (-1, math.nan):
        with pytest.raises(InputError, match="time_limit_s"):
            Oracle(shop(), solver=solver, time_limit_s=limit)


@pytest.mark.parametrize("name", ["abacus", "", "glpk:none", "py", "true", "gdpopt"])
def test_a_solver_that_is_none_is_bad_input(name, memg):
    run = memg("solve", HOME, "--solver", name, "--time-limit", 1, "--json")
    assert (run.code, run.out, "solver: " in run.err) == (2, "", True)


@pytest.mark.parametrize("solver", ["glpk", "highs"])
def test_another_solver_at_its_time_limit_gives_a_schedule_and_clean_json(solver, memg, tmp_path):
    if solver == "glpk" and not shutil.which("glpsol"):
        pytest.skip("GLPK is not installed")
    day = pd.read_csv(HOME.with_name("series.csv"))
    series = frame(4, 15, demand=day["demand"], sun=day["sun"])
    plant = load_plant(HOME).replace(series=series, episode_days=4)
    run = memg("solve", saved(plant, tmp_path), "--solver", solver, "--time-limit", 1, "--json")
    assert run.json["status"] == "time_limit"
    assert (run.json["bound"] or -math.inf) < run.json["cost"] <= play(plant)["cost"].sum() + 1e-6
