"""The plant file's JSON schema, for editors."""

import math
from typing import Any

from memg_env.devices.base import TYPES
from memg_env.plant.file import FORMAT
from memg_env.plant.plant import Plant

BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


def plant_schema() -> dict[str, Any]:
    schema = Plant.model_json_schema()
    schema["properties"] = {"format": {"const": FORMAT}, **schema["properties"]}
    del schema["properties"]["step_minutes"]["default"]  # it is the table's
    schema["required"] = ["format", *schema["required"]]
    kinds = {name: kind for name, kind in TYPES.items() if kind.__module__.startswith("memg_env.")}
    for name, kind in kinds.items():
        device = schema["$defs"][kind.__name__] = kind.model_json_schema()
        device["properties"] = {"type": {"const": name}, **device["properties"]}
        device["required"] = ["type", *device.get("required", [])]
    choices = [{"$ref": f"#/$defs/{kinds[name].__name__}"} for name in sorted(kinds)]
    schema["$defs"]["Device"] = {"oneOf": choices}
    schema["$defs"] = dict(sorted(schema["$defs"].items()))
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **_standard(schema)}


def _standard(node: Any) -> Any:
    """pydantic keeps its own names for bounds that follow a validator, and JSON has no `inf`."""
    if isinstance(node, dict):
        return {
            BOUNDS.get(key, key): _standard(value)
            for key, value in node.items()
            if key != "title" and value not in (math.inf, -math.inf)
        }
    return [_standard(each) for each in node] if isinstance(node, list) else node
