"""Playing logged powers in the env.

Measured powers never balance exactly. Where no supply takes up the error, as on a heat network, the
env would count it as unserved load, or start a unit. So each step's powers are first reconciled:
moved as little as possible, by weighted least squares, until every carrier can balance.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env import Converter, MicrogridEnv
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import HOLD, Action, Cap, RequestRange, Stock
from memg_env.simulator.flexible_loads import FlexibleLoad, find_flexible_loads
from memg_env.simulator.viable_bounds import Reservoir, find_reservoir
from memg_env.utils.array_types import Floats
from memg_experiments.logs.columns import Level, find_levels, is_power

METER_ERROR = 0.06  # of a power: three times what is usual
NEAR_LIMIT = 0.045  # of a limit
SENSOR_ERROR = 0.1  # of a temperature, in K
MOST_IMBALANCE = 0.25  # of the power through a carrier; more is no error of measurement
NO_BOUNDS = (-math.inf, math.inf)
ROUNDING = 1e-9
STANDBY_WEIGHT = 1e-3  # of its rating: a unit at rest is the last to make up for an error


class EpisodeLog(NamedTuple):
    """One episode of a log, without gaps."""

    columns: dict[str, Floats]  # the powers, by the episode table's names
    requests_kw: dict[str, Floats]  # signed, for each action that it drives
    levels: dict[str, Floats]  # of each stock with readings: before the first step, and after each
    level_errors: dict[str, float]  # by how much a reading may be off
    start: dict[str, float]
    is_filled: NDArray[np.bool_]
    is_exact: bool  # whether it was computed, and so has no errors to correct


class LogReplay(NamedTuple):
    actions: Floats
    table: pd.DataFrame
    # By carrier and step: what the logged powers lack, or have in excess (negative), of a balance.
    imbalance_kw: dict[str, Floats]


@dataclass(frozen=True)
class _Driven:
    """An action that follows the log."""

    action: Action
    index: int
    least_share: float  # of a unit's full load
    may_start: bool  # whether it is a unit that runs at any load, without a cost of starting
    rating_kw: float
    reservoir: Reservoir | None
    level: Level | None
    load: FlexibleLoad | None
    caps: dict[str, list[Expr]]  # on each of its flows, whose own value in them is 0

    def viable_kw(self, now: Mapping[str, float], viable: Floats) -> tuple[float, float]:
        """The signed powers to which the env clips a request, from its stock's viable bounds."""
        if self.reservoir is None:
            return NO_BOUNDS
        stock, fill_gain, drain_gain, _ = self.reservoir
        *levels, drift = viable[self.index].tolist()
        changes = (level - stock.retention * now[stock.name] - drift for level in levels)
        lowest, highest = (each / (fill_gain if each > 0 else drain_gain) for each in changes)
        return min(lowest, highest), highest

    def limits_kw(
        self, network: Network, kw: float, now: Mapping[str, float]
    ) -> tuple[float, float]:
        """The least and the most at which it runs, in the direction of `kw`."""
        flow = self.action.flows[-1 if kw < 0 else 0]
        most_kw = network.flows[flow].max_kw.evaluate(now)
        least_kw = self.least_share * most_kw + self.action.least_kw[int(kw < 0)].evaluate(now)
        for cap in self.caps[flow]:
            most_kw = min(most_kw, cap.evaluate(now))
        most_kw = max(most_kw, 0.0) * (abs(kw) >= least_kw / 2)
        return min(least_kw, most_kw), most_kw

    @property
    def state(self) -> tuple[Stock, dict[str, float], Expr]:
        """Its stock, what a kW of each flow adds to that, and the drift."""
        moved = self.level or self.load
        assert moved is not None
        return moved.stock, moved.gains, moved.drift


