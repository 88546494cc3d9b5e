"""The numbers by which the entries of an observation are divided."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from memg_env.data.episodes import Episodes
from memg_env.model.expr import is_unlimited
from memg_env.model.network import Network
from memg_env.model.primitives import Flow
from memg_env.utils.array_types import Floats


class Scales(NamedTuple):
    inputs: Floats
    stocks: Floats


class Prior(NamedTuple):
    """What is known of a plant whose days are all scored, before any of them."""

    scales: Scales
    scheduled: tuple[str, ...]  # the inputs that follow from the clock alone, as tariffs do


def fitted_scales(network: Network, training_days: Episodes) -> Scales:
    """Each input's 99th percentile. Events are rare, and go by their largest."""
    sizes = np.abs(np.concatenate(training_days.values))
    typical, largest = np.quantile(sizes, 0.99, axis=0), sizes.max(axis=0)
    typical[len(network.inputs) - len(network.events) :] = 0
    inputs = np.where(typical > 0, typical, np.where(largest > 0, largest, 1.0))
    inputs[[bool(each.calendar) for each in network.inputs.values()]] = 1.0
    scale_of = dict(zip(network.inputs, inputs, strict=True))
    stocks = [stock.size.evaluate(scale_of) or 1.0 for stock in network.stocks.values()]
    return Scales(inputs, np.array(stocks, float))


def rated_scales(
    network: Network, at_first: Network, unlimited: Collection[str], first_day: Floats
) -> Scales:
    """For days that are all scored: from the devices' ratings, and what the first step shows.

    `at_first` is the network as typed, lowered from that step's values alone. `unlimited` names the
    flows and stocks whose limits are no ratings.
    """
    sizes = np.abs(first_day)
    is_known = [each.published and not each.issues for each in network.inputs.values()]
    scale_of = dict(zip(network.inputs, np.where(is_known, sizes.max(0), sizes[0]), strict=True))

    rated_kw: dict[str, float] = {}
    for flow in at_first.flows.values():
        kw = flow.max_kw.constant
        if not flow.max_kw.symbols and flow.name not in unlimited and not is_unlimited(kw):
            for carrier, share in flow.carriers.items():
                rated_kw[carrier] = max(rated_kw.get(carrier, 0.0), kw * abs(share.constant))
    powers = powers_of(network)
    first_kw = {name: scale_of[name] * _kw_per_unit(flow, name) for name, flow in powers.items()}
    plant_kw = max([*rated_kw.values(), *first_kw.values()], default=0.0) or 1.0
    for name, flow in powers.items():
        kw = max(rated_kw.get(carrier, 0.0) for carrier in flow.carriers) or plant_kw
        scale_of[name] = max(kw, first_kw[name]) / _kw_per_unit(flow, name)
    for name, each in network.inputs.items():
        scale_of[name] = 1.0 if each.calendar or each.outages else scale_of[name] or 1.0

    stocks = dict.fromkeys(network.stocks, plant_kw)
    for name in (stocks.keys() & at_first.stocks.keys()) - set(unlimited):
        if (size := at_first.stocks[name].size.evaluate(scale_of)) and not is_unlimited(size):
            stocks[name] = size
    return Scales(np.array([*scale_of.values()], float), np.array([*stocks.values()], float))


def powers_of(network: Network) -> dict[str, Flow]:
    """The inputs that are a flow's limit but for a factor, as a load's and the sun's are."""
    powers: dict[str, Flow] = {}
    for flow in network.flows.values():
        if flow.carriers and [len(factors) for factors in flow.max_kw.terms] == [1]:
            name = next(iter(flow.max_kw.symbols))
            if name in network.inputs and _kw_per_unit(flow, name) > 0:
                powers.setdefault(name, flow)
    return powers


def _kw_per_unit(flow: Flow, name: str) -> float:
    return flow.max_kw.coefficient(name).constant
