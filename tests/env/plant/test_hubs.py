"""Several hubs: trade, the feeder, the two-level park and the multi-agent API."""

import warnings

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pytest import approx  # noqa: PT013

from memg_baselines import Oracle, solve_two_level
from memg_env import (
    Converter,
    Emissions,
    Feeder,
    Hub,
    InputError,
    Load,
    MicrogridEnv,
    MicrogridVectorEnv,
    Plant,
    Renewable,
    Supply,
    Trading,
    Zone,
    load_plant,
)
from memg_env.multiagent import MicrogridParallelEnv
from physics import assert_physical
from plants import battery, frame, optimum, play, wild_actions

HUBS = load_plant("hubs")
LINES = [{"buses": (1, 2), "r_ohm": 1, "x_ohm": 2}, {"buses": (2, 3), "r_ohm": 3, "x_ohm": 1}]


def village(buses=(2, 3), **fields):
    """The farm has 30 kW of PV to spare, and the shop needs 50 kW."""
    grid = Supply(carrier="electricity", price=1, max_kw=99)
    farm = {"grid": grid, "pv": Renewable(carrier="electricity", available_kw=30)}
    shop = {
        "grid": grid,
        "load": Load(carrier="electricity", demand_kw=50),
        "co2": Emissions(price=0, kg_per_kwh={"grid": 0.5}),
    }
    hubs = {
        "farm": Hub(devices=farm, bus=buses[0]),
        "shop": Hub(devices=shop, bus=buses[1], power_factor=0.8),
    }
    return Plant(series=frame(), penalty_price=100, hubs=hubs, **fields)


def test_trade_saves_imports_and_its_payments_cancel():
    trading = Trading(price=0.4, max_kw=99, efficiency=0.9)
    plant = village(trading=trading)
    accounts = plant.accounts(play(plant)) / 24
    assert accounts["cost"].tolist() == approx([-0.4 * 27, 0.4 * 27 + 50 - 24.3])
    assert accounts["internal"].tolist() == approx([-10.8, 10.8])
    assert accounts["co2_kg"].tolist() == approx([0, 25.7 / 2])
    assert optimum(plant) == approx(24 * 25.7)
    assert optimum(village(trading=trading.replace(enabled=False))) == approx(24 * 50)


@pytest.mark.parametrize(
    ("limit", "served_kw"),
    [
        ({"min_pu": 0.9}, 14.4),  # at 0.9 pu, each kW drops (4 + 3 · 0.75) / 1000 / 0.9 pu
        ({"lines": [LINES[0], LINES[1] | {"max_kw": 12}]}, 12),
        ({"lines": [LINES[0] | {"max_kvar": 6}, LINES[1]]}, 8),
        ({"loads": [{"bus": 3, "kw": 8, "kvar": 6}], "min_pu": 0.9}, 14.4 - 8),
    ],
)
def test_a_feeder_limit_binds_in_env_and_oracle_alike(limit, served_kw):
    plant = village(feeder=Feeder(**{"kv": 1, "lines": LINES, "min_pu": 0.1} | limit))
    assert play(plant)["feeder.shop_kw"].to_numpy() == approx(served_kw)
    assert optimum(plant) == approx(24 * (served_kw + 100 * (50 - served_kw)))


def test_the_linear_power_flow_is_near_pandapowers():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pandapower = pytest.importorskip("pandapower")
        pytest.importorskip("pandapower.networks")

        grid = pandapower.networks.case33bw()
        pandapower.runpp(grid, numba=False)
    assert grid.res_line["pl_mw"].sum() == approx(0.20268, abs=1e-5)
    state = HUBS.feeder.replace(load_share=1).power_flow()
    error_pu = state.filter(like="_pu").to_numpy() - grid.res_bus["vm_pu"].to_numpy()
    assert -1e-12 <= error_pu.min() <= error_pu.max() < 0.007
    error_deg = state.filter(like="_deg").to_numpy() - grid.res_bus["va_degree"].to_numpy()
    assert abs(error_deg).max() < 0.1
    flows_kw = state.filter(regex="_kw$").to_numpy()
    assert flows_kw == approx(1e3 * grid.res_line["p_from_mw"].to_numpy()[:32], rel=0.055)


