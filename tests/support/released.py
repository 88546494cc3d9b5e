"""How the facts in stored/released.json are read off the code."""

import json
from importlib import import_module
from inspect import Parameter, signature

import gymnasium as gym
import numpy as np
import typer

from memg_experiments.cli import app


def surface(paths):
    """What all these files pin. Each later one adds names, and pins calls as they then stood."""
    first, *later = (json.loads(path.read_text()) for path in paths)
    first["calls"] = list(first["calls"].items())
    for added in later:
        first["calls"] += added["calls"].items()
        first["envs"] = added.get("envs", {}) | first["envs"]
        for part in ("names", "attributes", "flags"):
            for key, words in added[part].items():
                first[part][key] = f"{first[part].get(key, '')} {words}"
    return first


def find(name):
    module, _, path = name.partition(":")
    thing = import_module(module)
    for part in path.split("."):
        thing = getattr(thing, part)
    return thing


def arguments_of(thing):
    """Such as ["plant", "episode=0", "*", "split='test'"]."""
    if hasattr(thing, "model_fields"):
        fields = thing.model_fields.items()
        return ["*", *(n if f.is_required() else f"{n}={f.default!r}" for n, f in fields)]
    words = []
    for name, each in signature(thing).parameters.items():
        if each.kind is Parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if each.kind is Parameter.VAR_KEYWORD:
            words.append("**")
        elif name != "self":
            words.append(name if each.default is each.empty else f"{name}={each.default!r}")
    return words


def flags_of(command):
    group = typer.main.get_command(app)
    parameters = (group.commands[command] if command else group).params
    return [flag for each in parameters for flag in each.opts + each.secondary_opts if "-" in flag]


def facts_of(env_id):
    env = gym.make(env_id)
    first, _ = env.reset(seed=7)
    actions = np.random.default_rng(7).uniform(-1, 1, (24, *env.action_space.shape))
    return {
        "actions": " ".join(env.unwrapped.task.action_names),
        "observations": env.observation_space.shape[0],
        "highest_observation": float(env.observation_space.high.max()),
        "first_observation": float(first.astype(float) @ np.sqrt(1 + np.arange(len(first)))),
        "cost": -sum(env.step(action)[1] for action in actions),
    }
