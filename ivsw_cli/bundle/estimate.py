"""The bundle of an analysis: which files it holds, and how its inputs are found again."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from ivsw_cli import limits
from ivsw_cli.bundle.folder import check_target, publish, settle
from ivsw_cli.bundle.manifest import EXPORT, MANIFEST, Manifest, RecordedInput, read_manifest, versions, with_manifest
from ivsw_cli.bundle.serialise import csv_bytes, json_text
from ivsw_cli.common.files import Input, read_bytes, sha256
from ivsw_cli.common.progress import Progress
from ivsw_cli.errors import OutputError
from ivsw_cli.results.documents import Findings
from ivsw_cli.results.report_context import ReportContext
from ivsw_cli.spec.alternatives import AlternativeSpec, merged, table_role
from ivsw_cli.spec.data import derive_role
from ivsw_cli.spec.documents import dump_yaml
from ivsw_cli.spec.model import Spec

KIND = "ivsw estimate"
RESULTS, SPEC, REPORT, VERSIONS = "results.json", "spec.yaml", "report.html", "versions.txt"
WORD = "report.docx"


def number_files(findings: Findings) -> dict[str, bytes]:
    """The files that a rerun must reproduce."""
    tables = {f"{name}.csv": csv_bytes(table) for name, table in findings.tables.items()}
    return {RESULTS: json_text(findings.results).encode(), **tables}


def check_folder(folder: Path) -> None:
    """Before the analysis, so that a refusal costs nothing."""
    check_target(folder, KIND, (RESULTS, SPEC, REPORT))
    for place in exports_in(folder):
        raise OutputError(
            f"{folder}: holds the export {place}, and a bundle's folder must hold no subject's row. Move the export, "
            "or choose another --out."
        )


def exports_in(folder: Path) -> Iterator[str]:
    for place in (path.parent for depth in range(1, 7) for path in folder.glob("*/" * depth + MANIFEST)):
        with suppress(OutputError):
            if read_manifest(place).kind == EXPORT:
                yield place.relative_to(folder).as_posix()


def write_bundle(
    folder: Path, findings: Findings, spec: Spec, inputs: Mapping[str, Input], figures: bool, progress: Progress
) -> None:
    from ivsw_cli.present.report.document import compose_report, numbered
    from ivsw_cli.present.writers.html import html_report

    check_folder(folder)
    recorded = {role: RecordedInput.of(source, folder) for role, source in inputs.items()}

    def found_at(role: str) -> str:
        beside = "data" in inputs and inputs[role].path.resolve().parent == inputs["data"].path.resolve().parent
        return "/".join(recorded[role].location[-1:] if beside else recorded[role].location)

    derive = {
        name: rule.model_copy(update={"table": found_at(derive_role(name))}) if rule.table else rule
        for name, rule in spec.data.derive.items()
    }
    spec = spec.with_data(join=found_at("join") if "join" in inputs else None, derive=derive)
    alternatives = list(spec.alternatives)
    for i, own in enumerate(alternatives):
        for role in (role.removeprefix(table_role(i, "")) for role in inputs if role.startswith(table_role(i, ""))):
            place = found_at(table_role(i, role))
            keys = {"join": place} if role == "join" else {"derive": {role.partition(".")[2]: {"from": place}}}
            own = alternatives[i] = AlternativeSpec(**merged(dict(own), {"data": keys}))  # type: ignore[arg-type]
    spec = spec.model_copy(update={"alternatives": tuple(alternatives)})
    pictures = {}
    if figures:
        from ivsw_cli.present.figures.catalogue import draw_all

        pictures = draw_all(findings, progress, sorted(set(spec.report.figure_formats) - {"png"}))
    software = versions()
    pins = "".join(f"{name}=={found}\n" for name, found in software.items() if name not in ("ivsw", "python"))
    sources = list(dict.fromkeys((source.location[-1], source.sha256) for source in recorded.values()))
    embedded = {name.removesuffix(".png"): png for name, png in pictures.items() if name.endswith(".png")}
    document = numbered(compose_report(findings, ReportContext(findings.results, spec), sources, software), embedded)
    files = {
        **number_files(findings),
        **{f"figures/{name}": png for name, png in pictures.items()},
        SPEC: dump_yaml(spec).encode(),
        REPORT: html_report(document, embedded).encode(),
        VERSIONS: f"# ivsw {software['ivsw']} on Python {software['python']}\n{pins}".encode(),
    }
    if "docx" in spec.report.formats:
        from ivsw_cli.present.writers.word import word_report

        files[WORD] = word_report(document, embedded)
    publish(folder, KIND, with_manifest(files, KIND, recorded))


def open_bundle(folder: Path) -> Manifest:
    settle(folder)
    manifest = read_manifest(folder)
    if manifest.kind != KIND:
        raise OutputError(f"{folder}: this is not the output of `{KIND}`. Give the folder that holds {RESULTS}.")
    return manifest


def find_inputs(
    folder: Path, manifest: Manifest, given: Mapping[str, Path | None], tables: Sequence[Path] = ()
) -> dict[str, Path]:
    """Each input: as given, else where it was recorded, else where it stood to the data, else by name."""
    found: dict[str, Path] = {}
    if "data" not in manifest.inputs:  # written from a frame in Python
        if not (data := given.get("data")):
            raise OutputError(
                f"{folder}: this was made from a data frame. Save the frame, and give that file (to verify, with "
                "--data)."
            )
        found["data"] = data
    by_hash = {sha256(read_bytes(path, limits.FILE_BYTES, OutputError)): path for path in tables}
    by_place: dict[Path, Path] = {}  # one file may play several roles
    for role, recorded in sorted(manifest.inputs.items(), key=lambda pair: (pair[0] != "data", pair[0] != "join")):
        name, was = recorded.location[-1], recorded.path(folder)
        places = [was, folder / name, folder.resolve().parent / name]
        if "data" in found:
            home, now = manifest.inputs.get("data", recorded).path(folder).parent, found["data"].parent
            moved = [Path(os.path.normpath(now / os.path.relpath(was, home))), now / name]
            places = [*moved, *places] if given.get("data") else [was, *moved, *places]
        named = [path for path in tables if path.name == name]
        place = given.get(role) or by_place.get(was) or by_hash.get(recorded.sha256)
        place = place or next(filter(os.path.isfile, [*named, *places]), None)
        if place is None:
            raise OutputError(
                f"{folder}: its input {name} is no longer at {was}. Give the file's path"
                f" (to verify, with --{role if role in ('data', 'join') else 'table'})."
            )
        found[role] = by_place[was] = place
    return found
