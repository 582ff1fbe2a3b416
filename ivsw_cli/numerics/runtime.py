"""The process settings under which the estimators run."""

from contextlib import AbstractContextManager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _prepare() -> ThreadpoolController:
    # glibc returns freed arrays to the system, and the next batch of draws pays to fault them back in,
    # until it has once seen a large block freed. This block is never touched, so it costs nothing.
    np.empty(30 * 1024**2, dtype=np.uint8)
    return ThreadpoolController()


def numerical_work() -> AbstractContextManager[object]:
    """One BLAS thread: results have the same bits on any core count, and workers do not compete."""
    return _prepare().limit(limits=1, user_api="blas")
