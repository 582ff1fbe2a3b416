"""Run batches of replicates: in this process, on this machine's cores, or on a Dask cluster."""

import time
from collections.abc import Generator
from typing import Any, NamedTuple

from ivsw_cli.common.processes import in_order
from ivsw_cli.common.text import quote
from ivsw_cli.errors import IvswError
from ivsw_cli.simulation.replicate import run_batch
from ivsw_cli.simulation.scenario import Scenario
from ivsw_cli.simulation.scores import ReplicateRecord

BatchResults = Generator[list[ReplicateRecord], None, None]
CONNECT_SECONDS = 10
WORKER_WAIT_SECONDS = 120
LOST_SECONDS = 15  # how long a cluster may be without a worker: long enough for Dask to restart one
POLL_SECONDS = 0.05


class Batch(NamedTuple):
    """The replicates that are sent to a worker together. The fields are the arguments of `run_batch`, in order."""

    scenario: Scenario
    n: int
    replicates: list[int]
    expected_versions: dict[str, str]


def _run_packed_batch(batch: Batch) -> list[ReplicateRecord]:
    """Simulate and analyse a batch of trials, and return a record of each. A process pool passes only one argument."""
    return run_batch(*batch)


def run_locally(batches: list[Batch], workers: int) -> BatchResults:
    """Run batches of simulated trials in up to `workers` local processes, and yield each batch's records in order."""
    return in_order(_run_packed_batch, batches, workers)


def run_on_dask(batches: list[Batch], address: str) -> BatchResults:
    """Run batches of simulated trials on the Dask scheduler at `address`, and yield each one's records as it finishes.

    Raise IvswError if Dask is not installed, if no scheduler answers, or if the cluster fails.
    """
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
            yield from _collect_results(distributed.as_completed(futures, loop=client.loop), client)
        except IvswError:
            raise
        except Exception as cause:  # A remote machine may raise anything.
            raise IvswError(
                f"The Dask cluster failed ({type(cause).__name__}: {quote(cause)}). Check that it has workers "
                "with this build of ivsw installed, then rerun to resume."
            ) from None


def _collect_results(futures: Any, client: Any) -> BatchResults:
    """Yield the result of each Dask future as it finishes. `futures` is a `distributed.as_completed` iterator.

    Raise IvswError if the cluster has no worker for LOST_SECONDS, since Dask itself would wait for one for ever.
    """
    worker_last_seen = time.monotonic()
    while not futures.is_empty():
        if futures.has_ready():
            future = next(futures)
            yield future.result(timeout=LOST_SECONDS)  # The worker that holds the result may have died.
            future.release()
            continue
        time.sleep(POLL_SECONDS)
        if client.nthreads():
            worker_last_seen = time.monotonic()
        elif time.monotonic() - worker_last_seen > LOST_SECONDS:
            raise IvswError(
                f"The Dask cluster has had no worker for {LOST_SECONDS} seconds. The finished replicates are saved. "
                "Start a worker, then rerun to resume."
            )
