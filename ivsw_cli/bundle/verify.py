"""Tell apart changed data, an edited bundle and changed software."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from ivsw_cli import limits
from ivsw_cli.analysis.findings import analyse
from ivsw_cli.analysis.request import load_request
from ivsw_cli.bundle.compare import Comparison, Difference
from ivsw_cli.bundle.errata import Erratum, errata_for
from ivsw_cli.bundle.estimate import REPORT, RESULTS, SPEC, VERSIONS, find_inputs, open_bundle
from ivsw_cli.bundle.lock import LOCK_FILE
from ivsw_cli.bundle.manifest import MANIFEST, Manifest, processor, system, versions
from ivsw_cli.bundle.releases import RELEASES, earliest_for, version_of
from ivsw_cli.common.files import only_line_ends_differ, read_bytes, sha256
from ivsw_cli.common.progress import Progress, silent
from ivsw_cli.common.resources import code_fingerprint
from ivsw_cli.common.text import count_of
from ivsw_cli.errors import IvswError, OutputError
from ivsw_cli.methods.table import load_spec
from ivsw_cli.spec.documents import read_yaml

Cause = Literal["data_changed", "spec_edited", "results_edited", "software_changed", "rerun_failed"]
TOLERANCE = 1e-8
ACROSS_PROCESSORS = 1e-6
"""A nearly separated model magnifies the last digit's rounding, which differs between processors."""
ALWAYS_WRITTEN = re.compile(r"(results\.json|comparison\.csv)(, \w+)?")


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
    reworded: list[str]  # sentences and labels of other code that differ from the rerun's, and so were only hashed
    unknown: list[str]  # in the folder but not in the manifest, and so not checked at all
    superseded: list[str] = field(default_factory=list)  # differences that an erratum explains
    line_ends_changed: list[str] = field(default_factory=list)  # files that match their hashes but for that
    errata: list[str] = field(default_factory=list)  # those that explain, or may explain, a difference
    written_by: str = ""  # the release that would rerun every number and sentence


def verify(
    folder: Path,
    given: Mapping[str, Path | None],
    tolerance: float | None = None,
    progress: Progress = silent,
    tables: Sequence[Path] = (),
    strict: bool = False,
) -> Verdict:
    manifest = open_bundle(folder)
    converted = list[str]()
    stored, findings = _check_outputs(folder, manifest, converted)
    software = _software_changes(manifest)
    allowed, unknown = TOLERANCE if tolerance is None else tolerance, _unknown(folder, manifest)
    verdict = Verdict(False, allowed, findings, [], software, [], sorted(stored), [], unknown, [], converted)
    verdict = replace(verdict, written_by=_release_of(manifest))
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
        message = f"The analysis could not be rerun. {failure}"
        if not findings and manifest.code_sha256 != code_fingerprint():
            message += (
                f" This release may refuse what {verdict.written_by} misread: see the errata in docs/versions.md."
            )
        findings.append(Finding("rerun_failed", message))
        return verdict
    release = None
    if manifest.code_sha256 != code_fingerprint():
        release = max(version_of(manifest.versions.get("ivsw", "")), earliest_for(loaded.spec.spec_version))
    other_processor = (manifest.processor, manifest.platform) != (processor(), system())
    widest = ACROSS_PROCESSORS if other_processor and tolerance is None else allowed
    stated = (read_yaml(folder / SPEC) or {}).get("analysis") or ()
    found = Comparison(stored, again, allowed, widest, release, stated)

    explained = errata_for(found.differences, found.release, loaded, again.results)
    superseded = [x for x in found.differences if any(not erratum.moves_estimate for erratum in explained[x])]
    differences = [x for x in found.differences if all(erratum.moves_estimate for erratum in explained[x])]
    if differences:
        errata, superseded = list(dict.fromkeys(erratum for x in differences for erratum in explained[x])), []
    else:
        errata = list(dict.fromkeys(own for x in superseded for own in explained[x] if not own.moves_estimate))
    if differences and not findings:
        findings.append(_explanation(differences, errata, bool(software), other_processor))
    elif strict and (superseded or found.reworded) and not findings:
        findings.append(
            Finding(
                "software_changed",
                f"--strict: other code wrote this bundle, and {count_of(len(superseded), 'result')} and "
                f"{count_of(len(found.reworded), 'sentence')} could only be hashed. Verify it with "
                f"{verdict.written_by}.",
            )
        )
    return replace(
        verdict,
        verified=not findings,
        tolerance=found.tolerance,
        differences=list(map(str, differences)),
        rerun=sorted(stored.keys() & found.rerun.keys()),
        only_hashed=sorted(stored.keys() - found.rerun.keys()),
        reworded=found.reworded,
        superseded=list(map(str, superseded)),
        errata=list(map(str, errata)),
    )


def _release_of(manifest: Manifest) -> str:
    name = manifest.versions.get("ivsw")
    commit = next((release.commit for release in RELEASES if release.name == name), None)
    return f"ivsw {name} (commit {commit})" if commit else "the build of ivsw that wrote it"


def _explanation(
    differences: list[Difference], errata: list[Erratum], other_software: bool, other_processor: bool
) -> Finding:
    edited = "The results or the spec were edited together with the manifest."
    missing = [difference for difference in differences if difference.missing]
    # Where other software gives other numbers, it may also fit what the bundle's could not.
    beyond_rounding = not other_processor or any(ALWAYS_WRITTEN.fullmatch(x.place.name) for x in missing)
    if (
        missing
        and not errata
        and ((missing == differences and beyond_rounding) or not (other_software or other_processor))
    ):
        return Finding("results_edited", f"The bundle does not hold what its release writes for its spec. {edited}")
    if other_software or other_processor:
        return Finding(
            "software_changed",
            "Every hash matches, but this software or processor gives other results. Rebuild the original from "
            "versions.txt, on a processor like the one in manifest.json. Only there can a difference show tampering."
            + "".join(f" It may be this erratum. {erratum}" for erratum in errata),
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
