"""A controller's gap to the optimum, divided among the steps and the devices that it drives.

The reduced costs say where a loss shows: at the meter, or in a store that is empty in the evening.
Two rules move each loss to the decision behind it, and neither changes the sum.

1. A loss at a device that the env dispatches goes to the driven devices whose power in that step
   differs from the optimum's, in proportion to that difference.
2. A loss that comes of a wrong level, or of making up for one, goes back to the steps in which the
   level left the optimum's.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from memg_baselines.milp.problem import Indices, Mask
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Flow, Stock
from memg_env.utils.array_types import Floats
from memg_experiments.explanation.reduced_costs import Layout, Record, ReducedCosts

ROUNDING = 1e-5  # of a flow's or a stock's magnitude; a smaller difference is none
INDIRECT = 0.05  # the weight of a difference on another carrier than the one at which a loss shows
UNDRIVEN = "dispatch"  # takes the gap of a plant without actions


class PlayedEpisode(NamedTuple):
    """How an episode was played."""

    record: Record
    cost: float


class SolvedEpisode(NamedTuple):
    network: Network  # without `control`
    series: Record
    optimum: PlayedEpisode


@dataclass
class Driven:
    """A device that has actions; or an action that moves no power itself, such as a cap."""

    actions: list[Action] = field(default_factory=list)
    flows: list[Flow] = field(default_factory=list)  # those with carriers


def driven_devices(network: Network, actions: Sequence[Action]) -> dict[str, Driven]:
    found: dict[str, Driven] = defaultdict(Driven)
    for action in actions:
        flow = network.flows[action.positive]
        found[flow.device if flow.carriers else action.name].actions.append(action)
    for flow in network.flows.values():
        if flow.device in found and flow.carriers and not flow.is_penalty:
            found[flow.device].flows.append(flow)
    return dict(found) or {UNDRIVEN: Driven()}


def own_stocks(network: Network, device: str) -> list[Stock]:
    """Without those that count on/off decisions."""
    stocks = (stock for stock in network.stocks.values() if stock.device == device)
    return [stock for stock in stocks if stock.name not in network.counts]


def level_stocks(network: Network, device: str, actions: Sequence[Action]) -> list[Stock]:
    """The stocks whose sum is a driven device's level: those that its actions move alike."""
    found: dict[str, Stock] = {}
    own = own_stocks(network, device)
    for action in actions:
        gains = {s.name: s.update.coefficient(action.positive).constant for s in own}
        first = next(filter(None, gains.values()), 0.0)
        found |= {stock.name: stock for stock in own if gains[stock.name] * first > 0}
    return list(found.values())


def end_to_end(records: Sequence[Record]) -> dict[str, Floats]:
    """Those of their columns that all have."""
    names = (name for name in records[0] if all(name in each for each in records))
    return {name: np.concatenate([each[name] for each in records]) for name in names}


class GapDivision:
    """Solves one LP for each episode, which then serves for any number of controllers.

    `integrality_gap` is how far those LPs lie below the optima. At 0, no loss is negative.
    """

    def __init__(self, episodes: Sequence[SolvedEpisode]) -> None:
        places: dict[int, list[int]] = defaultdict(list)
        for place, episode in enumerate(episodes):
            places[id(episode.network)].append(place)
        self._groups = [(own, _Alike([episodes[k] for k in own])) for own in places.values()]
        self.integrality_gap = sum(group.integrality_gap for _, group in self._groups)

    def losses(
        self, played: Sequence[PlayedEpisode], actions: Sequence[Action]
    ) -> dict[str, Floats]:
        """For each device with one of these actions, its loss in all steps of all episodes."""
        by_episode: dict[int, Floats] = {}
        for places, group in self._groups:
            driven = driven_devices(group.network, actions)
            losses = group.losses([played[k] for k in places], driven)
            by_episode |= zip(places, np.split(losses, len(places), axis=1), strict=True)
        return dict(
            zip(driven, np.hstack([by_episode[k] for k in sorted(by_episode)]), strict=True)
        )


