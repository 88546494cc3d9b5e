"""Running a baseline on a small plant."""

from folders import FAULTS
from memg_baselines import (
    MPC,
    Rule,
    StochasticMPC,
)
from memg_env import (
    MicrogridEnv,
    Renewable,
    load_plant,
)
from plants import battery

PLANNERS = [MPC, lambda task: StochasticMPC(task, scenarios=2)]
SUN = [0] * 10 + [80] * 4 + [0] * 10  # 30 kW above the load, for four hours
DEAR_NOON = {"00:00": 1, "12:00": 9, "13:00": 1}
PV = Renewable(carrier="power", available_kw="sun")


def fault(name):
    return load_plant(FAULTS / name / "plant.toml")


def table_of(plant, build, episode=0, split="test"):
    env = MicrogridEnv(plant, split=split)
    controller, (observation, _) = build(env.task), env.reset(options={"episode": episode})
    for _ in range(env.task.episode_steps):
        observation = env.step(controller.act(observation))[0]
    return env.episode_table()


def played_by(plant, build=Rule):
    """The table of the first training episode."""
    return table_of(plant, build, split="train")


def cost_of(plant, build, episode=0):
    return table_of(plant, build, episode)["cost"].sum()


def store(**changes):
    fields = {"initial_kwh": 0, "max_kwh": 100, "max_charge_kw": 60, "max_discharge_kw": 60}
    return battery(**fields | {"end": "free"} | changes)
