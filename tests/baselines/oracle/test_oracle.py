import json
import pickle
from functools import partial

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

from folders import CASES
from memg_baselines import Oracle, SolverError, solve_two_level
from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv, load_plant
from memg_experiments import flexibility
from physics import assert_physical
from plants import battery, frame, held_out_plant, play, shop

OPTIMA = json.loads((CASES / "optima.json").read_text())


@pytest.mark.parametrize(("case", "optimum"), OPTIMA.items())
@pytest.mark.parametrize("solver", [None, "highs"])
def test_independently_computed_optima(case, optimum, solver):
    plant = load_plant(CASES / case).replace(published=("price", "electric", "heat", "cooling"))
    best = Oracle(plant, solver=solver).solve(0)
    assert best.status == "optimal"
    assert (best.cost, best.bound) == pytest.approx((optimum, optimum), rel=1e-6)
    assert sum(best.costs.values()) == pytest.approx(optimum, rel=1e-6)
    replayed = play(plant, best.actions)
    assert_physical(plant, replayed)
    assert replayed["cost"].sum() == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("seed", [1, 3, 4])
def test_a_re_solve_equals_a_fresh_model(seed):
    plant = held_out_plant(seed)
    reused = Oracle(plant)
    for episode in (1, 0, 1):
        best = reused.solve(episode, "test")
        assert best.cost == pytest.approx(
            Oracle(plant, solver="highs").solve(episode, "test").cost, 1e-7
        )
        assert (best.actions == Oracle(plant).solve(episode, "test").actions).all()


def arbitrage():
    return shop(price={"00:00": 1.0, "12:00": 3.0}, store=battery())


def test_a_users_constraint_is_honoured_and_the_model_is_filled_in():
    oracle = Oracle(arbitrage())
    assert oracle.solve().cost == pytest.approx(2400 - 40)
    model = oracle.model
    model.gentle = pyo.Constraint(model.steps, rule=lambda m, t: m.flow["grid.import", t] <= 51)
    assert oracle.solve().cost == pytest.approx(2400 - 24)
    assert model.stock["store.energy_kwh", 11].value == pytest.approx(32)
    assert oracle.solve().bound == pytest.approx(2400 - 40)  # actions may ignore the constraint


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_users_objective_gives_no_false_bound(sense):
    oracle = Oracle(arbitrage())
    model = oracle.model
    model.objective.deactivate()
    evening_kw = 1e3 * sum(model.flow["store.charge", t] for t in range(12, 24))
    extra = model.cost - evening_kw
    model.own = pyo.Objective(expr=int(sense) * extra, sense=sense)
    best = oracle.solve()
    assert best.cost == pytest.approx(play(arbitrage(), best.actions)["cost"].sum())
    assert best.cost > 2400 - 40 + 1
    assert best.bound == pytest.approx(2400 - 40)


def test_an_impossible_constraint_is_an_error_and_not_a_stale_answer():
    oracle = Oracle(arbitrage())
    model = oracle.model
    oracle.solve()
    model.overfull = pyo.Constraint(expr=model.stock["store.energy_kwh", 0] >= 39)
    with pytest.raises(SolverError, match="infeasible"):
        oracle.solve()


def test_another_solver_can_be_named():
    assert Oracle(arbitrage(), solver="appsi_highs").solve().cost == pytest.approx(2360)
    with pytest.raises(InputError, match="cannot find 'abacus'"):
        Oracle(arbitrage(), solver="abacus")


def test_a_sampled_episode_can_be_solved_from_its_table():
    env = MicrogridEnv("building")
    seed = next(seed for seed in range(9) if env.reset(seed=seed)[1]["sampled"])
    for _ in range(24):
        env.step(np.zeros(7))
    table = env.episode_table()
    best = Oracle("building").solve(table)
    env.reset(seed=seed)
    assert -sum(env.step(action)[1] for action in best.actions) == pytest.approx(best.cost)
    table.iloc[3, 0] = np.nan
    with pytest.raises(InputError, match="NaN"):
        Oracle("building").solve(table)


