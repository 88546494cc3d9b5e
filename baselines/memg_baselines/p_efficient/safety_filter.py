"""A predictive safety filter: it checks an action by simulating a backup policy after it.

The reference is a plant that has idled all along. An action a is safe if, in every scenario s,

    penalised kWh(a, then the backup policy | s) ≤ penalised kWh(reference idles | s) + credit

The backup policy drives each store to the reference's level at full power, and requests nothing
else. The credit is the penalised energy that today's actions have spared so far. The scenarios are
the extremes of what the measured series may do.

Where actions move plain stores alone, and no scenario needs those, nothing that an action leaves
behind can cause a penalty. Until the scenarios are drawn anew, only the present step is simulated.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_baselines.mpc.horizon import window_series
from memg_env import Situation, Task
from memg_env.forecasts.errors import ForecastErrors
from memg_env.model.network import Network
from memg_env.model.primitives import Role
from memg_env.model.traits import is_slow
from memg_env.simulator.rollout_model import ALL_COPIES, RolloutModel
from memg_env.simulator.viable_bounds import Reservoir, find_reservoir, viable_bounds
from memg_env.utils.array_types import Floats

HORIZON_DAYS = 2  # today included
SLOW_HORIZON_DAYS = 7  # from so far ahead, a slow store's end target is looked at
PENALTY_TOLERANCE = 1e-6  # of the reference's penalised energy, and of a step's typical energy
SERIES_TOLERANCE = 1e-4  # of a series' largest value, by which it may leave the scenarios' range
WIDENING = 1.5  # of the range seen on training days, which new days would often leave
REDRAW_HOURS = 6  # the errors of one forecast stand for those of the next ones so long
FIRST_STEP = 1  # of a rollout, since step 0 would forget what the reference's stores have lent


class _Dynamics(NamedTuple):
    """A reservoir in the present step: level' = retention · level + drift + change."""

    retention: float
    drift: float
    most_gain: float  # the change at full positive power
    most_loss: float  # minus that at full negative power


