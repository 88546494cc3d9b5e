"""What the plant's devices cost to own, for sizing them."""

import math
from collections.abc import Mapping
from typing import Annotated

from pydantic import Field

from memg_env.devices.base import Device
from memg_env.parameters.field_types import Count, NonNegative, Parameters, Positive, Share
from memg_env.utils.errors import InputError, suggest


class Equipment(Parameters):
    """Prices are per unit of the device's size; maintenance is also per year."""

    investment: NonNegative
    replacement: NonNegative | None = None  # as the investment by default
    maintenance: NonNegative = 0.0
    lifetime_years: Annotated[Positive, Field(ge=0.1)]
    min_size: NonNegative = 0.0
    max_size: Positive


class Sizing(Parameters):
    discount_rate: Share
    years: Annotated[Count, Field(gt=0, le=200)]
    devices: Annotated[dict[str, Equipment], Field(min_length=1)]

    def check(self, devices: Mapping[str, Device]) -> None:
        sizeable = [name for name, device in devices.items() if device.size > 0]
        for name, equipment in self.devices.items():
            if name not in sizeable:
                raise InputError(
                    f"sizing: no device {name!r} with a size that is above 0 and finite, to "
                    f"which its other limits keep their ratio; {suggest(name, sizeable)}"
                )
            if equipment.min_size > equipment.max_size:
                raise InputError(f"sizing.devices.{name}: min_size is above max_size")

    def yearly_costs(self, device: str) -> dict[str, float]:
        """The equivalent annual cost per unit of size (Xiang et al. 2020, equations 18 and 19).

        The residual value is the unused share of the last purchase's life, at its price.
        """
        item = self.devices[device]
        rate = self.discount_rate
        growth = (1 + rate) ** self.years
        recovery = rate * growth / (growth - 1) if rate else 1 / self.years
        purchases = math.ceil(self.years / item.lifetime_years - 1e-9)
        price = item.investment if item.replacement is None else item.replacement
        replacements = sum(
            price / (1 + rate) ** (k * item.lifetime_years) for k in range(1, purchases)
        )
        unused = purchases - self.years / item.lifetime_years
        residual = unused * (price if purchases > 1 else item.investment) / growth
        return {
            "investment": recovery * item.investment,
            "replacement": recovery * replacements,
            "residual": -recovery * residual,
            "maintenance": item.maintenance,
        }
