"""Following a plan through days that turn out otherwise."""

from collections.abc import Mapping

import numpy as np

from memg_baselines.milp.plan import Plan
from memg_baselines.p_efficient.safety_filter import SafetyFilter
from memg_env import Situation, Task
from memg_env.model.ledger import symbol_values
from memg_env.simulator.flexible_loads import FlexibleLoad, find_flexible_loads
from memg_env.utils.array_types import Floats

HALVINGS = 3  # in the search for the least change to a request


class ScheduleTracker:
    """Requests the plan's powers, except where that risks a penalty that idling would avoid.

    An action passes if the `SafetyFilter` after it, or else the rest of the plan, is penalised no
    more
    than idling all along on each of the `Extremes`. Otherwise the requests at fault are cut back or
    reversed. Prices play no part. It sees only the task, the plan and each step's observation.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._way_back = SafetyFilter(task)
        self._tended = find_flexible_loads(task.network)

    def adopt(self, plan: Plan, series: Mapping[str, Floats], first_step: int) -> None:
        """The plan was made on `series`, for whole days from the episode's `first_step` on."""
        self._plan, self._first_step = plan, first_step
        self._planned = symbol_values(self._task.network, series, plan.record)
        self._overruled = np.zeros(len(self._task.action_names), bool)

    def act(self, situation: Situation) -> Floats:
        present = {name: float(value) for name, value in self._task.present(situation).items()}
        self._way_back.look(situation, present)
        now = situation.step - self._first_step
        action = wanted = self._wanted(now, present)
        excess_kwh = self._way_back.excess_kwh(wanted)
        if excess_kwh.any() and not self._may_go_on(now, wanted, int(excess_kwh.argmax())):
            action = self._made_safe(wanted, excess_kwh)
            self._overruled |= action != wanted
        self._way_back.take(action)
        return action

    def _wanted(self, now: int, present: dict[str, float]) -> Floats:
        """A store that was once overruled moves no further than to its planned level."""
        planned = {name: kw.item(now) for name, kw in self._plan.flows.items()}
        action = self._task.network.action_following(present | planned)
        for index, reservoir in self._way_back.reservoirs.items():
            if self._overruled[index]:
                level = self._plan.stocks[reservoir.stock.name][now]
                share = self._way_back.share_towards(index, level)
                action[index] = sorted([0.0, share, action[index]])[1]
        for tended in self._tended:
            index = self._task.action_names.index(tended.action.name)
            action[index] = self._tend(tended, now, present, planned)
        return action

    def _tend(
        self, tended: FlexibleLoad, now: int, present: dict[str, float], planned: dict[str, float]
    ) -> float:
        """A room's plan gives way to its band and thermostat. Cars are in no plan: they idle."""
        network, action, stock = self._task.network, tended.action, tended.stock
        if action.idle is None or not tended.drift.symbols.isdisjoint(network.events):
            return 0.0
        kw, gain = action.planned.evaluate(planned), tended.gains[action.positive]
        level, rounding = self._plan.stocks[stock.name][now], network.negligible(stock)
        lowest, highest = tended.bounds(present)
        if lowest - rounding <= level <= highest + rounding:  # or the plan means to leave them
            unaided = stock.retention * present[stock.name] + tended.drift.evaluate(present)
            kw = np.clip(kw, *sorted((edge - unaided) / gain for edge in (lowest, highest)))
            at_least, at_most = (formula.evaluate(present) for formula in action.idle)
            kw = max(min(kw, at_most), at_least)
        return float(action.request_range(network.flows, present).share(kw))

    def _may_go_on(self, now: int, wanted: Floats, worst_course: int) -> bool:
        """The plan may itself mend what it risks, as when a store is to cover a rebound."""
        if self._overruled.any():
            return False
        planned = {name: values[now:] for name, values in self._planned.items()}
        return self._way_back.is_needless(wanted, planned, worst_course)

    def _made_safe(self, wanted: Floats, excess_kwh: Floats) -> Floats:
        """Mend the worst course, one request at a time. Failing that, take the least harmful."""
        tried, action = [], wanted
        for _ in range(2 * len(wanted) + 1):
            tried.append((excess_kwh.sum(), action))
            course = int(excess_kwh.argmax())
            if (mended := self._mended(action, course, excess_kwh[course])) is None:
                break
            action, excess_kwh = mended, self._way_back.excess_kwh(mended)
            if not excess_kwh.any():
                return action
        for action in (self._way_back.retreat(course), np.zeros_like(wanted)):
            tried.append((self._way_back.excess_kwh(action).sum(), action))
        least_kwh = min(kwh for kwh, _ in tried)
        return next(action for kwh, action in tried if kwh <= least_kwh * (1 + 1e-6))

    def _mended(self, action: Floats, course: int, excess_kwh: float) -> Floats | None:
        """The action with the one change that helps most on this course, if any does."""

        def excess_of(trial: Floats) -> float:
            return float(self._way_back.excess_kwh(trial, slice(course, course + 1))[0])

        trials = [
            np.where(np.arange(len(action)) == index, share, action)
            for index, back in enumerate(self._way_back.retreat(course))
            for share in dict.fromkeys([0.0, back])
            if abs(share - action[index]) > 1e-9
        ]
        results = [(excess_of(trial), trial) for trial in trials]
        least_kwh = min((kwh for kwh, _ in results), default=excess_kwh)
        if least_kwh >= excess_kwh * (1 - 1e-6):
            return None
        enough_kwh = least_kwh * (1 + 1e-6)
        safe = next(trial for kwh, trial in results if kwh <= enough_kwh)
        for _ in range(HALVINGS):
            between = (action + safe) / 2
            action, safe = (
                (action, between) if excess_of(between) <= enough_kwh else (between, safe)
            )
        return safe
