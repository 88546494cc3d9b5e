"""From what an engineer measures on each device to its stocks and its events.

A stock that no rule here gives is asked for by its own name, as are those of a user's device.
"""

import math
from collections.abc import Mapping

import numpy as np

from memg_env import (
    Block,
    Converter,
    DemandCharge,
    Device,
    InputError,
    Stations,
    Storage,
    Task,
    Zone,
)
from memg_env.data.sessions import ENTRIES, NEED, Visits, plain_charging
from memg_env.devices.rebound import Postponed
from memg_env.devices.zone import MOST_C
from memg_env.model.expr import is_unlimited
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats
from memg_experiments.advice.run import Run
from memg_experiments.advice.state import MeasuredState

# For the stocks that are an engineer's terms already: the meaning, and the lowest value.
PLAIN_STOCKS = {
    "advanced_kwh": ("the load served early today, less that put off", -math.inf),
    "calls_left": ("how many more times the load may be cut", 0.0),
    "emitted_kg": ("what has been emitted against the present quota", -math.inf),
    "total_kwh": ("the energy metered in this billing period, net of any export", -math.inf),
    "bill": ("what counts towards this period's minimum so far", -math.inf),
    "credit": ("the credit carried over from earlier periods", 0.0),
}


def station_names(network: Network, device: str) -> list[str]:
    own = (stock.name for stock in network.stocks.values() if stock.device == device)
    return [
        n.removeprefix(f"{device}.").removesuffix("_lag_kwh") for n in own if n.endswith("_lag_kwh")
    ]


