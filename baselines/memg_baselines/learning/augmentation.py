"""Data augmentation for gradient training: episodes beyond what the training days hold.

Next year's market prices lie at another level. And the few training days that overload a supply
decide the cost, so they would be learned by heart.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from memg_baselines.episode import idling, run_batch
from memg_baselines.learning.gradient_prices import market_prices
from memg_env import MicrogridVectorEnv, Plant
from memg_env.data.episodes import Episodes
from memg_env.utils.array_types import Floats

AUGMENTED_STEPS = 100_000  # of each kind, over all plants
LOAD_DEVIATION = 0.15  # of the logarithm of a load's factor
LEVEL_DEVIATION = 0.6  # of the logarithm of a varied episode's factor
MOST_SHIFT_HOURS = 3
CAP_STEPS_SHARE = 0.005  # the highest price is a cap if so many of the steps have it
CAPPED_SHARE = 0.8  # of the varied episodes, on a market with a cap
PRESSURE_DEVIATION = 0.5  # of the logarithm of their mean price before the cut, over the cap
CAP_MOVE = (0.15, 0.4)  # the mean and deviation of the logarithm of their cap's factor


def augmented_episodes(plant: Plant, among: int) -> Iterator[Episodes]:
    """A set of each kind that the plant calls for. `among` plants share their number."""
    count = max(AUGMENTED_STEPS // among // plant.task().episode_steps, 1)
    for is_needed, vary in (
        (market_prices(plant.task()), with_varied_prices),
        (overloads(plant), with_scaled_loads),
    ):
        if is_needed:
            training = _training_episodes(plant)
            rng = np.random.default_rng(0)
            drawn = training.subset(rng.integers(len(training), size=count).tolist())
            yield vary(plant, drawn, rng)


def _training_episodes(plant: Plant) -> Episodes:
    """A learner gives them one length."""
    ((_, episodes),) = plant.episodes("train").by_length()
    return episodes


def overloads(plant: Plant) -> bool:
    """Whether idle pays a penalty in a measured training episode, on a plant without outages."""
    if plant.task().network.outages:
        return False
    count = len(plant.episodes("train"))
    envs = MicrogridVectorEnv(plant, count)
    return bool(run_batch(envs, idling(envs), episodes=range(count)).penalty_kwh.any())


def with_scaled_loads(plant: Plant, episodes: Episodes, rng: np.random.Generator) -> Episodes:
    """Each episode with a factor on each measured load, so that some exceed all that was seen."""
    network = plant.task().network
    loads = {name for flow in network.flows.values() if flow.fixed for name in flow.max_kw.symbols}
    is_load = [name in loads and name in network.measured for name in episodes.names]
    deviations = LOAD_DEVIATION * np.array(is_load)
    factors = rng.lognormal(0, deviations, (len(episodes), 1, len(is_load)))
    return replace(episodes, values=episodes.values * factors)


def with_varied_prices(plant: Plant, varied: Episodes, rng: np.random.Generator) -> Episodes:
    """Each of `varied` with some training episode's market prices, shifted in time and scaled."""
    task = plant.task()
    episodes = _training_episodes(plant)
    count, steps = len(varied), task.episode_steps
    names = market_prices(task)
    most = MOST_SHIFT_HOURS * task.network.steps_per_hour
    shifted = (np.arange(steps) + rng.integers(-most, most + 1, (count, 1))) % steps
    prices = episodes.select(names)[rng.integers(len(episodes), size=(count, 1)), shifted]
    # One factor for all, so that selling never earns more than buying costs.
    factors = rng.lognormal(0, LEVEL_DEVIATION, count)
    if cap := _cap(episodes.select(names)):
        pressed = rng.random(count) < CAPPED_SHARE
        prices[pressed] = _pressed_against(cap, prices[pressed], rng)
        factors[pressed] = rng.lognormal(*CAP_MOVE, pressed.sum())
    room = task.penalty_price / 2 / np.abs(prices).max((1, 2)).clip(min=1e-100)
    values = varied.values.copy()
    columns = [varied.names.index(name) for name in names]
    values[..., columns] = prices * np.minimum(factors, room.clip(min=1))[:, None, None]
    return replace(varied, values=values)


def _cap(prices: Floats) -> float | None:
    """The highest price, if the market often rests there."""
    highest = float(prices.max())
    steps = np.count_nonzero((prices == highest).any(axis=-1))
    is_often = steps > max(CAP_STEPS_SHARE * prices[..., 0].size, prices.shape[1])
    return highest if highest > 0 and is_often else None


def _pressed_against(cap: float, prices: Floats, rng: np.random.Generator) -> Floats:
    """Each episode raised to about the cap and cut off there. No factor makes such flat days."""
    sizes = np.abs(prices).mean((1, 2), keepdims=True).clip(min=1e-100)
    return np.minimum(prices / sizes * cap * rng.lognormal(0, PRESSURE_DEVIATION, sizes.shape), cap)