def replay_log(env: MicrogridEnv, episode: int, log: EpisodeLog) -> LogReplay:
    """The env's `control` holds the units that the log drives. Other actions stay idle."""
    env.reset(options={"episode": episode, "initial_stocks": log.start})
    network, state = env.simulator.task.network, env.simulator.state
    driven = _driven(env, network, log)
    powers = [each for each in driven if is_power(network, each.action)]
    corrected = [each for each in powers if (each.level or each.load) and not log.is_exact]
    balances = _Balances(network, [each.action for each in powers], log)
    requests_kw = np.zeros((network.episode_steps, len(network.actions)))
    for each in driven:
        requests_kw[:, each.index] = log.requests_kw[each.action.name]
    # At 0, a unit would follow demand, and a store would stand by.
    at_rest = np.zeros(len(network.actions))
    for each in driven:
        is_unit = each.action.following or each.action.name in env.task.control
        at_rest[each.index] = -1.0 if each.action.following else 0.0 if is_unit else HOLD

    actions, imbalances = np.zeros_like(requests_kw), []
    places, all_places = [each.index for each in powers], [each.index for each in driven]
    names = [*network.series_names, *network.stocks]
    for step, kw in enumerate(requests_kw):
        inputs = state.inputs[0, step, : len(network.series_names)].tolist()
        now = dict(zip(names, inputs + state.stocks[0].tolist(), strict=True))
        for each in () if log.is_exact else powers:
            kw[each.index] = _at_limit(each, network, kw[each.index], now)
        for each in corrected:
            kw[each.index] = _corrected(each, kw[each.index], now, log, step, network.day_steps)
        viable = env.simulator.viable_bounds_at(step)[0]
        kw[places], imbalance_kw = balances.reconcile(powers, kw[places], now, viable, step)
        ranges = [each.action.request_range(network.flows, now) for each in driven]
        actions[step, all_places] = RequestRange(*np.transpose(ranges)).share(kw[all_places])
        actions[step] = np.where(actions[step] == 0, at_rest, actions[step])
        env.step(actions[step])
        imbalances.append(imbalance_kw)
    by_carrier = dict(zip(balances.carriers, np.transpose(imbalances), strict=True))
    return LogReplay(actions, env.episode_table(), by_carrier)


def _driven(env: MicrogridEnv, network: Network, log: EpisodeLog) -> list[_Driven]:
    levels = {level.action.name: level for level in find_levels(network)}
    loads = {load.action.name: load for load in find_flexible_loads(network)}
    caps = [limit for limit in network.limits.values() if isinstance(limit, Cap)]
    found = []
    for index, action in enumerate(network.actions):
        if action.name not in log.requests_kw:
            continue
        device = env.plant.all_devices.get(network.flows[action.positive].device)
        least_share = device.min_load_share if isinstance(device, Converter) else 0.0
        may_start = isinstance(device, Converter) and not (least_share or action.following)
        own_caps = {
            flow: [cap.margin.split({flow})[1] for cap in caps if cap.flow == flow]
            for flow in action.flows
        }
        rating_kw = network.magnitudes[action.positive]
        level, load = levels.get(action.name), loads.get(action.name)
        found.append(
            _Driven(
                action,
                index,
                least_share,
                may_start,
                rating_kw,
                find_reservoir(network, action),
                level,
                load,
                own_caps,
            )
        )
    return found


def _at_limit(driven: _Driven, network: Network, kw: float, now: Mapping[str, float]) -> float:
    """A power near its limit is at it. To clip only the errors beyond it would bias the rest."""
    for limit_kw in driven.limits_kw(network, kw, now):
        if abs(abs(kw) - limit_kw) <= NEAR_LIMIT * limit_kw:
            return math.copysign(limit_kw, kw)
    return kw


def _corrected(
    driven: _Driven, kw: float, now: Mapping[str, float], log: EpisodeLog, step: int, day_steps: int
) -> float:
    """The logged power, moved within its error of measurement.

    Such errors add up in a level. A store would run empty early, a car would leave a little short,
    and a zone that its thermostat held at the band's edge would lie beyond that.
    """
    stock, gains, drift = driven.state
    flow = driven.action.flows[-1 if kw < 0 else 0]
    gain = gains[flow] * (-1 if kw < 0 else 1)
    after = stock.retention * now[stock.name] + drift.evaluate(now) + gain * kw
    logged = log.levels[stock.name][step + 1] if stock.name in log.levels else None
    if logged is not None:
        error = log.level_errors[stock.name]
        wanted = min(max(after, logged - error), logged + error)
        change_kw = min(max((wanted - after) / gain, -METER_ERROR * abs(kw)), METER_ERROR * abs(kw))
        kw, after = kw + change_kw, after + gain * change_kw
    if driven.load is None:
        return kw
    lowest, highest = driven.load.bounds(now)
    change_kw = (min(max(after, lowest), highest) - after) / gain
    if logged is not None:
        is_error = lowest - SENSOR_ERROR <= logged <= highest + SENSOR_ERROR
    else:
        is_after_gap = log.is_filled[max(step - day_steps, 0) : step + 1].any()
        is_small = stock.is_store and abs(change_kw) <= METER_ERROR * driven.rating_kw
        is_error = is_after_gap or is_small
    return float(kw + change_kw * is_error)


