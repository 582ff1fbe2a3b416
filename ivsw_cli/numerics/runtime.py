"""The process settings under which the estimators run."""

from contextlib import AbstractContextManager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _prepare_process() -> ThreadpoolController:
    """Tune the memory allocator, once for each process, and return the controller of the BLAS threads."""
    # glibc returns freed arrays to the system, and the next batch of draws pays to fault them back in,
    # until it has once seen a large block freed. This block is never touched, so it costs nothing.
    np.empty(30 * 1024**2, dtype=np.uint8)
    return ThreadpoolController()


def numerical_work() -> AbstractContextManager[object]:
    """Return a context in which BLAS uses one thread.

    Results then have the same bits on any number of cores, and worker processes do not compete for them.
    """
    return _prepare_process().limit(limits=1, user_api="blas")
