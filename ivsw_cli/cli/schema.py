from enum import StrEnum
from typing import Annotated, Any

import typer

from ivsw_cli.cli.shared import print_json


class Document(StrEnum):
    spec = "spec"
    scenario = "scenario"
    results = "results"


def command(document: Annotated[Document, typer.Argument(help="Which schema: spec, scenario or results.")]) -> None:
    """Print a JSON Schema, for editors and validators.

    \b
    Example:
      ivsw schema spec > spec.schema.json
    """
    print_json(json_schema(document.value))


def json_schema(document: str) -> dict[str, Any]:
    from ivsw_cli.methods.table import COMPARATORS, spec_model
    from ivsw_cli.results.schema import results_schema, schema_of
    from ivsw_cli.results.warning_rules import RULES
    from ivsw_cli.simulation.scenario import Scenario

    if document == "results":
        return results_schema({name: method.record_type for name, method in COMPARATORS.items()}, RULES)
    return schema_of(spec_model() if document == "spec" else Scenario)
