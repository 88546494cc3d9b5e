"""Several hubs: trade, accounts, and ties between them."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle
from memg_env import (
    Converter,
    Feeder,
    Hub,
    InputError,
    Load,
    MicrogridVectorEnv,
    Plant,
    Renewable,
    Supply,
    Trading,
    load_plant,
)
from memg_env.multiagent import MicrogridParallelEnv
from physics import assert_physical
from plants import battery, frame, optimum, play, wild_actions
from villages import lowest_ac_pu, reordered, village

HUBS = load_plant("hubs")
LINEAR = load_plant("0.2/hubs")  # without on/off decisions, so that many solves are quick
LINES = [{"buses": (1, 2), "r_ohm": 1, "x_ohm": 2}, {"buses": (2, 3), "r_ohm": 3, "x_ohm": 1}]


def test_trade_saves_imports_and_its_payments_cancel():
    trading = Trading(price=0.4, max_kw=99, efficiency=0.9)
    plant = village(trading=trading)
    accounts = plant.accounts(play(plant)) / 24
    assert accounts["cost"].tolist() == approx([-0.4 * 27, 0.4 * 27 + 50 - 24.3])
    assert accounts["internal"].tolist() == approx([-10.8, 10.8])
    assert accounts["co2_kg"].tolist() == approx([0, 25.7 / 2])
    assert optimum(plant) == approx(24 * 25.7)
    assert optimum(village(trading=trading.replace(enabled=False))) == approx(24 * 50)


def assert_within_the_feeders_limits(table):
    """Checks every bus and line, not only those whose limits the model kept."""
    lowest = []
    for _, step in table.iterrows():
        draws = {}
        for name, hub in HUBS.hubs.items():
            kw = step[f"{name}.grid.import_kw"] + step[f"{name}.trade.bought_kw"]
            kw -= step[f"{name}.grid.export_kw"] + step[f"{name}.trade.sold_kw"]
            draws[hub.bus] = kw * complex(1, np.tan(np.arccos(0.95)))
        state = HUBS.feeder.power_flow(draws)
        assert state.filter(like="_pu").between(0.93 - 1e-9, 1.05 + 1e-9).all()
        assert (
            state.filter(regex="_kw$").abs() <= [x.max_kw + 1e-6 for x in HUBS.feeder.lines]
        ).all()
        lowest.append(lowest_ac_pu(HUBS.feeder, draws))
    assert min(lowest) >= 0.93
    return min(lowest)


def assert_each_hub_is_physical(table):
    """To one hub, its trade is one more supply."""
    trade = Supply(carrier="electricity", price=0, max_kw=600, max_export_kw=600, efficiency=0.98)
    net_sold = 0
    for name, hub in HUBS.hubs.items():
        own = table.rename(columns=lambda column, prefix=f"{name}.": column.removeprefix(prefix))
        own = own.rename(columns=lambda column, p=f"series.{name}.": column.replace(p, "series."))
        own = own.assign(
            **{"trade.import_kw": own["trade.bought_kw"], "trade.export_kw": own["trade.sold_kw"]}
        )
        items = table.filter(regex=rf"^{name}\.(?!trade).*_cost$")
        penalties = items.filter(regex="unserved|surplus|target").sum(axis=1)
        own = own.assign(cost=items.sum(axis=1), penalty_kwh=penalties / 5)
        grid = hub.devices["grid"].replace(price="industrial.grid.price")
        own["series.industrial.grid.price"] = table["series.industrial.grid.price"]
        chp, chp_kw = hub.devices["chp"], own["chp.electricity_output_kw"]
        assert (chp_kw >= 0.3 * chp.max_kw["electricity"] * own["chp.on"] - 1e-6).all()
        devices = hub.devices | {"grid": grid, "trade": trade, "chp": chp.replace(min_load_share=0)}
        assert_physical(Plant.model_construct(devices=devices, penalty_price=5), own)
        net_sold += own["trade.export_kw"] - own["trade.import_kw"]
    assert abs(net_sold).max() < 1e-6


@pytest.mark.parametrize("episode", [3, 27, 48, 80])
def test_bound_replay_and_safety_hold_on_the_hubs(episode):
    best, rng = Oracle(HUBS).solve(episode, "test"), np.random.default_rng(episode)
    envs, shape = MicrogridVectorEnv(HUBS, 101, split="test"), best.actions.shape
    near = [
        best.actions + rng.normal(0, s, shape) * (rng.uniform(size=shape) < 0.02)
        for s in np.geomspace(1e-4, 1, 100)
    ]
    envs.reset(options={"episode": episode})
    costs = -sum(envs.step(step)[1] for step in np.stack([best.actions, *near], axis=1))
    assert costs[0] == approx(best.cost, rel=1e-7)
    assert costs.min() >= best.bound * (1 - 1e-7)
    for table in (best.table, play(HUBS, wild_actions(rng, *shape), episode, split="test")):
        assert_each_hub_is_physical(table)
        assert_within_the_feeders_limits(table)
        accounts = HUBS.accounts(table).sum()
        assert accounts[["cost", "internal"]].tolist() == approx([table["cost"].sum(), 0], abs=1e-6)


def test_trading_never_raises_the_optimum_and_the_voltage_limit_costs_money():
    apart = Oracle(LINEAR.replace(trading=LINEAR.trading.replace(enabled=False)))
    oracle, unlimited = Oracle(LINEAR), Oracle(LINEAR.replace(feeder=None))
    gains = [
        apart.solve(episode, "test").cost - oracle.solve(episode, "test").cost
        for episode in range(0, 91, 9)
    ]
    assert min(gains) > -1e-6
    assert max(gains) > 1
    assert assert_within_the_feeders_limits(oracle.solve(48, "test").table) < 0.932
    assert oracle.solve(48, "test").cost > unlimited.solve(48, "test").cost + 1


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (
            lambda: village((2, 7), feeder=Feeder(kv=1, lines=LINES)),
            "hubs.shop: the feeder has no bus 7",
        ),
        (
            lambda: village((2, None), feeder=Feeder(kv=1, lines=LINES)),
            "hubs.shop: .* needs a `bus`",
        ),
        (
            lambda: Feeder(kv=1, lines=[LINES[0], LINES[1] | {"buses": (3, 4)}]),
            "bus 3, 4 is not connected",
        ),
        (
            lambda: village(feeder=Feeder(kv=1, lines=LINES, loads=[{"bus": 3, "kw": 50}])),
            "bus_3_pu is 0.8",
        ),
        (lambda: village().replace(devices={"store": battery()}), "either `devices`, or `hubs`"),
        (
            lambda: village().replace(hubs={"a": {"devices": {"x": {"type": "load"}}}}),
            "hubs.a: devices.x: ",
        ),
        (
            lambda: village().replace(
                hubs={"a": Hub(devices={"x": Load(carrier="c", demand_kw="kw")})}
            ),
            "hubs.a.devices.x: .*no column 'kw'",
        ),
    ],
)
def test_a_wrong_plant_is_refused_by_name(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


def neighbours(spare_kw, needs_kw):
    """A farm without a grid, and shops that pay 1 at the grid and 0.4 to the farm."""
    grid = Supply(carrier="electricity", price=1, max_kw=99)
    hubs = {"farm": Hub(devices={"pv": Renewable(carrier="electricity", available_kw=spare_kw)})}
    for index, kw in enumerate(needs_kw):
        load = Load(carrier="electricity", demand_kw=kw)
        hubs[f"shop_{index}"] = Hub(devices={"grid": grid, "load": load})
    trading = Trading(price=0.4, max_kw=999)
    return Plant(series=frame(), penalty_price=100, hubs=hubs, trading=trading)


@pytest.mark.parametrize(
    ("spare_kw", "needs_kw", "bought_kw"),
    [
        (30, [4, 20, 50], [4, 13, 13]),
        (0, [10, 60], [0, 0]),  # trade that gains nothing
        (155, range(1, 30), [1, 2, 3, 4, 5, *[140 / 24] * 24]),
    ],
)
def test_a_surplus_goes_in_equal_shares_to_those_who_can_use_it(spare_kw, needs_kw, bought_kw):
    plant = neighbours(spare_kw, needs_kw)
    shops = [f"shop_{index}" for index in range(len(needs_kw))]
    expected = 24 * (np.array(needs_kw) - 0.6 * np.array(bought_kw))
    for each in (plant, reordered(plant)):
        for table in (play(each), Oracle(each).solve(0).table):
            assert each.accounts(table)["cost"][shops].to_numpy() == approx(expected, rel=1e-6)


def test_infos_and_rewards_show_the_same_shares_as_the_table():
    plant = neighbours(30, [4, 20, 50])
    envs = MicrogridVectorEnv(plant, 2, info_columns="*.trade.bought_kw")
    envs.reset()
    infos = envs.step(np.zeros(envs.action_space.shape))[4]
    assert infos["shop_1.trade.bought_kw"] == approx([13, 13], rel=1e-6)
    env = MicrogridParallelEnv(plant)
    env.reset()
    rewards = env.step(dict.fromkeys(env.agents, np.zeros(0)))[1]
    assert list(rewards.values()) == approx([12, -1.6, -12.2, -42.2], rel=1e-6)


def generators(**unit):
    """A shop needs 60 kW, and two others have equally dear engines of 100 and 200 kW."""
    hubs = {"shop": Hub(devices={"load": Load(carrier="electricity", demand_kw=60)})}
    for name, kw in {"ash": 100, "birch": 200}.items():
        engine = Converter(
            input="gas", outputs={"electricity": 0.5}, max_kw={"electricity": kw}, **unit
        )
        hubs[name] = Hub(
            devices={"engine": engine, "gas": Supply(carrier="gas", price=1, max_kw=999)}
        )
    return Plant(series=frame(), penalty_price=100, hubs=hubs, trading=Trading(price=3, max_kw=99))


@pytest.mark.parametrize(("unit", "made_kw"), [({}, [30, 30]), ({"no_load_kw": 5}, [60, 0])])
def test_equal_units_share_the_trade_unless_one_must_be_switched_on(unit, made_kw):
    for plant in (generators(**unit), reordered(generators(**unit))):
        made = play(plant)[[f"{hub}.engine.electricity_output_kw" for hub in ("ash", "birch")]]
        assert made.to_numpy() == approx(np.tile(made_kw, (24, 1)), rel=1e-6)


def test_the_oracles_accounts_ignore_order_and_solver_and_are_replayed():
    oracles = (
        Oracle(LINEAR),
        Oracle(reordered(LINEAR)),
        Oracle(LINEAR, solver_options={"random_seed": 5}),
    )
    for episode in (3, 27):
        solutions = [oracle.solve(episode, "test") for oracle in oracles]
        played = play(LINEAR, solutions[0].actions, episode, split="test")
        for best in solutions:
            expected = LINEAR.accounts(played)["cost"].to_numpy()
            assert LINEAR.accounts(best.table)["cost"].to_numpy() == approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["trade", "sales"])
def test_a_devices_name_does_not_make_its_cost_internal(name):
    grid = Supply(carrier="power", price=2, max_kw=99)
    devices = {name: grid, "load": Load(carrier="power", demand_kw=10)}
    plant = Plant(series=frame(), penalty_price=100, hubs={"shop": Hub(devices=devices)})
    account = plant.accounts(play(plant)).loc["shop"]
    assert (account["cost"], account["internal"]) == approx((2 * 10 * 24, 0))
