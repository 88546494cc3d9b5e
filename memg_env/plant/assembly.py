"""From a plant's devices and series to its network, with implied bounds and magnitudes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from memg_env.model.bounds import find_magnitudes
from memg_env.model.builder import NetworkBuilder
from memg_env.model.expr import Expr
from memg_env.model.implied_bounds import (
    find_implied_bounds,
    possible_bounds,
    present_bounds,
    series_ceilings,
    typical_bounds,
    without_far_limits,
)
from memg_env.model.intervals import Interval
from memg_env.model.network import Network
from memg_env.model.site import lower_device
from memg_env.model.sources import Sources
from memg_env.plant.feeder import Feeder
from memg_env.plant.hubs import Hub
from memg_env.utils.array_types import Floats
from memg_env.utils.collector import no_collection
from memg_env.utils.errors import InputError


@dataclass(frozen=True)
class Assembly:
    """A network, with the inputs that the devices derived for it from the table."""

    network: Network
    columns: Mapping[str, Floats]  # each input, for every row of the table
    as_typed: Network  # before implied bounds replaced any limit
    implied_bounds: Mapping[str, float]

    def check_covers(self, inputs: Floats) -> None:
        """Refuse series from elsewhere, [step, input], on which an implied bound could bind."""
        if not self.implied_bounds or not len(inputs):
            return
        series = dict(zip(self.network.inputs, inputs.T, strict=True))
        every = series | dict(self.network.timetables)
        intervals = {name: Interval.around(values) for name, values in every.items()}
        needed = possible_bounds(self.as_typed, intervals, series)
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


@dataclass(frozen=True)
class Lowering:
    """A plant's devices, ready to be lowered to primitives on any version of its table."""

    scopes: Mapping[str, Mapping[str, Any]]  # each hub's devices; a plant without hubs has only ""
    hubs: Mapping[str, Hub]
    feeder: Feeder | None
    episode_steps: int
    is_unbroken: bool

    def lower(
        self,
        sources: Sources,
        implied_bounds: Mapping[str, float] | None = None,
        present: Mapping[str, Expr] | None = None,
    ) -> NetworkBuilder:
        """Let each device declare its primitives, with `implied_bounds` in place of its limits."""
        builder = NetworkBuilder(
            sources,
            self.scopes,
            60 // sources.step_minutes,
            self.episode_steps,
            self.is_unbroken,
            implied_bounds or {},
            present or {},
        )
        for hub, devices in self.scopes.items():
            for device in devices:
                lower_device(builder, hub, device)
        if self.feeder is not None:
            self.feeder.lower(builder, self.hubs)
        builder.move_events_last()
        return builder

    def inputs(self, sources: Sources) -> Mapping[str, Floats]:
        """Each input as the devices derive it, for every row of the table."""
        return self.lower(sources).columns

    @no_collection()
    def assemble(self, sources: Sources, penalty_price: float) -> Assembly:
        """If some limits mean "no limit", the devices are lowered again with implied bounds."""
        builder = self.lower(sources)
        network = as_typed = builder.close(penalty_price)
        every_day = builder.columns_at(np.ravel(sources.day_rows))
        implied_bounds = find_implied_bounds(as_typed, builder.covered_intervals(), every_day)
        ceilings = series_ceilings(as_typed, implied_bounds)
        for name in implied_bounds.keys() & as_typed.flows.keys():
            if as_typed.flows[name].max_kw.symbols - ceilings.keys():  # it keeps its own limit
                del implied_bounds[name]
        if implied_bounds:
            meters = (*builder.meters.values(), *builder.export_meters.values())
            metered = {name for meter in meters for name in meter.kw.symbols}
            present = present_bounds(as_typed, builder.covered_intervals(), implied_bounds, metered)
            builder = self.lower(sources, implied_bounds | ceilings, present)
            network = builder.close(penalty_price)
        network = without_far_limits(network, builder.covered_intervals())

        training = builder.columns_at(sources.training_rows)
        intervals = {name: Interval.around(values) for name, values in training.items()}
        bounds = typical_bounds(network, intervals | builder.fixed_intervals(), training)
        network = replace(network, magnitudes=find_magnitudes(network, bounds))
        return Assembly(network, builder.columns, as_typed, implied_bounds)
