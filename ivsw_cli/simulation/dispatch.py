"""Where batches of replicates run: in this process, on this machine's cores, or on a Dask cluster."""

import time
from collections.abc import Generator
from typing import Any

from ivsw_cli.common.processes import in_order
from ivsw_cli.common.text import quote
from ivsw_cli.errors import IvswError
from ivsw_cli.simulation.replicate import run_batch
from ivsw_cli.simulation.scenario import Scenario
from ivsw_cli.simulation.scores import Record

Batch = tuple[Scenario, int, list[int], dict[str, str]]  # the arguments of run_batch
Results = Generator[list[Record], None, None]
CONNECT_SECONDS = 10
WORKER_WAIT_SECONDS = 120
LOST_SECONDS = 15  # long enough for Dask to restart a worker


def _run(batch: Batch) -> list[Record]:
    return run_batch(*batch)


def locally(batches: list[Batch], workers: int) -> Results:
    return in_order(_run, batches, workers)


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
            yield from _as_they_come(distributed.as_completed(futures, loop=client.loop), client)
        except IvswError:
            raise
        except Exception as cause:  # whatever a remote machine raised
            raise IvswError(
                f"The Dask cluster failed ({type(cause).__name__}: {quote(cause)}). Check that it has workers "
                "with this ivsw installed, then rerun to resume."
            ) from None


def _as_they_come(finished: Any, client: Any) -> Results:
    """Dask itself would wait for ever for a worker to come back."""
    manned = time.monotonic()
    while not finished.is_empty():
        if finished.has_ready():
            future = next(finished)
            yield future.result(timeout=LOST_SECONDS)  # its worker may have died since
            future.release()
            continue
        time.sleep(0.05)
        if client.nthreads():
            manned = time.monotonic()
        elif time.monotonic() - manned > LOST_SECONDS:
            raise IvswError(
                f"The Dask cluster has had no worker for {LOST_SECONDS} seconds. The finished replicates are saved. "
                "Start a worker, then rerun to resume."
            )
