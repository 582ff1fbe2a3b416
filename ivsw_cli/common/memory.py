"""Refuse at once what this process has no room for. Short of memory, a library may abort without a word."""

import sys
from functools import cache

import psutil

from ivsw_cli.common.containers import memory_limit
from ivsw_cli.errors import DataError

AT_REST = 1e9  # bytes, in address space


@cache
def allowed() -> float:
    """The least of the machine's memory, a container's limit and `ulimit -v`, where the system tells."""
    found = [psutil.virtual_memory().total, memory_limit()]
    if sys.platform != "win32":
        import resource

        found.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in found if limit > 0)


def check_room(source: str, count: int, what: str, bytes_each: int) -> None:
    if count > (most := max(allowed() - AT_REST, allowed() / 4) / bytes_each):
        raise DataError(
            f"{source}: {count:,} {what} are more than the {most:,.0f} that fit in the {allowed() / 1e9:.1f} GB "
            "that this process may use. Allow it more memory, or export less."
        )
