"""What a controller expects beyond its outlook: known series, a value function and fees' caps."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from memg_baselines.milp.problem import LinearProblem
from memg_baselines.milp.tiling import TiledDispatch
from memg_baselines.mpc.calendar import Calendar
from memg_baselines.mpc.fitted_value import FittedValue
from memg_baselines.mpc.sample_days import SampleDays
from memg_baselines.mpc.stepped_fee import SteppedFee
from memg_baselines.mpc.value_function import Cuts
from memg_env import Situation, Task
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.traits import net_demand
from memg_env.utils.array_types import Floats

REACH_DAYS = 370  # of the value function
UNSEEN_REACH_DAYS = 62  # where only the days that have passed are known, and so no seasons
REFIT_DAYS = 32  # there: after 1, 2, 4, … days, and then after every so many
WEEK_DAYS, WEEKS = 7, 4  # the samples on which a fee's step is chosen
PRICE_STEP = 1.15  # by this factor, prices must move before stored energy is valued anew
LASTING_SHARE = 0.5  # of the last 24 hours' net demand, in what a sample week is expected to have
WIDER_SPREAD = 1.5  # of the outlook's prices, by which a higher cap may have begun to pay


class Beyond:
    """Call `follow` first in each step."""

    def __init__(self, task: Task, network: Network, fees: list[SteppedFee]) -> None:
        """`network` is the one that is planned on, with the caps of the `fees`."""
        self._task, self._network, self._fees = task, network, fees
        self._calendar = Calendar(task)
        self._net_demand = net_demand(network)
        self._market = _market_cost(network)
        self._weeks: dict[int, TiledDispatch] = {}
        self._today = self._age = -1
        self._usual: dict[int, tuple[float, float]] = {}  # net demand and market cost, by day
        self._terms: dict[tuple[int, int, int], tuple[Cuts, ...]] = {}
        self.first_levels: Mapping[str, float] = network.initial_levels

    @cached_property
    def _fitted(self) -> FittedValue:
        return FittedValue(replace(self._network, end_pricing=None), self._network, self._calendar)

    def follow(self, situation: Situation) -> None:
        network, training = self._network, self._task.training
        today, now = divmod(situation.step, network.day_steps)
        is_new = self._calendar.follow(situation)
        if is_new:
            self.first_levels = network.initial_levels if situation.step else situation.stocks
            self._period_ends = [-1] * len(self._fees)
            self._spreads = [0.0] * len(self._fees)
            self._recent_kw = np.zeros(network.day_steps)
        if is_new or today != self._today:
            self._today, self._usual, self._terms = today, {}, {}
            known = training.known_on(situation.day_of_year)
            days = len(known.days)
            age = min(int(days).bit_length(), REFIT_DAYS.bit_length()) + days // REFIT_DAYS
            if is_new or (training.is_scored and (age != self._age or today == 1)):
                self._age, self._samples = age, SampleDays(network, known, self._calendar)
                reach = UNSEEN_REACH_DAYS if training.is_scored else REACH_DAYS
                self._fitted.begin(self._samples, self.first_levels, reach)
            self._usual_kw = self._samples.usual_net_kw(today)
        present = {name: situation.outlook[name].flat[0] for name in self._net_demand.symbols}
        self._recent_kw[now] = self._net_demand.evaluate(present) - self._usual_kw[now]
        self._situation = situation

    def fill_in(self, series: dict[str, Floats], steps: int, seen_steps: int) -> None:
        """Complete a plan's series, of `steps` from today on, and seen for so many from now.

        Dates and tariffs do not repeat like the outlook. Beyond a short horizon, days are typical.
        """
        network, step = self._network, self._situation.step
        now = step % network.day_steps
        if seen_steps < network.day_steps:
            days = range(self._today, self._today + math.ceil(steps / network.day_steps))
            means = [self._samples.mean(day) for day in days]
            for name in (
                network.inputs.keys() - network.events.keys() - self._calendar.series.keys()
            ):
                typical = np.concatenate([mean[name] for mean in means])
                series[name][..., now + seen_steps :] = typical[now + seen_steps :]
        for name in network.inputs.keys() & self._calendar.series.keys():
            known = self._calendar.series[name][step + network.day_steps : step - now + steps]
            series[name][..., now + network.day_steps :] = known
        self._add_caps(series, steps)

    def value(self, day: int, last_day: Mapping[str, Floats]) -> tuple[Cuts, ...]:
        """The value function as that day begins, after a plan whose last day has these series."""
        if day not in self._usual:
            mean = self._samples.mean(day - 1)
            usual = np.mean(self._net_demand.evaluate(mean)), np.mean(self._market.evaluate(mean))
            self._usual[day] = usual
        usual_kw, usual_cost = self._usual[day]
        planned_kw = np.mean(self._net_demand.evaluate(last_day)) - usual_kw
        weather = self._samples.weather(day - 1, (planned_kw + self._recent_kw.mean()) / 2)
        ratio = np.mean(self._market.evaluate(last_day)) / usual_cost if usual_cost > 0 else 1.0
        level = round(math.log(min(max(ratio, 0.1), 100), PRICE_STEP))
        key = day, weather, level
        if key not in self._terms:
            far, near = self._fitted.terms(day, weather, self._situation.stocks, self._caps())
            self._terms[key] = (*far, *(_scaled(cuts, PRICE_STEP**level) for cuts in near))
        return self._terms[key]

    def _caps(self) -> dict[str, float]:
        pairs = (zip(fee.names, (fee.cap_kw, fee.price), strict=True) for fee in self._fees)
        return {name: value for pair in pairs for name, value in pair}

    def _add_caps(self, series: dict[str, Floats], steps: int) -> None:
        situation, now = self._situation, self._situation.step % self._network.day_steps
        for index, fee in enumerate(self._fees):
            spread = np.ptp(self._market.evaluate(situation.outlook))
            is_due = situation.step > self._period_ends[index] or fee.is_passed(situation.stocks)
            if is_due or spread > WIDER_SPREAD * self._spreads[index]:
                self._spreads[index] = spread
                ends = fee.period_ends.evaluate(self._calendar.series)[situation.step :] > 0.5
                self._period_ends[index] = situation.step + int(np.append(ends, True).argmax())
                self._choose_cap(fee, self._period_ends[index], series)
            cap_kw, price = np.full(steps, fee.cap_kw), np.full(steps, fee.price)
            price[now] = fee.highest_price
            series |= zip(fee.names, (cap_kw, price), strict=True)

    def _choose_cap(self, fee: SteppedFee, last_step: int, series: Mapping[str, Floats]) -> None:
        network, today = self._network, self._today
        days_left = min(last_step // network.day_steps + 1, network.episode_days) - today
        days = min(days_left, WEEK_DAYS)
        firsts = today + np.linspace(0, days_left - 1, WEEKS if days > 1 else 1).astype(int)
        samples = self._samples.sequences(firsts.tolist(), days)
        weeks = [{n: np.concatenate([day[n] for day in week]) for n in week[0]} for week in samples]
        now = self._situation.step % network.day_steps
        for week in weeks:
            self._move_towards_today(week)
            for name in network.inputs:  # each begins with the outlook
                seen = np.atleast_2d(series[name])[0, now : now + network.day_steps]
                week[name][now : now + len(seen)] = seen[: len(week[name]) - now]
        lps = partial(self._week_lps, weeks)
        fee.choose(self._situation.stocks, self._calendar.day(today), days_left, lps, days)
        self._fitted.forget_near()
        self._terms = {}

    def _move_towards_today(self, week: dict[str, Floats]) -> None:
        """Scale its loads, as a mild or hard spell tends to last."""
        shares = {n: self._net_demand.coefficient(n).constant for n in self._network.measured}
        loads = [name for name, share in shares.items() if share > 0]
        load_kw = sum(shares[name] * week[name].mean() for name in loads)
        today_kw = (self._usual_kw + self._recent_kw).mean()
        if load_kw > 0:
            rise_kw = LASTING_SHARE * (today_kw - np.mean(self._net_demand.evaluate(week)))
            week |= {name: week[name] * max(1 + rise_kw / load_kw, 0) for name in loads}

    def _week_lps(
        self, weeks: list[dict[str, Floats]], given: Mapping[str, float]
    ) -> list[LinearProblem]:
        network, steps = self._network, len(next(iter(weeks[0].values())))
        if steps not in self._weeks:
            self._weeks[steps] = TiledDispatch(network, steps)
        caps = {name: np.full(steps, value) for name, value in {**self._caps(), **given}.items()}
        levels = {
            name: self._situation.stocks[name] if stock.has_capacity else stock.initial
            for name, stock in network.stocks.items()
        }
        lps = (self._weeks[steps].problem(week | caps, levels).relaxed() for week in weeks)
        return [
            replace(lp, columns=dict(zip(network.flows, lp.columns["flow"], strict=True)))
            for lp in lps
        ]


def _market_cost(network: Network) -> Expr:
    """What the plant's purchases would cost at their typical sizes: an index of its prices."""
    bought = (f for f in network.flows.values() if not f.is_penalty and f.carriers)
    return Expr.sum(
        flow.price * network.magnitudes[flow.name]
        for flow in bought
        if min(flow.price.terms.values(), default=0) > 0
    )


def _scaled(cuts: Cuts, factor: float) -> Cuts:
    return Cuts(factor * cuts.intercepts, {n: factor * at for n, at in cuts.slopes.items()})
