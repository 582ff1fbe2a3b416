"""A switch back to rules of release 0.2.0 that have been corrected, so that `verify` can rerun its bundles.

A replicate took any of its roots, and small strata were resampled like large ones. Newton's method had fewer steps and
one ridge for a whole batch, and a collinear design was given up or called separated. Risk sets were summed plainly,
however far apart the risks. No interval was checked.

The switch does not reach other processes, so such a rerun has one worker.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ON = ContextVar("superseded rules", default=False)


def in_force() -> bool:
    return _ON.get()


@contextmanager
def rules() -> Iterator[None]:
    before = _ON.set(True)
    try:
        yield
    finally:
        _ON.reset(before)
