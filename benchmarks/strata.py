"""The bootstrap's coverage with many small strata, for docs/validation.md: `python -m benchmarks.strata`."""

import math
from functools import partial

import numpy as np

from ivsw_cli.analysis.comparison import comparison_row, with_bootstrap_intervals
from ivsw_cli.analysis.pipeline import context_for
from ivsw_cli.common.processes import available_cores, in_order
from ivsw_cli.methods.table import load_spec
from ivsw_cli.numerics.runtime import numerical_work
from tests.support import fit_comparators
from tests.trials import TIME_RATIO, many_sites, true_time_gained

UNTIL, TRIALS, REPLICATES = 400.0, 1000, 100
METHODS = ("censor-at-switch", "rpsftm", "two-stage")  # switching is at random here, so all three are valid
MEASURES = (*(f"{name}, RMST difference" for name in METHODS), "two-stage, hazard ratio")


def covered(sites: int, seed: int) -> list[float]:
    """1 or 0 for each measure, and NaN where it has no interval."""
    trial, spec = many_sites(seed, sites), load_spec({"analysis": {"bootstrap": REPLICATES, "seed": seed}})
    with numerical_work():
        context = context_for(trial, spec)
        entries = with_bootstrap_intervals(trial, fit_comparators(trial, METHODS, context), UNTIL, context, workers=1)
        found = [comparison_row(entries[name], UNTIL, context) for name in METHODS]
    pairs = [(x.restricted_mean.difference, true_time_gained(UNTIL)) for x in found]
    pairs.append((found[-1].hazard_ratio, 1 / TIME_RATIO))
    return [math.nan if x.lower is None or x.upper is None else x.lower <= truth <= x.upper for x, truth in pairs]


def coverage(sites: int) -> dict[str, tuple[float, int]]:
    """The share covered, and of how many trials."""
    found = np.array(list(in_order(partial(covered, sites), range(TRIALS), available_cores())), dtype=float).T
    return {name: (float(np.nanmean(x)), int(np.isfinite(x).sum())) for name, x in zip(MEASURES, found, strict=True)}


if __name__ == "__main__":
    for sites in (20, 50, 100):
        for name, (share, trials) in coverage(sites).items():
            print(f"| {sites} | {name} | {share:.1%} | {trials} |", flush=True)