class _Balances:
    """Of the carriers that the driven actions touch."""

    def __init__(self, network: Network, actions: list[Action], log: EpisodeLog) -> None:
        self._network, self._is_filled, columns = network, log.is_filled, log.columns
        self._is_exact = log.is_exact
        own = {name for action in actions for name in (*action.flows, action.overrun) if name}
        touched = {carrier for name in own for carrier in network.flows[name].carriers}
        self.carriers = [carrier for carrier in network.carriers if carrier in touched]
        self._rows = {carrier: row for row, carrier in enumerate(self.carriers)}
        # A penalised flow, such as unserved load, counts only as far as the log has it.
        self._others = [
            (self._rows[carrier], share, flow, columns[flow.column] if flow.is_penalty else None)
            for flow in network.flows.values()
            if flow.name not in own and (not flow.is_penalty or flow.column in columns)
            for carrier, share in flow.carriers.items()
            if carrier in touched
        ]

    def reconcile(
        self,
        driven: list[_Driven],
        logged_kw: Floats,
        now: Mapping[str, float],
        viable: Floats,
        step: int,
    ) -> tuple[Floats, Floats]:
        """The powers to request, and each carrier's imbalance under the logged ones."""
        network, count = self._network, len(driven)
        shares, limits = np.zeros((len(self.carriers), count)), np.zeros((2, count))
        signs, sizes = np.ones(count), np.abs(logged_kw)
        for k, (each, own_kw) in enumerate(zip(driven, logged_kw.tolist(), strict=True)):
            low_kw, high_kw = NO_BOUNDS if self._is_exact else each.viable_kw(now, viable)
            if (way_kw := min(max(own_kw, low_kw), high_kw) or own_kw) < 0:
                signs[k], low_kw, high_kw = -1, -high_kw, -low_kw
            sizes[k] *= way_kw * own_kw > 0
            least_kw, most_kw = each.limits_kw(network, way_kw, now)
            most_kw = max(min(most_kw, high_kw), 0.0)
            limits[:, k] = min(max(least_kw, low_kw), most_kw), most_kw
            flow = network.flows[each.action.flows[-1 if way_kw < 0 else 0]]
            for carrier, share in flow.carriers.items():
                shares[self._rows[carrier], k] = share.evaluate(now)
        lowest_kw, highest_kw = self._room(now, step)

        def lacking(kw: Floats) -> Floats:
            net_kw = shares @ kw
            return np.asarray(np.minimum(np.maximum(net_kw, lowest_kw), highest_kw) - net_kw)

        imbalance_kw, kw = lacking(sizes), np.minimum(np.maximum(sizes, limits[0]), limits[1])
        through_kw = np.abs(shares) @ sizes
        noise_kw = ROUNDING * network.typical_kw
        is_error = np.abs(imbalance_kw) <= MOST_IMBALANCE * through_kw + noise_kw
        is_error |= self._is_filled[step]
        is_tight = np.zeros(len(self.carriers), bool)
        # In a gap, the readings on both sides tell more of a store than is known of anything else.
        is_bridged = [each.level is not None and self._is_filled[step] for each in driven]
        errors_kw = sizes * np.where(is_bridged, METER_ERROR, 1.0)
        for _ in range(len(driven) + 1):
            lack_kw = lacking(kw) * is_error
            if np.abs(lack_kw).max(initial=0) <= noise_kw:
                break
            is_tight |= np.abs(lack_kw) > noise_kw
            rows, standby = shares[is_tight], [each.may_start for each in driven] * limits[1]
            pull = rows.T @ lack_kw[is_tight]
            is_free = np.where(pull > 0, kw < limits[1], kw > limits[0])
            is_free |= (limits[0] < kw) & (kw < limits[1])
            weights = (errors_kw + STANDBY_WEIGHT * standby) ** 2 * is_free
            multipliers = np.linalg.lstsq(rows * weights @ rows.T, lack_kw[is_tight])[0]
            kw = (kw + weights * (rows.T @ multipliers)).clip(*limits)
        return signs * kw, imbalance_kw

    def _room(self, now: Mapping[str, float], step: int) -> tuple[Floats, Floats]:
        """The least and the most that the driven actions may put into each carrier."""
        lowest, highest = [0.0] * len(self.carriers), [0.0] * len(self.carriers)
        for row, share, flow, logged_kw in self._others:
            most_kw = flow.max_kw.evaluate(now) if logged_kw is None else logged_kw[step]
            kw = share.evaluate(now) * most_kw
            is_known = flow.fixed or logged_kw is not None
            lowest[row] -= kw if is_known else max(kw, 0.0)
            highest[row] -= kw if is_known else min(kw, 0.0)
        return np.array(lowest), np.array(highest)
