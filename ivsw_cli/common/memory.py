"""Refuse at once what this process has no room for. Short of memory, a library may abort without a word."""

import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from ivsw_cli.errors import DataError

AT_REST = 1e9  # bytes, in address space


@cache
def allowed() -> float:
    """The least of the machine's memory, a container's limit and `ulimit -v`, where the system tells."""
    found = [math.inf]
    if sys.platform != "win32":
        import resource

        found += [resource.getrlimit(resource.RLIMIT_AS)[0], os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
        with suppress(OSError, ValueError):
            found.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in found if limit > 0)


def check_room(source: str, count: int, what: str, bytes_each: int) -> None:
    if count > (most := max(allowed() - AT_REST, allowed() / 4) / bytes_each):
        raise DataError(
            f"{source}: {count:,} {what} are more than the {most:,.0f} that fit in the {allowed() / 1e9:.1f} GB "
            "that this process may use. Allow it more memory, or export less."
        )
