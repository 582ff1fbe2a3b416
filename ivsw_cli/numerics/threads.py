"""One BLAS thread: results then have the same bits on any core count, and workers do not compete."""

from contextlib import AbstractContextManager
from functools import cache

import numpy as np  # noqa: F401  (the controller only sees libraries that are loaded)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_thread() -> AbstractContextManager[object]:
    return _controller().limit(limits=1, user_api="blas")
