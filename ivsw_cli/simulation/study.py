"""Run every replicate of a study that is not yet finished."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from ivsw_cli import limits
from ivsw_cli.common.processes import available_cores
from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.errors import SpecError
from ivsw_cli.simulation.checkpoint import Checkpoint
from ivsw_cli.simulation.dispatch import locally, on_dask
from ivsw_cli.simulation.replicate import software
from ivsw_cli.simulation.scenario import Scenario
from ivsw_cli.simulation.scores import Record

SMALLEST_TRIAL = 10
SUBJECTS_PER_BATCH = 16_000


@dataclass(frozen=True)
class Study:
    scenario: Scenario
    records: list[Record]  # by n, then replicate
    resumed: int


def check_size(sizes: Sequence[int], reps: int, workers: int | None) -> None:
    problems = [
        f"{option} is {value:,}, outside the limits of {low:,} to {high:,}. Choose a value in that range."
        for option, value, low, high in (
            *(("--n", n, SMALLEST_TRIAL, limits.SIMULATED_SUBJECTS) for n in sizes),
            ("--reps, over all --n,", reps * len(sizes), 1, limits.REPLICATES),
            ("--workers", 1 if workers is None else workers, 1, limits.WORKERS),
        )
        if not low <= value <= high
    ]
    if problems:
        raise SpecError(*problems)


def run_study(
    scenario: Scenario,
    sizes: Sequence[int],
    reps: int,
    folder: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Study:
    sizes = sorted(set(sizes))
    checkpoint = Checkpoint(folder, scenario)
    done = {key: record for key, record in checkpoint.read().items() if key[0] in sizes and key[1] < reps}
    resumed, batches = len(done), []
    for n in sizes:
        waiting = [replicate for replicate in range(reps) if (n, replicate) not in done]
        step = min(max(SUBJECTS_PER_BATCH // n, 1), 10)
        batches += [(scenario, n, waiting[i : i + step], software()) for i in range(0, len(waiting), step)]
    progress("Replicates", resumed, reps * len(sizes))
    with closing(
        on_dask(batches, scheduler) if scheduler else locally(batches, workers or available_cores())
    ) as results:
        for records in results:
            checkpoint.add(records)
            done |= {(record["n"], record["replicate"]): record for record in records}
            progress("Replicates", len(done), reps * len(sizes))
    return Study(scenario, [done[key] for key in sorted(done)], resumed)
