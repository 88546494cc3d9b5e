"""One rate in the JSON of the database's API, versions 3 to 8."""

import json
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AliasChoices, BeforeValidator, ConfigDict, Field, model_validator

from memg_env import InputError
from memg_env.parameters.field_types import Parameters
from memg_env.parameters.lookup_tables import finite_number
from memg_env.utils.files import decode, read_bytes

MAX_BYTES = 50_000_000
RATES_LISTED = 10


def _number(value: object) -> float:
    try:
        return finite_number(float(value) if isinstance(value, str) else value)
    except ValueError:
        raise InputError(f"should be a finite number, not {value!r:.60}") from None


def _or_plural(name: str) -> AliasChoices:
    return AliasChoices(name, f"{name}s")


Number = Annotated[float, BeforeValidator(_number)]
Index = Annotated[int, BeforeValidator(_number), Field(ge=0)]
TWELVE = Field(min_length=12, max_length=12)
Schedule = Annotated[list[Annotated[list[Index], Field(min_length=24, max_length=24)]], TWELVE]


class OpenFields(Parameters):
    """Keeps the fields that it does not know, so that they can be named."""

    model_config = ConfigDict(extra="allow")

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, fields: Any) -> Any:
        """Without blanks, and in lower case: the API also writes `lookbackPercent`."""
        if not isinstance(fields, dict):
            return fields
        given = [(n.lower(), v) for n, v in fields.items() if v not in (None, "", [], {})]
        return _without_repeats(given)


class Tier(OpenFields):
    rate: Number = 0.0
    adj: Number = 0.0
    sell: Number = 0.0
    max: Number | None = None
    unit: str | None = None

    @property
    def price(self) -> float:
        return self.rate + self.adj


Structure = list[list[Tier]]  # [period, tier]
SCHEDULES = {
    "energyratestructure": ("energyweekdayschedule", "energyweekendschedule"),
    "demandratestructure": ("demandweekdayschedule", "demandweekendschedule"),
    "flatdemandstructure": ("flatdemandmonths",),
}


class Rate(OpenFields):
    """The fields that can be billed. A schedule is [month, hour], and holds periods."""

    servicetype: str = "Bundled"
    enddate: datetime | None = None  # the API gives seconds since 1970

    energyratestructure: Structure = Field(default_factory=list)
    energyweekdayschedule: Schedule = Field(default_factory=list)
    energyweekendschedule: Schedule = Field(default_factory=list)
    fueladjustmentsmonthly: Annotated[list[Number], TWELVE] = Field(default=[0.0] * 12)
    dgrules: str | None = None
    usenetmetering: bool | None = None

    demandratestructure: Structure = Field(default_factory=list)
    demandweekdayschedule: Schedule = Field(default_factory=list)
    demandweekendschedule: Schedule = Field(default_factory=list)
    flatdemandstructure: Structure = Field(default_factory=list)
    flatdemandmonths: Annotated[list[Index], TWELVE] = Field(default_factory=list)
    demandunits: str = "kW"
    demandrateunit: str | None = Field(None, validation_alias=_or_plural("demandrateunit"))
    flatdemandunit: str | None = Field(None, validation_alias=_or_plural("flatdemandunit"))
    demandwindow: Number = 0.0
    lookbackpercent: Annotated[Number, Field(ge=0, le=100)] = 0.0
    lookbackrange: Index = 0
    lookbackmonths: Annotated[list[bool], TWELVE] = Field(default_factory=list)
    demandratchetpercentage: list[Annotated[Number, Field(ge=0, le=100)]] = Field(default=[])

    fixedchargefirstmeter: Number = 0.0
    fixedchargeunits: str | None = None
    fixedmonthlycharge: Number = 0.0

    mincharge: Number = 0.0
    minchargeunits: str | None = None
    minmonthlycharge: Number = 0.0
    annualmincharge: Number = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, schedules in SCHEDULES.items():
            structure = getattr(self, name)
            for schedule in schedules:
                rows = getattr(self, schedule)
                if structure and not rows:
                    raise InputError(f"{name} needs {schedule}, which is missing")
                used = {p for row in rows for p in (row if isinstance(row, list) else [row])}
                for period in sorted(used) if structure or used - {0} else ():
                    if period >= len(structure) or not structure[period]:
                        raise InputError(f"{schedule} names period {period}, which {name} lacks")
        fixed = self.fixedchargefirstmeter or self.fixedmonthlycharge
        if not fixed and not any(getattr(self, name) for name in SCHEDULES):
            raise InputError(
                f"it has no prices: none of {', '.join(SCHEDULES)} or fixedchargefirstmeter. "
                "Ask the database's API for the rate with detail=full"
            )
        return self


def read_rate(path: Path, label: str | None = None) -> Rate:
    """A bare rate; or from the API's `items`, the only one or that with the `label`."""
    text = decode(path, read_bytes(path, MAX_BYTES))
    try:
        return Rate(**_chosen(json.loads(text, object_pairs_hook=_without_repeats), label))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not JSON ({error.msg})") from None
    except RecursionError:
        raise InputError(f"{path}: it is nested too deeply to be a rate") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise InputError(f"the field {name!r:.60} is given twice")
    return dict(pairs)


def _chosen(content: Any, label: str | None) -> dict[str, Any]:
    if isinstance(content, dict) and "error" in content:
        raise InputError(f"it holds the API's error, and no rate: {content['error']!r:.200}")
    rates = content.get("items", [content]) if isinstance(content, dict) else content
    if not isinstance(rates, list) or not rates or not all(isinstance(r, dict) for r in rates):
        raise InputError('it holds no rate; expected one, or {"items": [...]} from the API')
    chosen = [rate for rate in rates if label in (None, rate.get("label"))]
    if len(chosen) != 1:
        listed = [f"{r.get('label')!r:.40} ({r.get('name')!r:.60})" for r in rates[:RATES_LISTED]]
        found = f"{len(chosen)} rates" + (f" with the label {label!r}" if label else "")
        more = ", and more" * (len(rates) > RATES_LISTED)
        raise InputError(f"it holds {found}; pick one with --label: {', '.join(listed)}{more}")
    return dict(chosen[0])
