"""What the columns of a plant's log stand for. Their names are those of the episode table."""

import re
from collections.abc import Container, Mapping
from typing import Literal, NamedTuple

import numpy as np

from memg_env.data.units import is_unit, without_unit
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Stock
from memg_env.simulator.initial_stocks import unbounded_flexible_loads
from memg_env.simulator.viable_bounds import find_reservoir
from memg_env.utils.array_types import Floats

SIGNED_WORDS = ("", " power", " net", " net power")
CHARGE_WORDS = (" soc", " soc percent", " soc pct", " state of charge", " level")


class Level(NamedTuple):
    """A store or a zone: level' = retention · level + drift + Σ gain · flow."""

    action: Action
    stock: Stock
    gains: dict[str, float]  # per kW of each of the action's flows
    drift: Expr
    column: str
    offset: float  # the column less the stock: a zone's is counted from its initial temperature


class Meaning(NamedTuple):
    """Of one header. `name` is a column of the episode table, or for "signed" an action."""

    kind: Literal["power", "signed", "setting", "level", "charge"]
    name: str


class Source(NamedTuple):
    """The columns that give an action's power: Σ sign · column / yield."""

    signs: dict[str, int]
    per_kw: Expr = Expr.of(1)  # the yield, if the column is a unit's output

    def kw(self, columns: Mapping[str, Floats], series: Mapping[str, Floats]) -> Floats:
        total = np.sum([sign * columns[name] for name, sign in self.signs.items()], axis=0)
        per_kw = self.per_kw.evaluate(series)
        return np.asarray(total / np.where(per_kw > 0, per_kw, np.inf))


def find_levels(network: Network) -> list[Level]:
    """Those from which an episode can start."""
    levels = []
    for action in network.actions:
        store = find_reservoir(network, action)
        if store and store.stock.has_capacity and not store.stock.daily:
            gains = dict(zip(action.flows, (store.fill_gain, -store.drain_gain), strict=True))
            levels.append(Level(action, store.stock, gains, store.drift, store.stock.name, 0.0))
    for load in unbounded_flexible_loads(network):
        offsets = ((name, shown - load.stock.update) for name, shown in network.reports.items())
        column, offset = next(
            ((name, each.constant) for name, each in offsets if not each.symbols),
            (load.stock.name, 0.0),
        )
        levels.append(Level(load.action, load.stock, load.gains, load.drift, column, offset))
    return levels


def all_actions(network: Network) -> tuple[Action, ...]:
    return network.actions + network.optional_actions


def is_power(network: Network, action: Action) -> bool:
    """Otherwise it is a setting, such as a floor on the import, which no meter records."""
    return bool(network.flows[action.positive].carriers)


def is_meter(network: Network, action: Action) -> bool:
    return any(action.positive in each.symbols for each in network.connections.values())


def columns_of(network: Network, action: Action) -> list[str]:
    return [network.flows[name].column for name in action.flows]


def sources_of(network: Network, action: Action) -> list[Source]:
    """The best first. A unit's output comes before its input, since it is what serves the loads."""
    flow, found = network.flows[action.positive], []
    own = {action.positive, action.overrun} - {None}
    for name, formula in network.reports.items():
        is_own = name.rpartition(".")[0] == flow.device and name.endswith("_kw")
        if is_own and not action.negative:
            shares, rest = formula.split({*network.flows, *network.stocks})
            if shares.keys() == own and not rest:
                found.append(Source({name: 1}, shares[action.positive]))
    found.sort(key=lambda source: not any(name.endswith("output_kw") for name in source.signs))
    signs = dict(zip(columns_of(network, action), (1, -1), strict=False))
    if action.overrun:
        signs[network.flows[action.overrun].column] = 1
    return [*found, Source(signs)]


def logged_sources(network: Network, logged: Container[str]) -> dict[str, Source]:
    """For each action whose power the log has."""
    found = {}
    for action in all_actions(network):
        for source in reversed(sources_of(network, action)):
            if all(name in logged for name in source.signs):
                found[action.name] = source
    return found


class Headers:
    """Finds a header's meaning, whatever its case, its punctuation and its unit."""

    def __init__(self, network: Network) -> None:
        flows = network.flows.values()
        powers = [flow.column for flow in flows if flow.carriers and flow.unit == "kw"]
        powers += [name for name in network.reports if name.endswith("_kw")]
        self._exact = {name: Meaning("power", name) for name in powers}
        self._by_words: dict[str, Meaning] = {}
        for action in all_actions(network):
            columns = columns_of(network, action)
            if not is_power(network, action) or network.flows[action.positive].unit != "kw":
                self._exact |= {name: Meaning("setting", name) for name in columns}
            elif action.negative or is_meter(network, action):
                signed = Meaning("signed", action.name)
                self._by_words |= {_words(action.name) + more: signed for more in SIGNED_WORDS}
        for level in find_levels(network):
            self._exact[level.column] = Meaning("level", level.column)
            for more in CHARGE_WORDS if level.stock.has_capacity else ():
                self._by_words[_words(level.action.name) + more] = Meaning("charge", level.column)
        self._by_words |= {
            _words(name).rpartition(" ")[0]: meaning
            for name, meaning in self._exact.items()
            if meaning.kind != "setting"
        }

    def meaning(self, header: str) -> Meaning | None:
        words = _words(without_unit(header))
        rest, _, last = words.rpartition(" ")
        without = rest if is_unit(last) or last == "c" else words
        return self._exact.get(header) or self._by_words.get(words) or self._by_words.get(without)


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))
