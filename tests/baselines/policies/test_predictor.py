"""Models behind wrappers, recurrent ones and sets of hubs' policies, with the real libraries."""

import pickle
import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from pytest import approx  # noqa: PT013
from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, SAC
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from memg_baselines import AsTrained
from memg_baselines.learning import MicrogridVecEnv, export_policy
from memg_env import InputError, MicrogridEnv, MicrogridVectorEnv
from memg_env.multiagent import MicrogridParallelEnv
from memg_experiments import benchmark, compete
from memg_experiments.evaluation.job import EpisodeKey, Job, measured_set
from memg_experiments.evaluation.runner import Runner
from memg_experiments.evaluation.shipping import for_this_machine, unpack_job
from plants import battery, frame, shop

# No price comes twice, so that the cost tells every step's action.
PLANT = shop(frame(price=1 + np.sin(np.arange(24)) / 2), "price", store=battery(max_charge_kw=4))


class Negated(gym.ActionWrapper):
    def action(self, action):
        return -action


class Held(gym.Wrapper):
    """Each action lasts two steps, and the reward is the wrapper's own."""

    def step(self, action):
        self.env.step(action)
        observation, _, *ends, info = self.env.step(action)
        return observation, -info["cost"], *ends, info


class ShowsReward(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return np.r_[observation[:-1], reward / 100], reward, *rest


def alone(env):
    return DummyVecEnv([lambda: env])


WRAPS = {
    "normalised": wrappers.NormalizeObservation,
    "rescaled": lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
    "stacked": lambda env: wrappers.FrameStackObservation(env, 3),
    "halved": lambda env: wrappers.TransformObservation(env, lambda x: x / 2, None),
    "negated": Negated,
    "held": Held,
    "vec-normalised": lambda env: VecNormalize(alone(env)),
    "vec-stacked": lambda env: VecFrameStack(alone(env), 2),
    "mixed": lambda env: VecNormalize(VecFrameStack(alone(Negated(env)), 2)),
}


class Meter(gym.Wrapper):
    """Beneath all others, it notes what the env charges."""

    paid = 0.0

    def step(self, action):
        result = self.env.step(action)
        self.paid += result[4]["cost"]
        return result


def trained(wrap=alone, algorithm=A2C, policy="MlpPolicy", settings=None, **network):
    env = wrap(Meter(MicrogridEnv(PLANT, dead_band=0.01)))
    options = {"seed": 0, "policy_kwargs": {"net_arch": [8], **network}, **(settings or {})}
    model = algorithm(policy, env, **options).learn(10)
    if hasattr(model.policy, "action_net"):
        model.policy.action_net.weight.data *= 50  # so that its actions matter
    return model


def cost_in_its_own_env(model):
    env = model.get_env()
    env.training, state = False, None
    env.unwrapped.envs[0].set_wrapper_attr("update_running_mean", False)
    env.unwrapped.envs[0].set_wrapper_attr("paid", 0.0)
    observation, done = env.reset(), [False]
    while not done[0]:
        action, state = model.predict(observation, state, deterministic=True)
        observation, _, done, _ = env.step(action)
    return env.get_attr("paid")[0]


def cost(controller, plant=PLANT):
    """Without the oracle. It plays twice, since nothing may be left from the first episode."""
    job = Job([measured_set(plant, "test", 1, 0)], {"it": controller}, 0)
    runner = Runner(unpack_job(for_this_machine(job)))  # as a worker gets it
    key = EpisodeKey(0, "it", job.eval_sets[0].chosen[0])
    first, second = runner.run(key).cost, runner.run(key).cost
    runner.close()
    assert first == second
    return first


@pytest.mark.parametrize("name", WRAPS)
def test_a_model_costs_what_it_does_in_its_own_wrapped_env(name, tmp_path):
    model = trained(WRAPS[name])
    scored = cost(model)
    assert scored == approx(cost_in_its_own_env(model), rel=1e-7)
    model.save(path := tmp_path / "model.zip")
    if name in ("negated", "held"):  # they leave no trace in a zip
        assert cost(path) != approx(scored, rel=1e-5)
    else:
        with pytest.raises(InputError, match=r"wrapper.*AsTrained"):
            cost(path)
    remade = partial(AsTrained, model=path, env=WRAPS[name], dead_band=0.01)
    if name in ("normalised", "vec-normalised", "mixed"):
        with pytest.raises(InputError, match="no running statistics"):
            cost(remade)
    else:
        assert cost(remade) == approx(scored)
    if name != "vec-normalised":
        with pytest.raises(InputError, match="cannot export"):
            export_policy(model)


@pytest.mark.parametrize(("algorithm", "settings"), [(A2C, {}), (SAC, {"buffer_size": 50})])
@pytest.mark.parametrize("norm_obs", [True, False])
def test_a_zip_is_refused_only_if_observations_were_normalised(
    algorithm, settings, norm_obs, tmp_path
):
    envs = VecNormalize(MicrogridVecEnv(PLANT, 2), norm_obs=norm_obs)
    model = trained(lambda _: envs, algorithm, settings=settings)
    model.save(path := tmp_path / "model.zip")
    if norm_obs:
        for use in (cost, lambda path: export_policy(algorithm.load(path))):
            with pytest.raises(InputError, match="VecNormalize"):
                use(path)
    else:
        assert cost(path) == approx(cost(model))
    assert envs.training  # only a copy was frozen


def test_a_wrapper_that_shows_the_reward_is_refused():
    with pytest.raises(InputError, match="show it the reward"):
        benchmark(PLANT, [trained(ShowsReward)])


def test_a_function_plays_behind_gymnasium_s_vector_wrappers():
    envs = wrappers.vector.NormalizeObservation(MicrogridVectorEnv(PLANT, 3))
    envs.reset(seed=0)
    for _ in range(9):
        envs.step(np.ones((3, 1)))
    scored = cost(partial(AsTrained, model=lambda seen: np.sin(seen[2:3]), env=envs))
    envs.update_running_mean, paid = False, 0
    seen, _ = envs.reset()
    for _ in range(24):
        seen, rewards, *_ = envs.step(np.sin(seen[:, 2:3]))
        paid -= rewards[0]
    assert scored == approx(paid)


def test_a_recurrent_model_keeps_its_memory_and_is_not_exported(tmp_path):
    size = len(PLANT.task().observation_names)  # so that the layers alone would fit
    settings = {"n_steps": 10, "batch_size": 10, "n_epochs": 1}
    model = trained(alone, RecurrentPPO, "MlpLstmPolicy", settings, lstm_hidden_size=size)
    model.save(tmp_path / "model.zip")
    assert cost(tmp_path / "model.zip") == approx(cost_in_its_own_env(model), rel=1e-7)
    with pytest.raises(InputError, match="would differ"):
        export_policy(model)


def test_a_subclassed_extractor_is_not_exported():
    class Squashing(FlattenExtractor):
        def forward(self, observations):
            return torch.tanh(observations)

    with pytest.raises(InputError, match="would differ"):
        export_policy(trained(features_extractor_class=Squashing))


@pytest.mark.skipif(sys.platform == "win32", reason="entries need POSIX processes")
def test_an_entry_plays_behind_its_wrappers(tmp_path):
    env = wrappers.NormalizeObservation(MicrogridEnv(PLANT))
    env.reset()
    for _ in range(9):
        env.step([1])
    (folder := tmp_path / "entries/mine").mkdir(parents=True)
    (folder / "statistics.pickle").write_bytes(pickle.dumps(env.obs_rms))
    (folder / "controller.py").write_text(ENTRY)
    result = compete(PLANT, folder.parent, tmp_path / "out")
    expected = cost(partial(AsTrained, model=lambda seen: -seen[2:3], env=env))
    assert result["entries"]["mine"]["cost"] == approx(expected)


ENTRY = """
import pickle, pathlib, gymnasium, memg_baselines

def wrap(env):
    env = gymnasium.wrappers.NormalizeObservation(env)
    env.obs_rms = pickle.loads(pathlib.Path(__file__).with_name("statistics.pickle").read_bytes())
    return env

def Controller(task):
    return memg_baselines.AsTrained(task, lambda seen: -seen[2:3], env=wrap)
"""


class OfOneHub:
    def __init__(self, env, hub):
        self.observation_space, self.action_space = (
            env.observation_space(hub),
            env.action_space(hub),
        )
        shape = (*self.action_space.shape, *self.observation_space.shape)
        self.weights = np.random.default_rng(len(hub)).normal(0, 0.1, shape)

    def predict(self, observation, deterministic):
        return self(observation), None

    def __call__(self, observation):
        return np.tanh(self.weights @ observation)


def test_a_set_of_hubs_policies_costs_what_it_does_in_pettingzoo():
    env = MicrogridParallelEnv("hubs", split="test", dead_band=0.2)
    plant, team = env._env.plant, {hub: OfOneHub(env, hub) for hub in env.possible_agents}
    seen, _ = env.reset(options={"episode": measured_set(plant, "test", 1, 0).chosen[0]})
    paid = 0
    while env.agents:
        seen, *_, infos = env.step({hub: team[hub](seen[hub]) for hub in env.agents})
        paid += next(iter(infos.values()))["plant_cost"]
    functions = {hub: policy.__call__ for hub, policy in team.items()}
    assert cost(team, plant) == approx(paid)
    assert cost(partial(AsTrained, model=functions, dead_band=0.2), plant) == approx(paid)
    first, second, *_ = team
    for wrong, cause in [
        (team[first], "only the hub"),
        ({first: team[first]}, "a policy for each"),
        (team | {first: team[second]}, f"was trained for {second}"),
    ]:
        with pytest.raises(InputError, match=cause):
            benchmark(plant, {"it": wrong})


@pytest.mark.parametrize(
    ("wrap", "action"),
    [
        (wrappers.vector.ClipAction, 1.0),
        (lambda envs: wrappers.vector.RescaleAction(envs, np.float32(0), np.float32(10)), -0.5),
    ],
)
@pytest.mark.parametrize("observed", [lambda envs: envs, wrappers.vector.FlattenObservation])
def test_a_model_plays_behind_gymnasiums_vector_wrappers(wrap, action, observed):
    envs, env = wrap(observed(MicrogridVectorEnv(PLANT, 3))), MicrogridEnv(PLANT)
    player = AsTrained(env.task, lambda _: np.float32([2.5]), env=envs)
    for _ in range(2):
        assert player.act(env.reset()[0]) == approx([action])
