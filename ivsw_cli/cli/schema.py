"""`ivsw schema`: print a JSON Schema."""

from enum import StrEnum
from typing import Annotated, Any

import typer

from ivsw_cli.cli.shared import print_json


class Document(StrEnum):
    """The kinds of file that have a schema."""

    spec = "spec"
    scenario = "scenario"
    results = "results"


def command(
    document: Annotated[
        Document,
        typer.Argument(
            help="Which file's schema to print: spec (an analysis spec), scenario (a simulation scenario) or results "
            "(results.json)."
        ),
    ],
) -> None:
    """Print the JSON Schema of one of ivsw's files, for editors and validators.

    \b
    Example:
      ivsw schema spec > spec.schema.json
    """
    print_json(json_schema(document.value))


def json_schema(document: str) -> dict[str, Any]:
    """Return the JSON Schema of an analysis `spec`, a simulation `scenario`, or the file of `results`."""
    from ivsw_cli.methods.table import COMPARATORS, spec_model
    from ivsw_cli.results.schema import results_schema, schema_of
    from ivsw_cli.results.warning_rules import RULES
    from ivsw_cli.simulation.scenario import Scenario

    if document == "results":
        return results_schema({name: method.record_type for name, method in COMPARATORS.items()}, RULES)
    return schema_of(spec_model() if document == "spec" else Scenario)