class SafetyFilter:
    """In each step, call `observe`, then check any number of actions, and then `commit` one."""

    def __init__(self, task: Task) -> None:
        network = self._network = task.network.without_corridors()
        self._without_end_targets = _without_end_targets(network)
        has_slow_target = any(
            stock.target is not None and is_slow(network, stock)
            for stock in network.stocks.values()
        )
        days = SLOW_HORIZON_DAYS if has_slow_target else HORIZON_DAYS
        self._most_days = min(days, network.episode_days)
        self._extremes = ExtremeScenarios(task)
        # Relaxed, as a rollout starts in any step of the day. `_simulate` counts missed targets.
        steps = FIRST_STEP + self._most_days * network.day_steps
        self._model = RolloutModel(network, steps, self._extremes.count, relaxed=True)
        penalties = [name for name, flow in network.flows.items() if flow.is_penalty]
        self._penalised_hours = np.isin(list(self._model.columns), penalties) * network.step_hours
        self._first_stock = len(self._model.columns) - len(network.stocks)
        self._negligible = np.array([network.negligible(s) for s in network.stocks.values()])

        # These are keyed by the index of the action.
        self.reservoirs: dict[int, Reservoir] = {}
        self._stock_of: dict[int, int] = {}
        for index, action in enumerate(network.actions):
            if reservoir := find_reservoir(network, action):
                self.reservoirs[index] = reservoir
                self._stock_of[index] = list(network.stocks).index(reservoir.stock.name)
        self._limits_kw = [
            [network.flows[name].max_kw for name in action.flows] for action in network.actions
        ]
        self._uncertain = [index for index in self.reservoirs if self._has_uncertain_bounds(index)]
        # Whether the backup policy holds the store from below (1) or from both sides (2).
        self._bounded_sides: dict[int, int] = {}
        self._stands_by = self._model.program.actions["stands_by"].copy()
        self._idle = np.zeros(len(network.actions))
        self._next_step = -1
        self._has_plain_stores = _has_plain_stores(network, self.reservoirs)
        self._needs_no_store = False  # under the present scenarios

    def observe(self, situation: Situation, present: dict[str, float]) -> None:
        """Update the scenarios, and simulate the reference. `present` is from `Task.present`."""
        network, count = self._network, self._extremes.count
        now = situation.step % network.day_steps
        levels = list(network.observed(situation.stocks).values())
        inputs = np.array([present[name] for name in network.series_names])
        is_new_run = situation.step != self._next_step
        if is_new_run:
            self._reference = np.array(levels, float)
            self._reference_lent = np.zeros_like(self._model.lent[0])
        is_drawn = True
        if is_new_run or now == 0:
            self._begin_day(situation)
        elif now % self._extremes.redraw_steps == 0 or self._is_outside_scenarios(inputs, now):
            self._draw_scenarios(situation, self._uncertain)
        else:
            is_drawn = False
        self._step, self._now, self._present = situation.step, now, present
        self._scenarios[:, now] = inputs
        if is_drawn and self._needs_no_store:
            self._needs_no_store = self._runs_with_empty_stores(levels)
        self._bounds = self._load_steps(slice(now, now + 1 if self._needs_no_store else None))

        starts = np.array([[levels], [self._reference]], float).repeat(count, axis=1)
        if self._uncertain:
            self._project_onto_viable(starts)
        self._levels, reference = starts
        simulate = partial(self._simulate, reference, self._idle[None], lent=self._reference_lent)
        self._reference_kwh = simulate(self._bounds)
        self._reference_levels = self._model.history[:, FIRST_STEP:, self._first_stock :].copy()
        if self._bounds.shape[1] > 1:
            simulate(self._bounds[:1, :1], slice(1))
        self._next_reference_lent = self._model.lent[0].copy()
        self._allowed_kwh = self._reference_kwh.sum(axis=1) * (1 + PENALTY_TOLERANCE)
        self._allowed_kwh += max(self._credit_kwh, 0)
        self._allowed_kwh += PENALTY_TOLERANCE * network.typical_kw * network.step_hours

        # The backup policy is idling under the env's action projection, with the reference's
        # levels as the bounds from the next step on.
        self._backup_bounds = self._bounds.copy()
        for index, sides in self._bounded_sides.items():
            target = self._reference_levels[:, 1:, self._stock_of[index], None]
            self._backup_bounds[:, 1:, index, :sides] = target

    def excess_kwh(self, action: Floats, scenarios: slice = ALL_COPIES) -> Floats:
        """[scenario]: the penalised energy of `action` and the backup policy beyond the allowed."""
        kwh = self._simulate(self._levels, action[None], self._backup_bounds, scenarios)
        return np.maximum(kwh.sum(axis=1) - self._allowed_kwh[scenarios], 0.0)

    def is_plan_safe(self, action: Floats, planned: Mapping[str, Floats], worst: int) -> bool:
        """Whether `action` is safe with the rest of a plan in place of the backup policy.

        `planned` has the plan's flows, and its levels before each step, from this step on. The
        scenario `worst` is the likeliest to fail, and is tried first.
        """
        network, now = self._network, self._now
        steps = min(self._bounds.shape[1], *map(len, planned.values()))
        values = {name: each[:steps] for name, each in planned.items()}
        for scenario in np.roll(range(len(self._scenarios)), -worst):
            series = self._scenarios[scenario, now : now + steps].T
            values |= dict(zip(network.series_names, series, strict=True))
            actions = network.action_following(values, steps)
            actions[0] = action
            only = slice(scenario, scenario + 1)
            kwh = self._simulate(self._levels, actions, self._bounds, only).sum()
            if kwh > self._allowed_kwh[scenario]:
                return False
        return True

    def backup_action(self, scenario: int) -> Floats:
        """What the backup policy would do in this very step."""
        action = self._idle.copy()
        for index, sides in self._bounded_sides.items():
            level = self._reference_levels[scenario, 0, self._stock_of[index]]
            share = self.share_towards(index, level)
            action[index] = share if sides == 2 else max(share, 0.0)
        return action

    def share_towards(self, index: int, level: float) -> float:
        """The entry `index` of an action that brings its reservoir nearest to this level."""
        retention, drift, most_gain, most_loss = self._dynamics(index)
        change = level - retention * self._present[self.reservoirs[index].stock.name] - drift
        most = most_gain if change > 0 else most_loss
        return min(max(change / most, -1.0), 1.0) if most > 0 else 0.0

    def commit(self, action: Floats) -> None:
        """Credit the penalty that the chosen action spares, and move the reference on a step."""
        this_step = self._backup_bounds[:1, :1]
        kwh = self._simulate(self._levels, action[None], this_step, slice(1))
        self._credit_kwh += self._reference_kwh[0, 0] - kwh[0, 0]
        self._reference = self._reference_levels[0, 0].copy()
        self._reference_lent = self._next_reference_lent
        self._next_step = self._step + 1
        if self._next_step % self._network.day_steps == 0:
            for index, stock in enumerate(self._network.stocks.values()):
                if stock.daily and stock.target is not None:
                    self._reference[index] = stock.target

    def _load_steps(self, steps: slice) -> Floats:
        """Give the model these steps of the scenarios. Returns their viable bounds."""
        ahead = self._scenarios[:, steps]
        self._model.inputs[:, FIRST_STEP : FIRST_STEP + ahead.shape[1]] = ahead
        return self._day_bounds[:, steps].copy()

    def _runs_with_empty_stores(self, levels: list[float]) -> bool:
        """Whether idling pays no penalty in any scenario, and the stores stay empty throughout."""
        stocks, start = list(self._stock_of.values()), np.array(levels)
        start[stocks] = [reservoir.stock.minimum for reservoir in self.reservoirs.values()]
        kwh = self._simulate(start, self._idle[None], self._load_steps(slice(self._now, None)))
        taken = self._model.history[:, FIRST_STEP:, self._first_stock :] - start
        return not kwh.any() and bool((taken <= self._negligible)[..., stocks].all())

    def _simulate(
        self,
        levels: Floats,
        first_actions: Floats,
        bounds: Floats,
        scenarios: slice = ALL_COPIES,
        lent: Floats | float = 0.0,
    ) -> Floats:
        """[scenario, step]: the penalised kWh of these actions, [step, action], and then idling.

        It starts at `levels`, [scenario, stock], and runs for as many steps as `bounds` has.
        """
        model, steps = self._model, bounds.shape[1]
        actions = np.zeros((steps, len(self._idle)))
        actions[: len(first_actions)] = first_actions
        model.initial_stocks[:], model.lent[:] = levels, lent
        model.bounds = np.concatenate([bounds[:, :FIRST_STEP], bounds], axis=1)
        model.run(actions, scenarios, FIRST_STEP)
        history = model.history[scenarios, FIRST_STEP:]
        reached = history[..., self._first_stock :]
        lowest, highest = self._required[:, scenarios, self._now : self._now + steps]
        missed = np.maximum(lowest - reached, reached - highest)
        return history @ self._penalised_hours + missed.sum(-1, where=missed > self._negligible)

    def _begin_day(self, situation: Situation) -> None:
        """Set the horizon, which runs from the start of today."""
        self._credit_kwh = 0.0
        self._needs_no_store = self._has_plain_stores  # until some scenario of today does
        days_left = self._network.episode_days - situation.step // self._network.day_steps
        sees_end = days_left <= self._most_days
        network = self._network if sees_end else self._without_end_targets
        self._horizon_network = network
        steps = (days_left if sees_end else HORIZON_DAYS) * network.day_steps
        self._day_bounds = np.zeros((self._extremes.count, steps, len(network.actions), 3))
        self._draw_scenarios(situation, list(self.reservoirs))
        self._required = _required_levels(network, self._scenarios)
        self._bounded_sides = {}
        for index, reservoir in self.reservoirs.items():
            stock = network.stocks[reservoir.stock.name]
            if stock.target is not None or stock.due or self._stands_by[index]:
                self._bounded_sides[index] = 1 if stock.target is None or stock.may_exceed else 2

    def _draw_scenarios(self, situation: Situation, actions: list[int]) -> None:
        """Draw them from the latest outlook, and renew the viable bounds of these actions."""
        network = self._horizon_network
        count, steps = self._day_bounds.shape[:2]
        scenarios = self._scenarios = self._extremes.draw(situation, steps)
        series = dict(zip(network.series_names, scenarios.transpose(2, 0, 1), strict=True))
        bounds = viable_bounds(network, series, count, steps, only=actions)
        self._day_bounds[:, :, actions] = bounds[:, :, actions]
        margin = SERIES_TOLERANCE * np.abs(scenarios).max(axis=(0, 1))
        self._series_range = scenarios.min(axis=0) - margin, scenarios.max(axis=0) + margin

    def _is_outside_scenarios(self, inputs: Floats, now: int) -> bool:
        lowest, highest = self._series_range
        return bool(((inputs < lowest[now]) | (inputs > highest[now])).any())

    def _has_uncertain_bounds(self, index: int) -> bool:
        """Whether the viable bounds of this action depend on series that are only forecast."""
        reservoir = self.reservoirs[index]
        read = reservoir.drift.symbols.union(*(limit.symbols for limit in self._limits_kw[index]))
        return reservoir.stock.guarded and not read.isdisjoint(self._network.measured)

    def _project_onto_viable(self, starts: Floats) -> None:
        """Clip the levels, [..., scenario, stock], to those that are viable in their scenario.

        A shifted load may owe more energy than a scenario of low demand lets it make up. Had that
        scenario been the real day, the action projection would not have let the debt arise, so it
        must not count against the next action.
        """
        actions = self._uncertain
        stocks = [self._stock_of[index] for index in actions]
        retention, drift, most_gain, most_loss = np.array([self._dynamics(k) for k in actions]).T
        bounds = self._bounds[:, 0]
        bounds[:, actions, 2] = drift  # that of the present step is known
        lowest = (bounds[:, actions, 0] - drift - most_gain) / retention
        highest = (bounds[:, actions, 1] - drift + most_loss) / retention
        starts[..., stocks] = np.minimum(np.maximum(starts[..., stocks], lowest), highest)

    def _dynamics(self, index: int) -> _Dynamics:
        stock, fill_gain, drain_gain, drift = self.reservoirs[index]
        fill_kw, drain_kw = (limit.evaluate(self._present) for limit in self._limits_kw[index])
        return _Dynamics(
            retention=stock.retention,
            drift=drift.evaluate(self._present),
            most_gain=fill_gain * fill_kw,
            most_loss=drain_gain * drain_kw,
        )


