"""What all device types share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from memg_env.errors import InputError, suggest
from memg_env.fields import Parameters
from memg_env.model.site import Site

_TYPES: dict[str, type[Device]] = {}


class Device(Parameters):
    """A subclass that sets `type` can be named in a plant file."""

    type: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "type" in vars(cls):
            _TYPES[cls.type] = cls

    @abstractmethod
    def lower(self, site: Site) -> None:
        """Write the device's flows, stocks, switches and actions on the site."""


def device_from_table(table: object) -> Device:
    if not isinstance(table, Mapping):
        raise InputError(f"should be a table with a `type`, not {table!r:.60}")
    fields = dict(table)
    if "type" not in fields:
        raise InputError(f"the field 'type' is missing; choose from {', '.join(_TYPES)}")
    kind = str(fields.pop("type"))
    if kind not in _TYPES:
        raise InputError(f"unknown type {kind!r}; {suggest(kind, _TYPES)}")
    return _TYPES[kind](**fields)
