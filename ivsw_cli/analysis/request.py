"""Read what a command was given: the spec, and then whatever its methods need from the data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ivsw_cli.ingest.load import Loaded, find_join, load
from ivsw_cli.methods.table import load_spec, needs_of
from ivsw_cli.spec.model import Spec


def load_with_spec(data: object, source: Path | Mapping[str, Any] | None, **overrides: Any) -> Loaded:
    spec = load_spec(source, **overrides)
    return load_trial(data, spec, find_join(spec, source.parent if isinstance(source, Path) else Path(), data))


def load_trial(data: object, spec: Spec, join: Path | None) -> Loaded:
    return load(data, spec, needs_of(spec), join)
