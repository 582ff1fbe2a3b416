"""Write a folder of results, touching only the files that its manifest lists and that nobody has edited.

The new files are first written whole, in a hidden subfolder, and one rename marks them complete. Only then are they
put in place. So a whole bundle is on disk at every instant, and whatever next opens the folder finishes the job.
If a file cannot be replaced, those that were are put back.
"""

import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from ivsw_cli.bundle.lock import exclusive
from ivsw_cli.bundle.manifest import MANIFEST, read_manifest
from ivsw_cli.common.files import only_line_ends_differ, sha256
from ivsw_cli.common.processes import interrupts_deferred
from ivsw_cli.common.text import first_few
from ivsw_cli.errors import OutputError

DRAFT, COMPLETE, UNPLACED = ".ivsw-draft", ".ivsw-new", ".ivsw-unplaced"


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, RuntimeError) as cause:
        stranded = os.path.isdir(target / COMPLETE)  # noqa: PTH112 (Path.is_dir raises on an impossible name)
        state = "What was there is unchanged"
        if stranded:
            state = (
                f"The folder may be half replaced, so do not use it. The new results are whole in {target / COMPLETE}"
            )
        raise OutputError(
            f"{target}: cannot be written ({getattr(cause, 'strerror', None) or cause}). {state}. Check the free "
            "space and the permissions, close any program that has its files open, or choose another folder."
        ) from None


def settle(folder: Path) -> None:
    """Finish a write that was killed."""
    if os.path.isdir(folder / COMPLETE):  # noqa: PTH112
        with _explained(folder), exclusive(folder):
            _finish(folder)


def check_target(target: Path, kind: str, names: Iterable[str]) -> None:
    """Refuse a folder in which writing `names` would lose something of the user's."""
    settle(target)
    with _explained(target):
        _check(target, kind, names)


def _check(folder: Path, kind: str, names: Iterable[str], new: Mapping[str, str] | None = None) -> None:
    """`new` holds the hashes of files that may be in place already."""
    places = (folder.resolve(), *folder.resolve().parents)
    if any(path.exists() and not path.is_dir() for path in places):
        raise OutputError(f"{folder}: a file is in the way of this folder. Choose another --out.")
    own, new = _listed(folder), new or {}
    if own and (other := read_manifest(folder).kind) != kind:
        raise OutputError(f"{folder}: holds the output of `{other}`. Choose another --out.")
    taken, edited, parents = set[str](), set[str](), {next(path for path in places if path.exists())}
    for name in {*names, *own} | (set() if own else {MANIFEST}):
        if os.path.lexists(folder / name) and not _holds(folder / name, own.get(name), new.get(name)):
            (edited if name in own else taken).add(name)
        for parent in PurePosixPath(name).parents[:-1]:
            if (folder / parent).is_symlink() or (folder / parent).is_file():
                taken.add(str(parent))
            elif (folder / parent).exists():
                parents.add(folder / parent)
    if taken:
        raise OutputError(
            f"{folder}: already holds {first_few(sorted(taken))}, which no ivsw manifest there lists. "
            "Nothing was replaced. Move those files, or choose another --out."
        )
    if edited:
        raise OutputError(
            f"{folder}: {first_few(sorted(edited))} changed after ivsw wrote it, and a rerun would lose that edit. "
            "Nothing was replaced. Rename, move or delete what you edited, or choose another --out."
        )
    if closed := [path for path in parents if not os.access(path, os.W_OK | os.X_OK)]:
        raise OutputError(f"{folder}: cannot be written, because {closed[0]} is read-only. Choose another --out.")


def _listed(folder: Path) -> dict[str, str]:
    try:
        return read_manifest(folder).outputs
    except OutputError:
        return {}


def _holds(path: Path, *digests: str | None) -> bool:
    if not any(digests) or path.is_symlink() or not path.is_file():
        return False
    content = path.read_bytes()
    return sha256(content) in digests or any(only_line_ends_differ(content, digest) for digest in digests if digest)


def publish(target: Path, kind: str, files: Mapping[str, bytes]) -> None:
    """`files` includes the manifest."""
    with _explained(target):
        if created := not target.is_dir():
            _check(target, kind, ())
            target.resolve().mkdir(parents=True, exist_ok=True)
        try:
            with exclusive(target):
                _finish(target)
                _check(target, kind, files.keys() - {MANIFEST})
                try:
                    for name, content in files.items():
                        _write(target / DRAFT / name, content)
                    (target / DRAFT).rename(target / COMPLETE)
                finally:
                    _finish(target, checked=True)
        finally:
            if created:
                with suppress(OSError):
                    target.rmdir()  # only if nothing was written


@interrupts_deferred()
def _finish(folder: Path, checked: bool = False) -> None:
    """Put complete files in place, the manifest last, and drop incomplete ones. It can be repeated."""
    draft, complete = folder / DRAFT, folder / COMPLETE
    if draft.exists():
        shutil.rmtree(draft)
    if not complete.exists():
        return
    manifest = read_manifest(complete)
    if not checked:  # under this same lock
        _check(folder, manifest.kind, manifest.outputs, manifest.outputs)
    names, done = [*manifest.outputs, *(_listed(folder).keys() - manifest.outputs.keys()), MANIFEST], list[str]()
    try:
        for name in names:
            for source, side in ((complete, "new"), (folder, "old")):
                if (source / name).exists():
                    _copy(source / name, draft / side / name)
        for name in names:
            _put(draft / "new", name, folder)
            done.append(name)
    except OSError as cause:
        if not checked:  # after a kill, the files that were there are no bundle to go back to
            raise
        for own in done:
            _put(draft / "old", own, folder)
        shutil.rmtree(folder / UNPLACED, ignore_errors=True)
        complete.rename(folder / UNPLACED)
        shutil.rmtree(draft, ignore_errors=True)
        raise OutputError(
            f"{folder}: {name} cannot be replaced ({cause.strerror or cause}). What was there is unchanged, and the "
            f"new results are in {folder / UNPLACED}. Close any program that has the file open, and run again."
        ) from None
    complete.rename(draft / "installed")
    shutil.rmtree(draft)
    shutil.rmtree(folder / UNPLACED, ignore_errors=True)


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        _write(target, source.read_bytes())


def _put(source: Path, name: str, folder: Path) -> None:
    """Move it into place or, if `source` lacks it, remove it."""
    if (source / name).exists():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).replace(folder / name)
        return
    (folder / name).unlink(missing_ok=True)
    if "/" in name:
        with suppress(OSError):
            (folder / name).parent.rmdir()


def write_new(target: Path, files: Mapping[str, bytes]) -> None:
    """Add files to a folder. One that is already there with other content stops it before any is written."""
    with _explained(target):
        present = [name for name in files if os.path.lexists(target / name)]
        if changed := [name for name in present if (target / name).read_bytes() != files[name]]:
            raise OutputError(
                f"{target}: already holds {first_few(changed)} with other content. Nothing was replaced. "
                "Choose another folder."
            )
        for name in files.keys() - present:
            _write(target / name, files[name])


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("xb", buffering=0) as stream:
        try:
            view = memoryview(content)
            while view:
                view = view[stream.write(view) :]
            os.fsync(stream.fileno())
        except OSError:
            stream.close()
            path.unlink()
            raise
