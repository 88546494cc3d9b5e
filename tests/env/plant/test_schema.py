"""The JSON schema of a plant file."""

import json
import tomllib

import jsonschema

from folders import ROOT
from memg_env import load_plant
from memg_env.plant.file import BUNDLED
from memg_env.plant.schema import plant_schema


def test_the_published_schema_is_current_and_tells_right_from_wrong():
    schema = json.loads((ROOT / "docs" / "plant.schema.json").read_text())
    json.dumps([schema, plant_schema()], allow_nan=False)  # an editor refuses `Infinity`
    assert set(schema["$defs"]) == set(plant_schema()["$defs"])
    for name, definition in plant_schema()["$defs"].items():
        assert (
            schema["$defs"][name].get("properties", {}).keys()
            == definition.get("properties", {}).keys()
        )
    validator = jsonschema.Draft202012Validator(schema)
    for path in BUNDLED.values():
        fields = json.loads(json.dumps(tomllib.loads(path.read_text()), default=str))
        validator.validate(fields)
    battery = {"type": "storage", **load_plant("building").devices["battery"].fields}
    for change, is_valid in (({}, True), ({"charge_efficiency": 2}, False), ({"colour": 1}, False)):
        plant = {
            "format": 1,
            "series": "s.csv",
            "penalty_price": 1,
            "devices": {"b": battery | change},
        }
        assert validator.is_valid(plant) == is_valid
