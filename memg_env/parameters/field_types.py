"""Validated parameters, with errors in the plant file's own words."""

import math
import threading
from typing import Annotated, Any, Self

from annotated_types import Ge, Gt, Le, MinLen
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    Strict,
    ValidationError,
    WithJsonSchema,
    field_validator,
)

from memg_env.parameters.lookup_tables import Curve, TimeOfUse, finite_number, number_or_no_limit
from memg_env.utils.errors import InputError, suggest

_BUILDING = threading.RLock()


class Parameters(BaseModel):
    """An immutable set of fields. An unknown field is an error that suggests the nearest one."""

    # A type's validator is built on its first use, since a plant uses few of the types.
    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True
    )

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        if not cls.__module__.startswith("memg_env."):  # it may be pickled by value
            cls.model_rebuild(raise_errors=False)

    def __init__(self, /, **fields: Any) -> None:
        with _BUILDING:
            if not self.__pydantic_complete__:
                self.model_rebuild()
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

    @property
    def hashed_fields(self) -> dict[str, Any]:
        """What a plant's fingerprint holds of the fields."""
        return self.fields

    def replace(self, **changes: Any) -> Self:
        """A copy in which the fields named in `changes` have new values. It is checked anew."""
        return type(self)(**{**self.fields, **changes})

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


def as_table(value: Any, *, hashed: bool = False) -> Any:
    """Parameters as the dictionaries, lists and numbers of a plant file, or of its fingerprint."""
    if isinstance(value, Parameters):
        fields = value.hashed_fields if hashed else value.fields
        value = ({"type": value.type} if hasattr(value, "type") else {}) | fields
    if isinstance(value, dict):
        return {key: as_table(each, hashed=hashed) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_table(each, hashed=hashed) for each in value]
    return value.as_table() if isinstance(value, TimeOfUse | Curve) else value


def _series(value: object) -> float | str | TimeOfUse:
    if isinstance(value, str | TimeOfUse):
        return value
    return TimeOfUse.parse(value) if isinstance(value, dict | list) else number_or_no_limit(value)


def _finite(value: object) -> float | str | TimeOfUse:
    series = _series(value)
    if series == math.inf or (isinstance(series, TimeOfUse) and not series.is_finite):
        raise InputError("should be a finite number, not inf")
    return series


def _power(value: object) -> float | str | TimeOfUse:
    return _finite(_max_power(value))


def _max_power(value: object) -> float | str | TimeOfUse:
    power = _series(value)
    if isinstance(power, str):
        return power
    if (power.lowest if isinstance(power, TimeOfUse) else power) < 0:
        raise InputError(f"should not be negative, not {value!r:.60}")
    return power


def _power_or_curve(value: object) -> float | str | TimeOfUse | Curve:
    if not (isinstance(value, Curve) or (isinstance(value, dict) and "series" in value)):
        return _power(value)
    curve = value if isinstance(value, Curve) else Curve.parse(value)
    if curve.lowest < 0:
        raise InputError(f"should not be negative, not {value!r:.60}")
    return curve


def _yield(value: object) -> float | str | Curve:
    if isinstance(value, str | Curve):
        return value
    share = Curve.parse(value) if isinstance(value, dict) else finite_number(value)
    if (share.lowest if isinstance(share, Curve) else share) <= 0:
        raise InputError(f"should be greater than 0, not {value!r:.60}")
    return share


def _part_load_yield(value: object) -> float | str | Curve | tuple[float | str | Curve, ...]:
    if isinstance(value, dict) and len(curves := Curve.parse_columns(value)) > 1:
        value = curves
    return tuple(map(_yield, value)) if isinstance(value, list | tuple) else _yield(value)


_SERIES_SCHEMA = WithJsonSchema(
    {
        "type": ["number", "string", "object", "array"],
        "description": "A number, a column, or time-of-use tables",
    }
)
# None of these holds a `Field`: pydantic 2.9 would pass one use's default on to the others.
Number = Annotated[float, BeforeValidator(finite_number)]
NonNegative = Annotated[Number, Ge(0)]
Positive = Annotated[Number, Gt(0)]
Maximum = Annotated[float, BeforeValidator(number_or_no_limit), Ge(0)]  # inf is no limit
Share = Annotated[Number, Ge(0), Le(1)]
Efficiency = Annotated[Number, Gt(0), Le(1)]
Count = Annotated[int, Strict(), Ge(0)]
Name = Annotated[str, MinLen(1)]
Yield = Annotated[
    float | str | Curve,
    PlainValidator(_yield),
    WithJsonSchema({"type": ["number", "string", "object"]}),
]
PartLoadYield = Annotated[  # a yield, or one for each point of a part-load curve
    float | str | Curve | tuple[float | str | Curve, ...],
    PlainValidator(_part_load_yield),
    WithJsonSchema({"type": ["number", "string", "object", "array"]}),
]
Power = Annotated[float | str | TimeOfUse, PlainValidator(_power), _SERIES_SCHEMA]
PowerOrCurve = Annotated[
    float | str | TimeOfUse | Curve, PlainValidator(_power_or_curve), _SERIES_SCHEMA
]
MaxPower = Annotated[float | str | TimeOfUse, PlainValidator(_max_power), _SERIES_SCHEMA]
Signed = Annotated[float | str | TimeOfUse, PlainValidator(_finite), _SERIES_SCHEMA]


class GrossPrice(Parameters):
    """(scale · base + the fees) · (1 + tax_share). `fees` is one, or a table of them by name."""

    base: Signed
    scale: Number = 1.0
    fees: dict[Name, Signed] = {}
    tax_share: Share = 0.0

    @field_validator("fees", mode="before")
    @classmethod
    def _name_single_fee(cls, fees: object) -> object:
        is_named = isinstance(fees, dict) and not any(":" in str(key) for key in fees)
        return fees if is_named else {"fee": fees}

    @property
    def parts(self) -> list[tuple[str, float, float | str | TimeOfUse]]:
        """Each addend's name, its factor and its value. The base's name is empty."""
        gross = 1 + self.tax_share
        fees = [(name, gross, fee) for name, fee in self.fees.items()]
        return [("", gross * self.scale, self.base), *fees]


def _price(value: object) -> float | str | TimeOfUse | GrossPrice:
    if isinstance(value, dict) and not value.keys().isdisjoint(GrossPrice.model_fields):
        return GrossPrice(**value)
    return value if isinstance(value, GrossPrice) else _finite(value)


Price = Annotated[
    float | str | TimeOfUse | GrossPrice,
    PlainValidator(_price),
    WithJsonSchema(
        {
            "type": ["number", "string", "object", "array"],
            "description": "A number, a column, time-of-use tables, or a base with fees and a tax",
        }
    ),
]
