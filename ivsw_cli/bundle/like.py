"""The folder that `ivsw simulate --like` writes. Each kind of effect has a study of its own inside it."""

from collections.abc import Mapping
from pathlib import Path

import polars as pl

from ivsw_cli.bundle.folder import publish
from ivsw_cli.bundle.manifest import with_manifest
from ivsw_cli.bundle.serialise import csv_bytes
from ivsw_cli.common.progress import silent
from ivsw_cli.results.study import StudySummary
from ivsw_cli.results.tables import frame_from_records
from ivsw_cli.simulation.like import Likeness
from ivsw_cli.spec.documents import dump_yaml

KIND = "ivsw simulate --like"


def write_likeness(
    folder: Path, likeness: Likeness, n: int, summaries: Mapping[str, StudySummary], figures: bool
) -> None:
    """Write the output of `ivsw simulate --like` to `folder`: scenarios fitted to the user's trial of `n` subjects.

    There is one scenario file for each kind of treatment effect, with a table of observed and simulated survival
    curves. `summaries` holds the result of each scenario's simulation study, if those were run.
    """
    notes = "".join(f"{note}\n" for note in likeness.notes)
    files = {"curves.csv": csv_bytes(likeness.curves), "notes.txt": notes.encode()}
    for kind, scenario in likeness.scenarios.items():
        heading = (
            f"# Edit a copy, and run: ivsw simulate --scenario COPY --n {n}\n"
            "# The values of `prognosis`, and of `risk` and `marker` under `crossover`, are assumptions.\n"
            "# The others were fitted to your trial.\n"
        )
        files[f"{kind}.yaml"] = (heading + dump_yaml(scenario, only_stated=True)).encode()
    if summaries:
        tables = [
            frame_from_records(study.summary).select(pl.lit(kind).alias("effect"), pl.all())
            for kind, study in summaries.items()
        ]
        files["summary.csv"] = csv_bytes(pl.concat(tables, how="vertical_relaxed"))
    if figures:
        from ivsw_cli.present.figures.methods import draw_likeness

        files |= {f"figures/{name}": png for name, png in draw_likeness(likeness.curves, summaries, silent).items()}
    publish(folder, KIND, with_manifest(files, KIND, {}))
