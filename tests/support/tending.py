"""Playing a controller on plants with rooms and cars."""

from memg_baselines import Rule
from memg_env import MicrogridEnv

DEAR_NOON = {"00:00": 1, "12:00": 9, "13:00": 1}


def played_by(plant, kind=Rule, **options):
    env = MicrogridEnv(plant, **options)
    controller, (observation, _) = kind(env.task), env.reset(options={"episode": 0})
    for _ in range(env.task.episode_steps):
        observation = env.step(controller.act(observation))[0]
    return env.episode_table()
