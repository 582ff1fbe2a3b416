"""One replicate: generate a trial, put it through the pipeline that `estimate` uses, and score it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy

from ivsw_cli.analysis.pipeline import Analysis, Wanted, context_for, run
from ivsw_cli.common.resources import code_fingerprint
from ivsw_cli.errors import IvswError
from ivsw_cli.methods.table import needs_of
from ivsw_cli.numerics.runtime import numerical_work
from ivsw_cli.results.account import Account
from ivsw_cli.results.record import to_plain
from ivsw_cli.results.warning_rules import counts
from ivsw_cli.simulation.generate import Subjects, generate
from ivsw_cli.simulation.scenario import Scenario
from ivsw_cli.simulation.scores import Record, Scores
from ivsw_cli.spec.model import Spec

ACCOUNT = Account("simulated", 0, "Arm 1", "Arm 0")


def seeded(scenario: Scenario, n: int, replicate: int) -> tuple[np.random.SeedSequence, Spec]:
    """Return the replicate's own seed for its data, and the spec with its own seed for the draws."""
    data, draws = np.random.SeedSequence(scenario.analysis.seed, spawn_key=(n, replicate)).spawn(2)
    return data, scenario.analysis_spec(seed=int(draws.generate_state(1, np.uint64)[0]) // 2)


def software() -> dict[str, str]:
    """All that could change a replicate, besides its scenario."""
    return {"ivsw's code": code_fingerprint(), "numpy": np.__version__, "scipy": scipy.__version__}


def run_batch(scenario: Scenario, n: int, replicates: Sequence[int], expected: Mapping[str, str]) -> list[Record]:
    """The unit of work that is sent to a worker."""
    if other := [
        f"{name} {own[:12]} for {expected[name][:12]}" for name, own in software().items() if own != expected[name]
    ]:
        raise IvswError(
            f"A worker's software differs from this command's: {', '.join(other)}. Install the same on all, then "
            "rerun to resume."
        )
    with numerical_work():
        return [run_replicate(scenario, n, replicate) for replicate in replicates]


def run_replicate(scenario: Scenario, n: int, replicate: int) -> Record:
    seed, spec = seeded(scenario, n, replicate)
    scores = Scores(scenario, analysed(scenario, generate(scenario, n, seed), spec))
    if scenario.comparators or scenario.horizon:
        scores.compare_with(generate(scenario, n, seed, switching=False))
    return to_plain({"n": n, "replicate": replicate, "failure": " | ".join(scores.failures) or None, **scores.record})


def analysed(scenario: Scenario, subjects: Subjects, spec: Spec) -> Analysis:
    """The trial has just the columns that `estimate` would read from its file."""
    needs = needs_of(spec)
    roles = {*needs.roles, *needs.optional}
    subjects = subjects if "cutoff" in roles else replace(subjects, cutoff=None)
    covariates = [name for names in needs.covariates.values() for name in names] if needs.covariates else None
    trial = subjects.trial(spec.analysis, covariates, with_progression="progression_time" in roles)
    wanted = Wanted(
        spec.methods,
        essential=(),
        not_recensored=spec.analysis.bootstrap > 0,  # such a row is not scored, but its replicates can raise a warning
        comparison=bool(scenario.comparators or scenario.horizon or scenario.spec) or counts(spec, "few_at_risk"),
    )
    return run(trial, ACCOUNT, context_for(trial, spec), wanted)
