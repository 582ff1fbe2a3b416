"""JSON Schemas, made from the types themselves."""

from collections.abc import Iterable, Mapping
from typing import Any

from pydantic import TypeAdapter

from ivsw_cli.results.documents import Results
from ivsw_cli.results.estimates import HazardRatio
from ivsw_cli.version import FORMAT_VERSION


def schema_of(kind: type) -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **TypeAdapter(kind).json_schema()}


def results_schema(records: Mapping[str, type[HazardRatio]], codes: Iterable[str]) -> dict[str, Any]:
    """`records` gives each comparator's own type."""
    schema = schema_of(Results)
    parts, named = schema["$defs"], {}
    not_fitted = {"$ref": "#/$defs/HazardRatio", "properties": {"reason": {"type": "string"}}}
    for name, record in records.items():
        own = TypeAdapter(record).json_schema()
        parts |= own.pop("$defs", {}) | {record.__name__: own}
        named[name] = {"anyOf": [{"$ref": f"#/$defs/{record.__name__}"}, not_fitted]}
    schema["properties"]["comparators"]["properties"] = named
    schema["properties"]["format_version"]["const"] = FORMAT_VERSION
    parts["Caution"]["properties"]["code"]["enum"] = list(codes)
    del parts["AnalysisSpec"]["additionalProperties"]  # later settings may appear
    return schema
