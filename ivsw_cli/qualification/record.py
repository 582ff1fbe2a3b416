"""Run the checks, and leave a record of one page."""

import platform
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from ivsw_cli.bundle.folder import check_target, publish
from ivsw_cli.bundle.manifest import processor, versions, with_manifest
from ivsw_cli.bundle.serialise import json_text
from ivsw_cli.common.files import sha256
from ivsw_cli.common.progress import Progress
from ivsw_cli.common.resources import code_fingerprint
from ivsw_cli.common.text import count_of, printable, shorten
from ivsw_cli.qualification.checks import GROUPS, REFERENCE, Check
from ivsw_cli.results.record import Number, Record

KIND, PAGE, DATA = "ivsw qualify", "qualification.txt", "qualification.json"
WIDTH = 100
CLAIM = (
    "This shows that this installation reproduces stored results on synthetic trials. It is no approval, certification "
    "or validation under any regulation, and says nothing of whether a method suits your trial."
)


@dataclass(frozen=True)
class Outcome(Record):
    name: str
    source: str
    expected: Number
    found: Number
    tolerance: Number  # of the absolute difference
    passed: bool
    error: str | None = None


@dataclass(frozen=True)
class Qualification(Record):
    passed: bool
    created: str
    platform: dict[str, str]
    versions: dict[str, str]
    code_sha256: str
    reference_sha256: str  # of the stored trials and values
    checks: tuple[Outcome, ...]
    claim: str = CLAIM

    @property
    def verdict(self) -> str:
        missed, total = sum(not x.passed for x in self.checks), count_of(len(self.checks), "check")
        return f"FAILED: {missed} of {total} missed." if missed else f"PASSED: all {total}."


def _outcome(check: Check) -> Outcome:
    try:
        found = check.find()
    except Exception as cause:  # a broken installation may raise anything
        return Outcome(check.name, check.source, check.expected, None, check.tolerance, False, _words(cause))
    return Outcome(
        check.name, check.source, check.expected, found, check.tolerance, abs(found - check.expected) <= check.tolerance
    )


def _words(cause: Exception) -> str:
    return printable(f"{type(cause).__name__}: {cause}")


def _outcomes(progress: Progress) -> Iterator[Outcome]:
    for done, (name, group) in enumerate(GROUPS.items()):
        progress("Checks", done, len(GROUPS))
        try:
            yield from map(_outcome, group())
        except (OSError, ValueError, KeyError) as cause:
            yield Outcome(name, "its stored values", None, None, None, False, _words(cause))


def qualify(folder: Path, progress: Progress) -> Qualification:
    check_target(folder, KIND, (PAGE, DATA))
    checks, now = tuple(_outcomes(progress)), datetime.now(UTC).isoformat(timespec="seconds")
    machine = {"system": platform.platform(), **processor()}
    stored = sorted((path for path in REFERENCE.rglob("*") if path.is_file()), key=lambda path: path.parts)
    hashes = code_fingerprint(), sha256(b"".join(path.read_bytes() for path in stored))
    found = Qualification(all(x.passed for x in checks), now, machine, versions(), *hashes, checks)
    publish(folder, KIND, with_manifest({PAGE: page(found).encode(), DATA: json_text(found).encode()}, KIND, {}))
    return found


def page(found: Qualification) -> str:
    def row(name: str, source: str, *values: str) -> str:
        return f"{name:<34}{source:<20}{values[0]:>14}{values[1]:>15}{values[2]:>10}{values[3]:>7}"

    def shown(value: Number, digits: int = 11) -> str:
        return "none" if value is None else f"{value:.{digits}g}"

    head = (
        f"Installation record for ivsw {found.versions['ivsw']}, made {found.created}. {found.verdict}",
        CLAIM,
        "Platform: " + "; ".join(f"{name} {value}" for name, value in found.platform.items()),
        "Versions: " + ", ".join(f"{name}={value}" for name, value in found.versions.items()),
        f"SHA-256 of ivsw's code: {found.code_sha256}",
        f"SHA-256 of the reference files: {found.reference_sha256}",
    )
    lines = [
        line for text in head for line in textwrap.wrap(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    ]
    lines += ["", row("Check", "Source", "Expected", "Found", "Tolerance", "Result"), "-" * WIDTH]
    lines += [
        row(x.name, x.source, shown(x.expected), shown(x.found), shown(x.tolerance, 2), "pass" if x.passed else "MISS")
        for x in found.checks
    ]
    errors = [shorten(error, WIDTH) for error in dict.fromkeys(x.error for x in found.checks if x.error)]
    return "\n".join(
        (*lines, "", f"Tolerances are absolute. {DATA} has every digit, and any error in full.", *errors[:5], "")
    )