def _has_plain_stores(network: Network, reservoirs: Mapping[int, Reservoir]) -> bool:
    """Whether each action moves a store that owes no level, and other stocks only keep accounts."""
    stores = {
        stock.name
        for stock, _, _, drift in reservoirs.values()
        if stock.has_capacity and stock.target is None and not (stock.due or drift)
    }
    requested = {name for action in network.actions for name in action.flows}
    powers = {name for name, flow in network.flows.items() if flow.carriers} - requested
    accounts = network.flows.keys() - powers - requested
    bounds = [network.flows[name].max_kw.symbols for name in powers]
    limits = (limit.margin.symbols for limit in network.limits.values())
    bounds += [symbols for symbols in limits if symbols & powers and not symbols & accounts]
    return (
        len(stores) == len(network.actions)
        and all(name in stores or not stock.is_store for name, stock in network.stocks.items())
        and all(symbols.isdisjoint(network.stocks) for symbols in bounds)
        and all(flow.role is not Role.VIOLATION for flow in network.flows.values())
    )


def _without_end_targets(network: Network) -> Network:
    stocks = {n: s if s.daily else replace(s, target=None) for n, s in network.stocks.items()}
    return replace(network, stocks=stocks)


def _required_levels(network: Network, scenarios: Floats) -> Floats:
    """[lowest and highest, scenario, step, stock]: the levels beyond which a stock is penalised."""
    count, steps, _ = scenarios.shape
    series = dict(zip(network.series_names, scenarios.transpose(2, 0, 1), strict=True))
    required = np.full((2, count, steps, len(network.stocks)), np.inf)
    required[0] = -np.inf
    for index, stock in enumerate(network.stocks.values()):
        lowest, highest = required[..., index]
        if stock.target is not None:
            period = network.day_steps if stock.daily else steps
            lowest[:, period - 1 :: period] = stock.target
            highest[:, period - 1 :: period] = np.inf if stock.may_exceed else stock.target
        if stock.due:
            np.maximum(lowest, stock.due.evaluate(series), out=lowest)
    return required


