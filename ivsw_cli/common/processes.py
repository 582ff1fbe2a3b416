"""Running tasks on this machine's cores."""

import math
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from ivsw_cli.errors import IvswError

Task = TypeVar("Task")
Done = TypeVar("Done")
MOST_ON_WINDOWS = 61  # it cannot wait on more processes
_function: Callable[[Any], Any]  # in a worker, what it runs


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, cpu_quota())


def cpu_quota(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """The cores that a container may keep busy: the least that its control group, or one above it, allows."""
    folders, least = {root, root / "cpu"}, math.inf
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            own = Path(line.rpartition(":")[2].lstrip("/"))
            folders |= {base / part for base in (root, root / "cpu") for part in (own, *own.parents)}
    for folder in folders:
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            with suppress(OSError, ValueError, ZeroDivisionError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                least = min(least, quota / period) if quota > 0 else least
    return max(math.ceil(min(least, 1e6)), 1)


def in_order(function: Callable[[Task], Done], tasks: Sequence[Task], workers: int) -> Generator[Done, None, None]:
    """Each task's result, in the order of the tasks. `function` is sent to each worker once."""
    workers = min(workers, len(tasks), MOST_ON_WINDOWS if os.name == "nt" else workers)
    if workers <= 1:
        yield from map(function, tasks)
        return
    others = set(multiprocessing.active_children())
    # Spawned workers behave alike on every system, and inherit no threads or locks.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker, (function,))
    try:
        # Workers inherit this, so Ctrl-C reaches only the parent even while they are starting.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            waiting = deque(pool.submit(_run, task) for task in tasks[: 4 * workers])
        finally:
            signal.signal(signal.SIGINT, handler)
        for task in tasks[4 * workers :]:
            yield waiting.popleft().result()
            waiting.append(pool.submit(_run, task))
        while waiting:
            yield waiting.popleft().result()
    except BrokenProcessPool:
        raise IvswError(
            "A worker was killed, perhaps for lack of memory. Rerun with fewer --workers; a study resumes."
        ) from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown()


def _run(task: Any) -> Any:
    return _function(task)


def _start_worker(function: Callable[[Any], Any]) -> None:
    global _function
    _function = function
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