def test_a_number_needs_its_split_where_the_splits_differ(memg):
    train, test = (load_plant("building").episodes(s)[180].index[12] for s in ("train", "test"))
    said = f"{train:%Y-%m-%d} in train, .*{test:%Y-%m-%d} in test"
    for solve in (Oracle("building").solve, partial(flexibility, "building")):
        with pytest.raises(InputError, match=said):
            solve(180)
    with pytest.raises(InputError, match="Name the split"):
        solve_two_level("park-factories", episode=3)
    for command in ("solve", "flexibility"):
        run = memg(command, "building", "--episode", 180)
        assert (run.code, "--split test" in run.err) == (2, True)
    assert "test episode 0" in memg("solve", "building").out
    assert Oracle(shop(frame(2, kw=[1] * 24 + [2] * 24), demand_kw="kw")).solve(1).cost == 48


def test_without_a_number_it_is_the_first_episode_of_test_or_of_the_split():
    oracle = Oracle("building")
    for given, split in (({}, "test"), ({"split": "train"}, "train")):
        first = load_plant("building").episodes(split)[0]
        assert oracle.solve(**given).table.index.equals(first.index)
    first = load_plant("park-factories").episodes("test")[0]
    assert solve_two_level("park-factories").schedule.table.index.equals(first.index)


def test_a_solution_with_hubs_is_the_same_whenever_it_is_read():
    oracle = Oracle("0.2/hubs")
    at_once = oracle.solve(1, "test").table
    later, pickled = oracle.solve(1, "test"), pickle.dumps(oracle.solve(1, "test"))
    assert not oracle.solve(2, "test").table.equals(at_once)
    assert later.table.equals(at_once)
    assert pickle.loads(pickled).table.equals(at_once)


def test_the_index_of_a_sampled_episode_is_not_taken_for_a_measured_one():
    env, oracle = MicrogridEnv("building"), Oracle("building")
    infos = [env.reset(seed=seed)[1] for seed in range(9)]
    batch = MicrogridVectorEnv("building", 9).reset(seed=list(range(9)))[1]
    assert batch["episode_index"].tolist() == [info["episode_index"] for info in infos]
    assert 0 < batch["sampled"].sum() < 9
    assert ((batch["episode_index"] < 0) == batch["sampled"]).all()
    index = batch["episode_index"].min()
    for use in (
        lambda: oracle.solve(index),
        lambda: oracle.solve(int(index), "train"),
        lambda: env.reset(options={"episode": index}),
        lambda: env.episodes[int(index)],
    ):
        with pytest.raises(InputError, match=r"sampled episode.*episode_table"):
            use()


def test_a_used_oracle_can_be_pickled():
    oracle = Oracle(arbitrage())
    oracle.solve()
    assert pickle.loads(pickle.dumps(oracle)).solve().cost == pytest.approx(2360)


@pytest.mark.parametrize("solver", [None, "highs"])
def test_a_users_highs_with_two_threads_works_before_and_after(solver):
    for _ in range(2):
        theirs = highspy.Highs()
        theirs.setOptionValue("output_flag", False)
        theirs.setOptionValue("threads", 2)
        theirs.addVar(0, 1)
        assert theirs.run() == highspy.HighsStatus.kOk
        assert Oracle(arbitrage(), solver=solver).solve().cost == pytest.approx(2360)


@pytest.mark.parametrize("solver", [None, "highs", "appsi_highs"])
def test_a_wrong_solver_option_is_refused(solver):
    with pytest.raises(InputError, match="did you mean 'mip_rel_gap'"):
        Oracle(arbitrage(), solver=solver, solver_options={"mip_rel_gapp": 0.1})
    for wrong in ({"presolve": "of"}, {"mip_rel_gap": -1}, {"threads": [2]}):
        with pytest.raises(InputError, match="refuses"):
            Oracle(arbitrage(), solver=solver, solver_options=wrong)
    oracle = Oracle(arbitrage(), solver=solver, solver_options={"mip_rel_gap": 0, "threads": 2})
    assert oracle.solve().cost == pytest.approx(2360)


def test_solving_prints_nothing(capfd):
    Oracle(CASES / "negative-prices.toml").solve()
    Oracle(arbitrage(), solver="highs").solve()
    assert capfd.readouterr() == ("", "")