class ExtremeScenarios:
    """In a scenario, each measured series stays at the bottom, middle or top of its range.

    Today's range is the outlook plus its errors on the season's training days. That of later days
    is the season's own. The first scenario has every series in the middle. Among the others, any
    three series meet in all eight combinations of top and bottom.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._design = _factorial_design(len(task.forecast_names))
        self.redraw_steps = REDRAW_HOURS * task.network.steps_per_hour
        self.count = len(self._design)

    def draw(self, situation: Situation, steps: int) -> Floats:
        """[scenario, step from the start of today, series]."""
        network = self._task.network
        series = window_series(self._task, situation, steps)
        expected = np.zeros((steps, len(series)))
        for index, name in enumerate(network.series_names):
            expected[:, index] = series[name]
        scenarios = np.tile(expected, (self.count, 1, 1))
        if not network.measured:
            return scenarios

        errors = ForecastErrors.on(self._task.training, situation.day_of_year)
        issued = situation.step % network.day_steps // self.redraw_steps * self.redraw_steps
        columns = [network.series_names.index(name) for name in network.measured]
        outlook = expected[:, columns]
        of_season, of_errors = _seen_ranges(errors, issued)
        ranges = np.tile(of_season, (1, steps // network.day_steps, 1))
        today = slice(issued, network.day_steps)
        ranges[:, today] = outlook[today] + of_errors
        ranges = np.maximum(ranges, np.minimum(errors.floor, outlook))
        scenarios[..., columns] = np.choose(self._design[:, None], ranges)
        return scenarios


@lru_cache(24)
def _seen_ranges(errors: ForecastErrors, issued: int) -> tuple[Floats, Floats]:
    """Of the season's series, and of the errors of a forecast made in that step of the day."""
    return _widened_range(errors.truth), _widened_range(errors.rest_of_day(issued))


def _widened_range(days: Floats) -> Floats:
    """[bottom, middle and top, step, series], from [day, step, series]."""
    middle = days.mean(axis=0)
    seen = np.array([days.min(axis=0), middle, days.max(axis=0)])
    return middle + WIDENING * (seen - middle)


def _factorial_design(series: int) -> NDArray[np.int64]:
    """[scenario, series]: 0 for the bottom, 1 for the middle and 2 for the top.

    It is a centre point and a folded-over Hadamard matrix: an orthogonal array of strength 3.
    """
    signs = np.ones((1, 1), int)
    while len(signs) < series:
        signs = np.kron(signs, [[1, 1], [1, -1]])
    middle = np.zeros((1, len(signs)), int)
    return 1 + np.vstack([middle, signs, -signs] if series else [middle])[:, :series]
