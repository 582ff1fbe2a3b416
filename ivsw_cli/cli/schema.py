from enum import StrEnum
from typing import Annotated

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
    from ivsw_cli.output.schemas import json_schema

    print_json(json_schema(document.value))
