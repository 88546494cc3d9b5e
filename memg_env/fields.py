"""Validated parameters, with errors in the plant file's own words."""

import math
from numbers import Real
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError

from memg_env.errors import InputError, suggest
from memg_env.tariff import TimeOfUse


class Parameters(BaseModel):
    """An immutable set of fields. An unknown field is an error that suggests the nearest one."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)

    def __init__(self, /, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            # A misspelt field is also a missing one: lead with the misspelling.
            problems = sorted(error.errors(), key=lambda p: p["type"] != "extra_forbidden")
            raise InputError(self._explain(problems[0])) from None

    @property
    def fields(self) -> dict[str, Any]:
        """The fields that differ from their defaults, so that a new field changes no hash."""
        known = type(self).model_fields
        return {
            n: getattr(self, n) for n in known if not _is_same(getattr(self, n), known[n].default)
        }

    @classmethod
    def _explain(cls, problem: Any) -> str:
        field = ".".join(str(part) for part in problem["loc"])
        match problem["type"]:
            case "extra_forbidden":
                return f"unknown field {field!r}; {suggest(field, cls.model_fields)}"
            case "missing":
                return f"the field {field!r} is missing"
            case "value_error":
                reason = str(problem["ctx"]["error"])
            case _:
                expected = problem["msg"].removeprefix("Input ")
                reason = f"{expected[0].lower()}{expected[1:]}, not {problem['input']!r:.60}"
        return f"{field}: {reason}" if field else reason


def _is_same(value: object, default: object) -> bool:
    return type(value) is type(default) and value == default


def as_plain_data(value: Any) -> Any:
    """For `json.dumps`."""
    if isinstance(value, Parameters):
        return {"type": getattr(value, "type", None), **value.fields}
    return value.as_table() if isinstance(value, TimeOfUse) else str(value)


def _number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"should be a finite number, not {value!r:.60}")
    return float(value)


def _power(value: object) -> float | str:
    if isinstance(value, str):
        return value
    if (power := _number(value)) < 0:
        raise InputError(f"should not be negative, not {value!r}")
    return power


def _price(value: object) -> float | str | TimeOfUse:
    if isinstance(value, str | TimeOfUse):
        return value
    if isinstance(value, dict):
        return TimeOfUse.parse({start: _number(price) for start, price in value.items()})
    return _number(value)


Number = Annotated[float, BeforeValidator(_number)]
NonNegative = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
Efficiency = Annotated[Number, Field(gt=0, le=1)]
Count = Annotated[int, Field(strict=True, ge=0)]
Name = Annotated[str, Field(min_length=1)]
Power = Annotated[float | str, PlainValidator(_power)]
Price = Annotated[float | str | TimeOfUse, PlainValidator(_price)]
