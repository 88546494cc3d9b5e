"""From a plant's devices and series to its network."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from memg_env.model.bounds import find_magnitudes
from memg_env.model.builder import NetworkBuilder, close_network
from memg_env.model.intervals import Interval
from memg_env.model.network import Network
from memg_env.model.unlimited import (
    bounded_extents,
    find_implied_bounds,
    series_ceilings,
    typical_extents,
    without_far_limits,
)
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError


@dataclass(frozen=True)
class Assembly:
    network: Network
    columns: Mapping[str, Floats]  # each input, for every row of the table
    as_typed: Network  # before any limit gave way to a stand-in
    implied_bounds: Mapping[str, float]

    def check_covers(self, inputs: Floats) -> None:
        """Refuse series from elsewhere, [step, input], on which a stand-in could bind."""
        if not self.implied_bounds or not len(inputs):
            return
        series = dict(zip(self.network.inputs, inputs.T, strict=True))
        every = series | dict(self.network.timetables)
        intervals = {name: Interval.around(values) for name, values in every.items()}
        needed = bounded_extents(self.as_typed, intervals, series)
        for name, most in self.implied_bounds.items():
            if needed[name] > most * (1 + 1e-9):
                raise InputError(
                    f"{name} has no real limit, and these series go far beyond the plant's own, "
                    "from which its range is derived; make them the plant's `series`"
                )

    def network_under(self, task_network: Network) -> Network:
        """Its network with the actions of a task, each of which keeps its range in kW.

        An action that only caps other flows keeps its ends instead: no cap, and the tightest.
        """
        network = self.network.with_control([action.name for action in task_network.actions])
        requested = (network.flows[name] for action in network.actions for name in action.flows)
        kept = {
            flow.name: replace(flow, max_kw=task_network.flows[flow.name].max_kw)
            for flow in requested
            if flow.carriers or flow.price
        }
        return replace(network, flows={**network.flows, **kept})


def assemble(
    write: Callable[[Mapping[str, float]], NetworkBuilder], penalty_price: float
) -> Assembly:
    """`write` lowers all devices, with the given stand-ins in place of their limits."""
    builder = write({}).with_events_last()
    network = as_typed = close_network(builder, penalty_price)
    implied_bounds = find_implied_bounds(as_typed, builder.covered(), _every_day(builder))
    ceilings = series_ceilings(as_typed, implied_bounds)
    for name in implied_bounds.keys() & as_typed.flows.keys():
        if as_typed.flows[name].max_kw.symbols - ceilings.keys():  # it keeps its own limit
            del implied_bounds[name]
    if implied_bounds:
        builder = write(implied_bounds | ceilings).with_events_last()
        network = close_network(builder, penalty_price)
    network = without_far_limits(network, builder.covered())

    rows = builder.sources.training_rows
    training = {name: values[rows] for name, values in builder.columns.items()}
    intervals = {name: Interval.around(at) for name, at in training.items()} | builder.given()
    magnitudes = find_magnitudes(network, typical_extents(network, intervals, training))
    return Assembly(
        replace(network, magnitudes=magnitudes), builder.columns, as_typed, implied_bounds
    )


def _every_day(builder: NetworkBuilder) -> dict[str, Floats]:
    return {
        name: values[np.ravel(builder.sources.day_rows)] for name, values in builder.columns.items()
    }