class _Alike:
    """Episodes of one network. Each array has their steps end to end."""

    def __init__(self, episodes: Sequence[SolvedEpisode]) -> None:
        network = self.network = episodes[0].network
        self._layout = Layout(network)
        self._priced = [ReducedCosts(self._layout, e.series, e.optimum.record) for e in episodes]
        self._series = end_to_end([each.series for each in episodes])
        self._optimum = end_to_end([each.optimum.record for each in episodes])
        self._least_costs = np.array([each.optimum.cost for each in episodes])
        self.integrality_gap = self._least_costs.sum() - sum(p.relaxed_cost for p in self._priced)
        self._step = np.tile(np.arange(network.episode_steps), len(episodes))

    def losses(self, played: Sequence[PlayedEpisode], driven: Mapping[str, Driven]) -> Floats:
        """[driven device, step]"""
        network, record = self.network, end_to_end([each.record for each in played])
        change = {name: record[name] - best for name, best in self._optimum.items()}
        for name, amounts in change.items():
            amounts[np.abs(amounts) <= ROUNDING * network.magnitudes[name]] = 0
        terms = [each.terms(own.record) for each, own in zip(self._priced, played, strict=True)]
        of_flows = dict(zip(network.flows, np.hstack([t.flows for t in terms]), strict=True))
        of_states: dict[str, Floats] = defaultdict(self._zeros)
        of_states |= zip(self._layout.owners, np.hstack([t.states for t in terms]), strict=True)

        # What shows in a device's own powers, levels and limits is its loss while it is off course.
        is_off = {name: self._is_off_course(name, each, change) for name, each in driven.items()}
        moving = {name: self._zeros() for name in driven}
        actions = (action for each in driven.values() if each.flows for action in each.actions)
        requested = {flow for action in actions for flow in action.flows}
        at_flows: dict[str, Floats] = {}
        for name, flow in network.flows.items():
            if not flow.carriers and name not in requested:
                of_states[flow.device] = of_states[flow.device] + of_flows[name]
                continue
            is_own = is_off.get(flow.device, False) & (not flow.is_penalty)
            at_flows[name] = np.where(is_own, 0.0, of_flows[name])
            if flow.device in moving:
                moving[flow.device] += of_flows[name] - at_flows[name]
        elsewhere = self._zeros()
        for device, amounts in of_states.items():
            if device in driven and driven[device].flows:
                elsewhere += amounts * ~is_off[device]
            else:
                elsewhere += self._traced(device, (), change, 0 * amounts, amounts)

        caused = self._by_cause(driven, is_off, change, at_flows, elsewhere)
        for row, (name, each) in zip(caused, driven.items(), strict=True):
            if each.flows:
                states = of_states[name] * is_off[name]
                row[:] = self._traced(name, each.actions, change, moving[name] + row, states)
        first_steps = np.flatnonzero(self._step % network.day_steps == 0)
        gaps = np.array([each.cost for each in played]) - self._least_costs
        return _adding_up(_netted(caused, first_steps), gaps)

    def _zeros(self) -> Floats:
        return np.zeros(len(self._step))

    def _is_off_course(self, name: str, device: Driven, change: Record) -> Mask:
        """Whether its requested powers differ from the optimum's, or its stocks before or after."""
        is_off = np.zeros(len(self._step), bool)
        if device.flows:
            for stock in own_stocks(self.network, name):
                is_off |= (change[stock.name] != 0) | (self._before(change[stock.name]) != 0)
            for action in device.actions:
                is_off |= np.any([change[flow] != 0 for flow in action.flows], axis=0)
        return is_off

    def _before(self, levels: Floats) -> Floats:
        return np.where(self._step > 0, np.roll(levels, 1), 0.0)

    def _fed(self, flows: Sequence[Flow], change: Record) -> Floats:
        """[carrier, step]: the kW that these flows feed in beyond the optimum's."""
        carriers = self.network.carriers
        fed = np.zeros((len(carriers), len(self._step)))
        for flow in flows:
            for carrier, share in flow.carriers.items():
                fed[carriers.index(carrier)] += share.evaluate(self._series) * change[flow.name]
        return fed

    def _by_cause(
        self,
        driven: Mapping[str, Driven],
        is_off: Mapping[str, Mask],
        change: Record,
        at_flows: Record,
        elsewhere: Floats,
    ) -> Floats:
        """Rule 1, as [driven device, step]."""
        fed = np.array([self._fed(each.flows, change) * is_off[n] for n, each in driven.items()])
        direction = np.sign(fed.sum(axis=0))
        pushes = (fed * direction).clip(min=0)  # a device that offsets the others is no cause
        # Where no driven power differs, a cap may have changed the dispatch; or else a level.
        is_moved = np.any([change[name] != 0 for name in at_flows], axis=0)
        suspects = [
            1e-6 + 1e-3 * is_off[name]
            if each.flows
            else 1e-12 + (is_moved | self._pays(each, change))
            for name, each in driven.items()
        ]
        general = pushes.sum(axis=1) + 1e-3 * np.abs(fed).sum(axis=1)
        general = np.where(general.any(axis=0), general, suspects)
        caused: Floats = elsewhere * general / general.sum(axis=0)
        for name, amounts in at_flows.items():
            if len(steps := np.flatnonzero(amounts)):
                flow_fed = self._fed([self.network.flows[name]], change)[:, steps]
                direct = (pushes[..., steps] * (flow_fed * direction[:, steps] < 0)).sum(axis=1)
                weights = direct + INDIRECT * general[:, steps]
                caused[:, steps] += amounts[steps] * weights / weights.sum(axis=0)
        return caused

    def _pays(self, cap: Driven, change: Record) -> Mask:
        """Where it requests more of something that has a price, such as a reserved peak."""
        priced = (a.positive for a in cap.actions if self.network.flows[a.positive].price)
        pays: Mask = sum((change[name] for name in priced), self._zeros()) > 0
        return pays

    def _traced(
        self, device: str, actions: Sequence[Action], change: Record, moving: Floats, states: Floats
    ) -> Floats:
        """Rule 2, for the losses at a device's powers and those at its levels and limits."""
        network = self.network
        own = own_stocks(network, device)
        if not (moved := [stock for stock in own if stock.update.symbols & network.flows.keys()]):
            return moving + states
        # Without an action, its level is the stock that differs most, such as a month's peak.
        stocks = level_stocks(network, device, actions) or [
            max(moved, key=lambda s: np.abs(change[s.name]).sum() / network.magnitudes[s.name])
        ]
        after = np.sum([change[stock.name] for stock in stocks], axis=0)
        before = self._before(after) * (stocks[0].retention or 1.0)
        # Its other stocks may remember an error that has gone, as wear does a cycle's depth.
        has_erred = (before != 0).reshape(-1, network.episode_steps).cumsum(axis=1).ravel() > 0
        remembers = np.any([self._before(change[stock.name]) != 0 for stock in own], axis=0)
        traced = traced_back(before, after, moving, states, has_erred & remembers)
        # A meter's stock may hand its error on as it is reset, as a day's peak does to the month's.
        for stock in () if actions else moved:
            after, before = change[stock.name], self._before(change[stock.name])
            handed = traced * ((before != 0) & (after == 0))
            traced += traced_back(before, after, 0 * handed, handed, before != 0) - handed
        return traced


