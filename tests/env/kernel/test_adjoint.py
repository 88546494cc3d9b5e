"""The derivative of a batch's costs, in numpy and in torch."""

import copy
import pickle

import numpy as np
import pytest
import torch
from gymnasium.error import ResetNeeded

from memg_baselines.learning import DifferentiableEnv
from memg_env import Converter, DemandCharge, InputError, Load, MicrogridVectorEnv, Supply
from other_plants import drawn_plant
from plants import BILLED, battery, frame, shop
from slopes import check_derivatives, compare

PRICES = [1.0, 2.0] + [4.0] * 21 + [3.0]


def priced(fields=None, **devices):
    return shop(frame(price=PRICES), "price", fields=fields, **devices)


def gradient(plant, first, weights=None, **options):
    """[step, action], of an episode that takes the actions `first`, and idles from then on."""
    envs = MicrogridVectorEnv(plant, differentiable=True, **options)
    envs.reset(seed=0)
    actions = np.zeros((envs.task.episode_steps, 1, len(envs.task.action_names)))
    actions[: len(first), 0] = np.reshape(first, (len(first), -1))
    for step in actions:
        envs.step(step)
    return envs.cost_gradient(weights)[:, 0]


LOSSY = priced(store=battery(charge_efficiency=0.9, discharge_efficiency=0.8))


def test_a_charge_costs_its_price_and_saves_that_of_the_step_which_returns_it():
    found = gradient(LOSSY, [0.5, -0.1])[:, 0]
    assert found[0] == pytest.approx(10 * (1 - 0.9 * 0.8 * 3))
    assert found[1] == pytest.approx(10 * (2 - 3))
    assert found[23] == 0  # the guard decides the last step


def test_weights_discount_the_steps():
    found = gradient(LOSSY, [0.5], 0.9 ** np.arange(24))
    assert found[0, 0] == pytest.approx(10 * (1 - 0.9**23 * 0.9 * 0.8 * 3))


@pytest.mark.parametrize(
    ("initial_kwh", "action", "options", "expected"),
    [
        (20, 0.0, {}, 10),  # upwards
        (40, 0.0, {}, 8),  # full, so downwards
        (0, 0.0, {}, 10),
        (40, 0.5, {}, 0),
        (0, -0.5, {}, 0),
        (20, 1.0, {}, 10),
        (20, -1.0, {}, 8),
        (20, 1.5, {}, 0),
        (20, 0.1, {"dead_band": 0.2}, 0),
        (20, -0.5, {"dead_band": 0.2}, 8 / 0.8),
    ],
)
def test_a_kink_has_the_slope_of_a_side_with_an_effect(initial_kwh, action, options, expected):
    plant = priced(store=battery(initial_kwh=initial_kwh, max_discharge_kw=8))
    assert gradient(plant, [action], np.eye(24)[0], **options)[0, 0] == pytest.approx(expected)


def test_an_idle_carrier_has_the_price_of_its_cheapest_source_and_not_the_penalty():
    plant = shop(
        frame(heat=[0.0] + [20.0] * 23),
        dear=Supply(carrier="heat", price=5.0, max_kw=100),
        pump=Converter(input="power", outputs={"heat": 4.0}, max_kw={"heat": 100}),
        rooms=Load(carrier="heat", demand_kw="heat"),
        tank=battery(carrier="heat"),
    )
    assert gradient(plant, [0.0], np.eye(24)[0])[0, 0] == pytest.approx(10 / 4)


@pytest.mark.parametrize(("action", "price"), [(-0.5, 1.0), (0.5, 0.25)])
def test_a_unit_stays_on_or_off(action, price):
    """The engine runs from 50 kW up, and below that the grid serves."""
    engine = Converter(
        input="gas", outputs={"power": 0.4}, max_kw={"power": 100}, min_load_share=0.5
    )
    pipe = Supply(carrier="gas", price=0.1, max_kw=1000)
    plant = shop(engine=engine, pipe=pipe, store=battery())
    envs = MicrogridVectorEnv(plant, differentiable=True)
    envs.reset(seed=0)
    names = envs.task.action_names
    envs.step(np.array([[action if name == "store" else 1.0 for name in names]]))
    assert envs.cost_gradient()[0, 0, names.index("store")] == pytest.approx(10 * price)


def test_only_the_step_that_sets_the_peak_pays_the_demand_charge():
    plant = shop(store=battery(), peak=DemandCharge(supply="grid", price=7.0))
    found = gradient(plant, [[0.2, 0], [0.6, 0], [-0.3, 0]])[:3, 0]
    assert found == pytest.approx([0, 10 * 7 / 30, 0], abs=1e-9)  # a day of a 30-day bill


@pytest.mark.parametrize("seed", range(6))
def test_random_plants_agree_with_finite_differences(seed):
    smooth, sloped = check_derivatives(seed, tries=25)
    assert smooth >= 40
    assert sloped >= 5


def test_hubs_with_drawn_stocks_agree_with_finite_differences():
    _, sloped = compare("hubs", np.random.default_rng(0), 25, initial_stocks="random")
    assert sloped >= 10


