"""A plant with one field changed, by its path in the plant file."""

from functools import reduce
from typing import Any

from memg_env import InputError, Plant
from memg_env.parameters.field_types import as_table
from memg_env.utils.errors import suggest


def with_field(plant: Plant, path: str, value: float) -> Plant:
    fields = as_table(plant.fields | {"series": None})
    *parents, name = path.removesuffix("*").split(".")

    def descend(table: Any, key: str) -> Any:
        if not isinstance(table, dict) or key not in table:
            hint = suggest(key, table if isinstance(table, dict) else ())
            raise InputError(f"sweep: {path} has no {key!r}; {hint}")
        return table[key]

    def times(old: Any) -> Any:
        if isinstance(old, list):
            return [times(each) for each in old]
        if isinstance(old, dict):
            return {
                key: each if isinstance(each, list) else times(each) for key, each in old.items()
            }
        if isinstance(old, str):
            raise InputError(f"sweep: {path} is a column, which cannot be multiplied")
        return _whole_if_possible(old * value)

    parent = reduce(descend, parents, fields)
    if not isinstance(parent, dict):
        raise InputError(f"sweep: {path} is not a field")
    if path.endswith("*"):
        parent[name] = times(descend(parent, name))
    else:
        parent[name] = _whole_if_possible(value)
    return Plant(**fields | {"series": plant.series})


def _whole_if_possible(value: float) -> float:
    """A count, such as billing_days, refuses 7.0, while any other number accepts 7."""
    return int(value) if value % 1 == 0 else value
