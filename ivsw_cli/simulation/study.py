"""Run a simulation study, reusing the replicates that an earlier run finished."""

from collections.abc import Container, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from ivsw_cli import limits
from ivsw_cli.common.processes import available_cores
from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.errors import SpecError
from ivsw_cli.simulation.checkpoint import Checkpoint, ReplicateKey, replicate_key
from ivsw_cli.simulation.dispatch import Batch, run_locally, run_on_dask
from ivsw_cli.simulation.replicate import software_versions
from ivsw_cli.simulation.scenario import Scenario
from ivsw_cli.simulation.scores import ReplicateRecord

SMALLEST_TRIAL = 10
SUBJECTS_PER_BATCH = 16_000
MOST_REPLICATES_PER_BATCH = 10


@dataclass(frozen=True)
class Study:
    """A finished simulation study: its scenario, and a record of each simulated trial."""

    scenario: Scenario
    records: list[ReplicateRecord]  # in order of sample size, and then of replicate number
    resumed: int  # how many of the records came from an earlier run's checkpoint


def check_study_size(sizes: Sequence[int], reps: int, workers: int | None) -> None:
    """Raise SpecError if a study's sample sizes, total number of replicates or number of workers is out of range."""
    problems: list[str] = []
    for n in sizes:
        problems += _range_problem("--n", n, SMALLEST_TRIAL, limits.SIMULATED_SUBJECTS)
    problems += _range_problem("--reps times the number of sample sizes", reps * len(sizes), 1, limits.REPLICATES)
    if workers is not None:
        problems += _range_problem("--workers", workers, 1, limits.WORKERS)
    if problems:
        raise SpecError(*problems)


def _range_problem(option: str, value: int, lowest: int, highest: int) -> Iterator[str]:
    """Yield an error message if the value of a command-line option is not between `lowest` and `highest`, inclusive."""
    if not lowest <= value <= highest:
        yield f"{option} is {value:,}, outside the limits of {lowest:,} to {highest:,}. Choose a value in that range."


def run_study(
    scenario: Scenario,
    sizes: Sequence[int],
    reps: int,
    folder: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Study:
    """Simulate and analyse `reps` trials at each sample size in `sizes`, and return the finished study.

    Replicates are saved in a checkpoint in `folder`, and any that are already there are reused. The rest run on the
    Dask `scheduler`, if its address is given, or else in `workers` local processes (by default, one for each core).
    """
    sizes = sorted(set(sizes))
    total = reps * len(sizes)
    checkpoint = Checkpoint(folder, scenario)
    finished = {key: record for key, record in checkpoint.read().items() if key.n in sizes and key.replicate < reps}
    resumed = len(finished)
    batches = [batch for n in sizes for batch in _unfinished_batches(scenario, n, reps, finished)]
    progress("Replicates", resumed, total)
    results = run_on_dask(batches, scheduler) if scheduler else run_locally(batches, workers or available_cores())
    with closing(results):
        for records in results:
            checkpoint.add(records)
            finished |= {replicate_key(record): record for record in records}
            progress("Replicates", len(finished), total)
    return Study(scenario=scenario, records=[finished[key] for key in sorted(finished)], resumed=resumed)


def _unfinished_batches(scenario: Scenario, n: int, reps: int, finished: Container[ReplicateKey]) -> Iterator[Batch]:
    """Yield, in batches for the workers, those of the `reps` replicates of sample size `n` that are not `finished`."""
    unfinished = [replicate for replicate in range(reps) if ReplicateKey(n, replicate) not in finished]
    batch_size = min(max(SUBJECTS_PER_BATCH // n, 1), MOST_REPLICATES_PER_BATCH)
    for start in range(0, len(unfinished), batch_size):
        replicates = unfinished[start : start + batch_size]
        yield Batch(scenario=scenario, n=n, replicates=replicates, expected_versions=software_versions())
