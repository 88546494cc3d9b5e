"""From a plant's devices and series to its network."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from memg_env.model.draft import Draft
from memg_env.model.intervals import Interval
from memg_env.model.lowering import close_network
from memg_env.model.magnitudes import find_magnitudes
from memg_env.model.network import Network
from memg_env.model.unlimited import (
    bounded_extents,
    find_stand_ins,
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
    stand_ins: Mapping[str, float]

    def check_covers(self, inputs: Floats) -> None:
        """Refuse series from elsewhere, [step, input], on which a stand-in could bind."""
        if not self.stand_ins or not len(inputs):
            return
        series = dict(zip(self.network.inputs, inputs.T, strict=True))
        every = series | dict(self.network.timetables)
        intervals = {name: Interval.around(values) for name, values in every.items()}
        needed = bounded_extents(self.as_typed, intervals, series)
        for name, most in self.stand_ins.items():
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


def assemble(write: Callable[[Mapping[str, float]], Draft], penalty_price: float) -> Assembly:
    """`write` lowers all devices, with the given stand-ins in place of their limits."""
    draft = write({}).with_events_last()
    network = as_typed = close_network(draft, penalty_price)
    stand_ins = find_stand_ins(as_typed, draft.covered(), _every_day(draft))
    ceilings = series_ceilings(as_typed, stand_ins)
    for name in stand_ins.keys() & as_typed.flows.keys():
        if as_typed.flows[name].max_kw.symbols - ceilings.keys():  # it keeps its own limit
            del stand_ins[name]
    if stand_ins:
        draft = write(stand_ins | ceilings).with_events_last()
        network = close_network(draft, penalty_price)
    network = without_far_limits(network, draft.covered())

    rows = draft.sources.training_rows
    training = {name: values[rows] for name, values in draft.columns.items()}
    intervals = {name: Interval.around(at) for name, at in training.items()} | draft.given()
    magnitudes = find_magnitudes(network, typical_extents(network, intervals, training))
    return Assembly(replace(network, magnitudes=magnitudes), draft.columns, as_typed, stand_ins)


def _every_day(draft: Draft) -> dict[str, Floats]:
    return {
        name: values[np.ravel(draft.sources.day_rows)] for name, values in draft.columns.items()
    }
