"""Tracking a day-ahead plan through days that turn out otherwise."""

from collections.abc import Mapping

import numpy as np

from memg_baselines.milp.plan import Plan
from memg_baselines.p_efficient.calibration import all_by_default, supply_kw
from memg_baselines.p_efficient.safety_filter import SafetyFilter
from memg_env import Situation, Task
from memg_env.model.ledger import symbol_values
from memg_env.simulator.flexible_loads import FlexibleLoad, find_flexible_loads
from memg_env.utils.array_types import Floats

BISECTIONS = 3  # in the search for the least change to a request
TIE = 1e-6  # relative: excesses this near count as equal
LEAST_CHANGE = 1e-9  # of an action's entry


class ScheduleTracker:
    """Requests the plan's powers, except where that risks a penalty that idling would avoid.

    The `SafetyFilter` passes an action that is safe under its backup policy, or under the rest of
    the plan. Otherwise the requests at fault are cut back or reversed. Prices play no part. The
    tracker sees only the task, the plan and each step's observation.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._filter = SafetyFilter(task)
        self._flexible_loads = find_flexible_loads(task.network)
        self._supply_kw = supply_kw(task, all_by_default(task, None))

    def adopt(self, plan: Plan, series: Mapping[str, Floats], first_step: int) -> None:
        """Track a plan that was made on `series`, for whole days from `first_step` on."""
        self._plan, self._series, self._first_step = plan, series, first_step
        self._planned = symbol_values(self._task.network, series, plan.record)
        self._overruled = np.zeros(len(self._task.action_names), bool)

    def act(self, situation: Situation) -> Floats:
        present = {name: float(value) for name, value in self._task.present(situation).items()}
        self._filter.observe(situation, present)
        now = situation.step - self._first_step
        action = nominal = self._nominal_action(now, present)
        excess_kwh = self._filter.excess_kwh(nominal)
        if excess_kwh.any() and not self._is_plan_safe(now, nominal, int(excess_kwh.argmax())):
            action = self._safe_action(nominal, excess_kwh)
            self._overruled |= action != nominal
        self._filter.commit(action)
        return action

    def _nominal_action(self, now: int, present: dict[str, float]) -> Floats:
        """The plan's powers. A store that was once overruled stops at its planned level."""
        planned = {name: kw.item(now) for name, kw in self._plan.flows.items()}
        action = self._task.network.action_following(present | planned)
        self._lower_floors(action, now, present)
        for index, reservoir in self._filter.reservoirs.items():
            if self._overruled[index]:
                level = self._plan.stocks[reservoir.stock.name][now]
                share = self._filter.share_towards(index, level)
                action[index] = sorted([0.0, share, action[index]])[1]  # the median
        for load in self._flexible_loads:
            index = self._task.action_names.index(load.action.name)
            action[index] = self._flexible_share(load, now, present, planned)
        return action

    def _lower_floors(self, action: Floats, now: int, present: dict[str, float]) -> None:
        """A floor on an import gives way to more sun or less load than the plan counted on."""
        spare_kw = sum(
            max(kw * (present[name] - self._series[name][now]), 0.0)
            for name, kw in self._supply_kw.items()
        )
        network = self._task.network
        for index, each in enumerate(network.actions):
            if each.name.endswith(".floor") and action[index] > 0:
                most_kw = each.request_range(network.flows, present).highest_kw
                action[index] = max(action[index] - spare_kw / most_kw, 0.0)

    def _flexible_share(
        self, load: FlexibleLoad, now: int, present: dict[str, float], planned: dict[str, float]
    ) -> float:
        """A zone's planned power, clipped to its comfort band and its thermostat.

        Cars arrive unannounced and so are in no plan: they idle.
        """
        network, action, stock = self._task.network, load.action, load.stock
        if action.idle is None or not load.drift.symbols.isdisjoint(network.events):
            return 0.0
        kw = action.planned.evaluate(planned)
        planned_level = self._plan.stocks[stock.name][now]
        lowest, highest = load.bounds(present)
        tolerance = network.negligible(stock)
        # A plan that leaves the band on purpose is followed.
        if lowest - tolerance <= planned_level <= highest + tolerance:
            unpowered = stock.retention * present[stock.name] + load.drift.evaluate(present)
            gain = load.gains[action.positive]
            kw = np.clip(kw, *sorted((edge - unpowered) / gain for edge in (lowest, highest)))
            at_least, at_most = (formula.evaluate(present) for formula in action.idle)
            kw = max(min(kw, at_most), at_least)
        return float(action.request_range(network.flows, present).share(kw))

    def _is_plan_safe(self, now: int, action: Floats, worst_scenario: int) -> bool:
        """The plan's later steps may remove the risk, as when a store is to cover a rebound."""
        if self._overruled.any():
            return False
        planned = {name: values[now:] for name, values in self._planned.items()}
        return self._filter.is_plan_safe(action, planned, worst_scenario)

    def _safe_action(self, nominal: Floats, excess_kwh: Floats) -> Floats:
        """Greedy coordinate descent on the worst scenario's excess, until no scenario has any.

        Failing that, it is the least harmful of the actions tried, the backup action and idling.
        """
        tried = []
        action = nominal
        for _ in range(2 * len(nominal) + 1):
            tried.append((excess_kwh.sum(), action))
            worst = int(excess_kwh.argmax())
            improved = self._change_one_entry(action, worst, excess_kwh[worst])
            if improved is None:
                break
            action = improved
            excess_kwh = self._filter.excess_kwh(action)
            if not excess_kwh.any():
                return action
        for action in (self._filter.backup_action(worst), np.zeros_like(nominal)):
            tried.append((self._filter.excess_kwh(action).sum(), action))
        least_kwh = min(kwh for kwh, _ in tried)
        return next(action for kwh, action in tried if kwh <= least_kwh * (1 + TIE))

    def _change_one_entry(self, action: Floats, scenario: int, excess_kwh: float) -> Floats | None:
        """Move the entry that helps most in this scenario towards 0 or the backup action's.

        Bisection then finds how little of that change is enough. None if no change helps.
        """

        def excess_of(trial: Floats) -> float:
            return float(self._filter.excess_kwh(trial, slice(scenario, scenario + 1))[0])

        trials = []
        for index, backup in enumerate(self._filter.backup_action(scenario)):
            for share in (0.0, backup) if backup else (0.0,):
                if abs(share - action[index]) > LEAST_CHANGE:
                    trial = action.copy()
                    trial[index] = share
                    trials.append((excess_of(trial), trial))
        least_kwh = min((kwh for kwh, _ in trials), default=excess_kwh)
        if least_kwh >= excess_kwh * (1 - TIE):
            return None

        enough_kwh = least_kwh * (1 + TIE)
        too_little = action
        enough = next(trial for kwh, trial in trials if kwh <= enough_kwh)
        for _ in range(BISECTIONS):
            between = (too_little + enough) / 2
            if excess_of(between) <= enough_kwh:
                enough = between
            else:
                too_little = between
        return enough
