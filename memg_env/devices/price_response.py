"""Loads that follow a tariff by themselves. They take no action and cost no fee."""

from abc import abstractmethod
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from memg_env.data.splits import Positions
from memg_env.devices.load import Response
from memg_env.model.site import Site
from memg_env.model.sources import NOT_YET_ISSUED, Series
from memg_env.parameters.field_types import NonNegative, Number, Positive, Price, Share
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError


class PriceResponse(Response):
    """A load whose demand changes by a share that follows from a tariff.

        demand = base demand · (1 + change), with −down_share ≤ change ≤ up_share

    ## Fields
    - `tariff`: the price per kWh that the load's users see. It is not billed here. A number, a
      column or a time-of-use table.
    - `reference_price`: the price per kWh at which the base demand was measured.
    - `up_share`: the largest rise, as a share of the base demand.
    """

    tariff: Price
    reference_price: Positive
    up_share: Share

    @abstractmethod
    def change(self, site: Site, ratio: Series) -> Floats:
        """From the tariff as a multiple of the reference price."""

    def lower(self, site: Site) -> None:
        carrier, base_kw = self.base_demand(site)
        prices, published = site.sources.read(self.tariff, published_by_default=True)
        change = self.change(site, Series(prices / self.reference_price, published))
        share = site.derived(
            "change_share", Series(change.clip(-self.down_share, self.up_share), published)
        )
        site.flow("change", {carrier: -1}, max_kw=share * base_kw, fixed=True, demand=True)


class Elasticity(PriceResponse):
    """A load that follows a tariff by its price elasticities. It has no action and costs no fee.

        change[t] = Σⱼ e[t, j] · (tariff[j] / reference_price − 1), over the hours j of the day
        demand = base demand · (1 + change), with change kept from −down_share to up_share

    The day's energy need not stay the same. If the load responds to later prices, the tariff must
    be published.

    ## Fields
    - `own`: the diagonal of e, which is how demand responds to the price of its own hour. At −0.2,
      a price that is 10% higher lowers it by 2%.
    - `cross`: all other entries of e, which are how it responds to the price of each other hour.
    - `matrix`: the whole of e, as 24 rows of 24 numbers. Its hours are on the wall clock, from the
      time of day at which the series begins. None builds it from `own` and `cross`.
    """

    type = "elasticity"

    own: Number = 0.0
    cross: Number = 0.0
    matrix: tuple[tuple[Number, ...], ...] | None = None

    @model_validator(mode="after")
    def _check_matrix(self) -> Self:
        if self.matrix is not None and (self.own or self.cross):
            raise InputError("matrix: give either it, or own and cross")
        if self.matrix is not None and [len(row) for row in self.matrix] != [24] * 24:
            raise InputError("matrix: should have 24 rows of 24 numbers")
        return self

    def change(self, site: Site, ratio: Series) -> Floats:
        matrix = (
            np.where(np.eye(24), self.own, self.cross)
            if self.matrix is None
            else np.array(self.matrix)
        )
        if np.triu(matrix, 1).any() and not ratio.published:
            raise InputError("tariff: must be published, since load responds to later prices")
        own = np.diag(matrix)
        cross = matrix - np.diag(own)
        if cross.any() and not site.sources.is_issued_for_whole_days(self.tariff):
            raise InputError(
                f"tariff: {NOT_YET_ISSUED}, or let the load respond to its own hour alone"
            )
        rows = site.sources.day_rows.reshape(-1, 24, site.steps_per_hour)
        rise = ratio.values[rows] - 1
        day, hour = self._days_and_hours(site, rows[..., 0])
        totals, counts = np.zeros((2, day.max() + 1, 24))
        np.add.at(totals, (day, hour), rise.mean(axis=2))
        np.add.at(counts, (day, hour), 1)  # the clocks may skip an hour, or repeat it
        from_other_hours = totals / counts.clip(min=1) @ cross.T
        change = np.zeros(len(ratio.values))
        change[rows] = own[hour, None] * rise + from_other_hours[day, hour, None]
        return change

    def _days_and_hours(self, site: Site, rows: Positions) -> tuple[Positions, Positions]:
        """Where these rows stand. Only a matrix tells hours apart, and so needs the wall clock."""
        clock = site.sources.steady_clock if self.matrix is None else site.sources.wall_clock
        times = clock.to_numpy()[rows]
        return np.divmod((times - times[0, 0]) // np.timedelta64(1, "h"), 24)


class PriceLevels(PriceResponse):
    """A load that follows a tariff in steps. It has no action and costs no fee.

    In each step, the level whose ratio is nearest to `tariff / reference_price` applies. The change
    in demand is kept within `down_share` and `up_share`.

    ## Fields
    - `levels`: pairs of a price ratio and the demand as a share of its base, in rising order of the
      ratio: `[(0.5, 1.1), (1, 1), (2, 0.85)]`.
    """

    type = "price_levels"

    levels: Annotated[tuple[tuple[Number, NonNegative], ...], Field(min_length=1)]

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if any(low[0] >= high[0] for low, high in pairwise(self.levels)):
            raise InputError("levels: their price ratios must rise")
        return self

    def change(self, site: Site, ratio: Series) -> Floats:
        ratios, shares = np.array(self.levels).T
        return shares[np.searchsorted((ratios[1:] + ratios[:-1]) / 2, ratio.values)] - 1
