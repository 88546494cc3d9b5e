"""Random plants of every device type, on series that a forecast can learn."""

import numpy as np

from memg_baselines import Idle
from memg_baselines.episode import run_episode
from memg_env import MicrogridEnv, Storage
from plants import BILLED, EXTENDED, random_plant

DAYS, TEST_DAYS = 17, 3
NOISE = 0.03
FAMILIES = [0, BILLED, BILLED, *(seeds.start for seeds in EXTENDED)]
ALLOWED_LOSS = 0.01  # against idle, as a share of the turnover


def regular_plant(seed):
    """Each day repeats the first, with a little noise. Half of the plants have priced ends.

    The test is one episode: of a day on every third plant, and of three days on the others.
    """
    number = FAMILIES[seed % len(FAMILIES)] + 100 + seed
    episode_days = TEST_DAYS if seed // 2 % 3 else 1
    plant = random_plant(number, days=DAYS, step_minutes=60, episode_days=episode_days)
    rng, series = np.random.default_rng(seed), plant.series.copy()
    for name in series.select_dtypes("number"):
        values = np.resize(series[name].to_numpy()[:24], len(series))
        is_share = np.abs(values).max() <= 1 and (values == 1).any()
        series[name] = values if is_share else values * rng.normal(1, NOISE, len(values))
    devices = {
        name: device.replace(end="priced") if _may_be_priced(device) and seed % 2 else device
        for name, device in plant.devices.items()
    }
    test_from = str(series["time"].iloc[12 - 24 * episode_days].date())
    splits = {"test_from": test_from, "validation_weeks": 0}
    return plant.replace(series=series, devices=devices, splits=splits)


def loss_against_idle(plant, build):
    """What the controller pays more than idle on the first test episode, over idle's turnover."""
    env, items = MicrogridEnv(plant, split="test"), []
    for each in (Idle, build):
        run_episode(env, each(env.task), options={"episode": 0})
        items.append(env.episode_table().filter(regex="_cost$").sum())
    return (items[1].sum() - items[0].sum()) / items[0].abs().sum()


def _may_be_priced(device):
    return isinstance(device, Storage) and device.end == "exact" and device.end_kwh is None