def test_the_gradient_is_of_the_episode_last_stepped_or_since_a_restored_state():
    envs = MicrogridVectorEnv(LOSSY, differentiable=True, autoreset_mode="SameStep")
    envs.reset(seed=0)
    for step in range(24):
        envs.step([[0.5 * (step == 0)]])
    for each in (envs, pickle.loads(pickle.dumps(envs))):
        assert each.cost_gradient()[0, 0, 0] == pytest.approx(10 * (1 - 0.9 * 0.8 * 3))
    envs.step([[0.5]])
    assert envs.cost_gradient().tolist() == [[[10.0]]]
    envs.set_state(envs.get_state())
    envs.step([[0.5]])
    assert envs.cost_gradient().tolist() == [[[20.0]]]


def test_each_of_several_plants_has_its_own_gradient():
    plants = [shop(price=price, store=battery()) for price in (1.0, 2.0)]
    envs = MicrogridVectorEnv(plants, 3, differentiable=True)
    envs.reset(seed=0)
    envs.step(np.full((3, 1), 0.5))
    assert envs.cost_gradient([[1, 3, 5]]).ravel() == pytest.approx([10, 30, 100])


def test_the_batch_refuses_what_has_no_derivative():
    with pytest.raises(InputError, match="differentiable=True"):
        MicrogridVectorEnv(LOSSY).cost_gradient()
    with pytest.raises(InputError, match="differentiable: should be a valid boolean"):
        MicrogridVectorEnv(LOSSY, differentiable="no")
    with pytest.raises(InputError, match="discrete actions"):
        MicrogridVectorEnv(LOSSY, differentiable=True, action_levels=3)
    envs = MicrogridVectorEnv(LOSSY, differentiable=True)
    envs.reset(seed=0)
    with pytest.raises(ResetNeeded, match="no step"):
        envs.cost_gradient()
    envs.step([[0.0]])
    for weights in ([1.0, 1.0], [np.nan], "all"):
        with pytest.raises(InputError, match="weights"):
            envs.cost_gradient(weights)


def policy_cost(env, matrix, seed=0):
    observations, total, done = env.reset(seed), 0.0, False
    while not done:
        observations, costs, done = env.step(torch.tanh(observations.double() @ matrix))
        total = total + costs.sum()
    return total


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        ("building", {"varied_share": 1.0, "initial_stocks": "random", "forecaster": "perfect"}),
        ("building", {"observe": {"outlook_hours": 2, "without": "battery*"}, "dead_band": 0.1}),
        ([LOSSY, priced(store=battery(max_kwh=90))], {"control": "all", "marginal_prices": True}),
    ],
)
def test_a_policys_gradient_runs_through_its_observations_and_outlasts_a_reset(plant, options):
    env, rng = DifferentiableEnv(plant, 3, **options), np.random.default_rng(0)
    shape = 2, len(env.task.observation_names), len(env.task.action_names)
    matrix, direction = torch.tensor(rng.normal(0, 0.2, shape))
    cost = policy_cost(env, matrix.requires_grad_())
    with torch.no_grad():
        higher, lower = (policy_cost(env, matrix + nudge * direction) for nudge in (1e-5, -1e-5))
        policy_cost(env, matrix, seed=7)
    cost.backward()
    expected = float(higher - lower) / 2e-5
    assert float((matrix.grad * direction).sum()) == pytest.approx(expected, rel=1e-3)


def test_an_observed_stock_carries_its_gradient_until_the_graph_is_cut():
    env, actions = DifferentiableEnv(LOSSY), torch.full((3, 1, 1), 0.5, requires_grad=True)
    entry = env.task.observation_names.index("store.energy_kwh")
    env.reset(0)
    env.step(actions[0])
    env.detach()
    env.step(actions[1])
    observations, costs, done = env.step(actions[2])
    observations[0, entry].backward()
    assert actions.grad.ravel().tolist() == pytest.approx([0, 9 / 40, 9 / 40])
    assert (observations.dtype, costs.dtype, done) == (torch.float32, torch.float32, False)
    assert copy.deepcopy(env).step(actions[0])[1].item() == 4 * (50 + 5)


def test_the_wrapper_refuses_what_it_would_get_wrong():
    with pytest.raises(InputError, match="reward"):
        DifferentiableEnv(LOSSY, reward="saving")
    env, actions = DifferentiableEnv(LOSSY), torch.zeros((1, 1), requires_grad=True)
    env.reset(0)
    with pytest.raises(InputError, match="tensor of floats"):
        env.step(np.zeros((1, 1)))
    _, costs, _ = env.step(actions)
    with pytest.raises(InputError, match="second derivatives"):
        torch.autograd.grad(costs.sum(), actions, create_graph=True)
    env.batch.reset()
    with pytest.raises(InputError, match="moved on its own"):
        env.step(actions)


def test_steps_credits_and_a_minimum_agree_with_finite_differences():
    plant = drawn_plant(BILLED + 39)
    assert {"capacity", "credit", "least"} <= plant.devices.keys()
    assert compare(plant, np.random.default_rng(0), 25)[1] >= 5
