"""One simulated trial as files that `ivsw estimate` reads."""

import numpy as np
import polars as pl

from ivsw_cli.results.tables import frame_from_columns
from ivsw_cli.simulation.generate import Subjects, generate
from ivsw_cli.simulation.replicate import seeded
from ivsw_cli.simulation.scenario import Scenario
from ivsw_cli.spec.documents import dump_yaml


def export_trial(scenario: Scenario, n: int) -> dict[str, bytes]:
    """The study's first replicate, with a spec that gives that replicate's numbers."""
    seed, spec = seeded(scenario, n, 0)
    return {
        "trial.csv": as_frame(generate(scenario, n, seed)).write_csv().encode(),
        "spec.yaml": f"# For trial.csv, which is synthetic.\n{dump_yaml(spec, only_stated=True)}".encode(),
    }


def as_frame(subjects: Subjects) -> pl.DataFrame:
    """A row per subject or, where there are visits, a row per interval."""
    rows, course = subjects.visits(), subjects.course
    who = rows.subject
    columns = {"id": who + 1, **({"start": rows.start} if course else {}), "time": rows.stop}
    columns |= {
        "event": (subjects.event[who] & (rows.stop == subjects.time[who])).astype(int),
        "arm": subjects.arm[who].astype(int),
    }
    columns |= {"switch_time": subjects.switch_time[who]}
    columns |= {
        name: x if name == "marker" else x.astype(int) for name, x in zip(rows.terms, rows.values.T, strict=True)
    }
    if subjects.cutoff is not None:
        columns["cutoff"] = subjects.cutoff[who]
    if course:
        columns["progression_time"] = np.where(course.progression <= subjects.time, course.progression, np.inf)[who]
        columns["other_therapy_time"] = np.where(course.other_therapy < subjects.time, course.other_therapy, np.inf)[
            who
        ]
    return frame_from_columns(columns)