def lowest_ac_pu(feeder, draws):
    """A backward/forward sweep, for lines that are listed from the substation outwards."""
    kva = dict.fromkeys(feeder.buses, 0j) | draws
    for load in feeder.loads:
        kva[load.bus] += feeder.load_share * complex(load.kw, load.kvar)
    pu = dict.fromkeys(feeder.buses, complex(feeder.substation_pu))
    for _ in range(20):
        current = {bus: (kva[bus] / pu[bus]).conjugate() for bus in kva}
        for line in reversed(feeder.lines):
            current[line.buses[0]] += current[line.buses[1]]
        for line in feeder.lines:
            near, far = line.buses
            pu[far] = pu[near] - complex(line.r_ohm, line.x_ohm) * current[far] / 1e3 / feeder.kv**2
    return min(map(abs, pu.values()))


@pytest.mark.parametrize(("x_ohm", "substation_pu"), [(0, 1), (9, 1), (2, 1.04)])
def test_a_hub_may_draw_until_the_ac_voltage_is_at_min_pu(x_ohm, substation_pu):
    lines = [LINES[0], LINES[1] | {"x_ohm": x_ohm}]
    feeder = Feeder(kv=1, lines=lines, min_pu=0.95, substation_pu=substation_pu)
    kw = play(village(feeder=feeder))["feeder.shop_kw"].iloc[0]
    assert lowest_ac_pu(feeder, {3: kw * (1 + 0.75j)}) == approx(0.95)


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
        devices = hub.devices | {"grid": grid, "trade": trade}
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
    apart = Oracle(HUBS.replace(trading=HUBS.trading.replace(enabled=False)))
    oracle, unlimited = Oracle(HUBS), Oracle(HUBS.replace(feeder=None))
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


def reordered(plant):
    return plant.replace(hubs=dict(reversed(plant.hubs.items())))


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


def own_rewards(plant, named, episode):
    """[step, hub], with the hubs in the order of `HUBS`."""
    env = MicrogridParallelEnv(plant)
    env.reset(options={"episode": episode})
    steps = ({a: [now[name] for name in env.action_names[a]] for a in env.agents} for now in named)
    return np.array([[*map(env.step(actions)[1].get, HUBS.hubs)] for actions in steps])


@pytest.mark.parametrize("episode", [7, 49, 98])
def test_own_rewards_ignore_the_order_and_are_continuous_in_the_actions(episode):
    rng, names = np.random.default_rng(episode), HUBS.task().action_names
    actions = rng.uniform(-1, 1, (24, len(names)))
    named, noisy = (
        [dict(zip(names, now, strict=True)) for now in each]
        for each in (actions, actions + rng.normal(0, 1e-4, actions.shape))
    )
    rewards = own_rewards(HUBS, named, episode)
    assert own_rewards(reordered(HUBS), named, episode) == approx(rewards, abs=1e-6)
    assert own_rewards(HUBS, noisy, episode) == approx(rewards, abs=0.05)


def test_the_oracles_accounts_ignore_order_and_solver_and_are_replayed():
    oracles = Oracle(HUBS), Oracle(reordered(HUBS)), Oracle(HUBS, solver_options={"random_seed": 5})
    for episode in (3, 27):
        solutions = [oracle.solve(episode, "test") for oracle in oracles]
        played = play(HUBS, solutions[0].actions, episode, split="test")
        for best in solutions:
            expected = HUBS.accounts(played)["cost"].to_numpy()
            assert HUBS.accounts(best.table)["cost"].to_numpy() == approx(expected, abs=1e-6)


def test_deciding_in_turn_costs_more_than_one_planner():
    """The factory moves 20 kWh into the cheap morning, when the tie-line is full."""
    tariff = {"00:00": 1, "12:00": 2}
    operator = {
        "line": Supply(carrier="power", price=0.5, max_kw={"00:00": 50, "12:00": 99}),
        "generator": Supply(carrier="power", price=4, max_kw=99),
    }
    factory = {
        "meter": Supply(carrier="power", seller="operator", price=tariff, max_kw=99),
        "load": Load(carrier="power", demand_kw=50),
        "store": battery(throughput_price=0.1),
    }
    hubs = {
        "operator": Hub(devices=operator),
        "factory": Hub(devices=factory, contracts=["operator.generator"]),
    }
    result = solve_two_level(Plant(series=frame(), penalty_price=100, hubs=hubs))
    accounts = result.accounts
    assert accounts.loc["factory"].tolist() == approx([1780 + 4, 1780, 80, 1800])
    assert accounts.loc["operator", "cost"] == approx(590 + 80 - 1780)
    assert result.distance == approx(4 + 20 * 3.5)


