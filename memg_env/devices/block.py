from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, StrictBool

from memg_env.devices.base import Device
from memg_env.model.expr import Expr
from memg_env.model.site import Site
from memg_env.parameters.field_types import Name, NonNegative, Positive
from memg_env.parameters.lookup_tables import minute_of_day
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError


class Block(Device):
    """A load that runs once a day without a break, at a time that the agent may move.

    Left alone, it starts at `usual_start`. An action above 0.5 starts it earlier, and one below
    −0.5 holds it back for a step. On a day on which it is moved at all:

        cost = price · power_kw · hours

    A `divisible` block may run at any power up to `power_kw`, and with breaks. A positive action
    draws outside its usual hours, and a negative one draws less within them. The env clips requests
    so that each day's energy stays `power_kw · hours`, and `price` is paid on each kWh held back.

    Its times are on the wall clock, and must fall on steps of the plant.

    ## Fields
    - `carrier`: what it draws.
    - `power_kw`: its power while it runs.
    - `hours`: how long it runs.
    - `window`: its earliest start and latest end, such as `("05:00", "20:00")`.
    - `usual_start`: when it starts if left alone, such as "08:00". None is the window's start.
    - `price`: paid for each kWh of a run that is moved.
    - `divisible`: whether any part of its energy may be moved, as with a fleet that charges.
    """

    type = "block"

    carrier: Name
    power_kw: NonNegative
    hours: Annotated[Positive, Field(le=24)]
    window: tuple[str, str]
    usual_start: str | None = None
    price: NonNegative = 0.0
    divisible: StrictBool = False

    def lower(self, site: Site) -> None:
        runs = self._runs(site)
        times = site.clock_timetables(runs)
        if self.divisible:
            self._lower_divisible(site, times)
        else:
            self._lower_whole(site, times, runs.length)

    def _lower_divisible(self, site: Site, times: dict[str, Expr]) -> None:
        usual_kw, up_kw, down_kw = (self.power_kw * times[name] for name in ("on", "up", "down"))
        usual = site.flow("usual", {self.carrier: -1}, max_kw=usual_kw, fixed=True, demand=True)
        raised = site.flow("raised", {self.carrier: -1}, max_kw=up_kw, demand=True)
        lowered = site.flow(
            "lowered", {self.carrier: 1}, max_kw=down_kw, price=self.price, demand=True
        )
        size_kwh = self.power_kw * self.hours
        advanced = site.stock("advanced_kwh", size=size_kwh, target=0.0, daily=True)
        site.update(advanced, advanced + (raised - lowered) * site.step_hours)
        site.action(raised, lowered)
        site.report("demand_kw", usual + raised - lowered)

    def _lower_whole(self, site: Site, times: dict[str, Expr], steps: int) -> None:
        pending = site.stock("pending", size=1, initial=1)
        takes, gives = {self.carrier: -self.power_kw}, {self.carrier: self.power_kw}
        is_due, may_advance, may_wait = (pending * times[name] for name in ("due", "early", "late"))
        due = site.flow("is_due", takes, max_kw=is_due, fixed=True, demand=True, unit="")
        advance = site.flow("advance", takes, max_kw=may_advance, binary=True, demand=True)
        wait = site.flow("wait", gives, max_kw=may_wait, binary=True, demand=True)
        site.action(advance, wait)

        start = due + advance - wait
        site.update(pending, pending - start + times["renewed"])
        running = Expr.sum(site.history("start", start, steps - 1)) + times.get("begun", 0)
        goes_on = site.flow("goes_on", takes, max_kw=running, fixed=True, demand=True, unit="")
        site.report("demand_kw", self.power_kw * (start + goes_on))
        fee = self.price * self.power_kw * self.hours / site.step_hours
        site.charge("moved", fee * start * times["unusual"])

    def without_response(self) -> Device:
        start = self.usual_start or self.window[0]
        hour, minute = divmod((minute_of_day(start) + round(60 * self.hours)) % 1440, 60)
        return self.replace(window=(start, f"{hour:02}:{minute:02}"))

    def _runs(self, site: Site) -> "DailyRuns":
        def step_of(field: str, minute: float) -> int:
            if (steps := minute * site.steps_per_hour / 60) != round(steps):
                raise InputError(f"{field}: does not fall on a step of the plant")
            return round(steps)

        def position(field: str, time: str) -> int:
            minute = minute_of_day(time, "24:00") - site.sources.day_start_minute
            return step_of(field, minute % 1440)

        length = step_of("hours", round(self.hours * 60, 6))
        first = position("window", self.window[0])
        end = position("window", self.window[1]) or site.day_steps
        usual = position("usual_start", self.usual_start) if self.usual_start else first
        if end <= first:
            raise InputError("window: must begin and end within one day of the series")
        if length > end - first:
            raise InputError(f"hours: a block of {self.hours:g} h is longer than its window")
        if not first <= usual <= end - length:
            raise InputError("usual_start: the block would not fit its window from there")
        day_start, step_minutes = site.sources.day_start_minute, site.step_minutes
        opens, starts, closes = (day_start + step * step_minutes for step in (first, usual, end))
        clocks_change = site.sources.clocks_change
        return DailyRuns(
            step_minutes, length, day_start, opens, starts, closes, clocks_change, self.divisible
        )


