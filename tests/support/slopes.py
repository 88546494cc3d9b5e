"""The batch's derivative against finite differences, for tests and scripts/soak_derivatives.py."""

import numpy as np

from memg_env import MicrogridVectorEnv
from other_plants import drawn_plant, drawn_units, rescaled
from plants import BILLED
from random_island import with_island_equipment
from random_outages import with_outages
from random_stations import with_stations
from random_wear import with_wear
from random_zone import with_zone

NUDGE = 1e-4  # well above the rounding that the env forgives an action
ADDITIONS = [lambda plant, seed: plant, with_wear, with_stations, with_zone, with_outages]


def step_costs(envs, actions):
    """`actions` is [step, env, action]."""
    envs.reset(seed=[0] * envs.num_envs, options={"episode": 0})
    return np.array([envs.step(step)[4]["cost"] for step in actions])


def compare(plant, rng, tries=60, **options):
    """Nudge single actions of a random schedule. Each step's cost has a random weight.

    Returns how many were away from a kink, and how many of those have a slope.
    """
    envs = MicrogridVectorEnv(plant, 1 + 4 * tries, differentiable=True, **options)
    steps, size = envs.task.episode_steps, len(envs.task.action_names)
    schedule = rng.uniform(-1.1, 1.1, (steps, size)) * rng.choice([0.3, 1.0], size)
    if options.get("control"):  # or most requests would be 0, and most steps short of supply
        one_sided = [action.negative is None for action in envs.task.network.actions]
        schedule = np.where(one_sided & (rng.uniform(size=size) < 0.7), abs(schedule), schedule)
    actions, weights = np.repeat(schedule[:, None], envs.num_envs, 1), rng.uniform(0.5, 1.5, steps)
    step, entry = rng.integers(steps, size=tries), rng.integers(size, size=tries)
    for place, nudges in enumerate([-2, -1, 1, 2]):
        actions[step, 1 + place * tries + np.arange(tries), entry] += nudges * NUDGE
    costs = step_costs(envs, actions)
    found = envs.cost_gradient(weights)[step, 0, entry]

    changes = weights @ (costs[:, 1:] - costs[:, :1])
    slopes = np.diff(np.insert(changes.reshape(4, tries), 2, 0.0, axis=0), axis=0) / NUDGE
    expected = slopes[1:3].mean(axis=0)
    tolerance = 1e-4 * abs(expected) + 1e-13 * abs(costs[:, 0]).sum() / NUDGE
    is_smooth = np.ptp(slopes, axis=0) <= tolerance
    is_wrong = is_smooth & ~(abs(found - expected) <= tolerance)
    names = np.array(envs.task.action_names)[entry]
    assert not is_wrong.any(), [
        *zip(*(each[is_wrong].tolist() for each in (names, step, found, expected)), strict=True)
    ]
    return is_smooth.sum(), (is_smooth & (abs(expected) > tolerance)).sum()


def check_derivatives(seed, tries=60):
    """On a plant of any kind and in any units, as it is and with all devices driven."""
    plant = ADDITIONS[seed % 5](drawn_plant(seed + BILLED * (seed % 4 == 3)), seed)
    plant = with_island_equipment(plant, seed) if seed % 7 == 5 else plant
    plant, rng = rescaled(plant, *drawn_units(seed)), np.random.default_rng(seed)
    return sum(np.array(compare(plant, rng, tries, control=each)) for each in (None, "all"))
