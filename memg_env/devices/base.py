"""What all device types share."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from memg_env.data.runs import BillingPeriod
from memg_env.model.site import Site
from memg_env.parameters.field_types import Parameters
from memg_env.utils.errors import InputError, suggest

TYPES: dict[str, type[Device]] = {}


class Device(Parameters):
    """The base of all device types. Subclass it to add a type of your own.

    A subclass declares its fields as annotated attributes, sets `type` to the name that plant files
    use for it, and writes its equations in `lower`. A device is immutable; `replace` makes a
    changed copy.

    In all devices, power is in kW, energy in kWh, and prices are in the plant's currency. A carrier
    is any name, such as "electricity" or "heat"; devices that use the same name are connected. In
    the equations, `dt` is the step in hours, and a prime marks a value after the step.

    ## Types for fields
    These come from `memg_env.devices`, and check what a user gives:

    - `Name`: text that is not empty, such as a carrier or a column.
    - `NonNegative`: a finite number from 0 up.
    - `Share`: a number from 0 to 1.
    - `Power`: a number, a column or a time-of-use table, never negative. Read it with `site.power`.
    - `Price`: likewise, but it may be negative, and have fees and a tax on top. Read it with
      `site.price`.
    """

    type: ClassVar[str]
    # The fields that grow in proportion when the device is resized. The first is its size.
    sized_fields: ClassVar[tuple[str, ...]] = ()
    # The fields that a plant file gives as the path of a file beside it.
    file_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "type" in vars(cls):
            TYPES[cls.type] = cls

    @abstractmethod
    def lower(self, site: Site) -> None:
        """Write the device's flows, stocks, switches and actions on the `site`.

        The plant calls this while it is built, perhaps more than once. Raise `InputError` for
        fields that do not fit the plant.
        """

    def replaces_price_of(self, storage: str) -> bool:
        """Whether it bills that store's wear, in place of the store's own flat price."""
        return False

    @property
    def billing_period(self) -> BillingPeriod | None:
        """The period whose peak or total it bills. Held-out runs consist of whole ones."""
        return None

    @property
    def memory_days(self) -> float:
        """For how long what it does may change later costs. Training episodes outlast that."""
        return 0.0

    def without_response(self) -> Device | None:
        """What is left of the device if no load responds."""
        return self

    def in_cycles(self, was_unbroken: bool) -> Device:
        """The device in episodes that each stand alone, and so end as they began."""
        return self

    def without_files(self) -> Self:
        """As a controller may know it: a table of its own would give away the test days."""
        return self.model_copy(update=dict.fromkeys(self.file_fields)) if self.file_fields else self

    @property
    def size(self) -> float:
        """The first of `sized_fields`, or its first entry; 0 if the device cannot be resized."""
        size = getattr(self, self.sized_fields[0]) if self.sized_fields else 0.0
        size = next(iter(size.values())) if isinstance(size, dict) else size
        return size if isinstance(size, float) and math.isfinite(size) else 0.0

    def resized(self, size: float) -> Self:
        def grown(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: grown(each) for key, each in value.items()}
            is_finite = isinstance(value, float) and math.isfinite(value)
            return value / self.size * size if is_finite else value

        return self.replace(**{name: grown(getattr(self, name)) for name in self.sized_fields})


def build_devices(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields, with each table under "devices" turned into a device."""
    if not isinstance(fields.get("devices"), Mapping):
        return fields
    devices = {}
    for name, device in fields["devices"].items():
        try:
            devices[name] = device if isinstance(device, Device) else _from_table(device)
        except InputError as error:
            raise InputError(f"devices.{name}: {error}") from None
    return {**fields, "devices": devices}


def _from_table(table: object) -> Device:
    if not isinstance(table, Mapping):
        raise InputError(f"should be a table with a `type`, not {table!r:.60}")
    fields = dict(table)
    if "type" not in fields:
        raise InputError(f"the field 'type' is missing; choose from {', '.join(TYPES)}")
    kind = str(fields.pop("type"))
    if kind not in TYPES:
        raise InputError(f"unknown type {kind!r}; {suggest(kind, TYPES)}")
    return TYPES[kind](**fields)
