"""Training episodes whose loads vary too; `scenarios/varied.py` draws them.

The kernel looks up the guards' levels by an env's episode. Those follow from the loads, so each env
here plays an entry of its own in the split's arrays.
"""

from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes
from memg_env.kernel.arrays import SplitArrays, State
from memg_env.kernel.constants import KNOTS, MAX_SCORE
from memg_env.scenarios.stepwise import FEW_VALUES
from memg_env.scenarios.varied import Blender, like_days
from memg_env.simulator.split_arrays import build_draws, positions, shared_split_arrays
from memg_env.simulator.viable_bounds import actions_reading, viable_bounds
from memg_env.utils.array_types import Floats
from memg_env.utils.splitmix import GOLDEN, mix_bits

OWN_STREAM = np.uint64(0x10AD5EED)  # so that varying changes no episode's date
BY_EPISODE = [name for name in SplitArrays._fields if name != "inputs"]


class _Columns:
    """Which of the kernel's inputs vary, and their training days."""

    def __init__(self, task: Task, is_sampled: bool) -> None:
        network, training = task.network, task.training
        days, draws = training.days, build_draws(task, float(is_sampled))
        self.names = tuple(
            name
            for name in network.measured
            if name not in network.sampled and len(np.unique(days.select((name,)))) > FEW_VALUES
        )
        own = tuple(name for name in training.issued if name in self.names)
        forecasts = [len(network.series_names) + [*training.issued].index(name) for name in own]
        self.plain = np.array([*positions(task, self.names), *forecasts], np.intp)
        self.sampled = draws.sampled[: len(draws.sampled) if draws.sampled_share else 0]
        self.quantiles = draws.quantiles
        scores = draws.scores[..., : len(self.sampled)]
        values = np.dstack([days.select(self.names), days.select_forecasts(own), scores])
        known = tuple(
            name
            for name, each in network.inputs.items()
            if each.published and not each.calendar and not each.outages
        )
        like = like_days(training.dates, days.select(known))
        means, _ = training.seasonal.climate(training.dates)
        usual = means[..., [network.measured.index(name) for name in self.names + own]]
        self.blender = Blender(values, np.dstack([usual, 0 * scores]), like, len(self.plain))
        # Such as the two edges of a comfort band, or the prices of selling and of buying.
        both = self.names + known
        table, places = days.select(both), positions(task, both)
        self.ordered = [
            (places[lower], places[upper], lower < len(self.names))
            for lower, upper in np.argwhere(table.max((0, 1))[:, None] > table.min((0, 1)))
            if lower != upper and min(lower, upper) < len(self.names)
            if (table[..., lower] <= table[..., upper]).all()
        ]


_COLUMNS: WeakKeyDictionary[Task, dict[bool, _Columns]] = WeakKeyDictionary()


class Varied:
    """`split_arrays` has an entry for each env of `state`; `playing` gives its reader's state."""

    def __init__(
        self, task: Task, episodes: Episodes, state: State, share: float, is_sampled: bool
    ) -> None:
        self._network, self._state, self._share = task.network, state, share
        if is_sampled not in (fitted := _COLUMNS.setdefault(task, {})):
            fitted[is_sampled] = _Columns(task, is_sampled)
        self._columns = fitted[is_sampled]
        self._measured = shared_split_arrays(task, episodes)
        mornings = episodes.wall_clock[:, :: task.network.day_steps]
        self._days = np.searchsorted(task.training.days.wall_clock[:, 0], mornings)
        self._guarded = actions_reading(task.network, self._columns.names)
        self._places = np.arange(1, 3 * mornings.shape[1] + 2, dtype=np.uint64) * GOLDEN
        own = {name: getattr(self._measured, name)[state.episode] for name in BY_EPISODE}
        self.split_arrays = SplitArrays(inputs=state.inputs, **own)
        self.follow()

    def draw(self, is_drawn: NDArray[np.bool_]) -> None:
        """Vary the episodes that the kernel has just drawn, and none that was asked for."""
        state, columns = self._state, self._columns
        bits = mix_bits(mix_bits(state.random ^ OWN_STREAM)[:, None] + self._places)
        uniforms = (bits >> np.uint64(11)) / 2.0**53
        envs = np.flatnonzero((uniforms[:, 0] < self._share) & is_drawn)
        if not len(envs) or not len(columns.plain):
            return
        episodes, inputs = state.episode[envs], state.inputs[envs]
        drawn = columns.blender.draw(
            self._days[episodes], uniforms[envs, 1:].reshape(len(envs), -1, 3)
        )
        plain, scores = drawn[..., : len(columns.plain)], drawn[..., len(columns.plain) :]
        inputs[..., columns.plain] = plain.reshape(*inputs.shape[:2], -1)
        if len(columns.sampled):
            output = _read_back(scores, columns.quantiles, self._measured.weeks[episodes])
            inputs[..., columns.sampled] = output.reshape(*inputs.shape[:2], -1)
        for lower, upper, moves_lower in columns.ordered:
            hold, moved = (np.minimum, lower) if moves_lower else (np.maximum, upper)
            hold(inputs[..., lower], inputs[..., upper], out=inputs[..., moved])
        state.inputs[envs], state.sampled[envs] = inputs, True

    def follow(self) -> None:
        """Fit the arrays to the state's episodes and series."""
        state = self._state
        for name in BY_EPISODE:
            getattr(self.split_arrays, name)[:] = getattr(self._measured, name)[state.episode]
        if self._guarded:
            series = dict(zip(self._network.series_names, state.inputs.T, strict=False))
            series = self._network.with_corridors({name: at.T for name, at in series.items()})
            for index, name in enumerate(self._network.series_names):
                state.inputs[..., index] = series[name]
            count, steps, _ = state.inputs.shape
            viable = viable_bounds(self._network, series, count, steps, only=self._guarded)
            self.split_arrays.viable_bounds[:, :, self._guarded] = viable[:, :, self._guarded]


def playing(state: State) -> State:
    """The same arrays, but env i looks up entry i of the split's arrays."""
    return state._replace(episode=np.arange(len(state.episode)), sampled=state.sampled.copy())


def _read_back(scores: Floats, quantiles: NDArray[np.float32], weeks: NDArray[np.uint32]) -> Floats:
    """From normal scores, [episode, day, step, series], to values, as `kernel/reset.py` does."""
    _, steps, series, _ = quantiles.shape
    position = (0.5 + scores / (2 * MAX_SCORE)).clip(0, 1) * (KNOTS - 1)
    knot = np.minimum(position.astype(np.intp), KNOTS - 2)
    rows = weeks[..., None, None] * (steps * series) + np.arange(steps * series).reshape(steps, -1)
    low, high = (quantiles.take(rows * KNOTS + knot + further) for further in (0, 1))
    return low + (position - knot) * (high - low)
