"""Whether an action leaves a way back to where idling would be, at no more penalty than idling."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from memg_baselines.mpc.horizon import window_series
from memg_env import Situation, Task
from memg_env.data.seasons import WEEKS, nearest_days
from memg_env.model.network import Network
from memg_env.model.traits import is_slow
from memg_env.simulator.rehearsal import ALL, Rehearsal, owed_levels
from memg_env.simulator.viable_bounds import Reservoir, find_reservoir, viable_bounds
from memg_env.utils.array_types import Floats

# The most extreme courses that the rest of a day, and the days after it, may take.


WIDENING = 1.5  # of the range seen on training days, which new days would often leave
FRESH_HOURS = 6  # for which the errors of one forecast stand for those of the next ones


class Extremes:
    """Each measured series stays at the top or the bottom of its range, or in the middle.

    Today's range is the outlook plus its errors on the season's training days. That of later days
    is the season's own. Any three series meet in all eight combinations of top and bottom.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._training = task.training
        self._sides = _sides(len(task.forecast_names))
        self._ranges: dict[tuple[int, int | None], Floats] = {}
        self.fresh_steps = FRESH_HOURS * task.network.steps_per_hour
        self.count = len(self._sides)

    def courses(self, situation: Situation, steps: int) -> Floats:
        """[course, step from the start of today, series]. The first course is the middle one."""
        network = self._task.network
        series = window_series(self._task, situation, steps)
        expected = np.zeros((steps, len(series)))
        for index, name in enumerate(network.series_names):
            expected[:, index] = series[name]
        courses = np.tile(expected, (self.count, 1, 1))
        if network.measured:
            known = self._task.training.known_on(situation.day_of_year)
            if known is not self._training and not known.is_simulated:
                self._training, self._ranges = known, {}
            week = (situation.day_of_year - 1) * WEEKS // 366
            issued = situation.step % network.day_steps // self.fresh_steps * self.fresh_steps
            columns = [network.series_names.index(name) for name in network.measured]
            outlook = expected[:, columns]
            ranges = np.tile(self._range(week, None), (1, steps // network.day_steps, 1))
            today = slice(issued, network.day_steps)
            ranges[:, today] = outlook[today] + self._range(week, issued)
            ranges = np.maximum(ranges, np.minimum(self._training.forecaster.floor, outlook))
            courses[..., columns] = np.choose(self._sides[:, None], ranges)
        return courses

    def _range(self, week: int, issued: int | None) -> Floats:
        """[bottom, middle and top, step, series]: of the series, or of a forecast's errors."""
        if (week, issued) not in self._ranges:
            training = self._training
            days = training.days.subset(nearest_days(training.dates)[week].tolist())
            values = days.select(training.measured)
            if issued is not None:
                values = values[:, issued:] - training.foresee(days, issued)
            middle = values.mean(axis=0)
            seen = np.array([values.min(axis=0), middle, values.max(axis=0)])
            self._ranges[week, issued] = middle + WIDENING * (seen - middle)
        return self._ranges[week, issued]


def _sides(series: int) -> np.ndarray:
    """[course, series]: 0 for the bottom, 1 for the middle and 2 for the top.

    The rows of a Hadamard matrix and of its negative show any three columns with all their signs.
    """
    signs = np.ones((1, 1), int)
    while len(signs) < series:
        signs = np.kron(signs, [[1, 1], [1, -1]])
    middle = np.zeros((1, len(signs)), int)
    return 1 + np.vstack([middle, signs, -signs] if series else [middle])[:, :series]


DAYS, SLOW_DAYS = 2, 7  # looked ahead, with today; the second for a slow store's end target
ROUNDING = 1e-6


class SafetyFilter:
    """Keeps an idle twin of the plant, which lives through the same observed series.

    On the way back, each store that owes a level heads for the twin's at full power, and nothing
    else is requested. In each step, call `look`, then `excess_kwh` at will, and then `take`.
    """

    def __init__(self, task: Task) -> None:
        network = self._network = task.network.without_corridors()
        self._endless = _without_end_targets(network)
        slow = [s for s in network.stocks.values() if s.target is not None and is_slow(network, s)]
        self._most_days = min(SLOW_DAYS if slow else DAYS, network.episode_days)
        self._extremes = Extremes(task)
        self._rehearsal = Rehearsal(network, self._extremes.count, self._most_days)
        found = {k: find_reservoir(network, action) for k, action in enumerate(network.actions)}
        self.reservoirs = {index: reservoir for index, reservoir in found.items() if reservoir}
        self._stock_of = {
            index: list(network.stocks).index(reservoir.stock.name)
            for index, reservoir in self.reservoirs.items()
        }
        self._limits_kw = [[network.flows[n].max_kw for n in a.flows] for a in network.actions]
        self._foreseen = [k for k, each in self.reservoirs.items() if self._is_foreseen(k, each)]
        self._idle = np.zeros(len(network.actions))
        self._next_step = -1

    def look(self, situation: Situation, present: dict[str, float]) -> None:
        """Play the twin on each course. `present` is from `Task.present`."""
        network, count = self._network, self._extremes.count
        now = situation.step % network.day_steps
        levels = list(network.observed(situation.stocks).values())
        inputs = np.array([present[name] for name in network.series_names])
        is_new = situation.step != self._next_step
        if is_new:
            self._twin = np.array(levels, float)
        if is_new or now == 0:
            self._begin_day(situation)
        elif now % self._extremes.fresh_steps == 0 or self._is_surprise(inputs, now):
            self._draw_courses(situation, self._foreseen)
        self._step, self._present = situation.step, present
        self._courses[:, now] = inputs
        self._rehearsal.expect(self._courses[:, now:], self._owed[:, :, now:])

        reach = self._reach[:, now:].copy()
        openings = np.array([[levels], [self._twin]], float).repeat(count, axis=1)
        if self._foreseen:
            self._trust_guards(reach[:, 0], openings)
        self._opening, twin = openings
        self._idle_kwh = self._rehearsal.play(twin, self._idle[None], reach)
        self._allowed_kwh = self._idle_kwh.sum(axis=1) * (1 + ROUNDING) + max(self._saved_kwh, 0)
        self._allowed_kwh += ROUNDING * network.typical_kw * network.step_hours
        self._twin_levels = self._rehearsal.levels.copy()
        self._onward, self._back = reach, reach.copy()
        twins = self._twin_levels[:, 1:]
        for index, sides in self._steered.items():
            self._back[:, 1:, index, :sides] = twins[..., self._stock_of[index], None]

    def excess_kwh(self, action: Floats, which: slice = ALL) -> Floats:
        """For each course, by how much this action and the way back exceed the twin's penalty."""
        kwh = self._rehearsal.play(self._opening, action[None], self._back, which).sum(axis=1)
        return np.maximum(kwh - self._allowed_kwh[which], 0.0)

    def is_needless(self, action: Floats, planned: Mapping[str, Floats], first_course: int) -> bool:
        """Whether this action and then the plan's are no worse than the twin on any course.

        `planned` holds the flows and opening levels of the plan from this step on.
        """
        network, now = self._network, self._step % self._network.day_steps
        steps = min(self._onward.shape[1], *map(len, planned.values()))
        values = {name: each[:steps] for name, each in planned.items()}
        for course in np.roll(range(len(self._courses)), -first_course):
            series = self._courses[course, now : now + steps].T
            values |= dict(zip(network.series_names, series, strict=True))
            actions = network.action_following(values, steps)
            actions[0] = action
            which = slice(course, course + 1)
            kwh = self._rehearsal.play(self._opening, actions, self._onward, which).sum()
            if kwh > self._allowed_kwh[course]:
                return False
        return True

    def retreat(self, course: int) -> Floats:
        """The action that sets out on the way back at once."""
        action = self._idle.copy()
        for index, sides in self._steered.items():
            share = self.share_towards(index, self._twin_levels[course, 0, self._stock_of[index]])
            action[index] = share if sides == 2 else max(share, 0.0)
        return action

    def share_towards(self, index: int, level: float) -> float:
        """The entry of the action that brings its reservoir nearest to this level."""
        retention, drift, most_gain, most_loss = self._moves(index)
        change = level - retention * self._present[self.reservoirs[index].stock.name] - drift
        most = most_gain if change > 0 else most_loss
        return min(max(change / most, -1.0), 1.0) if most > 0 else 0.0

    def take(self, action: Floats) -> None:
        """Move the twin on. A penalty that the action spares today may be paid back today."""
        kwh = self._rehearsal.play(self._opening, action[None], self._back[:, :1], slice(1))
        self._saved_kwh += self._idle_kwh[0, 0] - kwh[0, 0]
        self._twin, self._next_step = self._twin_levels[0, 0].copy(), self._step + 1
        if self._next_step % self._network.day_steps == 0:
            for index, stock in enumerate(self._network.stocks.values()):
                if stock.daily and stock.target is not None:
                    self._twin[index] = stock.target

    def _begin_day(self, situation: Situation) -> None:
        self._saved_kwh = 0.0
        days_left = self._network.episode_days - situation.step // self._network.day_steps
        sees_end = days_left <= self._most_days
        network = self._ahead = self._network if sees_end else self._endless
        steps = (days_left if sees_end else DAYS) * network.day_steps
        self._reach = np.zeros((self._extremes.count, steps, len(network.actions), 3))
        self._draw_courses(situation, list(self.reservoirs))
        self._owed = owed_levels(network, self._courses)
        # For each action, whether its store is held from below (1) or from both sides (2).
        stocks = {k: network.stocks[each.stock.name] for k, each in self.reservoirs.items()}
        self._steered = {
            index: 1 if stock.target is None or stock.may_exceed else 2
            for index, stock in stocks.items()
            if stock.target is not None or stock.due
        }

    def _draw_courses(self, situation: Situation, actions: list[int]) -> None:
        """From the latest outlook, with the reach of these actions on them."""
        count, steps = self._reach.shape[:2]
        courses = self._courses = self._extremes.courses(situation, steps)
        network = replace(self._ahead, actions=tuple(self._ahead.actions[k] for k in actions))
        series = dict(zip(network.series_names, courses.transpose(2, 0, 1), strict=True))
        self._reach[:, :, actions] = viable_bounds(network, series, count, steps)
        margin = 100 * ROUNDING * np.abs(courses).max(axis=(0, 1))
        self._range = courses.min(axis=0) - margin, courses.max(axis=0) + margin

    def _is_surprise(self, inputs: Floats, now: int) -> bool:
        lowest, highest = self._range
        return bool(((inputs < lowest[now]) | (inputs > highest[now])).any())

    def _is_foreseen(self, index: int, reservoir: Reservoir) -> bool:
        """Whether the env's guard of this stock reads series that the controller cannot know."""
        symbols = reservoir.drift.symbols.union(
            *(limit.symbols for limit in self._limits_kw[index])
        )
        return reservoir.stock.guarded and not symbols.isdisjoint(self._network.measured)

    def _trust_guards(self, reach: Floats, openings: Floats) -> None:
        """On a course with less room than the real day has, a guard would have allowed less."""
        actions, stocks = self._foreseen, [self._stock_of[k] for k in self._foreseen]
        retention, drift, most_gain, most_loss = np.array([self._moves(k) for k in actions]).T
        reach[:, actions, 2] = drift
        lowest = (reach[:, actions, 0] - drift - most_gain) / retention
        highest = (reach[:, actions, 1] - drift + most_loss) / retention
        openings[..., stocks] = np.minimum(np.maximum(openings[..., stocks], lowest), highest)

    def _moves(self, index: int) -> tuple[float, float, float, float]:
        """A reservoir's retention and drift in this step, and the most it can gain and lose."""
        stock, fill_gain, drain_gain, drift = self.reservoirs[index]
        fill_kw, drain_kw = (limit.evaluate(self._present) for limit in self._limits_kw[index])
        return (
            stock.retention,
            drift.evaluate(self._present),
            fill_gain * fill_kw,
            drain_gain * drain_kw,
        )


def _without_end_targets(network: Network) -> Network:
    stocks = {n: s if s.daily else replace(s, target=None) for n, s in network.stocks.items()}
    return replace(network, stocks=stocks)
