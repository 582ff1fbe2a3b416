"""Tell apart changed data, an edited bundle and changed software."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ivsw_cli import limits
from ivsw_cli.analysis.request import load_trial
from ivsw_cli.analysis.run import analyse
from ivsw_cli.bundle.compare import differences, parse
from ivsw_cli.bundle.estimate import RESULTS, SPEC, find_inputs, number_files, open_bundle
from ivsw_cli.bundle.manifest import Manifest, system, versions
from ivsw_cli.common.files import read_bytes, sha256
from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.common.resources import code_fingerprint
from ivsw_cli.errors import IvswError, OutputError
from ivsw_cli.methods.table import load_spec

Cause = Literal["data_changed", "spec_edited", "results_edited", "software_changed", "rerun_failed"]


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


def verify(folder: Path, given: Mapping[str, Path | None], tolerance: float, progress: Progress = silent) -> Verdict:
    manifest = open_bundle(folder)
    stored, findings = _check_outputs(folder, manifest)
    software, found = _software_changes(manifest), []
    try:
        inputs = find_inputs(folder, manifest, given)
        findings += _check_inputs(inputs, manifest)
    except IvswError as failure:
        if not findings:
            raise
        return Verdict(False, tolerance, [*findings, Finding("rerun_failed", str(failure))], [], software)
    try:
        loaded = load_trial(inputs["data"], load_spec(folder / SPEC), inputs.get("join"))
        rerun = number_files(analyse(loaded.trial, loaded.account, loaded.spec, progress))
        found = _compare(stored, rerun, tolerance, manifest.code_sha256 == code_fingerprint())
    except IvswError as failure:
        findings.append(Finding("rerun_failed", f"The analysis could not be rerun. {failure}"))
    if found and not findings:
        if software:
            message = (
                "Every hash matches, but this software gives other numbers. Rebuild the original from versions.txt."
            )
            findings.append(Finding("software_changed", message))
        else:
            message = (
                "The same data and software do not give the stored numbers, although every hash matches. The results "
                "or the spec were edited together with the manifest."
            )
            findings.append(Finding("results_edited", message))
    return Verdict(not findings, tolerance, findings, found, software)


def _check_outputs(folder: Path, manifest: Manifest) -> tuple[dict[str, bytes], list[Finding]]:
    stored, findings = {}, []
    for name in dict.fromkeys((RESULTS, SPEC, *manifest.outputs)):
        cause: Cause = "spec_edited" if name == SPEC else "results_edited"
        try:
            stored[name] = read_bytes(folder / name, limits.FILE_BYTES, OutputError)
        except OutputError:
            findings.append(Finding(cause, f"{name} is missing from the bundle."))
            continue
        if sha256(stored[name]) != manifest.outputs.get(name):
            findings.append(Finding(cause, f"{name} was edited: its SHA-256 is not the one in the manifest."))
    return stored, findings


def _check_inputs(inputs: Mapping[str, Path], manifest: Manifest) -> list[Finding]:
    return [
        Finding(
            "data_changed",
            f"The data changed: {path.name} does not have the SHA-256 of the file that was analysed.",
        )
        for role, path in inputs.items()
        if role in manifest.inputs
        and sha256(read_bytes(path, limits.FILE_BYTES, OutputError)) != manifest.inputs[role].sha256
    ]


def _software_changes(manifest: Manifest) -> list[str]:
    then, now = manifest.versions | {"platform": manifest.platform}, versions() | {"platform": system()}
    changes = [f"{name} was {old}, is {now[name]}" for name, old in then.items() if now.get(name, old) != old]
    if manifest.code_sha256 != code_fingerprint() and then.get("ivsw") == now["ivsw"]:
        changes.append("ivsw has the same version number but different code")
    return changes


def _compare(stored: Mapping[str, bytes], rerun: Mapping[str, bytes], tolerance: float, same_code: bool) -> list[str]:
    found = [f"{name}: the rerun gives it, but it is not stored" for name in rerun if same_code and name not in stored]
    for name, content in stored.items():
        if name.endswith((".json", ".csv")) and name not in rerun:
            found.append(f"{name}: stored, but the rerun does not give it")
        elif name in rerun and content != rerun[name]:
            try:
                pair = parse(name, content), parse(name, rerun[name])
            except ValueError:
                found.append(f"{name}: can no longer be parsed")
                continue
            found += [f"{name}, {line}" for line in differences(*pair, tolerance, same_code)]
    return found