@dataclass(frozen=True)
class DailyRuns:
    """A block's timetables, from an episode's wall clock. Times are in minutes since midnight.

    After a clock change, episodes begin an hour earlier or later, and may cut a window in two. The
    block then runs in the larger part. If it fits neither, it runs as usual and cannot be moved.
    """

    step_minutes: int
    length: int  # in steps
    day_start: int
    opens: int
    usual: int
    closes: int
    clocks_change: bool
    divisible: bool

    def __call__(self, minutes: NDArray[np.int64]) -> dict[str, Floats]:
        steps = len(minutes)
        due, early, late, renewed, begun, running, window = np.zeros((7, steps))
        unusual = np.ones(steps)
        for first, usual, end, next_day in self._steps_of_days(minutes):
            last = max(end - self.length, first)  # spring may take an hour out of the window
            usual = min(usual, last)
            first_inside, last_inside = max(first, 0), min(last, steps - self.length)
            if first_inside <= last_inside and 0 <= first + end < 2 * steps:
                first, last = first_inside, last_inside
                usual = min(max(usual, first), last)
            elif first + self.length <= 0 or last >= steps or usual >= steps:
                continue  # it runs in another episode
            elif usual < 0:
                begun[: max(usual + self.length, 0)] = 1
                continue
            else:
                first = last = usual
            next_day = max(next_day, last + 1)
            due[usual:next_day] = early[first:usual] = late[usual:last] = 1
            renewed[next_day - 1 : next_day] = 1
            unusual[usual] = 0
            running[usual : usual + self.length] = window[first : last + self.length] = 1
        if self.divisible:
            on = np.maximum(running, begun)
            return {"on": on, "up": window * (1 - on), "down": running}
        times = {"due": due, "early": early, "late": late, "renewed": renewed, "unusual": unusual}
        return times | {"begun": begun} if self.clocks_change else times

    def _steps_of_days(self, minutes: NDArray[np.int64]) -> list[list[int]]:
        """For each day near the episode, the steps of its window's start, its usual start, its
        window's end and the next day. A time that the clocks repeat is taken as the first."""
        margin = self.step_minutes * np.arange(1, 2 * 1440 // self.step_minutes)
        clock = np.concatenate([minutes[0] - margin[::-1], minutes, minutes[-1] + margin])
        clock = np.maximum.accumulate(clock)
        midnights = 1440 * np.arange(-2, minutes[-1] // 1440 + 1)
        closed = self.closes - self.step_minutes + 1  # a change of half an hour moves the steps
        times = midnights[:, None] + [self.opens, self.usual, closed, self.day_start + 1440]
        return (clock.searchsorted(times) - len(margin)).tolist()
