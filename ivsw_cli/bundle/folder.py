"""Write a folder of results whole or not at all, and never harm a user's file.

The new folder is built beside the old one, with links to any files of the user's, and the two are
swapped. ivsw's own files are those that a folder's manifest lists. No other file is ever deleted
unless it also stands in the new folder.
"""

import filecmp
import itertools
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from ivsw_cli.bundle.atomic import exchange, exclusive
from ivsw_cli.bundle.manifest import MANIFEST, read_manifest
from ivsw_cli.common.text import first_few
from ivsw_cli.errors import OutputError


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, RuntimeError) as cause:
        raise OutputError(
            f"{target}: cannot be written ({getattr(cause, 'strerror', None) or cause}). What was there is "
            "unchanged. Check the free space and the permissions of the folder above it, or choose another folder."
        ) from None


def check_target(target: Path, kind: str, names: Iterable[str]) -> None:
    """Refuse a folder in which writing `names` would replace something that is not ours."""
    with _explained(target):
        folder = target.resolve()
        if Path.cwd().resolve().is_relative_to(folder) or os.path.ismount(folder):
            raise OutputError(
                f"{target}: the working folder, one above it or a mount point cannot be replaced in one step. "
                f"Give --out a folder inside it, such as {target / 'results'}."
            )
        if any(path.exists() and not path.is_dir() for path in (folder, *folder.parents)):
            raise OutputError(f"{target}: a file is in the way of this folder. Choose another --out.")
        own = _own_files(folder)
        if own and (other := read_manifest(folder).kind) != kind:
            raise OutputError(f"{target}: holds the output of `{other}`. Choose another --out.")
        taken = set()
        for name in (*names, MANIFEST):
            if os.path.lexists(folder / name) and (name not in own or (folder / name).is_dir()):
                taken.add(name)
            for parent in PurePosixPath(name).parents[:-1]:
                if (folder / parent).is_symlink() or (folder / parent).is_file():
                    taken.add(str(parent))
        if taken:
            raise OutputError(
                f"{target}: already holds {first_few(sorted(taken))}, which no ivsw manifest there lists. "
                "Nothing was replaced. Move those files, or choose another --out."
            )


def publish(target: Path, kind: str, files: Mapping[str, bytes]) -> None:
    """`files` includes the manifest."""
    with _explained(target):
        folder = target.resolve()
        check_target(target, kind, ())
        folder.parent.mkdir(parents=True, exist_ok=True)
        draft, spare, old = (folder.with_name(f".{folder.name}.ivsw-{state}") for state in ("draft", "spare", "old"))
        with exclusive(folder):
            _recover(folder, draft, spare, old)
            check_target(target, kind, files)
            try:
                _build(draft, folder, files)
                if not folder.exists():
                    draft.rename(folder)
                else:
                    draft.rename(spare)
                    if not exchange(spare, folder):
                        folder.rename(old)
                        spare.rename(folder)
            finally:
                with suppress(OSError):  # the next run tidies whatever this one cannot
                    _recover(folder, draft, spare, old)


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


def _own_files(folder: Path) -> set[str]:
    try:
        return {*read_manifest(folder).outputs, MANIFEST}
    except OutputError:
        return set()


def _build(draft: Path, folder: Path, files: Mapping[str, bytes]) -> None:
    if folder.exists():
        own = {folder / name for name in _own_files(folder)}

        def ours(parent: str, names: list[str]) -> list[str]:
            return [name for name in names if Path(parent, name) in own and not Path(parent, name).is_dir()]

        shutil.copytree(folder, draft, symlinks=True, ignore=ours, copy_function=_link_or_copy)
        for emptied in {draft / path.parent.relative_to(folder) for path in own} - {draft}:
            with suppress(OSError):
                emptied.rmdir()
    for name, content in files.items():
        _write(draft / name, content)


def _link_or_copy(source: str, destination: str) -> None:
    try:
        os.link(source, destination)
    except OSError:
        shutil.copy2(source, destination)


def _recover(folder: Path, draft: Path, spare: Path, old: Path) -> None:
    """Leave one whole folder, from whichever state a run stopped in."""
    if old.exists() and not folder.exists():
        old.rename(folder)
    if draft.exists():
        shutil.rmtree(draft)  # never the only copy of anything
    for retired in (spare, old):
        if retired.exists():
            _retire(retired, folder)


def _retire(retired: Path, folder: Path) -> None:
    """Remove a superseded folder. A user's file that `folder` lacks is moved there."""
    own = _own_files(retired)
    # Deepest first, and the manifest last, so that a kill leaves it clear which files are ours.
    for path in sorted(retired.rglob("*"), key=lambda path: (-len(path.parts), path.name == MANIFEST)):
        name = path.relative_to(retired)
        if path.is_dir() and not path.is_symlink():
            path.rmdir()
        elif name.as_posix() in own or _same(path, folder / name):
            path.unlink()
        else:
            places = (folder / f"{name}{f'.recovered-{i}' if i else ''}" for i in itertools.count())
            place = next(place for place in places if not os.path.lexists(place))
            place.parent.mkdir(parents=True, exist_ok=True)
            path.rename(place)
    retired.rmdir()


def _same(first: Path, second: Path) -> bool:
    if first.is_symlink() or second.is_symlink():
        return first.is_symlink() and second.is_symlink() and first.readlink() == second.readlink()
    return second.exists() and (first.samefile(second) or filecmp.cmp(first, second, shallow=False))
