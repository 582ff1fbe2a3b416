"""Tell apart changed data, an edited bundle and changed software."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from ivsw_cli import limits
from ivsw_cli.analysis.findings import analyse, analyse_as_released
from ivsw_cli.analysis.request import load_request
from ivsw_cli.bundle.compare import Comparison
from ivsw_cli.bundle.estimate import REPORT, RESULTS, SPEC, VERSIONS, find_inputs, open_bundle
from ivsw_cli.bundle.lock import LOCK_FILE
from ivsw_cli.bundle.manifest import MANIFEST, Manifest, processor, system, versions
from ivsw_cli.bundle.releases import later_than
from ivsw_cli.common.files import only_line_ends_differ, read_bytes, sha256
from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.common.resources import code_fingerprint
from ivsw_cli.errors import IvswError, OutputError
from ivsw_cli.methods.table import load_spec
from ivsw_cli.spec.documents import read_yaml

Cause = Literal["data_changed", "spec_edited", "results_edited", "software_changed", "rerun_failed"]
TOLERANCE = 1e-8
ACROSS_PROCESSORS = 1e-6
"""A nearly separated model magnifies the last digit's rounding, which differs between processors."""


@dataclass(frozen=True)
class Finding:
    cause: Cause
    message: str


@dataclass(frozen=True)
class Verdict:
    verified: bool
    tolerance: float
    findings: list[Finding]
    differences: list[str]  # between the stored numbers and the rerun's
    software: list[str]  # how it differs from the bundle's, which alone is no failure
    rerun: list[str]  # the files that were compared with a rerun
    only_hashed: list[str]
    reworded: list[str]  # sentences of other code, whose numbers were compared and whose words were only hashed
    unknown: list[str]  # in the folder but not in the manifest, and so not checked at all
    superseded: list[str] = field(default_factory=list)  # right by its release's rules, but this one gives others
    line_ends_changed: list[str] = field(default_factory=list)  # files that match their hashes but for that


def verify(
    folder: Path,
    given: Mapping[str, Path | None],
    tolerance: float | None = None,
    progress: Progress = silent,
    tables: Sequence[Path] = (),
) -> Verdict:
    manifest = open_bundle(folder)
    converted = list[str]()
    stored, findings = _check_outputs(folder, manifest, converted)
    software = _software_changes(manifest)
    allowed, unknown = TOLERANCE if tolerance is None else tolerance, _unknown(folder, manifest)
    verdict = Verdict(False, allowed, findings, [], software, [], sorted(stored), [], unknown, [], converted)
    try:
        inputs = find_inputs(folder, manifest, given, tables)
        findings += _check_inputs(inputs, manifest, converted)
    except IvswError as failure:
        if not findings:
            raise
        return replace(verdict, findings=[*findings, Finding("rerun_failed", str(failure))])
    try:
        loaded = load_request(inputs["data"], load_spec(folder / SPEC), inputs)
        again = analyse(loaded, progress)
    except IvswError as failure:
        findings.append(Finding("rerun_failed", f"The analysis could not be rerun. {failure}"))
        return verdict
    same_code = manifest.code_sha256 == code_fingerprint()
    later = [] if same_code else later_than(manifest.versions.get("ivsw", ""), read_yaml(folder / SPEC))
    other_processor = (manifest.processor, manifest.platform) != (processor(), system())
    widest = ACROSS_PROCESSORS if other_processor and tolerance is None else allowed
    found = Comparison(stored, again, allowed, widest, later)
    if found.differences and any(release.corrected_rules for release in later):
        with suppress(IvswError):
            then = Comparison(stored, analyse_as_released(loaded, progress), allowed, widest, later)
            if not then.differences:
                verdict = replace(verdict, superseded=found.differences)
            found = min(found, then, key=lambda own: len(own.differences))  # so that corrections do not bury an edit
    if found.differences and not findings:
        findings.append(_explanation(found, bool(software), other_processor))
    return replace(
        verdict,
        verified=not findings,
        tolerance=found.tolerance,
        differences=found.differences,
        rerun=sorted(stored.keys() & found.rerun.keys()),
        only_hashed=sorted(stored.keys() - found.rerun.keys()),
        reworded=found.reworded,
    )


