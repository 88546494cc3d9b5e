"""What the planning baselines share: they act on any observation, also a noisy one."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from memg_baselines.milp.highs import SolverError
from memg_env import InputError, Situation, Task
from memg_env.agent.observation import CLOCK, compress
from memg_env.agent.readings import stamp_of
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Cap
from memg_env.utils.array_types import Floats

CLOCK_ENTRIES = 4  # the two of progress, and the hour's sine and cosine
CLOCK_TOLERANCE = 0.01  # in the sum of their squared errors
LARGEST_PLAUSIBLE = 10.0  # of an observation: 1,600 times its scale


class Baseline(ABC):
    def __init__(self, task: Task) -> None:
        self._task = task
        self._estimator = StateEstimator(task)

    def act(self, observation: ArrayLike) -> Floats:
        """The action for one env's `observation`. Pass an episode's observations in order.

        A value that cannot be, such as a negative PV power, counts as the nearest one that can.
        Where no plan fits the observation even then, the action is idle.
        """
        situation = self._estimator.estimate(observation)
        try:
            return self._decide(situation).clip(-1, 1)
        except SolverError as error:
            if self._estimator.was_plausible:
                warnings.warn(f"{type(self).__name__} idles for a step: {error}", stacklevel=2)
            return np.zeros(len(self._task.action_names))

    @abstractmethod
    def _decide(self, situation: Situation) -> Floats: ...


class StateEstimator:
    """Projects an observation onto those that the plant can give. An exact one stays as it is."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._next_step = 0
        self.was_plausible = True  # whether the last observation needed no correction
        names = [entry.partition("[+")[0] for entry in task.observation_names]
        self._has_clock = tuple(names[: len(CLOCK)]) == CLOCK
        scales = np.array(task.interface["observation_scales"])
        ranges = _ranges(task)
        low, high = np.array([ranges.get(name, (-np.inf, np.inf)) for name in names]).T / scales
        # In single precision, as an exact observation of a bound is.
        self._low, self._high = (compress(end).astype(np.float32) for end in (low, high))
        self._daily = [stock for stock in task.network.stocks.values() if stock.daily]
        self._whole_entries = np.flatnonzero(np.isin(names, list(_whole_numbers(task))))
        self._whole_scales = scales[self._whole_entries]

    def estimate(self, observation: ArrayLike) -> Situation:
        given = np.asarray(observation, float)
        if given.shape != self._low.shape:
            raise InputError(f"an observation has shape {self._low.shape}, not {given.shape}")
        largest = np.abs(given).max()
        if not np.isfinite(largest):
            raise InputError("the observation holds NaN or infinity")
        values = np.minimum(np.maximum(given, self._low), self._high)
        self.was_plausible = largest < LARGEST_PLAUSIBLE and (values == given).all()
        if self._has_clock and not self._is_exact(values):
            self.was_plausible = False
            self._denoise(values)
        time, readings = stamp_of(observation, self._task.layout.reading_names)
        situation = replace(self._task.decode(values), time=time, readings=readings)
        if self._has_clock:
            self._next_step = (situation.step + 1) % self._task.episode_steps
            if situation.step % self._task.network.day_steps == 0:
                for stock in self._daily:
                    level = (stock.target or 0.0) if situation.step else stock.initial
                    situation.stocks[stock.name] = level
        return situation

    def _is_exact(self, values: Floats) -> bool:
        """Whether the clock shows a step of the episode."""
        clock = self._task.layout.episode_clock
        steps, day_steps, is_unbroken = clock
        progress, day_progress = values[:2].tolist()
        if not 0 <= (step := round(clock.step(progress, day_progress))) < steps:
            return False
        is_early = is_unbroken and 0 < progress < clock.progress(0)  # in a longer run
        errors = progress - clock.progress(step), day_progress - step % day_steps / day_steps
        return abs(errors[1]) < 1e-6 and (is_early or abs(errors[0]) < 1e-6)

    def _denoise(self, values: Floats) -> None:
        """Set the clock to the step that fits it best, and round what is a whole number."""
        network = self._task.network
        first = self._task.training.days.wall_clock[0, 0]
        first_hour = (first - first.astype("datetime64[D]")) / np.timedelta64(1, "h")
        steps = np.arange(network.episode_steps)
        day_progress = steps % network.day_steps / network.day_steps
        angle = 2 * np.pi * (first_hour / 24 + day_progress)
        progress = self._task.layout.episode_clock.progress(steps)
        clocks = np.stack([progress, day_progress, np.sin(angle), np.cos(angle)], axis=1)
        errors = ((clocks - values[:CLOCK_ENTRIES]) ** 2).sum(axis=1)
        is_next = errors[self._next_step] <= errors.min() + CLOCK_TOLERANCE
        values[:CLOCK_ENTRIES] = clocks[self._next_step if is_next else errors.argmin()]
        values[CLOCK.index("weekend")] = values[CLOCK.index("weekend")] > 0.5
        whole, scales = self._whole_entries, self._whole_scales
        values[whole] = (values[whole] * scales).round() / scales


def _ranges(task: Task) -> dict[str, tuple[float, float]]:
    """The lowest and highest value of each stock and series, where the equations tell."""
    network = task.network
    ranges = {name: (stock.minimum, stock.maximum) for name, stock in network.stocks.items()}
    # No limit is negative, and no efficiency changes its sign.
    formulas = [each for f in network.flows.values() for each in (f.max_kw, *f.carriers.values())]
    caps = (limit for limit in network.limits.values() if isinstance(limit, Cap))
    formulas += [cap.margin + Expr.symbol(cap.flow) for cap in caps]
    amounts = {*network.events, *_sums_of_flows(network)}
    for formula in formulas:
        if not formula.constant and len({factor > 0 for factor in formula.terms.values()}) == 1:
            amounts |= formula.symbols
    lowest = dict(zip(network.inputs, task.training.days.values.min(axis=(0, 1)), strict=True))
    for name in amounts:
        low, high = ranges.get(name, (-np.inf, np.inf))
        if lowest.get(name, 0.0) >= 0:
            ranges[name] = max(low, 0.0), high
    for name, series in network.inputs.items():
        if series.calendar or series.outages:
            ranges[name] = 0.0, 1.0
    return ranges


def _sums_of_flows(network: Network) -> set[str]:
    """The stocks to which flows and other such stocks only ever add."""
    found = {
        name
        for name, stock in network.stocks.items()
        if stock.initial >= 0 and all(factor >= 0 for factor in stock.update.terms.values())
    }
    while True:
        sources = found | network.flows.keys()
        kept = {name for name in found if network.stocks[name].update.symbols <= sources}
        if kept == found:
            return found
        found = kept


def _whole_numbers(task: Task) -> set[str]:
    """The counters, and the calendars and events that are only ever 0 or 1."""
    network, days = task.network, task.training.days
    flags = {
        name
        for name, series in network.inputs.items()
        if (series.calendar or name in network.events)
        and np.isin(days.select((name,)), (0, 1)).all()
    }
    return {*network.counts, *network.outages, *flags}
