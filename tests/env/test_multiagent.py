"""The PettingZoo env: what each hub sees and is paid."""

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pytest import approx  # noqa: PT013

from memg_env import Hub, InputError, MicrogridEnv, Plant, Supply, Zone, load_plant
from memg_env.multiagent import MicrogridParallelEnv
from plants import battery, frame
from villages import reordered

HUBS = load_plant("hubs")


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
