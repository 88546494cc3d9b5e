"""An operator's rules of thumb."""

from collections import deque

import numpy as np

from memg_baselines.baseline import Baseline
from memg_baselines.heuristics.buffers import Outlook, find_buffers
from memg_baselines.heuristics.last_check import LastCheck
from memg_baselines.heuristics.merit_order import Dispatch
from memg_env import Situation, Task
from memg_env.kernel.linear_program import ACTION_ROUNDING
from memg_env.utils.array_types import Floats

HOLD_HOURS = 4  # a setting is tried for one step, and for so long


class Rule(Baseline):
    """Buys in the cheapest hours ahead and sells in the dearest, one device after another.

    It reads each hour's prices off the plant's merit order, under the tariff and the forecasts.

    1. It cuts or moves a load if that saves more than it costs, its rebound included.
    2. A zone or a car takes the cheapest energy that keeps its band or meets its departure. A car
       waits only for a clear gain, and counts on no more than its share of a common limit.
    3. A store fills and drains where the spread pays for its losses. It holds the import to the
       peak that is paid for already, and keeps a reserve where outages come unannounced.
    4. Units follow demand. If its request would leave a load unserved, it requests nothing.

    `task` is that of the env to be played.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        network = task.network
        self._buffers = find_buffers(network)
        planned: set[str] = set()
        ranges_kw: dict[str, Floats] = {}
        for each in self._buffers:
            planned |= {each.stock.name, *(flow.name for flow in each.flows)}
            for flow, carrier, draw in zip(each.flows, each.carriers, each.draws, strict=True):
                most_kw = abs(draw) * network.magnitude_of(flow.max_kw)
                ranges_kw.setdefault(carrier, np.zeros(2))[int(draw > 0)] += most_kw
        self._dispatch = Dispatch(network, planned, ranges_kw)
        self._last_check = LastCheck(network, self._buffers)
        self._expect_outages()

        rest = self._dispatch.network
        self._other_entries = [task.action_names.index(action.name) for action in rest.actions]
        self._tried: dict[str, list[int]] = {}  # hubs try their actions of one name together
        for index, action in enumerate(rest.actions):
            if rest.flows[action.positive].carriers and not action.following:
                name = action.name.partition(".")[2] if network.hubs else action.name
                self._tried.setdefault(name, []).append(index)
        self._first_levels = network.initial_levels
        self._last_day: deque[dict[str, float]] = deque(maxlen=network.day_steps)

    def _decide(self, situation: Situation) -> Floats:
        outlook, dispatch = self._outlook(situation), self._dispatch
        dispatch.load(outlook.series, outlook.levels, outlook.steps)
        for indices in self._tried.values():
            self._try_settings(indices)
        requests_kw: dict[str, float] = {}
        worths = np.zeros(len(self._task.action_names))
        for buffer in self._buffers:
            *first_kw, worths[buffer.entry] = buffer.plan(dispatch, outlook)
            requests_kw |= zip((flow.name for flow in buffer.flows), first_kw, strict=False)

        present = self._task.present(situation) | dict(outlook.levels)
        action = self._task.network.action_for(requests_kw, present)
        action[self._other_entries] = dispatch.actions[0]
        action[np.abs(action) < ACTION_ROUNDING] = 0.0
        return self._last_check.best(action, present, worths)

    def _outlook(self, situation: Situation) -> Outlook:
        network, step = self._task.network, situation.step
        steps = min(network.day_steps, network.episode_steps - step)
        timetables = network.timetables_at(step, situation.hour)
        series = situation.outlook | {n: at[step : step + steps] for n, at in timetables.items()}
        levels = network.observed(situation.stocks)
        if step == 0:
            self._first_levels = levels
            self._last_day.clear()
        end_prices = {}
        if step + 2 * steps >= network.episode_steps:  # they follow from the last 24 hours
            past = list(self._last_day)[max(len(self._last_day) + steps - network.day_steps, 0) :]
            day = {n: np.append([each[n] for each in past], at) for n, at in series.items()}
            at_the_end = {**timetables, **network.end_prices(day)}
            end_prices = {name: at[-1] / network.step_hours for name, at in at_the_end.items()}
            self._last_day.append({name: at[0] for name, at in series.items()})
        return Outlook(step, steps, series, levels, self._first_levels, end_prices)

    def _try_settings(self, indices: list[int]) -> None:
        """Keep the cheapest of a few settings, for one step or some hours. Ties go to idling."""
        dispatch, network = self._dispatch, self._task.network
        negligible = 1e-5 * network.cost_floor
        best, least = dispatch.actions, dispatch.cost(dispatch.actions)
        for share in 1.0, -1.0 if dispatch.network.actions[indices[0]].is_two_sided else 0.4:
            for steps in 1, HOLD_HOURS * network.steps_per_hour:
                tried = dispatch.actions.copy()
                tried[:steps, indices] = share
                if (cost := dispatch.cost(tried)) < least - negligible:
                    best, least = tried, cost
        if best[0, indices].any():  # what pays over some hours need not pay in this step
            later = best.copy()
            later[0, indices] = 0.0
            best = later if dispatch.cost(later) <= least + negligible else best
        dispatch.actions = best

    def _expect_outages(self) -> None:
        """Show each buffer how often one comes unannounced, and a mean day's merit order in it."""
        network, days = self._task.network, self._task.training.days
        for name in (each for each in network.outages if each in network.events):
            chain = network.outages[name].fit(days.select((name,)), days.wall_clock)
            series = network.series(days.values.mean(axis=0))
            series |= {n: np.full(network.day_steps, float(n == name)) for n in network.outages}
            self._dispatch.load(series, network.initial_levels, network.day_steps)
            for buffer in self._buffers:
                buffer.expect(chain, self._dispatch.merit_order(buffer.carriers[-1]))
