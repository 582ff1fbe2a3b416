"""Finished replicates on disk, so that a stopped study resumes."""

import json
from pathlib import Path

from ivsw_cli.common.files import sha256
from ivsw_cli.errors import OutputError
from ivsw_cli.simulation.replicate import software
from ivsw_cli.simulation.scenario import Scenario
from ivsw_cli.simulation.scores import Record


class Checkpoint:
    """One JSON line per replicate, in a file named for all that could change a result."""

    def __init__(self, folder: Path, scenario: Scenario) -> None:
        identity = sha256((scenario.model_dump_json() + json.dumps(software())).encode())
        self._path = folder / "checkpoints" / f"{identity[:16]}.jsonl"

    def read(self) -> dict[tuple[int, int], Record]:
        records = {}
        for line in self._path.read_bytes().splitlines() if self._path.is_file() else ():
            try:
                record = json.loads(line)
                records[record["n"], record["replicate"]] = record
            except (ValueError, KeyError, TypeError):
                continue  # cut short by a kill; that replicate runs again
        return records

    def add(self, records: list[Record]) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab") as stream:
                # Each line opens with its line end, so a torn line cannot spoil the next.
                stream.write("".join("\n" + json.dumps(record) for record in records).encode())
        except OSError as cause:
            raise OutputError(
                f"{self._path.parent}: cannot be written ({cause.strerror}). Free some space or choose another "
                "--out. A rerun resumes from the finished replicates."
            ) from None
