"""Where batches of replicates run: in this process, on this machine's cores, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

from ivsw_cli.common.text import quote
from ivsw_cli.errors import IvswError
from ivsw_cli.simulation.replicate import Record, run_batch
from ivsw_cli.simulation.scenario import Scenario

Batch = tuple[Scenario, int, list[int], str]  # the arguments of run_batch
Results = Generator[list[Record], None, None]
CONNECT_SECONDS = 10
WORKER_WAIT_SECONDS = 120


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min(cores, 61) if os.name == "nt" else cores  # Windows waits on at most 61 processes


def locally(batches: list[Batch], workers: int) -> Results:
    if min(workers, len(batches)) <= 1:
        yield from (run_batch(*batch) for batch in batches)
        return
    others = set(multiprocessing.active_children())
    # Spawned workers behave alike on every system, and inherit no threads or locks.
    pool = ProcessPoolExecutor(min(workers, len(batches)), multiprocessing.get_context("spawn"), _start_worker)
    try:
        # Workers inherit this, so Ctrl-C reaches only the parent even while they are starting.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            futures = [pool.submit(run_batch, *batch) for batch in batches[:workers]]
        finally:
            signal.signal(signal.SIGINT, handler)
        futures += [pool.submit(run_batch, *batch) for batch in batches[workers:]]
        yield from (future.result() for future in as_completed(futures))
    except BrokenProcessPool:
        raise IvswError(
            "A worker was killed, perhaps for lack of memory. Rerun with fewer --workers to resume."
        ) from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown()


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def on_dask(batches: list[Batch], address: str) -> Results:
    try:
        import distributed
    except ImportError:
        raise IvswError('--scheduler needs Dask. In the project\'s folder, run: pip install ".[dask]"') from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as cause:
        raise IvswError(
            f"No Dask scheduler answers at {quote(address)} ({quote(cause)}). Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
            futures = [client.submit(run_batch, *batch, pure=False) for batch in batches]
            yield from (future.result() for future in distributed.as_completed(futures, loop=client.loop))
        except IvswError:
            raise
        except Exception as cause:  # whatever a remote machine raised
            raise IvswError(
                f"The Dask cluster failed ({type(cause).__name__}: {quote(cause)}). Check that it has workers "
                "with this ivsw installed, then rerun to resume."
            ) from None
