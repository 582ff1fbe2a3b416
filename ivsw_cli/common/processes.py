"""Running tasks on this machine's cores."""

import multiprocessing
import os
import pickle
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar

from ivsw_cli.common.containers import cpu_quota
from ivsw_cli.errors import IvswError

Task = TypeVar("Task")
Done = TypeVar("Done")
MOST_ON_WINDOWS = 61  # it cannot wait on more processes


def available_cores() -> int:
    """Return how many cores this process may use, allowing for its CPU affinity and any container's limit."""
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, cpu_quota())


def in_order(function: Callable[[Task], Done], tasks: Sequence[Task], workers: int) -> Generator[Done, None, None]:
    """Yield `function` of each task, in the order of the tasks, computing them in up to `workers` processes.

    Only a few tasks are queued at a time, so that results do not pile up. Raises IvswError if a worker dies.
    """
    workers = min(workers, len(tasks), MOST_ON_WINDOWS if os.name == "nt" else workers)
    if workers <= 1:
        yield from map(function, tasks)
        return
    # The function goes with each task. Sent as a worker starts, it would block for good if that worker were killed.
    pickled = pickle.dumps(function)
    other_processes = set(multiprocessing.active_children())
    queue_length = 4 * workers
    # Spawned workers behave alike on every system, and inherit no threads or locks.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)
    try:
        with interrupts_deferred():
            try:
                waiting = deque(pool.submit(_run, pickled, task) for task in tasks[:queue_length])
                pool.submit(int)  # the pool watches a worker only from the task after the one that started it
            except (OSError, ValueError) as cause:  # the pool was closing, or the system refused a process
                raise BrokenProcessPool from cause
        for task in tasks[queue_length:]:
            yield waiting.popleft().result()
            waiting.append(pool.submit(_run, pickled, task))
        while waiting:
            yield waiting.popleft().result()
    except BrokenProcessPool:
        raise IvswError(
            "A worker process was killed or could not start, perhaps for lack of memory. Rerun with fewer --workers. "
            "A simulation study resumes where it stopped."
        ) from None
    finally:
        for worker in set(multiprocessing.active_children()) - other_processes:
            worker.terminate()
        pool.shutdown()


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends. Workers that start meanwhile inherit that, so it never reaches them."""
    if threading.current_thread() is not threading.main_thread():  # which alone is interrupted
        yield
        return
    caught: list[int] = []
    mask = getattr(signal, "pthread_sigmask", None)  # which Windows lacks
    handler = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    before = mask(signal.SIG_BLOCK, {signal.SIGINT}) if mask else None
    try:
        yield
    finally:
        if mask:
            mask(signal.SIG_SETMASK, before)
        signal.signal(signal.SIGINT, handler)
        if caught:
            signal.raise_signal(signal.SIGINT)


_unpickle_once = lru_cache(1)(pickle.loads)


def _run(function: bytes, task: Any) -> Any:
    """In a worker process, return the result of a pickled `function` on one task.

    The function is unpickled only once.
    """
    return _unpickle_once(function)(task)


def _start_worker() -> None:
    """Prepare a new worker process: it ignores Ctrl-C, which its parent handles, and it ends if its parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """Wait until the parent process has ended, and then end this one at once."""
    parent = multiprocessing.parent_process()
    if parent:
        parent.join()
        os._exit(1)
