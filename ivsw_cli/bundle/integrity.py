"""The checks of a bundle that need no rerun: its hashes, the files that it does not list, and its software."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ivsw_cli import limits
from ivsw_cli.bundle.estimate import REPORT, RESULTS, SPEC, VERSIONS
from ivsw_cli.bundle.lock import LOCK_FILE
from ivsw_cli.bundle.manifest import MANIFEST, Manifest, processor, system, versions
from ivsw_cli.common.files import only_line_ends_differ, read_bytes, sha256
from ivsw_cli.common.resources import code_fingerprint
from ivsw_cli.errors import OutputError

Cause = Literal["data_changed", "spec_edited", "results_edited", "software_changed", "rerun_failed"]


@dataclass(frozen=True)
class Finding:
    """One reason why a bundle is not verified."""

    cause: Cause
    message: str


@dataclass
class HashCheck:
    """What came of comparing files with the hashes in a bundle's manifest."""

    findings: list[Finding] = field(default_factory=list)
    line_ends_changed: list[str] = field(default_factory=list)  # files that match but for their line ends
    contents: dict[str, bytes] = field(default_factory=dict)  # of the bundle's own files, by name


def check_outputs(folder: Path, manifest: Manifest) -> HashCheck:
    """Read each file of the bundle in `folder`, and return which are missing or differ from the manifest's hash."""
    check = HashCheck()
    for name in dict.fromkeys((RESULTS, SPEC, REPORT, VERSIONS, *manifest.outputs)):
        cause: Cause = "spec_edited" if name == SPEC else "results_edited"
        if name not in manifest.outputs:
            check.findings.append(Finding(cause, f"{name} is missing from the manifest."))
            continue
        try:
            content = read_bytes(folder / name, limits.FILE_BYTES, OutputError)
        except OutputError:
            check.findings.append(Finding(cause, f"{name} is missing from the bundle."))
            continue
        check.contents[name] = content
        if sha256(content) == manifest.outputs[name]:
            continue
        if only_line_ends_differ(content, manifest.outputs[name]):
            check.line_ends_changed.append(name)
        else:
            check.findings.append(Finding(cause, f"{name} was edited: its SHA-256 is not the one in the manifest."))
    return check


def check_inputs(paths: Mapping[str, Path], manifest: Manifest) -> HashCheck:
    """Return which of the data files, whose `paths` are given by role, differ from the manifest's hash."""
    check = HashCheck()
    # One file may play several roles, and is checked once.
    files = dict.fromkeys(
        (paths[role], recorded.sha256, recorded.unix_sha256) for role, recorded in manifest.inputs.items()
    )
    for path, digest, unix_digest in files:
        content = read_bytes(path, limits.FILE_BYTES, OutputError)
        if sha256(content) == digest:
            continue
        if only_line_ends_differ(content, digest, unix_digest):
            check.line_ends_changed.append(path.name)
        else:
            message = f"The data changed: {path.name} does not have the SHA-256 of the file that was analysed."
            check.findings.append(Finding("data_changed", message))
    return check


def unlisted_files(folder: Path, manifest: Manifest) -> list[str]:
    """Return the paths in a bundle's `folder` that its manifest does not list.

    A subfolder that holds no listed file is named once, with a closing slash, and is not searched.
    """
    listed_files = {*manifest.outputs, MANIFEST, LOCK_FILE}
    listed_folders = {Path(name).parent.as_posix() for name in manifest.outputs}
    paths = []
    for parent, subfolders, files in os.walk(folder):
        prefix = Path(parent).relative_to(folder)
        paths += [(prefix / name).as_posix() for name in files]
        unlisted = [name for name in subfolders if (prefix / name).as_posix() not in listed_folders]
        paths += [f"{(prefix / name).as_posix()}/" for name in unlisted]
        subfolders[:] = [name for name in subfolders if name not in unlisted]  # os.walk enters only these
    return sorted(set(paths) - listed_files)


def software_changes(manifest: Manifest) -> list[str]:
    """Return a phrase for each way in which this software or processor differs from the one that wrote a bundle."""
    recorded = manifest.versions | manifest.processor | {"platform": manifest.platform}
    current = versions() | processor() | {"platform": system()}
    changes = [
        f"{name} was {value}, is {current[name]}"
        for name, value in recorded.items()
        if name in current and current[name] != value
    ]
    if manifest.code_sha256 != code_fingerprint() and recorded.get("ivsw") == current["ivsw"]:
        changes.append("ivsw has the same version number but different code")
    return changes
