"""One simulated trial as files that `ivsw estimate` reads."""

import numpy as np
import polars as pl

from ivsw_cli.simulation.generate import generate
from ivsw_cli.simulation.replicate import seeds, spec_for
from ivsw_cli.simulation.scenario import COVARIATE, Scenario
from ivsw_cli.spec.documents import dump_yaml


def export_trial(scenario: Scenario, n: int) -> dict[str, bytes]:
    """The study's first replicate, with a spec that gives that replicate's numbers."""
    seed, settings = seeds(scenario, n, 0)
    subjects = generate(scenario, n, seed)
    switch = np.where(np.isfinite(subjects.switch_time), subjects.switch_time, np.nan)
    columns = {"id": np.arange(1, n + 1), "time": subjects.time, "event": subjects.event.astype(int)}
    columns |= {"arm": subjects.arm.astype(int), "switch_time": switch, COVARIATE: subjects.risk.astype(int)}
    if subjects.cutoff is not None:
        columns["cutoff"] = subjects.cutoff
    spec = spec_for(scenario, subjects.trial(settings), settings)
    return {
        "trial.csv": pl.DataFrame(columns, nan_to_null=True).write_csv().encode(),
        "spec.yaml": ("# For trial.csv, which is synthetic.\n" + dump_yaml(spec, only_stated=True)).encode(),
    }
