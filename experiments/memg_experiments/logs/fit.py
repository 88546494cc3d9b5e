"""How well a plant file explains a log: the figures, the warnings, and the reasons to refuse it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from memg_env import Converter, DemandCharge, Plant, Storage
from memg_env.model.ledger import series_of
from memg_env.model.primitives import Action
from memg_env.simulator.overrides import OVERRIDE
from memg_env.utils.array_types import Floats
from memg_experiments.logs.clock_shift import EXPLAINS, find_shift
from memg_experiments.logs.columns import Source, all_actions, columns_of, is_meter, is_power
from memg_experiments.logs.coverage import Mask
from memg_experiments.logs.levels import LevelLog
from memg_experiments.logs.replay import METER_ERROR, MOST_IMBALANCE, EpisodeLog, LogReplay

FACTORS = (0.75, 4 / 3)  # by which a device may differ from its file, and still be scored
NOTICEABLE = 0.02  # a smaller difference in an efficiency is not named
WARNED_SHARE, REFUSED_SHARE = 0.05, 0.2  # of a device's or a carrier's energy
REFUSED_K = 1.5  # between a zone's logged and replayed temperature, on average
RATING_MARGIN = 1.5
TABLES = ("powers", "levels", "meters", "efficiencies")


@dataclass
class Fit:
    """`figures` has the `TABLES`, each with a row for a device or a field."""

    figures: dict[str, dict[str, dict[str, Any]]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)
    doubts: dict[str, float] = field(
        default_factory=dict
    )  # by cause: how far the replay's cost may be off

    def add(self, table: str, name: str, **figures: Any) -> None:
        plain = {k: v if isinstance(v, str) else float(v) for k, v in figures.items()}
        self.figures.setdefault(table, {})[name] = plain

    def judge(self, share: float, sentence: str) -> None:
        if share > WARNED_SHARE:
            (self.refusals if share > REFUSED_SHARE else self.warnings).append(sentence)


class FitCheck:
    """A log beside its replay, with all episodes end to end."""

    def __init__(
        self,
        plant: Plant,
        sources: Mapping[str, Source],
        logs: Sequence[EpisodeLog],
        replays: Sequence[LogReplay],
        is_known: Mapping[str, Mask],
    ) -> None:
        """`is_known` tells for each column in which steps it was measured, and not filled in."""
        self._plant, self._network, self._sources = plant, plant.assembly.network, sources
        self._logs, self._replays, self._is_known = logs, replays, is_known
        self._table = pd.concat([each.table for each in replays]).fillna(0)
        self._columns = _joined([log.columns for log in logs])
        self._requests_kw = _joined([log.requests_kw for log in logs])
        networks = [plant.played_task(steps=len(each.table)).network for each in replays]
        pairs = zip(networks, replays, strict=True)
        self._series = _joined([own.series(series_of(own, each.table)) for own, each in pairs])
        self._replayed = {str(name): self._table[name].to_numpy() for name in self._table}
        powers = [each for each in all_actions(self._network) if is_power(self._network, each)]
        self._meters = [each for each in powers if is_meter(self._network, each)]
        self._driven = [a for a in powers if a.name in self._requests_kw and a not in self._meters]
        self._fit = Fit()

    def fit(self, levels: Sequence[LevelLog]) -> Fit:
        """Of the refusals, the first is the likeliest cause of the others."""
        for action in self._driven:
            self._check_rating(action)
        for each in levels:
            self._check_level(each)
        for action in self._meters:
            self._check_meter(action)
        self._check_series()
        for action in self._driven:
            self._check_yields(action)
        self._check_balances()
        for action in self._driven:
            self._check_following(action)
        return self._fit

    def _measured(self, *columns: str) -> Mask:
        return np.all([self._is_known[name] for name in columns if name in self._columns], axis=0)

    def _got_kw(self, action: Action) -> Floats:
        return self._sources[action.name].kw(self._replayed, self._series)

    def _into_kw(self, action: Action, kw: Floats, carrier: str) -> Floats:
        """What the action puts into a carrier at this signed power."""
        flows = [self._network.flows[action.flows[k]] for k in (0, -1)]
        one, other = (
            flow.carriers[carrier].evaluate(self._series) if carrier in flow.carriers else 0.0
            for flow in flows
        )
        return np.asarray(one * kw.clip(min=0) - other * kw.clip(max=0))

    def _through_kw(self, carrier: str) -> float:
        """The mean power that passes through it."""
        flows = (flow for flow in self._network.flows.values() if carrier in flow.carriers)
        terms = [f.carriers[carrier].evaluate(self._series) * self._table[f.column] for f in flows]
        return max(float(np.abs(terms).sum(axis=0).mean()) / 2, 1e-6 * self._network.typical_kw)

    def _check_rating(self, action: Action) -> None:
        logged_kw = self._sources[action.name].kw(self._columns, self._series)
        kwh, least_kwh = np.abs(logged_kw).sum(), self._least_kwh(action) / self._network.step_hours
        if not action.negative and -logged_kw.clip(max=0).sum() > max(kwh / 2, least_kwh):
            self._fit.refusals.append(f"{action.name}: its power is negative; change its sign")
        for sign, name in zip((1, -1), action.flows, strict=False):
            if not (limit := self._network.flows[name].max_kw).symbols <= self._series.keys():
                continue
            kw, most_kw = (
                sign * self._requests_kw[action.name],
                np.max(limit.evaluate(self._series)),
            )
            if kw[kw > RATING_MARGIN * most_kw].sum() > REFUSED_SHARE * np.abs(kw).sum():
                self._fit.refusals.append(
                    f"{action.name}: the log has up to {kw.max():,.4g} kW, and the plant file "
                    f"allows {most_kw:,.4g}; check the column's unit, and the device's size"
                )

    def _check_level(self, log: LevelLog) -> None:
        level, (factors, errors, drift_per_day, scatter, movement) = log.level, log.fit
        name, stock = level.action.name, level.stock
        distances = [
            each.levels[stock.name][1:] - replay.table[stock.name].to_numpy()
            for each, replay in zip(self._logs, self._replays, strict=True)
            if stock.name in each.levels
        ]
        distance = np.abs(np.concatenate(distances)).mean() if distances else np.nan
        unit = "kWh" if stock.has_capacity else "K"
        self._fit.add("levels", name, unit=unit, drift_per_day=drift_per_day, distance=distance)
        if not stock.has_capacity:
            if distance > REFUSED_K:
                self._fit.refusals.append(
                    f"{name}: on its logged powers, the plant file is {distance:.1f} K from its "
                    "logged temperature on average; check its capacity, its loss and its gains"
                )
            return

        size = stock.maximum - stock.minimum
        is_wrong = (factors + 3 * errors < FACTORS[0]) | (factors - 3 * errors > FACTORS[1])
        if (factors + 3 * errors < 0).any():
            self._fit.refusals.append(
                f"{name}: its level falls when the log says that it charges, or rises when it "
                f"discharges. {self._sign_remedy(level.action)}"
            )
        elif scatter > max(movement / 2, 0.02 * size):
            self._fit.refusals.append(
                f"{name}: its level does not move when its powers say so; check that both are of "
                "this store, and on the same clock"
            )
        elif is_wrong.any():
            self._fit.refusals.append(
                f"{name}: its level moves {factors[is_wrong][0]:.3g} times as far as its powers "
                "explain; check the columns' units, and its size and efficiencies in the plant file"
            )
        if isinstance(store := self._plant.all_devices.get(name), Storage):
            stated = store.charge_efficiency, store.discharge_efficiency
            implied = stated[0] * factors[0], stated[1] / (factors[1] or np.nan)
            for k, way in enumerate(("charge", "discharge")):
                self._compare_efficiency(
                    f"{name}.{way}_efficiency", stated[k], implied[k], errors[k]
                )

    def _sign_remedy(self, action: Action) -> str:
        one, *other = columns_of(self._network, action)
        if not other:
            return "Change its sign"
        return f"Swap {one} and {other[0]}, or name a signed column after its positive direction"

    def _compare_efficiency(self, name: str, stated: float, implied: float, error: float) -> None:
        if not np.isfinite(implied):
            return
        self._fit.add("efficiencies", name, plant_file=stated, log=implied)
        if abs(implied / stated - 1) > max(NOTICEABLE, 3 * error):
            self._fit.warnings.append(
                f"it implies {name} = {implied:.3g}, and the plant file has {stated:.3g}. All rows "
                "are scored on the plant file, so correct that"
            )

    def _check_yields(self, action: Action) -> None:
        """Of a unit whose input and output are both logged."""
        device, taken = self._plant.all_devices.get(action.name), f"{action.name}.input_kw"
        if not isinstance(device, Converter) or taken not in self._columns:
            return
        for carrier in device.outputs:
            names = [f"{action.name}.{carrier}_output_kw", taken]
            if names[0] not in self._columns:
                continue
            logged, replayed = (
                [table[name][self._measured(*names)].sum() for name in names]
                for table in (self._columns, self._replayed)
            )
            if min(*logged, *replayed) > 0:
                stated, implied = replayed[0] / replayed[1], logged[0] / logged[1]
                self._compare_efficiency(f"{action.name}.outputs.{carrier}", stated, implied, 0.0)
                if not FACTORS[0] < implied / stated < FACTORS[1]:
                    self._fit.refusals.append(
                        f"{action.name}: it gives {implied:.3g} kWh of {carrier} for each kWh in "
                        f"the log, and {stated:.3g} in the plant file; check the columns' units"
                    )

    def _check_meter(self, meter: Action) -> None:
        """Its reading, against what the plant's series and the logged powers leave for it."""
        network, name = self._network, meter.name
        columns, flow = columns_of(network, meter), network.flows[meter.positive]
        carrier, share = next(iter(flow.carriers.items()))
        per_kw = share.evaluate(self._series)
        net_kw = Source(dict(zip(columns, (1, -1), strict=False))).kw(self._replayed, self._series)
        devices = {}
        balance_kw = net_kw.copy()
        for action in self._driven:
            own_kw = self._into_kw(action, self._requests_kw[action.name], carrier) / per_kw
            balance_kw += self._into_kw(action, self._got_kw(action), carrier) / per_kw - own_kw
            if own_kw.any():
                devices[action.name] = own_kw
        self._doubt_peaks(name, net_kw, balance_kw)
        if columns[0] not in self._columns:
            return
        meter_kw = self._columns[columns[0]] - self._columns.get(columns[-1], 0) * (
            len(columns) > 1
        )
        if columns[-1] not in self._columns:
            balance_kw = balance_kw.clip(min=0)
        is_measured = self._measured(*columns)
        error_kw = np.where(is_measured, meter_kw - balance_kw, np.nan)
        share_off = np.nanmean(np.abs(error_kw)) / self._through_kw(carrier)
        self._fit.add(
            "meters",
            name,
            logged_kwh=meter_kw[is_measured].sum() * network.step_hours,
            balance_kwh=balance_kw[is_measured].sum() * network.step_hours,
            error_share=share_off,
        )
        if share_off < 0.005:
            return
        self._doubt_timing(meter, error_kw, balance_kw)
        cause = next(self._causes(meter, error_kw, meter_kw, devices), None)
        if cause:
            self._fit.refusals.append(cause)
            return
        on_it = (a for a in all_actions(network) if carrier in network.flows[a.positive].carriers)
        unlogged = [a.name for a in on_it if a.name not in self._sources and a not in self._meters]
        self._fit.judge(
            share_off,
            f"{name}: the meter differs from the balance of {carrier} by {share_off:.0%} of its "
            f"energy; check the plant's series{''.join(f', log {each}' for each in unlogged[:3])}"
            f"{f', and check the columns of {_listed(devices)}' if devices else ''}",
        )

    def _causes(
        self, meter: Action, error_kw: Floats, meter_kw: Floats, devices: Mapping[str, Floats]
    ) -> Iterator[str]:
        """The mistakes in a log that explain the meter's error, the best first."""
        found = []
        actions = {each.name: each for each in (meter, *self._driven)}
        is_measured = ~np.isnan(error_kw)
        off_kw = error_kw[is_measured]
        is_steady = np.std(off_kw) <= 1e-6 * np.abs(off_kw).mean()
        for name, kw in () if is_steady else {meter.name: meter_kw, **devices}.items():
            own_kw = kw[is_measured] - np.mean(kw[is_measured])
            excess = off_kw @ own_kw / max(float(own_kw @ own_kw), 1e-100)
            remains = float(np.std(off_kw - excess * own_kw) / np.std(off_kw))
            if (factor := 1 - excess) < 0:
                remedy = f"its sign is reversed. {self._sign_remedy(actions[name])}"
                found.append((remains, f"{name}: by the balance at {meter.name}, {remedy}"))
            elif not FACTORS[0] < factor < FACTORS[1]:
                remedy = f"its power is {factor:.3g} times the logged one; check its unit"
                found.append((remains, f"{name}: by the balance at {meter.name}, {remedy}"))
        whole_kw = meter_kw + sum(devices.values())
        for name, kw in {"": whole_kw, meter.name: meter_kw, **devices}.items():
            if shift := find_shift(self._network, self._table.index, error_kw, kw):
                subject = f"{name}: by" if name else f"{_listed([meter.name, *devices])}: by"
                found.append((shift[0], f"{subject} the balance at {meter.name}, {shift[1]}"))
        return (sentence for remains, sentence in sorted(found) if remains < EXPLAINS)

    def _check_series(self) -> None:
        """Logged loads and renewables, which the plant takes from its own series."""
        network = self._network
        acting = {network.flows[action.positive].device for action in all_actions(network)}
        for flow in network.flows.values():
            is_logged = flow.column in self._columns and flow.carriers and not flow.is_penalty
            if not is_logged or flow.device in acting:
                continue
            logged_kw, own_kw = self._columns[flow.column], self._replayed[flow.column]
            error_kw = np.where(self._measured(flow.column), logged_kw - own_kw, np.nan)
            share = np.nanmean(np.abs(error_kw)) / self._through_kw(next(iter(flow.carriers)))
            if share > 0.005 and (
                shift := find_shift(network, self._table.index, error_kw, logged_kw)
            ):
                self._fit.refusals.append(f"{flow.device}: by its series, {shift[1]}")
            self._fit.judge(
                share,
                f"{flow.device}: {flow.column} differs from the plant's by {share:.0%} of its "
                "carrier's energy; all rows are scored on the plant's series, so check that",
            )

    def _check_balances(self) -> None:
        network, is_measured = self._network, np.any(list(self._is_known.values()), axis=0)
        for carrier, lacking_kw in _joined([each.imbalance_kw for each in self._replays]).items():
            through_kw = self._through_kw(carrier)
            share = np.abs(lacking_kw[is_measured]).mean() / through_kw
            on_it = [a.name for a in self._driven if carrier in network.flows[a.positive].carriers]
            self._fit.judge(
                share,
                f"{_listed(on_it)}: the logged powers miss the balance of {carrier} by "
                f"{share:.0%} of its energy; check their units, signs and clock, and their yields",
            )
            is_error = (np.abs(lacking_kw) <= MOST_IMBALANCE * through_kw) | ~is_measured
            for flow in network.flows.values():
                if flow.is_penalty and carrier in flow.carriers:
                    extra_kw = self._replayed[flow.column] - self._columns.get(flow.column, 0)
                    cost = (flow.price.evaluate(self._series) * extra_kw * is_error).sum()
                    cause = f"for {flow.name}, where {_listed(on_it)} cannot do as logged"
                    self._fit.doubts[cause] = abs(cost) * network.step_hours

    def _doubt_timing(self, meter: Action, error_kw: Floats, balance_kw: Floats) -> None:
        """A meter's error that follows the price is the work of a device that the log misses."""
        bought, sold = (
            self._network.flows[meter.flows[k]].price.evaluate(self._series) for k in (0, -1)
        )
        prices = np.where((balance_kw < 0) & bool(meter.negative), -sold, bought)
        costs = (prices - prices.mean()) * (error_kw - np.nanmean(error_kw))
        by_chance = 2 * np.sqrt(np.nansum(costs**2))
        cause = f"at {meter.name}, whose meter shows energy moved in time that the log lacks"
        cost = max(abs(np.nansum(costs)) - by_chance, 0.0)
        self._fit.doubts[cause] = cost * self._network.step_hours

    def _doubt_peaks(self, supply: str, replayed_kw: Floats, balance_kw: Floats) -> None:
        """The replay's peaks may not be the log's, as when a store runs empty too early."""
        hub = supply.removesuffix(supply.rpartition(".")[2])
        for name, device in self._plant.all_devices.items():
            if isinstance(device, DemandCharge) and hub + device.supply == supply and device.price:
                episodes = np.repeat(range(len(self._logs)), [len(r.table) for r in self._replays])
                powers = pd.DataFrame({"replay": replayed_kw, "log": balance_kw})
                peaks = powers.groupby([episodes, self._table.index.astype("period[M]")]).max()
                share = 1 - peaks["log"].clip(0).sum() / max(peaks["replay"].clip(0).sum(), 1e-100)
                paid = self._table.filter(regex=rf"^{re.escape(name)}\.\w+_cost$").to_numpy().sum()
                moved = max(self._driven, key=self._unfollowed_kwh, default=None)
                if moved:
                    cause = f"for {name}, where {moved.name} cannot do as logged"
                    self._fit.doubts[cause] = abs(share) * paid

    def _least_kwh(self, action: Action) -> float:
        """What a device that hardly ran is measured against: 15 minutes a day at full power."""
        days = len(self._table) / self._network.day_steps
        return max(self._network.magnitudes[action.positive] * days / 4, 1e-100)

    def _unfollowed_kwh(self, action: Action) -> float:
        """In the steps that were measured, and beyond a meter's error."""
        logged_kw, is_measured = (
            self._requests_kw[action.name],
            self._measured(*self._sources[action.name].signs),
        )
        missed_kw = np.abs(self._got_kw(action) - logged_kw) - METER_ERROR * np.abs(logged_kw)
        return float(missed_kw[is_measured].clip(min=0).sum() * self._network.step_hours)

    def _check_following(self, action: Action) -> None:
        network, name = self._network, action.name
        logged_kwh = np.abs(self._requests_kw[name]).sum() * network.step_hours
        missed_kwh = self._unfollowed_kwh(action)
        share = missed_kwh / max(logged_kwh, self._least_kwh(action))
        self._fit.add("powers", name, logged_kwh=logged_kwh, not_replayed_kwh=missed_kwh)
        if action.overrun and f"{name}.input_kw" in self._table:  # a unit that the env has to start
            is_extra = (self._requests_kw[name] == 0) * (self._got_kw(action) > 0)
            own_costs = self._table.filter(regex=rf"^{re.escape(name)}\.\w+_cost$")[is_extra]
            fuel_kwh = self._table[f"{name}.input_kw"][is_extra].sum() * network.step_hours
            cost = own_costs.to_numpy().sum() + fuel_kwh * network.typical_price
            self._fit.doubts[f"for {name}, which has to run where the log has it off"] = cost
        prefix = f"{OVERRIDE}{name}."
        reasons = {n: np.abs(kw).sum() for n, kw in self._replayed.items() if n.startswith(prefix)}
        why = "its size, its levels or its least load"
        if sum(reasons.values()) * network.step_hours > missed_kwh / 2:
            why = max(reasons, key=reasons.__getitem__).removeprefix(prefix).removesuffix("_kw")
            why = f"the rule {why!r}"
        self._fit.judge(
            share,
            f"{name}: the plant file lets it do only {max(1 - share, 0):.0%} of what the log "
            f"says, mostly for {why}",
        )


def _joined(parts: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _listed(names: Any) -> str:
    names = list(names)
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
