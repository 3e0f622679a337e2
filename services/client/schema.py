"""The JSON Schema of the messages. Run this module to renew the shipped copy."""

import json
from pathlib import Path
from typing import Any

from .records import ADAPTERS

SHIPPED = Path(__file__).with_name("messages.schema.json")


def build_schema() -> dict[str, Any]:
    definitions: dict[str, Any] = {}
    for kind, adapter in ADAPTERS.items():
        definitions[kind] = adapter.json_schema()
        definitions |= definitions[kind].pop("$defs", {})
    for definition in definitions.values():
        for described in (definition, *definition["properties"].values()):
            described.pop("title", None)
            described.pop("default", None)
    known = {"type": "number"}
    definitions["field"] |= {
        "if": {"properties": {"valid": {"const": True}}},
        "then": {"properties": {"field_nt": known, "sigma_nt": known}},
    }
    # A status asks for so little that a broken reading or block would pass for one.
    definitions["status"]["not"] = {"required": ["field_nt"]}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "bellbloom message",
        "description": "The body of a message on bellbloom/<sensor>/<kind>. Keys may be added.",
        "anyOf": [{"$ref": f"#/$defs/{kind}"} for kind in ADAPTERS],
        "$defs": definitions,
    }


if __name__ == "__main__":
    SHIPPED.write_text(json.dumps(build_schema(), indent=2) + "\n")
