"""Fit each trial once, in tests that are about the reading of files or the checking of bundles.

The keys hold every input, bit for bit. So a file that is read as a slightly different trial is fitted afresh.
"""

import hashlib
import pickle
from dataclasses import fields

from ivsw_cli.analysis import findings, pipeline
from ivsw_cli.methods.shape import FitContext
from ivsw_cli.trial import Trial

KNOWN = {}


def _content(given, whole_spec):
    if isinstance(given, Trial):
        return [getattr(given, field.name) for field in fields(given)]
    if not isinstance(given, FitContext):
        return given
    spec, skipped = given.spec, None if whole_spec else {"data"}
    keys = [spec.model_dump_json(exclude=skipped, exclude_unset=stated) for stated in (False, True)]
    return keys, given.unit, spec.data.one_day, given.assumed


def _once(function, whole_spec):
    def call(*given, **named):
        if any(getattr(x, "reuse", None) for x in given):
            return function(*given, **named)
        inputs = function.__name__, [_content(x, whole_spec) for x in given], named
        key = hashlib.sha256(pickle.dumps(inputs)).digest()
        if key not in KNOWN:
            KNOWN[key] = function(*given, **named)
        return KNOWN[key]

    return call


def remember(monkeypatch):
    """Of the spec's account of the file, the fits themselves read only the unit of time."""
    monkeypatch.setattr(findings, "run", _once(findings.run, whole_spec=True))
    monkeypatch.setattr(pipeline, "fit_methods", _once(pipeline.fit_methods, whole_spec=False))