def _explanation(found: Comparison, other_software: bool, other_processor: bool) -> Finding:
    edited = "The results or the spec were edited together with the manifest."
    # Where other software gives other numbers, it may also fit what the bundle's could not.
    only_absences = found.incomplete == len(found.differences) and (found.gutted or not other_processor)
    if found.incomplete and (only_absences or not (other_software or other_processor)):
        return Finding("results_edited", f"The bundle does not hold what its release writes for its spec. {edited}")
    if other_software or other_processor:
        return Finding(
            "software_changed",
            "Every hash matches, but this software or processor gives other results. Rebuild the original from "
            "versions.txt, on a processor like the one in manifest.json. Only there can a difference show tampering.",
        )
    return Finding(
        "results_edited",
        f"The same data, software and processor do not give the stored results, although every hash matches. {edited}",
    )


def _check_outputs(folder: Path, manifest: Manifest, converted: list[str]) -> tuple[dict[str, bytes], list[Finding]]:
    stored, findings = {}, []
    for name in dict.fromkeys((RESULTS, SPEC, REPORT, VERSIONS, *manifest.outputs)):
        cause: Cause = "spec_edited" if name == SPEC else "results_edited"
        if name not in manifest.outputs:
            findings.append(Finding(cause, f"{name} is missing from the manifest."))
            continue
        try:
            content = stored[name] = read_bytes(folder / name, limits.FILE_BYTES, OutputError)
        except OutputError:
            findings.append(Finding(cause, f"{name} is missing from the bundle."))
            continue
        if sha256(content) == manifest.outputs[name]:
            continue
        if only_line_ends_differ(content, manifest.outputs[name]):
            converted.append(name)
        else:
            findings.append(Finding(cause, f"{name} was edited: its SHA-256 is not the one in the manifest."))
    return stored, findings


def _check_inputs(inputs: Mapping[str, Path], manifest: Manifest, converted: list[str]) -> list[Finding]:
    findings = []
    for path, digest, unix in dict.fromkeys(
        (inputs[role], x.sha256, x.unix_sha256) for role, x in manifest.inputs.items()
    ):
        content, name = read_bytes(path, limits.FILE_BYTES, OutputError), path.name
        if sha256(content) == digest:
            continue
        if only_line_ends_differ(content, digest, unix):
            converted.append(name)
        else:
            message = f"The data changed: {name} does not have the SHA-256 of the file that was analysed."
            findings.append(Finding("data_changed", message))
    return findings


def _unknown(folder: Path, manifest: Manifest) -> list[str]:
    """A subfolder that holds nothing of ours is named once."""
    known, ours = {*manifest.outputs, MANIFEST, LOCK_FILE}, {Path(name).parent.as_posix() for name in manifest.outputs}
    found = []
    for place, folders, files in os.walk(folder):
        prefix = Path(place).relative_to(folder)
        found += [(prefix / name).as_posix() for name in files]
        found += [f"{(prefix / name).as_posix()}/" for name in folders if (prefix / name).as_posix() not in ours]
        folders[:] = [name for name in folders if (prefix / name).as_posix() in ours]
    return sorted(set(found) - known)


def _software_changes(manifest: Manifest) -> list[str]:
    then, now = (
        manifest.versions | manifest.processor | {"platform": manifest.platform},
        versions() | processor() | {"platform": system()},
    )
    changes = [f"{name} was {old}, is {now[name]}" for name, old in then.items() if now.get(name, old) != old]
    if manifest.code_sha256 != code_fingerprint() and then.get("ivsw") == now["ivsw"]:
        changes.append("ivsw has the same version number but different code")
    return changes