class DeviceReader:
    """It fills `stocks`, and `events` with the outlook of each event and outage."""

    def __init__(self, task: Task, run: Run, state: MeasuredState) -> None:
        self._task, self._network, self._run, self._state = task, task.network, run, state
        self.stocks: dict[str, float] = {}
        self.events: dict[str, Floats] = {}
        self.notes: list[str] = []
        self._loads: dict[str, tuple[str, float]] = {}  # by stock: a unit's power, and its kW
        for name, device in task.devices.items():
            self._read(name, device)
        self._read_others()

    def complete(self, present: Mapping[str, float]) -> None:
        """Add the stocks that follow from the others, and from this step's series."""
        for name, (power, kw) in self._loads.items():
            curve = self._task.layout.load_curves[power]
            most_kw = max(each.evaluate(present) for each in curve.powers_kw)
            load_kw = self.stocks[name] = curve.load_for(kw, present)
            unit = self._task.devices[name.rpartition(".")[0]]
            least_kw = getattr(unit, "min_load_share", 0) * curve.loads_kw[-1].evaluate(present)
            if kw > 1.1 * most_kw or load_kw < 0.9 * least_kw:  # a meter may be a little off
                raise InputError(f"state: {power}_kw is {kw:g}, at which the unit cannot run")
            self.stocks[name] = max(load_kw, least_kw)
        values = dict.fromkeys([*self._network.flows, *self._network.stocks], 0.0)
        values |= {**present, **self.stocks}
        for name in self._network.stocks.keys() - self.stocks.keys():
            self.stocks[name] = max(-self._network.limits[_paid(name)].margin.evaluate(values), 0)

    def _read(self, name: str, device: Device) -> None:
        match device:
            case Storage():
                self._read_store(name)
            case Converter():
                self._read_unit(name, device)
            case Zone():
                meaning = "its temperature in °C"
                celsius = self._state.number(f"{name}.temperature_c", meaning, -50, MOST_C)
                self.stocks[f"{name}.warmth_k"] = celsius - device.initial_c
            case Stations():
                self._read_cars(name, device)
            case DemandCharge():
                self._read_peaks(name, device)
            case Block() if f"{name}.pending" in self._network.stocks:
                self._read_block(name)
            case Postponed():
                self._read_cuts(name)

    def _read_others(self) -> None:
        network, state = self._network, self._state
        for name, stock in network.stocks.items():
            if name not in {*self.stocks, *self._loads} and _paid(name) not in network.limits:
                plain = "its level", stock.minimum
                meaning, low = PLAIN_STOCKS.get(name.rpartition(".")[2], plain)
                high = stock.initial if name in network.counts and stock.initial else stock.maximum
                self.stocks[name] = state.number(name, meaning, low, high)
        for name in network.outages:
            meaning = "1 in an outage, else 0"
            meaning += (
                "" if name in network.events else "; a list, up to the last that is announced"
            )
            out = state.numbers(name, meaning, 0, 1)
            if not np.isin(out, (0, 1)).all():
                raise InputError(f"state: {name} should be 0 or 1")
            self.events[name] = np.pad(out, (0, network.day_steps))
        for name in network.events:
            if name not in self.events:
                self.events[name] = np.array([state.number(name, "its value now")])

    def _series_of(self, pattern: str, first: int = 1) -> list[str]:
        """The stocks that a pattern with a number gives."""
        names = (pattern.format(k) for k in range(first, len(self._network.stocks) + 1))
        return [name for name in names if name in self._network.stocks]

    def _read_store(self, name: str) -> None:
        state, stock = self._state, self._network.stocks[f"{name}.energy_kwh"]

        def name_and_unit(what: str) -> tuple[str, float]:
            key = state.one_of(f"{name}.{what}_kwh", f"{name}.{what}_percent")
            is_share = key.endswith("_percent")
            if is_share and is_unlimited(getattr(self._task.devices[name], "max_kwh", 0)):
                raise InputError(f"state: {key}: the store has no max_kwh; give kWh")
            return key, stock.maximum / 100 if is_share else 1.0

        key, kwh_per_unit = name_and_unit("energy")
        span = stock.minimum / kwh_per_unit, stock.maximum / kwh_per_unit
        meaning = f"its level, from {span[0]:g} to {span[1]:g}; or give energy_percent"
        kwh = self.stocks[stock.name] = kwh_per_unit * state.number(key, meaning, *span)
        if not (depths := self._series_of(f"{name}.depth_{{}}_kwh")):
            return
        key, kwh_per_unit = name_and_unit("earlier")
        meaning = (
            "for its wear, a list of its last highs and lows, oldest first; or earlier_percent"
        )
        earlier = kwh_per_unit * state.numbers(key, meaning, 0, stock.maximum / kwh_per_unit)
        for depth in depths:
            within, width_kwh = 0.0, self._network.stocks[depth].size.constant
            for fall in -np.diff([*earlier, kwh]):
                within = min(max(within + fall, 0.0), width_kwh)
            self.stocks[depth] = within

    def _read_unit(self, name: str, unit: Converter) -> None:
        state, stocks, is_on = self._state, self._network.stocks, True
        if f"{name}.on" in stocks:
            is_on = state.flag(f"{name}.on", "whether it is running: true or false")
            self.stocks[f"{name}.on"] = float(is_on)
        starts, stops = (self._series_of(f"{name}.{e}_{{}}_ago") for e in ("start", "stop"))
        if starts or stops:
            hours = state.number(f"{name}.for_hours", "how long it has been on, or off", 0)
            least_hours, latest = (
                (unit.min_up_hours, starts) if is_on else (unit.min_down_hours, stops)
            )
            steps_left = math.ceil((least_hours - hours) * self._network.steps_per_hour - 1e-9)
            self.stocks |= dict.fromkeys(starts + stops, 0.0)
            if latest and steps_left > 0:
                self.stocks[latest[-min(steps_left, len(latest))]] = 1.0
        elif f"{name}.on" in stocks:
            state.number(f"{name}.for_hours", "", 0, needed=False)
        if (most := unit.max_starts_per_day) is not None:
            count = state.number(f"{name}.starts_today", "how often it has started today", 0)
            self.stocks[f"{name}.starts_left"] = max(most - math.ceil(count), 0)
        if (load := f"{name}.load_kw") in stocks:
            curves = self._task.layout.load_curves
            powers = [power for power in curves if power.rpartition(".")[0] == name]
            # Today's weather does not give the last step's yield, so a fixed one comes first.
            powers.sort(key=lambda power: (bool(curves[power].symbols), power.endswith("input")))
            key = state.one_of(*(f"{power}_kw" for power in powers))
            meaning = "its power in the last step, if it is running; or give another of its powers"
            kw = state.number(key, meaning, 0, needed=is_on)
            if kw and not is_on:
                raise InputError(f"state: {name} is off, and {key} is {kw:g}")
            if is_on:
                self._loads[load] = key.removesuffix("_kw"), kw
            else:
                self.stocks[load] = 0.0

    def _read_cars(self, name: str, device: Stations) -> None:
        """Without its arrival, a car is like one that has just come with the need that is left."""
        state, run, names = self._state, self._run, station_names(self._network, name)
        meaning = f"how many cars there are, at the stations {', '.join(names)}"
        count, described = state.number(f"{name}.plugged_in", meaning, 0, len(names)), 0
        for station in names:
            key, is_shown = f"{name}.{station}", station == names[0]
            has_car = bool(state.under(f"{key}."))
            described += has_car
            meaning = "what its car still needs; likewise for each station that has one" * is_shown
            need_kwh = state.number(f"{key}.need_kwh", meaning, 0, needed=has_car)
            leaves = run.moment(state, f"{key}.departure", "when it leaves" * is_shown, has_car)
            came = run.moment(state, f"{key}.arrival", "when it came (optional)" * is_shown, False)
            meaning = "what it has been charged with, if it has an arrival or can discharge"
            is_needed = has_car and bool(came or device.max_discharge_kw)
            charged_kwh = state.number(
                f"{key}.charged_kwh", meaning * is_shown, 0, needed=is_needed
            )
            came = came or run.now
            if came >= run.now + run.clock.step_s:
                raise InputError(f"state: {key}.arrival is after this step")
            if leaves is not None and leaves <= max(came, run.now):
                raise InputError(f"state: {key}.departure has passed; give the one to expect")
            leaves = leaves or run.now
            most_kwh = device.max_kw * (leaves - max(came, run.now)) / 3600
            if need_kwh > most_kwh * (1 + 1e-6) and state.has(f"{key}.departure"):
                self.notes.append(f"{key} can get only {most_kwh:.3g} of its {need_kwh:.3g} kWh")
            need_kwh = min(need_kwh, most_kwh)
            given_kwh = min(charged_kwh, device.max_kw * max(run.now - came, 0) / 3600)
            visit = Visits(
                [station], *map(np.array, ([0], [came], [leaves], [need_kwh + given_kwh]))
            )
            entries = plain_charging(visit, np.array([run.now]), run.clock.step_s, device.max_kw)[0]
            self.events |= {f"{key}_{e}": kw for e, kw in zip(ENTRIES, entries, strict=True)}
            self.stocks[f"{key}_lag_kwh"] = max(need_kwh - entries[NEED, 0], 0.0)
            if device.max_discharge_kw:
                self.stocks[f"{key}_charged_kwh"] = charged_kwh
        if state.has(f"{name}.plugged_in") and count != described:
            raise InputError(
                f"state: {name}.plugged_in is {count:g}, and {described} cars are described; give "
                f"each one's need_kwh and departure, as in {name}.{names[0]}.need_kwh"
            )
        self.events[f"{name}.count"] = np.array([count])
        self.events[f"{name}.weekday"] = np.array([float(run.time.day_of_week)])

    def _read_peaks(self, name: str, charge: DemandCharge) -> None:
        state, stocks = self._state, self._network.stocks
        if charge.daily_peaks > 1:
            today_kw = state.number(f"{name}.today_kw", "today's highest demand so far", 0)
            meaning = "a list of the highest demands of this period's earlier days"
            days_kw = sorted(state.numbers(f"{name}.daily_peaks_kw", meaning, 0), reverse=True)
            self.stocks[f"{name}.today_kw"] = today_kw
            for count, top in enumerate(self._series_of(f"{name}.top_{{}}_kw"), start=1):
                self.stocks[top] = sum(days_kw[:count])
            *others, highest_kw = sorted([today_kw, *days_kw])[-charge.daily_peaks :]
            peak_kw = (highest_kw + sum(others)) / charge.daily_peaks
        else:
            meaning = "the highest demand of this billing period so far, in the hours that count"
            peak_kw = highest_kw = state.number(f"{name}.peak_kw", meaning, 0)
        if (window := f"{name}.window_kw") in stocks:
            meaning = f"the import so far in this window of {charge.window_minutes} minutes"
            kwh = state.number(f"{name}.window_kwh", meaning, 0)
            self.stocks[window] = kwh * 60 / charge.window_minutes
        if floors := self._series_of(f"{name}.ratchet_{{}}_ago_kw"):
            share, meaning = charge.ratchet_share, "a list of earlier periods' peaks, latest first"
            if isinstance(share, float):
                so_far_kw = share * highest_kw
            else:  # it has hours of its own
                share, meaning = 1.0, f"{meaning}, each times its ratchet_share"
                own = "this period's highest demand times ratchet_share"
                so_far_kw = state.number(f"{name}.ratchet_kw", own, 0)
            earlier_kw = share * state.numbers(f"{name}.earlier_peaks_kw", meaning, 0)
            self.stocks |= zip(floors, np.pad(earlier_kw, (0, len(floors))).tolist(), strict=False)
            self.stocks[f"{name}.ratchet_kw"] = so_far_kw
            peak_kw = max([peak_kw, *earlier_kw[: len(floors)]])
        self.stocks[f"{name}.peak_kw"] = max(peak_kw, charge.paid_kw)

    def _read_block(self, name: str) -> None:
        run, history = self._run, self._series_of(f"{name}.start_{{}}_ago")
        has_begun = self._state.flag(f"{name}.started", "whether today's run has begun")
        self.stocks |= dict.fromkeys(history, 0.0) | {f"{name}.pending": float(not has_begun)}
        start = run.moment(self._state, f"{name}.start", "when, if so", has_begun and bool(history))
        if start is not None:
            if start >= run.now or not has_begun:
                raise InputError(f"state: {name}.start must be in the past, with started = true")
            ago = math.ceil((run.now - start) / run.clock.step_s)
            self.stocks |= dict.fromkeys(history[ago - 1 : ago], 1.0)

    def _read_cuts(self, name: str) -> None:
        """The cuts pass through the device's own equations."""
        due = dict.fromkeys(self._series_of(f"{name}.due_{{}}_kw", first=0), 0.0)
        meaning = f"a list of what was cut in each of the last {len(due)} steps, oldest first"
        for kw in self._state.numbers(f"{name}.cuts_kw", meaning, 0):
            values = due | {f"{name}.cut": kw}
            due = {each: self._network.stocks[each].update.evaluate(values) for each in due}
        self.stocks |= due


def _paid(stock: str) -> str:
    """The limit that ties the part of a total which a tier has billed to that total."""
    return f"{stock.rpartition('_')[0]}_paid"
