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
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, cpu_quota())


def in_order(function: Callable[[Task], Done], tasks: Sequence[Task], workers: int) -> Generator[Done, None, None]:
    """Each task's result, in the order of the tasks."""
    workers = min(workers, len(tasks), MOST_ON_WINDOWS if os.name == "nt" else workers)
    if workers <= 1:
        yield from map(function, tasks)
        return
    # The function goes with each task. Sent as a worker starts, it would block for good if that worker were killed.
    others, sent = set(multiprocessing.active_children()), pickle.dumps(function)
    # Spawned workers behave alike on every system, and inherit no threads or locks.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)
    try:
        with interrupts_deferred():
            try:
                waiting = deque(pool.submit(_run, sent, task) for task in tasks[: 4 * workers])
                pool.submit(int)  # the pool watches a worker only from the task after the one that started it
            except (OSError, ValueError) as cause:  # the pool was closing, or the system refused a process
                raise BrokenProcessPool from cause
        for task in tasks[4 * workers :]:
            yield waiting.popleft().result()
            waiting.append(pool.submit(_run, sent, task))
        while waiting:
            yield waiting.popleft().result()
    except BrokenProcessPool:
        raise IvswError(
            "A worker was killed or could not start, perhaps for lack of memory. Rerun with fewer --workers; a study "
            "resumes."
        ) from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown()


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Ctrl-C takes effect afterwards. Workers that start meanwhile inherit the mask, so it never reaches them."""
    if threading.current_thread() is not threading.main_thread():  # which alone is interrupted
        yield
        return
    caught, mask = list[int](), getattr(signal, "pthread_sigmask", None)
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


_loaded = lru_cache(1)(pickle.loads)


def _run(function: bytes, task: Any) -> Any:
    return _loaded(function)(task)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
