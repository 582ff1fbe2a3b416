"""The limits that Linux's control groups put on this process: the least of its own group's and those above it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

ROOT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _values(root: Path, membership: Path, controller: str, *files: tuple[str, ...]) -> Iterator[list[int]]:
    """Version 2 keeps every controller's files under the root, and version 1 has a folder for each."""
    groups = {Path()}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {own, *own.parents}
    for folder in (base / group for base in (root, root / controller) for group in groups):
        for names in files:
            with suppress(OSError, ValueError):  # "max" is no limit
                yield [int(word) for name in names for word in (folder / name).read_text().split()]


def cpu_quota(root: Path = ROOT, membership: Path = MEMBERSHIP) -> int:
    """The cores that it may keep busy."""
    found = _values(root, membership, "cpu", ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return math.ceil(min((x[0] / x[1] for x in found if len(x) == 2 and min(x) > 0), default=1e6))


def memory_limit(root: Path = ROOT, membership: Path = MEMBERSHIP) -> float:
    found = _values(root, membership, "memory", ("memory.max",), ("memory.limit_in_bytes",))
    return min((x[0] for x in found if x and x[0] > 0), default=math.inf)
