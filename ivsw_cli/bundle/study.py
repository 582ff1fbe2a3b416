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
LEADING_COLUMNS = ("n", "replicate", "failure", "beta.estimate", "robust_beta.estimate")


def write_study(folder: Path, study: Study, summary: StudySummary, figures: bool, progress: Progress) -> None:
    """Write a simulation study to `folder`: its scenario, summary, each replicate's results and, if asked, figures."""
    replicates = _replicates_table(study)
    contents = [
        json_text(summary).encode(),
        dump_yaml(study.scenario).encode(),
        csv_bytes(frame_from_records(summary.summary)),
        csv_bytes(frame_from_records(summary.rates)),
        csv_bytes(replicates),
    ]
    files = dict(zip(FILES, contents, strict=True))
    if figures:
        from ivsw_cli.present.figures.study import draw_study

        files |= {f"figures/{name}": png for name, png in draw_study(summary, replicates, progress).items()}
    publish(folder, KIND, with_manifest(files, KIND, {}))


def _replicates_table(study: Study) -> pl.DataFrame:
    """Return a table with a row for each simulated trial of a study, and a column for each result of any trial."""
    all_columns = {column for record in study.records for column in record}
    columns = [*LEADING_COLUMNS, *sorted(all_columns - set(LEADING_COLUMNS))]
    return pl.DataFrame({column: [record.get(column) for record in study.records] for column in columns})
