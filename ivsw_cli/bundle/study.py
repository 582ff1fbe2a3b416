"""The folder that a simulation study writes."""

from pathlib import Path

import polars as pl

from ivsw_cli.bundle.folder import publish
from ivsw_cli.bundle.manifest import with_manifest
from ivsw_cli.bundle.serialise import csv_bytes, json_text
from ivsw_cli.common.progress import Progress
from ivsw_cli.results.study import StudySummary
from ivsw_cli.results.tables import frame_from_records
from ivsw_cli.simulation.study import Study
from ivsw_cli.spec.documents import dump_yaml

KIND = "ivsw simulate"
FILES = ("simulation.json", "scenario.yaml", "summary.csv", "rates.csv", "replicates.csv")


def write_study(folder: Path, study: Study, summary: StudySummary, figures: bool, progress: Progress) -> None:
    keys = ["n", "replicate", "failure", "beta.estimate", "robust_beta.estimate"]
    keys += sorted({key for record in study.records for key in record} - set(keys))
    replicates = pl.DataFrame({key: [record.get(key) for record in study.records] for key in keys})
    tables = frame_from_records(summary.summary), frame_from_records(summary.rates)
    contents = [
        json_text(summary).encode(),
        dump_yaml(study.scenario).encode(),
        *map(csv_bytes, (*tables, replicates)),
    ]
    files = dict(zip(FILES, contents, strict=True))
    if figures:
        from ivsw_cli.present.figures.study import draw_study

        files |= {f"figures/{name}": png for name, png in draw_study(summary, replicates, progress).items()}
    publish(folder, KIND, with_manifest(files, KIND, {}))
