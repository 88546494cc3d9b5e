"""What one more kWh costs, in the env and in the optimum."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_env import (
    Converter,
    DemandCharge,
    InputError,
    Load,
    MicrogridEnv,
    MicrogridVectorEnv,
    Supply,
)
from memg_env.plot import plot_dispatch
from plants import BILLED, battery, frame, play, random_plant, shop
from random_outages import FAILING

POWER = "power.marginal_price"


def prices_of(plant, actions=(), column=POWER):
    return play(plant, actions, marginal_prices=True)[column].to_numpy()


@pytest.mark.parametrize(("minutes", "kw", "money"), [(60, 1, 1), (15, 1e4, 1e-3)])
def test_a_price_follows_the_chain_of_conversions(minutes, kw, money):
    plant = shop(
        price=3 * money,
        demand_kw=50 * kw,
        max_kw=1000 * kw,
        fields={"step_minutes": minutes, "penalty_price": 100 * money},
        pipe=Supply(carrier="gas", price=money, max_kw=1000 * kw),
        chp=Converter(input="gas", outputs={"power": 0.4, "heat": 0.5}, max_kw={"gas": 100 * kw}),
        rooms=Load(carrier="heat", demand_kw=20 * kw),
    )
    # A kWh of heat takes 2 of gas, which also make 0.8 of power that need not be bought.
    expected = {POWER: 3, "gas.marginal_price": 1, "heat.marginal_price": 2 - 0.8 * 3}
    for table in (play(plant, marginal_prices=True), Oracle(plant).solve().marginal_prices):
        for column, price in expected.items():
            assert table[column].to_numpy() == approx(price * money, rel=1e-5)


def test_at_a_kink_it_is_the_price_of_more_and_in_a_shortage_the_penalty():
    series, backup = frame(kw=[40, 50, 60, 70]), Supply(carrier="power", price=7, max_kw=10)
    plant = shop(series, demand_kw="kw", max_kw=50, backup=backup)
    ranked = shop(series, max_kw=50, load=Load(carrier="power", demand_kw="kw", unserved_price=300))
    for each, expected in ((plant, [1, 7, 100, 100]), (ranked, [1, 300, 300, 300])):
        assert prices_of(each)[:4] == approx(expected)
        assert Oracle(each).solve().marginal_prices[POWER].to_numpy()[:4] == approx(expected)


def test_a_request_that_gives_way_shows_no_bonus():
    plant = shop(max_kw=55, store=battery(throughput_price=0.25, end="free"))
    assert prices_of(plant, [1.0, 0.1, -1.0])[:3] == approx([-0.25, 1, 1])


@pytest.mark.parametrize("days", [1, 5])
def test_the_oracle_prices_a_kwh_at_what_it_cost_to_store(days):
    series = frame(days, price=[1] * 23 + [5])
    store = battery(max_kwh=200, initial_kwh=0, max_discharge_kw=99, charge_efficiency=0.8)
    plant = shop(series, "price", fields={"episode_days": days}, store=store)
    best = Oracle(plant).solve()
    assert best.marginal_prices[POWER].to_numpy() == approx(([1] * 23 + [1 / 0.8]) * days)
    assert prices_of(plant, best.actions.astype(np.float32)) == approx(series["price"].to_numpy())


def test_a_cheap_load_comes_before_a_store_in_the_prices_too():
    # It would pay to shed the load at 100 and store that for the one at 300, which no action does.
    series = frame(limit=[50] * 23 + [0], vital=[0] * 23 + [5])
    vital = Load(carrier="power", demand_kw="vital", unserved_price=300)
    plant = shop(series, max_kw="limit", vital=vital, store=battery(initial_kwh=0))
    best = Oracle(plant).solve()
    assert best.cost == approx(23 * 50 + 50 * 100 + 5 * 300)
    assert best.marginal_prices[POWER].to_numpy() == approx(100)


def test_a_new_peak_is_part_of_the_price():
    peak = DemandCharge(supply="grid", price=8, billing_days=1)
    plant = shop(
        frame(1, 30, kw=[50, 60] + [40] * 46),
        demand_kw="kw",
        peak=peak,
        fields={"step_minutes": 30},
    )
    assert prices_of(plant)[:3] == approx([1 + 16, 1 + 16, 1])
    assert Oracle(plant).solve().marginal_prices[POWER].to_numpy()[:3] == approx([1, 1 + 16, 1])


def with_further_loads(seed):
    """A random plant with a small load on each of three carriers, which no programme moves."""
    plant, rng = random_plant(seed), np.random.default_rng(seed)
    carriers = ("power", "heat", "cold")
    series = plant.series.assign(
        **{f"more_{c}": rng.uniform(1, 2, len(plant.series)) for c in carriers}
    )
    loads = {f"further_{c}": Load(carrier=c, demand_kw=f"more_{c}") for c in carriers}
    return plant.replace(series=series, devices=plant.devices | loads), carriers, rng


def check_env_prices(seed):
    """The share of prices that are the slope of the step's cost; the rest lie at kinks."""
    plant, carriers, rng = with_further_loads(seed)
    episodes, task, more_kw = plant.episodes("test"), plant.task(), 0.02
    steps, size = task.episode_steps, len(task.action_names)
    raised = episodes.subset([0] * (1 + len(carriers) * steps))
    for place, (carrier, step) in enumerate(np.ndindex(len(carriers), steps), start=1):
        raised.values[place, step, episodes.names.index(f"more_{carriers[carrier]}")] += more_kw
    envs = MicrogridVectorEnv(plant, len(raised), split=raised)
    envs.reset(options={"episode": range(len(raised))})
    actions = rng.uniform(-1, 1, (steps, size))
    costs = np.array([envs.step(np.tile(a, (len(raised), 1)))[4]["cost"] for a in actions])
    rises = (costs[:, 1:] - costs[:, :1]).reshape(steps, -1, steps).diagonal(0, 0, 2)
    table = play(plant, actions, split="test", marginal_prices=True)
    prices = table[[f"{c}.marginal_price" for c in carriers]].to_numpy().T
    return np.isclose(prices, rises / more_kw / task.step_hours, 1e-3, 1e-4).mean()