def traced_back(
    before: Floats, after: Floats, moving: Floats, states: Floats, remembers: Mask
) -> Floats:
    """Losses by the step of their cause, from a level's error `before` and `after` each step.

    The error is a mixture: each step that widens it adds its part, and one that narrows it takes
    from all parts alike. A loss is divided as that mixture is. The last mixture holds on for as
    long as the device `remembers` it.
    """
    move = np.abs(after - before)
    undone = np.where((after - before) * before < 0, np.minimum(move, np.abs(before)), 0.0)
    fresh = np.divide(move - undone, np.abs(after), out=1.0 * ~remembers, where=after != 0)
    fresh = fresh.clip(0, 1)
    makes_up = np.divide(undone, move, out=1.0 * (remembers & (after == 0)), where=move > 0)
    inherited = moving * makes_up + states * (1 - fresh)
    owed, owed_after = 0.0, []
    for amount, share in zip(inherited[::-1].tolist(), fresh[::-1].tolist(), strict=True):
        owed_after.append(owed)
        owed = amount + owed * (1 - share)
    traced: Floats = moving + states - inherited + fresh * owed_after[::-1]
    return traced


def _netted(losses: Floats, first_steps: Indices) -> Floats:
    """Within each day, gains are set against losses: first a device's own, and then all.

    A start that comes an hour after the optimum's is then no gain and no loss.
    """
    lengths = np.diff(first_steps, append=losses.shape[1])
    for axes in (), (0,):
        lost, gained = (
            np.add.reduceat(part, first_steps, axis=1).sum(axes, keepdims=True).repeat(lengths, 1)
            for part in (losses.clip(min=0), -losses.clip(max=0))
        )
        own, other = np.where(losses > 0, lost, gained), np.where(losses > 0, gained, lost)
        losses = losses * (own - other).clip(min=0) / np.where(own > 0, own, 1.0)
    return losses


def _adding_up(losses: Floats, gaps: Floats) -> Floats:
    """With each episode's rounding, such as misses too small to bill, spread over its losses."""
    by_episode = losses.reshape(len(losses), len(gaps), -1)
    weights = np.abs(by_episode) + ~by_episode.any(axis=(0, 2), keepdims=True)
    rounding = gaps - by_episode.sum(axis=(0, 2))
    spread: Floats = weights * (rounding / weights.sum(axis=(0, 2)))[:, None]
    return losses + spread.reshape(losses.shape)
