import json
import pickle

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

from folders import CASES
from memg_baselines import Oracle, SolverError
from memg_env import InputError, MicrogridEnv, load_plant
from physics import assert_physical
from plants import battery, held_out_plant, play, shop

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
        best = reused.solve(episode)
        assert best.cost == pytest.approx(Oracle(plant, solver="highs").solve(episode).cost, 1e-7)
        assert (best.actions == Oracle(plant).solve(episode).actions).all()


def arbitrage():
    return shop(price={"00:00": 1.0, "12:00": 3.0}, store=battery())


def test_a_users_constraint_is_honoured_and_the_model_is_filled_in():
    oracle = Oracle(arbitrage())
    assert oracle.solve().cost == pytest.approx(2400 - 40)
    model = oracle.model
    model.gentle = pyo.Constraint(model.steps, rule=lambda m, t: m.flow["grid.import", t] <= 51)
    assert oracle.solve().cost == pytest.approx(2400 - 24)
    assert model.stock["store.energy_kwh", 11].value == pytest.approx(32)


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


def test_a_used_oracle_can_be_pickled():
    oracle = Oracle(arbitrage())
    oracle.solve()
    assert pickle.loads(pickle.dumps(oracle)).solve().cost == pytest.approx(2360)


@pytest.mark.parametrize("solver", [None, "highs"])
def test_it_works_after_highs_has_run_on_several_threads(solver):
    highspy.Highs.resetGlobalScheduler(True)
    other = highspy.Highs()
    other.setOptionValue("output_flag", False)
    other.setOptionValue("threads", 2)
    other.addVar(0, 1)
    other.run()
    assert Oracle(arbitrage(), solver=solver).solve().cost == pytest.approx(2360)


def test_solving_prints_nothing(capfd):
    Oracle(CASES / "negative-prices.toml").solve()
    Oracle(arbitrage(), solver="highs").solve()
    assert capfd.readouterr() == ("", "")