def check_oracle_prices(seed, trials=3):
    """Returns each price, between the slopes of the optimum for less demand and for more."""
    plant, carriers, rng = with_further_loads(seed)
    oracle, more_kwh, found = Oracle(plant), 0.02, []
    best = oracle.solve()
    for trial in range(trials):
        carrier, step = carriers[trial % 3], rng.integers(len(best.table))
        change = (np.arange(len(best.table)) == step) * more_kwh / plant.task().step_hours
        column, slopes = f"series.more_{carrier}", []
        for sign in (-1, 1):
            table = best.table.assign(**{column: best.table[column] + sign * change})
            slopes.append(sign * (oracle.solve(table).cost - best.cost) / more_kwh)
        found.append(
            (slopes[0], best.marginal_prices[f"{carrier}.marginal_price"].iloc[step], slopes[1])
        )
    return np.array(found)


@pytest.mark.parametrize("seed", [0, 3, 105, BILLED + 1, FAILING.start + 1])
def test_the_envs_prices_are_the_slopes_of_its_cost(seed):
    assert check_env_prices(seed) > 0.97


@pytest.mark.parametrize("seed", [2, 4])
def test_the_oracles_prices_lie_between_the_slopes_of_its_cost(seed):
    less, price, more = check_oracle_prices(seed).T
    assert (less - 1e-3 <= price).all()
    assert (price <= more + 1e-3).all()


def test_a_batch_a_copy_and_a_saved_state_have_the_same_prices():
    plant = shop(frame(price=[1, 2, 3]), "price", store=battery())
    env, envs = (
        MicrogridEnv(plant, marginal_prices=True, reward="saving"),
        MicrogridVectorEnv(plant, 2, marginal_prices=True, info_columns="*"),
    )
    assert env.reset(seed=0)[1][POWER] == envs.reset(seed=0)[1][POWER][1] == 0
    for price in (1, 2):
        assert env.step([0.5])[4][POWER] == envs.step(np.full((2, 1), 0.5))[4][POWER][1] == price
    state, env = env.get_state(), pickle.loads(pickle.dumps(env))
    env.reset(seed=0)
    env.set_state(state)
    env.step([0.0])
    assert env.episode_table()[POWER].tolist() == [1, 2, 3]
    assert POWER not in play(plant)
    with pytest.raises(InputError, match="another marginal_prices"):
        MicrogridEnv(plant, reward="saving").set_state(state)


def test_a_changed_model_gives_no_prices():
    oracle = Oracle(shop())
    assert oracle.model is not None
    with pytest.raises(InputError, match=r"any change to `oracle\.model`"):
        _ = oracle.solve().marginal_prices


def test_the_schedule_and_the_picture_have_them(memg):
    assert memg("solve", "building", "--out", "best").code == 0
    table = pd.read_csv("best/schedule.csv", index_col="time", parse_dates=True)
    assert table.filter(regex="_cost$").sum(axis=1).to_numpy() == approx(table["cost"].to_numpy())
    axes = plot_dispatch(MicrogridEnv("building").task, table).axes[-1]
    drawn = [patch.get_data().values.tolist() for patch in axes.patches]
    assert table["heat.marginal_price"].tolist() in drawn
