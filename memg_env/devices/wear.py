import math
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, StrictBool, model_validator

from memg_env.devices.base import Device
from memg_env.devices.storage import Storage
from memg_env.model.site import Site
from memg_env.parameters.field_types import Name, NonNegative, Positive
from memg_env.utils.errors import InputError

Depth = Annotated[Positive, Field(le=1)]  # a share of the store's max_kwh

SAME_PRICE = 1e-6  # relative; a data sheet's straight line may be bent this far by rounding


class Wear(Device):
    """The cost of a store's cycles, which rises with their depth.

    This is cycle ageing, after rainflow counting. A cycle of depth d costs
    `cell_price · max_kwh / cycles(d)`. That is exact at each point of `cycle_life`, and linear from
    0 to the first point, between the points and beyond the last. With `price_k` for a kWh that
    leaves the cells beyond the k-th point:

        fall = discharge / η_discharge − η_charge · charge
        depth_k' = depth_k + fall · dt, kept between 0 and d_k · max_kwh; beyond_k is the overflow
        cost = (price_0 · discharge / η_discharge + Σ (price_k − price_k−1) · beyond_k) · dt

    ## Fields
    - `storage`: the name of a `Storage` with a finite `max_kwh`.
    - `cell_price`: what new cells cost, for each kWh of `max_kwh`.
    - `cycle_life`: up to ten pairs of a depth and the cycles that the cells last at that depth, as
      in `[(0.5, 9000), (1, 3000)]`. A depth is a share of `max_kwh`. The depths must rise, and the
      wear for each kWh may not fall with depth.
    - `with_throughput_price`: whether the store's `throughput_price` is paid as well, as for a fee.
      Otherwise that price is taken for a flat estimate of wear, which this device replaces.
    """

    type = "wear"

    storage: Name
    cell_price: NonNegative
    cycle_life: Annotated[tuple[tuple[Depth, Positive], ...], Field(min_length=1, max_length=10)]
    with_throughput_price: StrictBool = False

    @model_validator(mode="after")
    def _check_curve(self) -> Self:
        for (depth, cycles), (deeper, fewer) in pairwise(self.cycle_life):
            if deeper <= depth or fewer >= cycles:
                raise InputError(
                    "cycle_life: the depths must rise and the cycles fall, but "
                    f"[{deeper:g}, {fewer:g}] follows [{depth:g}, {cycles:g}]"
                )
        for (_, before), (depth, after) in pairwise(self._life_per_depth()):
            if after < before * (1 - SAME_PRICE):
                raise InputError(
                    f"cycle_life: a kWh would wear less beyond the depth {depth:g} than before it, "
                    f"and wear must rise with depth; leave out the point at {depth:g}"
                )
        return self

    def replaces_price_of(self, storage: str) -> bool:
        return self.storage == storage and not self.with_throughput_price

    def _life_per_depth(self) -> list[tuple[float, float]]:
        """The depth at which each segment begins, and the slope of 1 / cycles along it."""
        used = [(0.0, 0.0), *((depth, 1 / cycles) for depth, cycles in self.cycle_life)]
        return [(d, (more - life) / (deeper - d)) for (d, life), (deeper, more) in pairwise(used)]

    def _price_rises(self, store: Storage) -> list[tuple[float, float]]:
        """Each depth in kWh, within the store's reach, where the price rises; and by how much."""
        reach_kwh = (store.max_kwh - store.min_kwh) * (1 - 1e-9)
        return [
            (depth * store.max_kwh, self.cell_price * (after - before))
            for (_, before), (depth, after) in pairwise(self._life_per_depth())
            if self.cell_price and after > before * (1 + SAME_PRICE)
            if depth * store.max_kwh < reach_kwh
        ]

    def lower(self, site: Site) -> None:
        store = site.device(self.storage, Storage)
        dt = site.step_hours
        if math.isinf(store.max_kwh):
            raise InputError(f"a depth is a share of max_kwh, but {self.storage!r} has no limit")
        worn = [device.storage for device in site.devices.values() if isinstance(device, Wear)]
        if worn.count(self.storage) > 1:
            raise InputError(f"another wear names the storage {self.storage!r} too; keep one")
        cells = site.of(self.storage)  # the depths are the store's own, and so are sized with it
        if store.throughput_price and not self.with_throughput_price:
            site.sources.table.notes.append(
                f"{site.name} replaces the throughput_price of {self.storage}; "
                "to pay both, set with_throughput_price = true"
            )
        drawn_kw = cells.symbol("discharge") / store.discharge_efficiency
        fall_kw = drawn_kw - store.charge_efficiency * cells.symbol("charge")
        most_kw = store.max_discharge_kw / store.discharge_efficiency
        most_kw = site.effective(most_kw, store.max_kwh / dt)
        cost = self.cell_price * self._life_per_depth()[0][1] * drawn_kw
        for k, (kwh, rise) in enumerate(self._price_rises(store), start=1):
            # Booking the least of both in each step is the cheapest for the whole episode too.
            beyond = cells.flow(f"beyond_{k}", {}, max_kw=most_kw)
            within = cells.flow(f"within_{k}", {}, max_kw=kwh, reluctant=True, unit="kwh")
            depth = cells.stock(f"depth_{k}_kwh", size=kwh)
            cells.limit(f"depth_{k}", depth + fall_kw * dt, within + beyond * dt)
            cells.update(depth, within)
            cost += rise * beyond
        site.charge("cycling", cost)