def test_the_parks_operator_keeps_to_its_tie_line(memg):
    report = memg(
        "solve",
        "park-factories",
        "--two-level",
        "operator",
        "--split",
        "test",
        "--episode",
        20,
        "--json",
    ).json
    assert report["distance"] > 1
    assert sum(hub["cost"] for hub in report["hubs"].values()) == approx(report["cost"])
    for name in ("factory_1", "factory_2", "factory_3"):
        assert report["hubs"][name]["cost"] <= report["hubs"][name]["central_cost"] + 1e-6


def test_pettingzoos_own_tests_pass():
    parallel_api_test(MicrogridParallelEnv(), num_cycles=60)
    parallel_seed_test(MicrogridParallelEnv, num_cycles=60)


@pytest.mark.parametrize("plant", ["hubs", "park-factories"])
def test_the_same_actions_cost_the_same_as_for_one_agent(plant):
    own, shared = (MicrogridParallelEnv(plant, reward=reward) for reward in ("own", "shared"))
    single, rng, totals = MicrogridEnv(plant), np.random.default_rng(0), 0
    for env in (own, shared, single):
        env.reset(seed=3)
    while own.agents:
        named = dict(
            zip(
                single.task.action_names, rng.uniform(-1, 1, single.action_space.shape), strict=True
            )
        )
        actions = {agent: [named[name] for name in own.action_names[agent]] for agent in own.agents}
        _, reward, *_ = single.step(list(named.values()))
        rewards = list(own.step(actions)[1].values())
        assert sum(rewards) == approx(reward)
        assert set(shared.step(actions)[1].values()) == {reward}
        totals -= np.array(rewards)
    assert totals == approx(single.plant.accounts(single.episode_table())["cost"].to_numpy())


def test_an_agent_sees_its_own_hub_and_the_tariffs():
    env = MicrogridParallelEnv()
    observations, _ = env.reset(seed=0)
    names = env.observation_names["commercial"]
    assert {
        "commercial.battery.energy_kwh",
        "commercial_heat_kw[+3]",
        "industrial.grid.price[+0]",
    } < set(names)
    assert not [
        name for name in names if name.startswith(("residential", "industrial_", "industrial.b"))
    ]
    whole = dict(zip(load_plant("hubs").task().observation_names, env.state(), strict=True))
    assert observations["commercial"].tolist() == [whole[name] for name in names]
    with pytest.raises(InputError, match="an action for each of"):
        env.step({})


def test_an_agent_sees_what_its_stores_owe_and_what_its_thermostats_aim_at():
    rooms = Zone(
        capacity_kwh_per_k=5,
        loss_kw_per_k=0.2,
        outside_c=3,
        initial_c=20,
        low_c={"07:00": 20, "22:00": 16},
        high_c=24,
        discomfort_price=1,
        heat_carrier="power",
        max_heat_kw=9,
    )
    grid = Supply(carrier="power", price=1, max_kw=99)
    devices = {"grid": grid, "car": battery(due_kwh={"07:00": 30}), "rooms": rooms}
    plant = Plant(series=frame(), penalty_price=100, hubs={"home": Hub(devices=devices)})
    seen = MicrogridParallelEnv(plant).observation_names["home"]
    assert {"home.car.due_share[+6]", "home.rooms.heat_to_k[+0]"} < set(seen)
    assert seen == list(plant.task().observation_names)


@pytest.mark.parametrize("name", ["trade", "sales"])
def test_a_devices_name_does_not_make_its_cost_internal(name):
    grid = Supply(carrier="power", price=2, max_kw=99)
    devices = {name: grid, "load": Load(carrier="power", demand_kw=10)}
    plant = Plant(series=frame(), penalty_price=100, hubs={"shop": Hub(devices=devices)})
    account = plant.accounts(play(plant)).loc["shop"]
    assert (account["cost"], account["internal"]) == approx((2 * 10 * 24, 0))


def test_feeders_can_be_compared_after_use():
    one, same, other = (village(feeder=Feeder(kv=kv, lines=LINES)).feeder for kv in (10, 10, 11))
    assert one == same != other
