"""Reading a file as a user would: draft a spec, answer it, and look at the counts."""

from pathlib import Path

import pytest

import ivsw_cli
from ivsw_cli.ingest.draft.guess import draft_spec
from ivsw_cli.methods.table import spec_model, suggested_methods
from ivsw_cli.spec.documents import parse_yaml


def draft(path, **answers):
    """Keys are given with __ for the dot, and without `data`."""
    given = {"data." + key.replace("__", "."): value for key, value in answers.items()}
    return draft_spec(spec_model(), suggested_methods, path, None, Path(), given)


def asked(path, **answers):
    return {key.removeprefix("data.") for key in draft(path, **answers).questions}


def drafted(path, **answers):
    """The results under the draft."""
    spec = parse_yaml(draft(path, **answers).text, "draft")
    spec["analysis"] |= {"draws": 20, "bootstrap": 0}
    return ivsw_cli.estimate(path, spec).to_dict()


def refusal(data, spec=None):
    with pytest.raises(ivsw_cli.IvswError) as refused:
        ivsw_cli.estimate(data, spec)
    return str(refused.value)


def counts(results):
    """Subjects, events and switches before the exit, each experimental and then control."""
    trial = results["trial"]
    groups = trial["subjects"], trial["counts"]["events"], trial["counts"]["switched_before_event"]
    return tuple(group[arm] for group in groups for arm in ("experimental", "control"))
