from typing import Annotated

import numpy as np
from pydantic import Field

from memg_env.devices.base import Device
from memg_env.model.expr import Expr
from memg_env.model.site import Site
from memg_env.parameters.field_types import Name, NonNegative, Positive
from memg_env.parameters.lookup_tables import minute_of_day
from memg_env.utils.errors import InputError


class Block(Device):
    """A load that runs once a day without a break, at a time that the agent may move.

    Left alone, it starts at `usual_start`. An action above 0.5 starts it earlier, and one below
    −0.5 holds it back for a step. On a day on which it is moved at all:

        cost = price · power_kw · hours

    Its times must fall on steps of the plant. They are those of the series' first day, and do not
    follow later clock changes.

    ## Fields
    - `carrier`: what it draws.
    - `power_kw`: its power while it runs.
    - `hours`: how long it runs.
    - `window`: its earliest start and latest end, such as `("05:00", "20:00")`.
    - `usual_start`: when it starts if left alone, such as "08:00". None is the window's start.
    - `price`: paid for each kWh of a run that is moved.
    """

    type = "block"

    carrier: Name
    power_kw: NonNegative
    hours: Annotated[Positive, Field(le=24)]
    window: tuple[str, str]
    usual_start: str | None = None
    price: NonNegative = 0.0

    def lower(self, site: Site) -> None:
        length, first, usual, last = self._steps(site)
        step = np.arange(site.day_steps)
        pending = site.stock("pending", size=1, initial=1)
        takes, gives = {self.carrier: -self.power_kw}, {self.carrier: self.power_kw}
        is_due = pending * site.timetable("due", step >= usual)
        may_advance = pending * site.timetable("early", (first <= step) & (step < usual))
        may_wait = pending * site.timetable("late", (usual <= step) & (step < last))
        due = site.flow("is_due", takes, max_kw=is_due, fixed=True, demand=True, unit="")
        advance = site.flow("advance", takes, max_kw=may_advance, binary=True, demand=True)
        wait = site.flow("wait", gives, max_kw=may_wait, binary=True, demand=True)
        site.action(advance, wait)

        start = due + advance - wait
        site.update(pending, pending - start + site.timetable("renewed", step == step[-1]))
        running = Expr.sum(site.history("start", start, length - 1))
        goes_on = site.flow("goes_on", takes, max_kw=running, fixed=True, demand=True, unit="")
        site.report("demand_kw", self.power_kw * (start + goes_on))
        fee = self.price * self.power_kw * self.hours / site.step_hours
        site.charge("moved", fee * start * site.timetable("unusual", step != usual))

    def without_response(self) -> Device:
        start = self.usual_start or self.window[0]
        hour, minute = divmod((minute_of_day(start) + round(60 * self.hours)) % 1440, 60)
        return self.replace(window=(start, f"{hour:02}:{minute:02}"))

    def _steps(self, site: Site) -> tuple[int, int, int, int]:
        """The block's length, and its first, usual and last start, in steps of the day."""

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
        return length, first, usual, end - length
