"""Save finished replicates on disk, so that an interrupted simulation study can resume."""

import json
from pathlib import Path
from typing import NamedTuple

from ivsw_cli.common.files import sha256
from ivsw_cli.errors import OutputError
from ivsw_cli.simulation.replicate import software_versions
from ivsw_cli.simulation.scenario import Scenario
from ivsw_cli.simulation.scores import ReplicateRecord

DIGITS_IN_FILE_NAME = 16


class ReplicateKey(NamedTuple):
    """The sample size of a simulated trial, and its number among the trials of that size."""

    n: int
    replicate: int


def replicate_key(record: ReplicateRecord) -> ReplicateKey:
    """Return the sample size and replicate number that identify a simulated trial's record within its study."""
    return ReplicateKey(n=record["n"], replicate=record["replicate"])


class Checkpoint:
    """A file of a simulation study's finished replicates, with one line of JSON for each."""

    def __init__(self, folder: Path, scenario: Scenario) -> None:
        """Choose the checkpoint file's path within the study's output `folder`.

        The name is a hash of the scenario and the software versions, so a change to either starts a new file.
        """
        digest = sha256((scenario.model_dump_json() + json.dumps(software_versions())).encode())
        self._path = folder / "checkpoints" / f"{digest[:DIGITS_IN_FILE_NAME]}.jsonl"

    def read(self) -> dict[ReplicateKey, ReplicateRecord]:
        """Return the records in the checkpoint file, by sample size and replicate number. There may be none."""
        if not self._path.is_file():
            return {}
        records = {}
        for line in self._path.read_bytes().splitlines():
            try:
                record = json.loads(line)
                records[replicate_key(record)] = record
            except (ValueError, KeyError, TypeError):
                continue  # The line is blank, or was cut short when the process was killed: its replicate is rerun.
        return records

    def add(self, records: list[ReplicateRecord]) -> None:
        """Append the records of finished replicates to the checkpoint file. Raise OutputError if that fails."""
        # The newline comes before each record, so that an incomplete last line cannot corrupt the next one.
        lines = "".join("\n" + json.dumps(record) for record in records)
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as stream:
                stream.write(lines.encode())
        except OSError as cause:
            raise OutputError(
                f"{self._path.parent}: cannot be written ({cause.strerror}). Free some space or choose another "
                "--out. A rerun resumes from the finished replicates."
            ) from None
